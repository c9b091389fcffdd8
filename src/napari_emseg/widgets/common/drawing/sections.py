"""Drawing a section: the image, with fills and outlines over it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from napari_emseg.core.blocks import shape_of
from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.volume import Volume
from napari_emseg.widgets.common.drawing.page import Drawing
from napari_emseg.widgets.common.drawing.pixels import image_of, packed, painting
from napari_emseg.widgets.common.drawing.scene import Sheet

_BYTES_A_VOXEL = 30
_NO_IMAGE = np.zeros((0, 0), np.uint8)


class Styles(NamedTuple):
    """For each code, the pixels of its fill and of its outline, and the outline's width."""

    fills: np.ndarray
    lines: np.ndarray
    widths: np.ndarray


class Plane:
    """The voxels under the pixels of a picture. Only those are worked on.

    Args:
        axes: Which of z, y and x lies across the picture, down it and along it.
        rows, columns: The voxel under each pixel, or -1 outside the volume.
    """

    def __init__(
        self, axes: Sequence[int], section: int, rows: np.ndarray, columns: np.ndarray
    ) -> None:
        self._axes = tuple(axes)
        (self._down, self._rows), (self._along, self._columns) = map(_distinct, (rows, columns))
        sides = dict(zip(axes, (np.array([section]), self._down, self._along), strict=True))
        self.box = tuple(slice(int(sides[a][0]), int(sides[a][-1]) + 1) for a in range(3))

    def voxels(self, data: Array) -> np.ndarray:
        """The `box` of a volume, or of a single section."""
        return np.asarray(data[self.box[-len(data.shape) :]]).reshape(shape_of(self.box))

    def in_sight(self, voxels: np.ndarray) -> np.ndarray:
        """Those of the `box` that lie under a pixel, in rows and columns."""
        plane, down, along = voxels.transpose(self._axes)[0], self._down, self._along
        if plane.shape != (len(down), len(along)):  # zoomed out
            plane = plane.take(down - down[0], 0).take(along - along[0], 1)
        return np.ascontiguousarray(plane)

    def paint(
        self, codes: np.ndarray, styles: Styles, grey: np.ndarray | None = None
    ) -> np.ndarray:
        """Pixels, from a code for each voxel in sight, over its uint8 grey or over nothing."""
        grey = _NO_IMAGE if grey is None else grey
        return _paint(grey, codes, self._rows, self._columns, *styles)


