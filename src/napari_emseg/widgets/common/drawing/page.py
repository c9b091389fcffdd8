"""The page on which a drawing is set, with its caption, counter, scale bar and side panel."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qtpy.QtCore import QRect
from qtpy.QtGui import QColor

from napari_emseg.widgets.common.drawing.panel import Panel, round_length
from napari_emseg.widgets.common.drawing.pixels import painting, rgba_of

BACKGROUNDS = ("white", "black", "transparent")
_LETTERS_ACROSS, _SMALLEST_LETTERS, _PANEL_LETTERS = 34, 10, 0.62
_TALLEST, _FLATTEST_WITH_PANEL = 1.5, 0.4


class Drawing(NamedTuple):
    """Pixels, the length of one of them, words for under them, and what paints the side panel."""

    pixels: np.ndarray
    pixel_size: float
    counter: str = ""
    panel: Callable[[Panel], object] | None = None


@dataclass(frozen=True, kw_only=True)
class Page:
    """The lettering lies on the background, and never on the drawing, so it can always be read.

    Attributes:
        height: 0 for whatever suits the drawing.
        in_nm: Whether lengths are in nm. If not, they are voxels, and the bar says so.
        counted: Whether to leave room for a counter.
        panel: The share of the width to leave for a side panel.
    """

    width: int
    height: int = 0
    background: str = "white"
    caption: str = ""
    scale_bar: bool = True
    in_nm: bool = True
    counted: bool = False
    panel: float = 0.0

    def room(self, extent: np.ndarray) -> tuple[int, int]:
        """The rows and columns of a drawing whose height and width are in this proportion."""
        top, bottom, side = self._margins
        columns = self._main_width - 2 * side
        rows = self.height - top - bottom if self.height else _TALLEST * columns
        zoom = min(rows / extent[0], columns / extent[1])
        return max(round(zoom * extent[0]), 1), max(round(zoom * extent[1]), 1)

    def set(self, drawing: Drawing) -> np.ndarray:
        """The finished picture, as (y, x, 4) uint8 RGBA."""
        (top, bottom, side), (rows, columns) = self._margins, drawing.pixels.shape
        least = round(_FLATTEST_WITH_PANEL * self.width) if self.panel else 0
        height, main = self.height or top + max(rows, least) + bottom, self._main_width
        left, upper = (main - columns) // 2, top + (height - top - bottom - rows) // 2
        pixels = np.full((height, self.width), QColor(self.background).rgba(), np.uint32)
        with painting(pixels) as painter:
            ink = "white" if self.background == "black" else "black"
            page = Panel(painter, QRect(0, 0, self.width, height), ink, self._letters)
            page.part(left, upper, columns, rows).picture(drawing.pixels)
            # The lettering lines up with the drawing, unless that is too narrow for it.
            edge = left if 3 * columns > 2 * main else side
            above = page.part(edge, 0 if self.panel else upper - top, self.width - 2 * edge, top)
            above.text(self.caption, bold=True)
            under = page.part(edge, upper + rows, main - 2 * edge, bottom)
            if self.scale_bar:
                under = self._draw_bar(under, drawing.pixel_size)
            under.text(drawing.counter)
            if self.panel and drawing.panel is not None:
                beside = page.part(main, top, self.width - main - side, height - top - side)
                letters = round(_PANEL_LETTERS * self.width / _LETTERS_ACROSS)
                drawing.panel(dataclasses.replace(beside, letters=max(letters, 1)))
        return rgba_of(pixels)

    @property
    def _main_width(self) -> int:
        return round((1 - self.panel) * self.width)

    @property
    def _letters(self) -> int:
        across = min((1 - self.panel / 2) * self.width, _TALLEST * (self.height or self.width))
        return max(round(across / _LETTERS_ACROSS), _SMALLEST_LETTERS)

    @property
    def _margins(self) -> tuple[int, int, int]:
        """Top, bottom and side. With no lettering, the drawing fills the page."""
        above, below = bool(self.caption), self.scale_bar or self.counted
        side = self._letters // 2 * (above or below or self.panel > 0)
        return 2 * self._letters if above else side, 2 * self._letters if below else side, side

    def _draw_bar(self, under: Panel, pixel_size: float) -> Panel:
        """At the right, after its length in words. Returns the room that is left."""
        height, width = under.shape
        length = round_length(width / 4 * pixel_size)
        pixels, thickness = round(length / pixel_size), max(under.letters // 4, 2)
        bar = under.part(width - pixels, (height - thickness) // 2, pixels, thickness)
        under.painter.fillRect(bar.box, QColor(under.ink))
        words = length_in_words(length, self.in_nm)
        start = width - pixels - under.width_of(words) - under.letters // 2
        under.part(start, 0, under.width_of(words), height).text(words)
        return under.part(0, 0, start - under.letters, height)


def length_in_words(length: float, in_nm: bool) -> str:
    """In the unit that gives the fewest noughts."""
    if not in_nm:
        return f"{length:,g} voxel{'s' * (length != 1)}"
    unit, name = next(
        u for u in ((1e6, "mm"), (1e3, "µm"), (1, "nm")) if length >= u[0] or u[0] == 1
    )
    return f"{length / unit:g} {name}"
