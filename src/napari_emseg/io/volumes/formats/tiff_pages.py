"""Reading a box of a TIFF, from only the strips or tiles that it touches."""

import itertools
import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from napari_emseg.core.blocks import Box, shape_of, shared_part
from napari_emseg.core.errors import InputError
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import describe
from napari_emseg.io.volumes.sources import Coverage, FlatSource, Source, WholeSource

_IDLE_AXES = {"YX": (0, 3), "YXS": (0,), "SYX": (3,)}
"""For each kind of page, the axes of a `_window` that it lacks."""


class TiffStack(NamedTuple):
    """A file's first series, or all its pages where those only seem to make several."""

    shape: tuple[int, ...]
    axes: str
    series: list[Any]


class _Page(NamedTuple):
    """Where a page's strips or tiles lie. Its `layout` is tifffile's page that decodes them."""

    path: Path
    starts: tuple[int, ...]
    lengths: tuple[int, ...]
    layout: Any


@contextmanager
def opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile only logs a broken chain of pages, and hands back the sections before it."""
    faults, thread = [], threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        ours = record.thread == thread
        if ours and (record.levelno >= logging.ERROR or "missing" in record.getMessage()):
            faults.append(record.getMessage())
        return not ours

    tifffile.logger().addFilter(collect)
    try:
        with tifffile.TiffFile(path) as file:
            file.is_uniform = False  # or tifffile would judge all pages by four of them
            yield file
    finally:
        tifffile.logger().removeFilter(collect)
    if faults:
        raise ValueError(faults[0])


def stack_of(file: tifffile.TiffFile) -> TiffStack:
    """The volume in a file."""
    first, *others = file.series
    others = [other for other in others if not _is_preview(other, first)]
    page, parts = first.keyframe, [first, *others]
    # Without metadata, tifffile makes a series of the pages that are stored in the same way.
    alike = all((s.keyframe.shape, s.dtype) == (page.shape, first.dtype) for s in others)
    if others and alike and first.kind == "generic":
        return TiffStack((sum(map(len, parts)), *page.shape), "I" + page.axes, parts)
    odd = [other for other in others if (other.shape, other.dtype) != (first.shape, first.dtype)]
    if others and not odd and first.shape == first.keyframe.shape:
        return TiffStack((1 + len(others), *first.shape), "Z" + first.axes, parts)
    # OME names its separate images. Elsewhere, they are sections that would be dropped unnoticed.
    if others and not file.is_ome:
        other = (odd or others)[0]
        raise InputError(
            f"{file.filehandle.path} holds {describe(first.shape)} {first.dtype} and also "
            f"{describe(other.shape)} {other.dtype}",
            "save it as one stack of like sections",
        )
    return TiffStack(first.shape, first.axes, [first])


def _is_preview(series: Any, of: Any) -> bool:
    page = series.keyframe
    return page.is_reduced or page.is_mask or 2 * page.imagewidth <= of.keyframe.imagewidth


def source_of(path: Path, file: tifffile.TiffFile, stack: TiffStack) -> Source:
    """The laziest way to read `stack` that its layout allows."""
    series = stack.series[0]
    if len(stack.series) == 1 and not series.is_multifile and series.dataoffset is not None:
        dtype = series.dtype.newbyteorder(file.byteorder)
        return FlatSource(path, series.dataoffset, stack.shape, dtype)
    pages, page = _pages_of(stack), series.keyframe
    leading = stack.shape[: len(stack.shape) - len(page.shape)]
    plain = page.axes in _IDLE_AXES and (*leading, *page.shape) == stack.shape
    if plain and math.prod(leading) == len(pages):
        return _Pages(path, stack, pages)
    return _Whole(path, None, stack.shape, series.dtype, stack.shape)


class _Whole(WholeSource):
    def open(self) -> np.ndarray:
        with opened(self.path) as file:
            stack = stack_of(file)
            if len(stack.series) == 1:
                return stack.series[0].asarray().reshape(self.shape)
            return np.stack([page.asarray() for page in _in_order(stack)]).reshape(self.shape)


class _Pages(Source):
    """One page for each place along the leading axes."""

    def __init__(self, path: Path, stack: TiffStack, pages: list[_Page]) -> None:
        page = pages[0].layout
        self._page_axes = page.axes
        sides = dict(zip("YX", _segment_of(page), strict=True))
        within = [sides.get(axis, n) for axis, n in zip(page.axes, page.shape, strict=True)]
        chunks = (*(1,) * (len(stack.shape) - len(within)), *within)
        super().__init__(path, None, stack.shape, stack.series[0].dtype, chunks)
        self._opened = pages

    def open(self) -> list[_Page]:
        with opened(self.path) as file:
            stack = stack_of(file)
            self.require_unchanged(stack.shape, stack.series[0].dtype)
            return _pages_of(stack)

    def coverage(self) -> Coverage | None:
        parts = [
            part for page in self.opened for part in zip(page.starts, page.lengths, strict=True)
        ]
        return Coverage(sum(map(all, parts)), len(parts), parts="strips or tiles")

    def read(self, box: Box) -> np.ndarray:
        self.require_same_file()
        pages, count = self.opened, len(box) - len(self._page_axes)
        sides = dict(zip(self._page_axes, box[count:], strict=True))
        colours = tuple(sides[axis] if axis == "S" else slice(None) for axis in self._page_axes)
        numbers = np.arange(len(pages)).reshape(self.shape[:count])[box[:count]]
        out = np.empty(shape_of(box), self.dtype)

        def fill(place: tuple[int, ...]) -> None:
            window = _window(pages[numbers[place]], sides["Y"], sides["X"])
            out[place] = window.squeeze(_IDLE_AXES[self._page_axes])[colours]

        in_threads(fill, np.ndindex(numbers.shape))
        return out


def _in_order(stack: TiffStack) -> list[Any]:
    pages = list(itertools.chain.from_iterable(stack.series))
    if any(page is None for page in pages):
        raise ValueError("a page is missing")
    return sorted(pages, key=lambda page: page.treeindex) if len(stack.series) > 1 else pages


def _pages_of(stack: TiffStack) -> list[_Page]:
    pages, layouts = [], dict[object, Any]()
    for number, page in enumerate(map(_with_own_tags, _in_order(stack)), 1):
        handle, layout = page.parent.filehandle, page.keyframe
        starts, lengths = page.dataoffsets, page.databytecounts
        if max(map(sum, zip(starts, lengths, strict=True))) > handle.size:
            raise ValueError("a page ends beyond the file")
        if _meaning_of(layout) != _meaning_of(stack.series[0].keyframe):
            raise InputError(
                f"page {number} of {handle.path} differs from the first in its size, type, "
                "orientation or sense of black and white",
                "save it as one stack of like sections",
            )
        layout = layouts.setdefault((layout.hash, layout.jpegtables, layout.jpegheader), layout)
        layout.decode  # noqa: B018 (tifffile makes the decoder at first use, and may read for it)
        pages.append(_Page(Path(handle.path), starts, lengths, layout))
    return pages


def _with_own_tags(page: Any) -> Any:
    """tifffile's frames borrow the tags of the first page, though they may be stored otherwise."""
    if not page.is_frame or page.is_virtual:
        return page
    handle = page.parent.filehandle
    if not handle.closed:
        return page.aspage()
    handle.open()  # another file of an OME set
    with handle:
        return page.aspage()


