"""A run of merges, from a segmentation or a project, and its colours on one section."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, reported
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.measure import colouring
from napari_emseg.proofread.snapshot import Snapshot
from napari_emseg.proofread.state import State
from napari_emseg.widgets.common.chain.neurons import Neurons


class MergeRun(NamedTuple):
    """Fragments, (n, 2) of them to merge in order, and each one's id and the neurons at the end."""

    fragments: Array
    pairs: np.ndarray
    ids: np.ndarray
    neurons: int


def run_of_neurons(neurons: Neurons) -> Callable[[], MergeRun]:
    """The method's own merges, up to the threshold. What is returned is for a worker to call."""
    history, last, result = neurons.history, neurons.last_step, neurons.segmentation

    def run() -> MergeRun:
        ids, pairs = history.table(last), np.c_[history.kept, history.absorbed][:last]
        count = int(np.count_nonzero(np.unique(result.seen(ids))))
        return MergeRun(result.fragments, pairs, ids, count)

    return run


def run_of_project(state: State) -> Callable[[], MergeRun]:
    """Merges that build the neurons as they now are, along their surest contacts first."""
    snapshot, live = Snapshot.of(state), state.area.rows > 0
    ends, doubts, sizes = state.ends.rows[live], state.doubt.rows[live], state.size.rows.copy()

    def run() -> MergeRun:
        body = snapshot.body * (sizes > 0)
        members = np.flatnonzero(body)
        bodies, first, which = np.unique(body[members], return_index=True, return_inverse=True)
        # Parts that were joined without touching come last.
        pairs = np.r_[
            ends[np.argsort(doubts, kind="stable")], np.c_[members, members[first][which]]
        ]
        a, b = body[pairs.T]
        pairs = np.sort(pairs[(a == b) & (a != 0) & (pairs[:, 0] != pairs[:, 1])], axis=1)
        pairs = pairs[np.sort(np.unique(pair_keys(pairs), return_index=True)[1])]
        ranks = _graph(pairs, np.arange(1.0, len(pairs) + 1), len(body))
        kept = np.sort(sparse.csgraph.minimum_spanning_tree(ranks).data).astype(int) - 1
        return MergeRun(snapshot.fragments, pairs[kept], snapshot.ids[body], len(bodies))

    return run


def colours_along(
    run: MergeRun,
    section: np.ndarray,
    steps: np.ndarray,
    rgb: Callable[[np.ndarray], np.ndarray],
    progress: Progress,
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Colour a section of fragments after each of `steps`, ending in the colours of `rgb`.

    Returns:
        The section with its fragments numbered from 1; and for each step, a table from those
        numbers to pieces, and each piece's row in the palette.
    """
    shown = np.union1d(section, np.zeros(1, section.dtype))
    rows = np.searchsorted(shown, section)
    sizes = np.bincount(rows.ravel(), minlength=len(shown)) * (run.ids[shown] != 0)
    by_size = np.argsort(-sizes, kind="stable")
    pieces, tables = np.arange(len(run.ids)), []
    for start, end in reported(list(zip([0, *steps], steps, strict=False)), "Merging", progress):
        pairs = pieces[run.pairs[start:end]]
        joins = _graph(pairs, np.ones(len(pairs)), len(pieces))
        pieces = sparse.csgraph.connected_components(joins, directed=False)[1][pieces]
        _, largest, which = np.unique(
            pieces[shown[by_size]], return_index=True, return_inverse=True
        )
        table = np.empty(len(shown), int)
        table[by_size] = by_size[largest[which]]
        tables.append(table * (sizes > 0))
    # Backwards, so that the largest part of each neuron has the neuron's colour from the start.
    used, which = np.unique(rgb(run.ids[shown]), axis=0, return_inverse=True)
    nearest = np.abs(used[:, None] - colouring.palette()[1:]).sum(axis=2).argmin(axis=1) + 1
    final = nearest[which.ravel()] * (tables[-1] == np.arange(len(shown))) * (sizes > 0)
    colours, touching, states = final.astype(np.uint8), colouring.touching_pairs(rows), []
    for table in reversed(tables):
        pairs, areas = table[touching], np.bincount(table, sizes, len(table))
        colouring.recolour(colours, colouring.clashing(colours, pairs, areas), pairs)
        states.append((table, colours.copy()))
    return rows, states[::-1]


def _graph(pairs: np.ndarray, weights: np.ndarray, count: int) -> sparse.csr_array:
    return sparse.coo_array((weights, tuple(pairs.T.astype(np.int32))), (count, count)).tocsr()
