"""The pair being merged in 3D, beside the next best candidates: in the dock, and in its film."""

from collections.abc import Callable

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent
from qtpy.QtWidgets import QHBoxLayout, QWidget

from napari_emseg.widgets.celis.state import CANDIDATES, SHAPE, Choice, MergeState, Pair
from napari_emseg.widgets.common.controls.basic import BLUE, GREY, column
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.drawing.panel import Panel
from napari_emseg.widgets.common.drawing.scene import OBLIQUE, SceneView, render

_HEIGHT, _LETTERS = 168, 12


def in_words(change: float) -> str:
    """With its sign."""
    return f"{change:+,.0f}".replace("-", "\N{MINUS SIGN}")


def draw_made(panel: Panel, choice: Choice) -> None:
    """Two lines: the merge's change in energy, and what that is due to."""
    (first, second), step = panel.rows(1, 1), choice.state.step
    if (made := choice.made) is None:
        first.text(f"Merge {step:,} was given" if step else "Nothing is merged yet", bold=True)
        return
    first.text(f"Merge {step:,}: energy {in_words(made.change)}", bold=True)
    if choice.state.joint:
        shape, rest = second.columns(1, 1.15)
        shape.text(f"shape {in_words(made.by_shape)}", SHAPE)
        rest.text(f"classifier {in_words(made.change - made.by_shape)}", BLUE)


def draw_pair(panel: Panel, pair: Pair | None, view: np.ndarray = OBLIQUE) -> None:
    """In 3D."""
    if pair is not None and pair.solids:
        panel.picture(render(pair.solids, panel.shape, view).pixels)


def draw_candidates(panel: Panel, choice: Choice) -> None:
    """Each in 3D, with its change in energy, and a bar for each term of that."""
    pairs = choice.candidates
    title = "Next best" if pairs and pairs[0].change < 0 else "None lowers the energy"
    panel.part(0, 0, panel.shape[1], panel.line).text(title, bold=True)
    terms = np.reshape([(p.by_shape, p.change - p.by_shape) for p in pairs], (-1, 2))
    low, high = terms.min(initial=0), terms.max(initial=0)
    for pair, own, row in zip(pairs, terms, _rows(panel), strict=False):
        side, width = row.shape
        draw_pair(row.part(0, 0, side, side), pair)
        left, thick = side + row.letters / 2, row.letters / 2
        top, scale = (side - row.line - 2 * thick) / 2, (width - left - 1) / (high - low or 1)
        row.part(left, top, width - left, row.line).text(in_words(pair.change))
        zero, top = left + high * scale, top + row.line  # a fall runs to the right of it
        for at, (term, colour) in enumerate(zip(own, (SHAPE, BLUE), strict=True)):
            bar = row.part(zero - max(term, 0) * scale, top + at * thick, abs(term) * scale, thick)
            row.painter.fillRect(bar.box, QColor(colour))
        row.painter.fillRect(row.part(zero, top - 1, 1, 2 * thick + 2).box, QColor(GREY))


def _rows(panel: Panel) -> list[Panel]:
    height, width = panel.shape
    return panel.part(0, panel.line, width, height - panel.line).rows(*[1] * CANDIDATES)


class _Painted(QWidget):
    """`pressed` gives the place of a click, from 0 under the title to 1 at the bottom."""

    pressed = Signal(float)

    def __init__(self, draw: Callable[[Panel, Choice], None]) -> None:
        super().__init__()
        self._draw, self._line = draw, 0
        self.choice: Choice | None = None

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self.pressed.emit((event.position().y() - self._line) / (self.height() - self._line))

    def paintEvent(self, event: QPaintEvent) -> None:
        if self.choice is not None:
            ink = self.palette().color(self.foregroundRole()).name()
            with QPainter(self) as painter:
                panel = Panel(painter, self.rect(), ink, _LETTERS)
                self._line = panel.line
                self._draw(panel, self.choice)


class ChoiceView(QWidget):
    """It follows a `MergeState`. `chosen` gives the edges of a candidate that was clicked."""

    chosen = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.runner, self.scene = Runner(self), SceneView()
        self._words, self.candidates = _Painted(draw_made), _Painted(draw_candidates)
        self._words.setFixedHeight(3 * _LETTERS + 2)
        self.candidates.setToolTip("What each would do to the energy. Click one to go there.")
        self.candidates.pressed.connect(self._choose)
        self.choice: Choice | None = None
        self._state: MergeState | None = None
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        left = column(self._words, self.scene)
        left.layout().setStretch(1, 1)
        layout.addWidget(left, 3)
        layout.addWidget(self.candidates, 2)
        self.setFixedHeight(_HEIGHT)

    def follow(self, state: MergeState | None) -> None:
        """One under way is left to finish, so that pairs keep coming during a run."""
        self._state = state
        if state is None:
            self.runner.cancel()
            self._show(None)
        elif not self.runner.busy and (self.choice is None or self.choice.state != state):
            self.runner.start(lambda _: state.choice(), self._show)

    def _show(self, choice: Choice | None) -> None:
        self.choice = self._words.choice = self.candidates.choice = choice
        self.scene.show_solids(choice.made.solids if choice and choice.made else [])
        self.update()
        if choice is not None:
            self.follow(self._state)

    def _choose(self, place: float) -> None:
        if self.choice is not None and 0 <= place * CANDIDATES < len(self.choice.candidates):
            self.chosen.emit(self.choice.candidates[int(place * CANDIDATES)].edges)
