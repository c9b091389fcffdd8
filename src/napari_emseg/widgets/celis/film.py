"""The film of a run: the section with its heat map, the curve, and the pair being merged."""

import functools
from collections.abc import Callable

import numpy as np
from qtpy.QtCore import QPointF, QRectF
from qtpy.QtGui import QPainter

from napari_emseg.core.progress import Progress
from napari_emseg.widgets.celis.choice import draw_candidates, draw_made, draw_pair
from napari_emseg.widgets.celis.curve import falls_of
from napari_emseg.widgets.celis.heat import GLOW, NEURON_OPACITY, Glow
from napari_emseg.widgets.celis.state import SHAPE, Choice, MergeState
from napari_emseg.widgets.common.controls.basic import BLUE
from napari_emseg.widgets.common.drawing.films import Film
from napari_emseg.widgets.common.drawing.merges import MergeRun, film_of_merges
from napari_emseg.widgets.common.drawing.page import Page
from napari_emseg.widgets.common.drawing.panel import Panel
from napari_emseg.widgets.common.drawing.pixels import image_of, packed
from napari_emseg.widgets.common.drawing.scene import OBLIQUE, turned
from napari_emseg.widgets.common.drawing.sections import Section, spacing_of

SECONDS = 15
_STOPS, _EASING, _DEGREES = 24, 2.0, 30


def film_of_descent(
    state: MergeState,
    section: Section,
    run: Callable[[], MergeRun],
    heat: bool,
    page: Page,
    frames: int,
    progress: Progress,
) -> Film:
    """It rests on some of the merges, long enough to see each, and mostly on the early ones."""
    first, overlay = min(state.first + 1, state.last), section.overlay
    assert overlay is not None
    count = min(_STOPS, frames)
    stops = np.rint(first + (state.last - first) * np.linspace(1, 0, count)[::-1] ** _EASING)
    places = np.arange(frames) * count / frames
    energy, by_shape, label = falls_of(state)
    series = {"in all": (energy, BLUE)} | ({"shape": (by_shape, SHAPE)} if state.joint else {})
    colours = GLOW.map(np.linspace(0, 1, 256))
    palette = packed(colours[:, :3], colours[:, 3])
    across, down, along = section.window.axes
    depth = section.window.depth - overlay.volume.offset[across]
    index = round(depth / spacing_of(overlay.volume)[across])

    @functools.lru_cache(1)
    def choice_at(step: int) -> Choice:
        return state._replace(step=step).choice()

    @functools.lru_cache(1)
    def glow_at(step: int) -> np.ndarray:
        plane = Glow(state._replace(step=step), 3)[(slice(None),) * across + (index,)]
        return palette[np.rint(255 * (plane if down < along else plane.T)).astype(int)]

    def panel(beside: Panel, step: int, frame: int) -> None:
        choice, (curve, under) = choice_at(step), beside.rows(1, 1)
        curve.curve(series, step, y_label=label)
        made, candidates = under.columns(3, 2)
        words, solids = made.rows(1, 4)
        draw_made(words, choice)
        draw_pair(solids, choice.made, turned(OBLIQUE, _DEGREES * (places[frame] % 1)))
        draw_candidates(candidates, choice)

    def marks(
        painter: QPainter, to_pixels: Callable[[np.ndarray], np.ndarray], step: int, _: int
    ) -> None:
        corners = to_pixels(np.array([(0, 0, 0), state.result.fragments.shape]) - 0.5)
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        painter.drawImage(QRectF(*(QPointF(*xy) for xy in corners)), image_of(glow_at(step)))

    if heat:
        section = section._replace(overlay=overlay._replace(opacity=NEURON_OPACITY))
    merges = run()
    if state.joint:
        merges = merges._replace(
            caption="CELIS: merged by an energy of shapes and an edge classifier"
        )
    return film_of_merges(
        page,
        section,
        merges,
        frames,
        progress,
        panel=panel,
        marks=marks if heat else None,
        steps=stops[places.astype(int)],
    )