def _distinct(voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The voxels along a side, each once, and each pixel's place among them or -1."""
    distinct = np.unique(voxels[voxels >= 0]) if voxels.max() >= 0 else np.zeros(1, int)
    return distinct, np.where(voxels < 0, -1, np.searchsorted(distinct, voxels))


def levels_of(values: np.ndarray, limits: Sequence[float], gamma: float) -> np.ndarray:
    """uint8, by a layer's contrast limits and gamma."""
    low, high = limits
    values = np.nan_to_num(((values.astype(np.float32) - low) / (high - low)).clip(0, 1))
    return ((values if gamma == 1 else values**gamma) * 255 + 0.5).astype(np.uint8)


def load_kernel() -> None:
    """Call this in a worker, or a new install would compile it while it paints."""
    one, pixel = np.zeros(1, np.int64), np.zeros(1, np.uint32)
    Plane((0, 1, 2), 0, one, one).paint(np.zeros((1, 1), np.uint16), Styles(pixel, pixel, one))


@kernel()
def _paint(
    grey: np.ndarray,
    codes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    fills: np.ndarray,
    lines: np.ndarray,
    widths: np.ndarray,
) -> np.ndarray:
    """An outline runs just inside the voxels of one code."""
    pixels = np.zeros((len(rows), len(columns)), np.uint32)
    for y in range(len(rows)):
        for x in range(len(columns)):
            row, column = rows[y], columns[x]
            if row < 0 or column < 0:
                continue
            code = codes[row, column]
            colour, width = np.int64(fills[code]), widths[code]
            if width:
                for step in (-width, width):
                    near_row = rows[min(max(y + step, 0), len(rows) - 1)]
                    near_column = columns[min(max(x + step, 0), len(columns) - 1)]
                    if (near_row >= 0 and codes[near_row, column] != code) or (
                        near_column >= 0 and codes[row, near_column] != code
                    ):
                        colour = np.int64(lines[code])
            if grey.size:
                through = np.int64(grey[row, column]) * (255 - (colour >> 24)) // 255
                colour = 0xFF000000 | (colour + through * 0x010101)
            pixels[y, x] = colour
    return pixels


class Greys(NamedTuple):
    """An image, and how its layer shows it. `colours` are the pixels for its 256 levels."""

    volume: Volume
    limits: tuple[float, float]
    gamma: float
    colours: np.ndarray


class Overlay(NamedTuple):
    """Labels, and how their layer shows them. `rgb` gives ids their colours, from 0 to 1.

    With `outlines` they are not filled. With `borders` they have both, for when neighbours may
    share a colour.
    """

    volume: Volume
    rgb: Callable[[np.ndarray], np.ndarray]
    opacity: float
    outlines: bool
    borders: bool = False


class Window(NamedTuple):
    """A rectangle in space.

    Attributes:
        axes: Which of z, y and x lies across it, down it and along it.
        start, extent: Its first edges and its sides, down and along.
        depth: Where it lies on the first axis.
    """

    axes: tuple[int, int, int]
    start: np.ndarray
    extent: np.ndarray
    depth: float


class Section(NamedTuple):
    """A window on an image, on labels, or on both. Each has its own voxel size and offset."""

    window: Window
    greys: Greys | None
    overlay: Overlay | None

    def sheet(self, shape: tuple[int, int], origin: Sequence[float]) -> Sheet:
        """For a scene whose lengths are counted from `origin`."""
        window = self.window
        across, down, along = np.eye(3)[list(window.axes)]
        corner = window.depth * across + window.start @ [down, along] - origin
        pixels = SectionPicture(self, shape).drawn().pixels
        return Sheet(pixels, corner, window.extent[1] * along, window.extent[0] * down)


def spacing_of(volume: Volume) -> np.ndarray:
    """The voxel size, which is 1 if it is not known."""
    return np.array(volume.voxel_size or (1, 1, 1), float)


class SectionPicture:
    """A section at a size in pixels. The image is read once, however often it is coloured."""

    def __init__(self, section: Section, shape: tuple[int, int]) -> None:
        self._section, self._shape = section, shape
        self._image = np.zeros(shape, np.uint32)
        if (greys := section.greys) is not None:
            edges = self._edges(greys.volume).clip(0, self._sides(greys.volume))
            first, end = np.floor(edges[0]).astype(int), np.ceil(edges[1]).astype(int)
            if (first < end).all():
                plane = self._plane(greys.volume, *map(np.arange, first, end))
                values = plane.in_sight(plane.voxels(greys.volume.data))
                image = Image.fromarray(levels_of(values, greys.limits, greys.gamma))
                box = tuple((edges - first)[:, ::-1].ravel().tolist())
                image = image.resize(shape[::-1], Image.Resampling.BICUBIC, box)
                self._image = greys.colours[np.asarray(image)]
        if (overlay := section.overlay) is not None:
            sides = zip(*self._edges(overlay.volume), shape, strict=True)
            under = (a + (np.arange(count) + 0.5) * (b - a) / count for a, b, count in sides)
            self._labels = self._plane(overlay.volume, *(np.floor(x).astype(int) for x in under))

    def ids_in(self, labels: Array) -> np.ndarray:
        """Those in sight, of labels that lie as the overlay's do."""
        return self._labels.in_sight(self._labels.voxels(labels))

    def drawn(self) -> Drawing:
        """The image under the overlay."""
        if (overlay := self._section.overlay) is None:
            return self._drawing(self._image)
        ids = self.ids_in(overlay.volume.data)
        distinct = np.union1d(ids, np.zeros(1, ids.dtype))
        none = int(np.searchsorted(distinct, 0))  # which is first, unless some ids are negative
        codes = (np.searchsorted(distinct, ids) - none) % len(distinct)
        return self.coloured(codes, overlay.rgb(np.roll(distinct, -none)))

    def coloured(self, codes: np.ndarray, rgb: np.ndarray) -> Drawing:
        """The image under a code for each of the `ids_in` sight: a row of `rgb`, or 0 for none."""
        _, greys, overlay = self._section
        assert overlay is not None
        shown = np.arange(len(rgb)) > 0
        colours = packed(rgb, shown * (overlay.opacity if greys else 1))
        widths = shown * (overlay.outlines or overlay.borders) * (1 + max(self._shape) // 700)
        if overlay.outlines:
            styles = Styles(np.zeros_like(colours), colours, widths)
        else:
            styles = Styles(colours, packed(rgb * (1 if greys else 0.6)), widths)
        pixels = self._image.copy()
        with painting(pixels) as painter:
            painter.drawImage(0, 0, image_of(self._labels.paint(codes, styles)))
        return self._drawing(pixels)

    def pixels_of(self, voxels: np.ndarray) -> np.ndarray:
        """The (x, y) of the overlay's (z, y, x) voxels, as if they lay in this section."""
        assert self._section.overlay is not None
        first, end = self._edges(self._section.overlay.volume)
        within = np.asarray(voxels)[..., list(self._section.window.axes[1:])] + 0.5 - first
        return (within * self._shape / (end - first))[..., ::-1]

    def _drawing(self, pixels: np.ndarray) -> Drawing:
        return Drawing(pixels, float(self._section.window.extent[1] / self._shape[1]))

    def _sides(self, volume: Volume) -> np.ndarray:
        return np.take(volume.data.shape, self._section.window.axes[1:])

    def _edges(self, volume: Volume) -> np.ndarray:
        """The window's first and last edges, down and along, in voxels from the volume's own."""
        window = self._section.window
        shown, edges = list(window.axes[1:]), np.array([window.start, window.start + window.extent])
        edges = (edges - np.take(volume.offset, shown)) / spacing_of(volume)[shown]
        return np.round(edges + 0.5, 4)

    def _plane(self, volume: Volume, rows: np.ndarray, columns: np.ndarray) -> Plane:
        window, across = self._section.window, self._section.window.axes[0]
        index = round((window.depth - volume.offset[across]) / spacing_of(volume)[across])
        reaches = 0 <= index < volume.data.shape[across]
        rows, columns = (
            np.where(reaches & (voxels >= 0) & (voxels < side), voxels, -1)
            for voxels, side in zip((rows, columns), self._sides(volume), strict=True)
        )
        plane = Plane(window.axes, index * reaches, rows, columns)
        needed = _BYTES_A_VOXEL * float(np.prod(shape_of(plane.box)))
        require_bytes(needed, "so wide a view", "zoom in")
        return plane
