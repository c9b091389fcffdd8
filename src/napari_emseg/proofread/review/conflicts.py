"""Which of the disagreements between combined copies are still to be settled."""

from napari_emseg.proofread.edits.edit import Conflict
from napari_emseg.proofread.state import State


def open_conflicts(state: State) -> list[tuple[Conflict, list[int]]]:
    """Those whose parts have been neither joined nor declared two since, with their bodies."""
    if not state.conflicts:
        return []
    since = state.decisions.rows[state.decided_before_conflicts :]
    apart = set(map(frozenset, state.body.rows[since[since[:, 0] == 0, 7:]].tolist()))
    bodies = state.body.rows[state.conflict_fragments].tolist()
    pairs = list(zip(state.conflicts, bodies, strict=True))
    settled = {conflict.group for conflict, (a, b) in pairs if a == b}
    return [
        (conflict, both)
        for conflict, both in pairs
        if all(both) and conflict.group not in settled and frozenset(both) not in apart
    ]
