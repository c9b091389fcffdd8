"""A run of merges, from a segmentation or a project, and its film on one section."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from qtpy.QtGui import QPainter
from scipy import sparse

from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, reported
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.measure import colouring
from napari_emseg.proofread import Project
from napari_emseg.widgets.common.chain.neurons import STILL_A_PREVIEW, Neurons
from napari_emseg.widgets.common.drawing.films import Film, page_for
from napari_emseg.widgets.common.drawing.page import Drawing, Page
from napari_emseg.widgets.common.drawing.panel import Panel
from napari_emseg.widgets.common.drawing.pixels import painting
from napari_emseg.widgets.common.drawing.sections import Section, SectionPicture

_PANEL_SHARE = 0.45


class MergeRun(NamedTuple):
    """Fragments, (n, 2) of them to merge in order, and each one's id and the neurons at the end.

    The caption comes with the merges, so that no film can name another method than its own.
    """

    fragments: Array
    pairs: np.ndarray
    ids: np.ndarray
    neurons: int
    caption: str = ""


def caption_of(neurons: Neurons) -> str:
    """Words for the method that merged them."""
    name = neurons.segmentation.options.method
    assert name is not None
    return f"Merged {METHODS[name].summary} ({name})"


def run_of_neurons(neurons: Neurons) -> Callable[[], MergeRun]:
    """The method's own merges, up to the threshold. What is returned is for a worker to call."""
    if not neurons.exact:
        raise InputError(STILL_A_PREVIEW.removesuffix("."))
    caption = caption_of(neurons)
    history, last, result = neurons.history, neurons.last_step, neurons.segmentation

    def run() -> MergeRun:
        ids, pairs = history.table(last), np.c_[history.kept, history.absorbed][:last]
        count = int(np.count_nonzero(np.unique(result.seen(ids))))
        return MergeRun(result.fragments, pairs, ids, count, caption)

    return run


def run_of_project(project: Project) -> Callable[[], MergeRun]:
    """Merges that build the neurons as they now are, along their surest contacts first."""
    snapshot, sizes, ends, doubts = project.fragment_graph()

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


def film_of_merges(
    page: Page,
    section: Section,
    run: MergeRun,
    frames: int,
    progress: Progress,
    *,
    panel: Callable[[Panel, int, int], object] | None = None,
    marks: Callable[[QPainter, Callable[[np.ndarray], np.ndarray], int, int], object] | None = None,
    steps: ArrayLike | None = None,
) -> Film:
    """The section goes from fragments to neurons.

    Args:
        panel: Paints a side panel, given the count of merges and the frame's number.
        marks: Paints over the section, given those and what turns voxels into (x, y).
        steps: The count of merges at each frame, which never falls. By default it rises evenly.
    """
    if not (last := len(run.pairs)):
        raise InputError("nothing has been merged in that layer", "merge more, or choose another")
    assert section.overlay is not None
    share = _PANEL_SHARE if panel else 0
    page = dataclasses.replace(page, caption=run.caption, counted=True, panel=share)
    counts = np.rint(np.linspace(0, last, frames) if steps is None else steps).astype(int)
    picture = SectionPicture(section, page.room(section.window.extent))
    fragments = picture.ids_in(run.fragments)
    rows, states = colours_along(run, fragments, counts, section.overlay.rgb, progress)

    def draw(at: int) -> Drawing:
        (table, colours), step = states[at], int(counts[at])
        drawing = picture.coloured(table[rows], colouring.palette()[colours])
        if marks is not None:
            with painting(drawing.pixels) as painter:
                painter.setRenderHint(QPainter.RenderHint.Antialiasing)
                marks(painter, picture.pixels_of, step, at)
        count = f"{run.neurons + last - step:,} {'pieces' if step < last else 'neurons'}"
        return drawing._replace(
            counter=f"Merge {step:,} of {last:,}: {count}",
            panel=None if panel is None else lambda beside: panel(beside, step, at),
        )

    return Film(page_for(page, section), draw, len(counts))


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
