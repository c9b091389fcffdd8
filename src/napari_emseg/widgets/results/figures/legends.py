"""Colours that stand for a type or a measurement, and the legends that say so."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from napari.utils.colormaps import ensure_colormap
from qtpy.QtGui import QColor

from napari_emseg.core.progress import Progress
from napari_emseg.measure.colouring import all_different
from napari_emseg.proofread import Column
from napari_emseg.widgets.common.drawing.panel import Panel, number_in_words, ticks_between
from napari_emseg.widgets.common.drawing.pixels import rgb_of
from napari_emseg.widgets.results.figures.subjects import Subject

# Okabe and Ito's, which colour-blind readers tell apart.
_CATEGORY_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00")
_NONE_COLOUR = "#bdbdbd"
LOGARITHMIC_FROM = 30
_BAR_LINES = 9
_DARKEST = 0.1  # shading would make the start of the scale black


class Legend(NamedTuple):
    """What paints it, and the lines that it would like for that."""

    paint: Callable[[Panel], object]
    lines: int


class ColourScheme(NamedTuple):
    """The (n, 3) colours of some neurons, and what they mean."""

    rgb: np.ndarray
    legend: Legend


def key(title: str, entries: Sequence[tuple[str, str]]) -> Legend:
    """Names and their colours."""
    return Legend(lambda panel: panel.key(title, entries), len(entries) + 1)


def paint_legends(legends: Sequence[Legend], panel: Panel) -> None:
    """One under another."""
    lines = [legend.lines + 0.5 for legend in legends]
    height, width = panel.shape
    left = panel.letters
    wanted = panel.part(left, 0, width - left, min(sum(lines) * panel.line, height))
    for legend, part in zip(legends, wanted.rows(*lines), strict=True):
        legend.paint(part)


def scheme_of(
    subject: Subject, column: Column, neurons: Sequence[int], progress: Progress
) -> ColourScheme:
    """For these neurons, by a column of the table."""
    values = subject.values(column, neurons, progress)
    if values.dtype == bool:
        return by_category(column.caption, np.where(values, "yes", "no").tolist(), ["no", "yes"])
    if values.dtype.kind in "OU":
        every = subject.values(column, subject.find(None, progress), progress)
        return by_category(column.caption, values.tolist(), every.tolist())
    in_nm, power, title = subject.volume.voxel_size is not None, column.power, column.caption
    if power:
        values = values / (1000 if in_nm else subject.size[0]) ** power
        title += f" (µm{['', '²', '³'][power - 1]})" if in_nm else " (voxels)"
    return by_measurement(title, values)


def category_colours(every: Sequence[str]) -> dict[str, np.ndarray]:
    """An RGB for each name, in alphabetical order, and last a grey for the empty one."""
    known = sorted(set(every) - {""}, key=lambda name: (name.casefold(), name))
    usual = np.array([rgb_of(colour) for colour in _CATEGORY_COLOURS])
    dealt = all_different(usual[np.arange(len(known)) % len(usual)]) if known else usual[:0]
    return dict(zip(known, dealt, strict=True)) | {"": rgb_of(_NONE_COLOUR)}


def by_category(title: str, names: Sequence[str], every: Sequence[str]) -> ColourScheme:
    """Colours are dealt to `every` name, so that each has the same in all figures of a project."""
    colours = category_colours(every)
    shown = set(names)
    entries = [
        (name or "not given", QColor.fromRgbF(*rgb.tolist()).name())
        for name, rgb in colours.items()
        if name in shown
    ]
    return ColourScheme(np.array([colours[name] for name in names]), key(title, entries))


def by_measurement(title: str, values: np.ndarray) -> ColourScheme:
    """From the least to the greatest. The scale is logarithmic if they are far apart."""
    low, high = float(values.min()), float(values.max())
    logarithmic = low > 0 and high >= LOGARITHMIC_FROM * low
    if logarithmic:
        decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.log10(high) + 1)
        ticks = np.outer(decades, [1, 3] if high < 1000 * low else [1]).ravel()
    elif low == high:
        ticks = np.array([float(f"{low:.3g}")])
    else:
        ticks = ticks_between(low, high)
        ticks = ticks[ticks % 1 == 0] if values.dtype.kind in "iu" else ticks

    def place(of: np.ndarray) -> np.ndarray:
        scale = np.log if logarithmic else np.asarray
        span = scale(high) - scale(low)
        return (scale(of) - scale(low)) / span if span else np.full(len(of), 0.5)

    def rgb(places: np.ndarray) -> np.ndarray:
        return ensure_colormap("viridis").map(_DARKEST + (1 - _DARKEST) * places)[:, :3]

    marks = zip(place(ticks).tolist(), map(number_in_words, ticks), strict=True)
    words, bar = {at: text for at, text in marks if -1e-9 < at < 1 + 1e-9}, np.linspace(0, 1, 256)
    legend = Legend(lambda panel: panel.colour_bar(title, rgb(bar), words), _BAR_LINES)
    return ColourScheme(rgb(place(values)), legend)