def _meaning_of(layout: Any) -> tuple[object, ...]:
    is_inverted = layout.photometric == tifffile.PHOTOMETRIC.MINISWHITE
    return layout.shape, layout.dtype, is_inverted, layout.tags.valueof("Orientation", 1)


def _segment_of(layout: Any) -> tuple[int, int]:
    if layout.is_tiled:
        return layout.tilelength, layout.tilewidth
    return layout.rowsperstrip or layout.imagelength, layout.imagewidth


def _window(page: _Page, rows: slice, columns: slice) -> np.ndarray:
    """(planes of colour, y, x, interleaved colours) of one page."""
    layout = page.layout
    planes, _, height, width, colours = layout.shaped
    tall, wide = _segment_of(layout)
    down, across = -(-height // tall), -(-width // wide)
    out = np.zeros((planes, *shape_of((rows, columns)), colours), layout.dtype)
    touched = itertools.product(
        range(planes),
        range(rows.start // tall, -(-rows.stop // tall)),
        range(columns.start // wide, -(-columns.stop // wide)),
    )
    tables = {"jpegtables": layout.jpegtables, "jpegheader": layout.jpegheader}
    with page.path.open("rb") as file:
        for plane, row, column in touched:
            index = (plane * down + row) * across + column
            if not (page.starts[index] and page.lengths[index]):
                continue  # a sparse file leaves blank tiles out
            file.seek(page.starts[index])
            segment = layout.decode(file.read(page.lengths[index]), index, **tables)[0][0]
            y, x = row * tall, column * wide
            lies = slice(y, y + segment.shape[0]), slice(x, x + segment.shape[1])
            in_segment, in_window = shared_part(lies, (rows, columns))
            out[plane][in_window] = segment[in_segment]
    return out
