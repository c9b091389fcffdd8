"""The edits that add, delete and decide on synapses."""

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, notify
from napari_emseg.proofread.edits.columns import SynapseStatus as Status
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.edits.synapse_input import checked_pairs
from napari_emseg.proofread.state import State
from napari_emseg.proofread.synapses import counts, is_among, rows_with
from napari_emseg.proofread.wiring import Wiring

VERDICTS = {"yes": "confirm", "no": "reject", "reverse": "reverse"}
"""With what the log calls each."""


def addition(state: State, rows: np.ndarray, progress: Progress) -> Edit | None:
    """The edit that adds these rows. No find overrules a decision. None if nothing is new."""
    rows, at = rows.copy(), rows_with(rows["sites"], state.synapses.sites)
    there = np.flatnonzero(at >= 0)
    old, new = state.synapses.rows[at[there]], rows["status"][there]
    agreed = (np.maximum(old["status"], new) <= Status.CONFIRMED) | (old["status"] == new)
    known = there[agreed | ((new >= Status.FOUND) & (old["status"] < Status.FOUND))]
    old["status"] = Status.CONFIRMED  # a find that is given again keeps its score and area
    rows[there[new == Status.GIVEN]] = old[new == Status.GIVEN]
    if len(known):
        notify(progress, f"the project has {len(known):,} of these synapses already")
    rows = np.delete(rows, known)
    return _edit(state, "add", rows[counts(rows)], rows) if len(rows) else None


def finding(state: State, rows: np.ndarray) -> Edit | None:
    """The edit after which these are the finds. All that someone has decided stays."""
    own = state.synapses.rows
    undecided = own["status"] >= Status.FOUND
    new = rows[~is_among(rows["sites"], own["sites"][~undecided])]
    at = rows_with(new["sites"], own["sites"])
    if len(new) == undecided.sum() and (at >= 0).all() and np.array_equal(new, own[at]):
        return None
    return _edit(state, "find", rows[counts(rows)], new, own[undecided])


def removal(state: State, wiring: Wiring, synapses: object) -> Edit:
    """The edit that deletes these. Any that was found stays as rejected, and so do its doubles."""
    pairs = checked_pairs(synapses).clip(-1, 2**31)
    if (absent := ~is_among(pairs, wiring.counted()["sites"])).any():
        pre, post = map(tuple, pairs[absent][0].astype(int).tolist())
        raise InputError(f"there is no synapse from {pre} to {post}", "take them from `synapses`")
    own, chosen, (double, better) = (
        state.synapses.rows,
        state.synapses.among(pairs),
        wiring.doubles().T,
    )
    gone = own[np.union1d(np.flatnonzero(chosen), double[chosen[better]])]
    rejected = gone[gone["status"] != Status.GIVEN]
    rejected["status"] = Status.REJECTED
    return _edit(state, "delete", own[chosen], rejected, gone)


def verdict_on(state: State, row: np.ndarray, verdict: str) -> Edit:
    """The edit for one of `VERDICTS` on one row. To reverse is to reject, and confirm a twin."""
    new = np.repeat(row, 2 if verdict == "reverse" else 1)
    new["status"] = Status.CONFIRMED
    new["status"][0] = Status.CONFIRMED if verdict == "yes" else Status.REJECTED
    for column in ("sites", "fragments"):
        new[column][1:] = new[column][1:, ::-1].copy()
    return _edit(state, VERDICTS[verdict], row, new)


def _edit(
    state: State, verb: str, told: np.ndarray, new: np.ndarray, old: np.ndarray | None = None
) -> Edit:
    """`new` takes the place of `old`, and of any rows with its voxels. The log names `told`."""
    sites = new["sites"] if old is None else np.concatenate([new["sites"], old["sites"]])
    edit = Edit(action=f"{verb} {len(told):,} synapses", neurons=(), new_synapses=new)
    edit = edit.replace(old_synapses=state.synapses.rows[state.synapses.among(sites)])
    if len(told) != 1:
        return edit
    neurons = state.ids.rows[state.body.rows[told["fragments"][0]]].tolist()
    voxel = tuple(told["sites"][0, 0].tolist())
    return edit.replace(action=f"{verb} synapse", neurons=(*filter(None, neurons),), voxel=voxel)
