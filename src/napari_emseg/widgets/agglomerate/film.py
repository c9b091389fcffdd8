"""The film of a run: the section on screen with its graph, and beside it the two queues."""

import dataclasses
from collections.abc import Callable

import numpy as np
from napari import Viewer
from napari.layers import Layer
from qtpy.QtGui import QPainter

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress
from napari_emseg.widgets.agglomerate import picture, wording
from napari_emseg.widgets.agglomerate.picture import GraphScene
from napari_emseg.widgets.agglomerate.section_graph import SectionGraph
from napari_emseg.widgets.agglomerate.sheet import cut_on_screen
from napari_emseg.widgets.agglomerate.watching import as_shown, replay_of
from napari_emseg.widgets.common.chain.neurons import Neurons
from napari_emseg.widgets.common.drawing.films import Film, Maker
from napari_emseg.widgets.common.drawing.merges import film_of_merges, run_of_neurons
from napari_emseg.widgets.common.drawing.on_screen import section_on_screen
from napari_emseg.widgets.common.drawing.page import Page
from napari_emseg.widgets.common.drawing.panel import Panel

_FIRST_ROUND_SHARE = 0.7  # of the frames, as the later rounds have few merges but show the returns
_FADED = 0.2


def film_of(viewer: Viewer, raw: Layer, neurons: Neurons, with_graph: bool) -> Maker:
    """Take what is shown now, for a worker."""
    if not neurons.exact:
        raise InputError("the neurons are still a preview", "try again in a moment")
    result, run = as_shown(neurons), run_of_neurons(neurons)
    section = section_on_screen(viewer, raw, neurons.layer)
    cut = cut_on_screen(viewer, neurons.layer) if with_graph else None
    if cut is not None and section.overlay is not None:
        section = section._replace(overlay=section.overlay._replace(opacity=_FADED))

    def make(page: Page, frames: int, progress: Progress) -> Film:
        replay = replay_of(result)

        def marks(
            painter: QPainter, to_pixels: Callable[[np.ndarray], np.ndarray], step: int, _: int
        ) -> None:
            assert cut is not None
            graph = SectionGraph.of(replay.queues(step), result.fragments, cut)
            scene = GraphScene(graph, result.options, replay.last)
            picture.paint(painter, scene, picture.mapping_of(cut, to_pixels))

        def lists(panel: Panel, step: int, _: int) -> None:
            queues = replay.queues(step)
            panel.painter.fillRect(panel.box, picture.GROUND)
            rim, (height, width) = panel.letters / 2, panel.shape
            small = dataclasses.replace(panel, ink="white", letters=round(0.8 * panel.letters))
            parts = small.part(rim, rim, width - 2 * rim, height - rim).columns(1, 1)
            for part, (title, order, edges) in zip(parts, wording.columns(queues), strict=True):
                rows = [
                    (wording.row_of(queues, edge), picture.colour_of(queues, edge).name())
                    for edge in edges[: max(part.shape[0] // part.line - 3, 0)].tolist()
                ]
                more = [(f"and {len(edges) - len(rows):,} more", None)] * (len(edges) > len(rows))
                part.listing(title, [(order, None), *rows, *more])

        return film_of_merges(
            page,
            section,
            run(),
            frames,
            progress,
            panel=lists if replay.queues(0).round or replay.queues(replay.last).round else None,
            marks=None if cut is None else marks,
            steps=_pace(result.history, replay.last, frames),
        )

    return make


def _pace(history: MergeHistory, last: int, frames: int) -> np.ndarray:
    """How many merges each frame shows."""
    turn = history.set_aside.until.min(initial=last)
    share = turn / last * _FIRST_ROUND_SHARE if turn < last else 1
    return np.interp(np.linspace(0, 1, frames), [0, share, 1], [0, turn, last])
