"""What is said of a run's state, in the dock, on the canvas and in the film alike."""

import numpy as np

from napari_emseg.agglomerate.greedy import Standing
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.steering import Queues

_RULES = {
    "lazy": "The edge with the lowest score merges next. One whose score falls because a side has "
    "grown may not jump the queue: it waits until the active queue is empty.",
    "eager": "The edge with the lowest score merges next. The merged region's edges are rescored, "
    "and each whose score does not rise waits until the active queue is empty.",
}
_AT_ONCE = "The edge with the lowest score merges next. Changed edges compete again at once."


def delays(options: AgglomerationOptions) -> bool:
    """Whether the method may have edges wait."""
    method = METHODS[str(options.method)]
    return "updates" in method.heeds and not method.voxels


def heading(options: AgglomerationOptions, queues: Queues, last: int) -> str:
    """The method, and how far it has come."""
    in_rounds = delays(options) and queues.round and queues.steps < last
    rounds = f"round {queues.round}, " if in_rounds else ""
    return f"{str(options.method).capitalize()}: {rounds}{queues.steps:,} of {last:,} merges"


def rule(options: AgglomerationOptions, queues: Queues) -> str:
    """How the next merge is chosen."""
    if not queues.round:
        return f"It merges {METHODS[str(options.method)].summary}, and keeps no queue for this."
    return _RULES[options.updates] if delays(options) else _AT_ONCE


def columns(queues: Queues) -> list[tuple[str, str, np.ndarray]]:
    """Each queue's title, what its rows show, and its edges."""
    return [
        (f"Active queue: {len(queues.active):,}", "lowest score first", queues.active),
        (f"Waiting queue: {len(queues.waiting):,}", "score before → now", queues.waiting),
    ]


def score_of(queues: Queues, edge: int) -> str:
    """That by which it is queued; or for one that waits or has waited, how it fell."""
    standing, key, score, before = (column[edge].item() for column in queues.edges[1:])
    if standing == Standing.ACCEPTED:
        return "accepted"
    if not np.isnan(before):
        return f"{before:.2f} → {key if standing == Standing.RETURNED else score:.2f}"
    if standing == Standing.WAITING and not queues.round:
        return "waits"
    return f"{key if standing == Standing.ACTIVE else score:.2f}"


def row_of(queues: Queues, edge: int) -> str:
    """Its line in a queue."""
    return f"{score_of(queues, edge)}   {_name_of(queues, edge)}"


def account_of(queues: Queues, edge: int) -> str:
    """Why an edge stands where it does."""
    if edge < 0:
        return "Click an edge on the image, to accept or forbid its merge."
    standing, key, score, before = (column[edge].item() for column in queues.edges[1:])
    name = f"Edge {_name_of(queues, edge)}"
    if standing in (Standing.ACCEPTED, Standing.FORBIDDEN):
        return f"{name} scores {score:.2f}, and you have {Standing(standing).name.lower()} it."
    if standing == Standing.WAITING:
        if np.isnan(before):
            return f"{name} waits for the next round."
        went = "stayed at" if f"{before:.2f}" == f"{score:.2f}" else f"fell from {before:.2f} to"
        return f"{name} waits: its score {went} {score:.2f} as one side grew."
    then = " It merges next." if edge == queues.next else ""
    if standing == Standing.RETURNED:
        return f"{name} has waited, and is back in the queue at {key:.2f}.{then}"
    if standing == Standing.ACTIVE:
        now = f", and now scores {score:.2f}" * (f"{key:.2f}" != f"{score:.2f}")
        return f"{name} is queued at {key:.2f}{now}.{then}"
    above = f", above the threshold of {queues.threshold:.2f}" * (score > queues.threshold)
    return f"{name} scores {score:.2f}{above}.{then}"


def _name_of(queues: Queues, edge: int) -> str:
    return "{} | {}".format(*sorted(queues.edges.ends[edge].tolist()))
