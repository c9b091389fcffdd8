"""The network on the CPU, in our own kernels: torch takes longer to load than a small job to run.

Arrays are contiguous (z, y, x, channel).

Each level has one array, which its layers change in place, slab by slab. Channels are padded with
zeros to what the kernels take. A mirrored view mirrors the weights, and not the image.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_emseg.boundaries.convnet import winograd
from napari_emseg.boundaries.convnet.layout import LEVELS, Layout, Needs, Triple, slabs_of
from napari_emseg.boundaries.convnet.vectors import (
    COLUMNS,
    LANES,
    ROWS,
    add_lanes,
    aligned,
    aligned_zeros,
    finish,
    product,
)
from napari_emseg.core.blocks import Box, blocks, corner_of, covering, grown, moved, shape_of, whole
from napari_emseg.core.kernels import kernel
from napari_emseg.core.threads import core_count, in_threads

_multiply = product(ROWS)
_NOTHING = np.zeros(0, np.float32)
_PLANES = 12
_HEAD_CELLS = 10, 24
_ONE = (1, 1, 1)


class Pointwise(NamedTuple):
    """A linear map from each box of `down` source cells to a box of `up` target cells."""

    down: Triple
    up: Triple
    weights: np.ndarray
    bias: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, bias: np.ndarray) -> "Pointwise":
        """From weights (*up, output, *down, input) and a bias (*up, output)."""
        up, down = weights.shape[:3], weights.shape[4:7]
        panels = weights.reshape(bias.size // COLUMNS, COLUMNS, -1).transpose(0, 2, 1)
        return cls(down, up, aligned(panels), aligned(bias.ravel()))

    def apply(
        self, x: np.ndarray, cells: Box, result: np.ndarray, at: Box, floor: float, add: bool
    ) -> None:
        """Store the map of some `cells` of `x` at others of `result`, or `add` it there.

        Both boxes count in the coarser cells. Nothing stored is lower than `floor`.
        """
        reads, writes = (np.array(_strides(array)) for array in (x, result))
        rows = itertools.product(*map(range, self.down[:2]))
        places = itertools.product(*map(range, self.up), range(0, result.shape[3], COLUMNS))
        taps = np.array(list(rows)) @ reads[:2] + corner_of(cells) @ (reads * self.down)
        panels = np.array(list(places)) @ [*writes, 1] + corner_of(at) @ (writes * self.up)
        assert len(panels) == len(self.weights)
        assert shape_of(cells) == shape_of(at)
        for array, box, step in ((x, cells, self.down), (result, at, self.up)):
            assert np.all((corner_of(box) + shape_of(box)) * step <= array.shape[:3])
        flat, sizes = (
            result.reshape(-1),
            np.array([shape_of(at), reads * self.down, writes * self.up]),
        )
        extra = flat if add else _NOTHING
        arrays = x.reshape(-1), self.weights, self.bias, aligned_zeros([ROWS * COLUMNS])
        _apply(*arrays, flat, extra, floor, taps, panels, sizes)


def _strides(array: np.ndarray) -> Triple:
    assert array.flags.c_contiguous
    _, height, width, channels = array.shape
    return height * width * channels, width * channels, channels


@kernel(allocates=False)
def _apply(
    x: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    sums: np.ndarray,
    result: np.ndarray,
    extra: np.ndarray,
    floor: float,
    taps: np.ndarray,
    panels: np.ndarray,
    sizes: np.ndarray,
) -> None:
    length, width = weights.shape[1] // len(taps), sizes[0, 2]
    count = ROWS if width >= ROWS else 1  # so that no read leaves the array
    for line in range(sizes[0, 0] * sizes[0, 1]):
        z, y = line // sizes[0, 1], line % sizes[0, 1]
        for done in range(0, width, count):
            first = done if done + count <= width else width - count
            start = z * sizes[1, 0] + y * sizes[1, 1] + first * sizes[1, 2]
            into = z * sizes[2, 0] + y * sizes[2, 1] + first * sizes[2, 2]
            for panel in range(len(panels)):
                for tap in range(len(taps)):
                    left = start + taps[tap], sizes[1, 2] * (count > 1), 1
                    right = (panel * len(taps) + tap) * length * COLUMNS, COLUMNS
                    _multiply(sums, (0, COLUMNS), x, left, weights, right, length, tap > 0)
                for i in range(done - first, count):
                    at = into + panels[panel] + i * sizes[2, 2]
                    for c in range(0, COLUMNS, LANES):
                        add_lanes(sums, i * COLUMNS + c, bias, panel * COLUMNS + c)
                        finish(result, at + c, sums, i * COLUMNS + c, extra, floor)


@kernel(allocates=False)
def _add_gathered(
    total: np.ndarray,
    front: int,
    top: int,
    values: np.ndarray,
    zs: np.ndarray,
    ys: np.ndarray,
    xs: np.ndarray,
) -> None:
    """To `total[c, front + z, top + y, x]`, add `values[zs[c, z] + ys[c, y] + xs[c, x] + c]`."""
    for z in range(zs.shape[1]):
        for y in range(ys.shape[1]):
            for c in range(len(total)):  # innermost, as the channels share their cache lines
                start, row, along = zs[c, z] + ys[c, y] + c, total[c, front + z, top + y], xs[c]
                for x in range(len(along)):
                    row[np.uintp(x)] += values[np.uintp(start + along[np.uintp(x)])]


class _Convolution(NamedTuple):
    weights: np.ndarray
    bias: np.ndarray


class CpuNetwork:
    """A network's weights, which are made ready once for each mirror."""

    def __init__(self, layout: Layout, arrays: Mapping[str, np.ndarray]) -> None:
        self.layout, self.arrays = layout, arrays
        self._views: dict[Triple, _View] = {}

    def predict(
        self,
        part: np.ndarray,
        box: Box,
        mirrors: list[Triple],
        report: Callable[[int, float], None],
    ) -> np.ndarray:
        """Affinities or class probabilities within a `box` of `part`, from the mean logits."""
        total = self.logits(part, box, mirrors, report)
        squash = _softmax if self.layout.classes else _sigmoid
        in_threads(lambda z: squash(total[:, z], len(mirrors)), range(total.shape[1]))
        return total

    def logits(
        self,
        part: np.ndarray,
        box: Box,
        mirrors: list[Triple],
        report: Callable[[int, float], None],
    ) -> np.ndarray:
        """Their sum over the `mirrors`, as (output, z, y, x)."""
        space = _Space(self.layout, part, box)
        total = np.zeros((self.layout.classes or 3, *shape_of(box)), np.float32)
        for view, mirror in enumerate(mirrors):
            if mirror not in self._views:
                self._views[mirror] = _View(self.layout, self.arrays, mirror)
            space.run(self._views[mirror], total, partial(report, view))
        return total


def _folded(image: np.ndarray, step: Triple, cells: Triple) -> np.ndarray:
    """Each `step` box as the channels of a cell. The last voxels are repeated to fill `cells`."""
    count = math.prod(step)
    room = aligned_zeros([math.prod(cells) * count + LANES])  # the last cell is read as a vector
    folded = room[:-LANES].reshape(*cells, count)
    extra = [(0, n) for n in (np.multiply(cells, step) - image.shape)[1:]]

    def fill(z: int) -> None:
        for channel, (dz, dy, dx) in enumerate(np.ndindex(step)):
            if not dy and not dx:
                section = np.pad(image[min(z * step[0] + dz, len(image) - 1)], extra, "edge")
            folded[z, :, :, channel] = section[dy :: step[1], dx :: step[2]]

    in_threads(fill, range(cells[0]))
    return folded


def _sigmoid(sums: np.ndarray, count: int) -> None:
    sums *= 0.5 / count
    np.tanh(sums, out=sums)
    sums *= 0.5
    sums += 0.5


def _softmax(sums: np.ndarray, count: int) -> None:
    np.exp((sums - sums.max(axis=0)) / count, out=sums)
    sums /= sums.sum(axis=0)


def _wide(channels: int) -> int:
    return -(-channels // COLUMNS) * COLUMNS


def _widened(array: np.ndarray, *axes: int) -> np.ndarray:
    extra = [(0, (_wide(n) - n) * (axis in axes)) for axis, n in enumerate(array.shape)]
    return np.pad(array.astype(np.float32), extra)


class _View:
    """The layers of the network that sees in a `mirror`."""

    def __init__(self, layout: Layout, arrays: Mapping[str, np.ndarray], mirror: Triple) -> None:
        self.mirror, steps = mirror, [level.step for level in layout.levels]

        def flipped(array: np.ndarray, first: int) -> np.ndarray:
            return np.flip(array, tuple(first + axis for axis in mirror))

        def convolution(name: str) -> _Convolution:
            weights = flipped(arrays[f"{name}.weight"], 2)
            if name == "stem":  # its channels are the voxels of a box, so they are mirrored too
                boxes = weights.reshape(len(weights), *steps[0], -1)
                weights = _widened(flipped(boxes, 1).reshape(weights.shape), 0)
            else:
                weights = _widened(weights, 0, 1)
            spread = aligned(winograd.transformed(weights))
            return _Convolution(spread, _widened(arrays[f"{name}.bias"], 0))

        def spreading(name: str, step: Triple) -> tuple[np.ndarray, np.ndarray]:
            weights, bias = arrays[f"{name}.weight"], arrays[f"{name}.bias"]
            weights = weights.reshape(*step, -1, *_ONE, weights.shape[1])
            return flipped(weights, 0), flipped(bias.reshape(*step, -1), 0)

        def gathering(weights: np.ndarray, bias: np.ndarray) -> Pointwise:
            boxes = flipped(_widened(weights, 0), 1)[None, None, None]
            return Pointwise.of(boxes, _widened(bias, 0))

        self.stem = convolution("stem")
        self.encoders, self.decoders = (
            [[convolution(f"{stages}.{i}.{n}") for n in ("first", "second")] for i in range(depth)]
            for stages, depth in (("encoders", LEVELS), ("decoders", LEVELS - 1))
        )
        self.downs, self.ups = [], []
        for i, step in enumerate(steps[1:]):
            weights = np.moveaxis(_widened(arrays[f"downs.{i}.weight"], 1), 1, -1)
            self.downs.append(gathering(weights, arrays[f"downs.{i}.bias"]))
            weights, bias = spreading(f"ups.{i}", step)
            self.ups.append(Pointwise.of(_widened(weights, 3, 7), _widened(bias, 3)))
        weights, bias = (a[:, :, :, : layout.classes or 3] for a in spreading("head", steps[0]))
        weights = weights.reshape(*_ONE, bias.size, *_ONE, -1)
        self.head = Pointwise.of(_widened(weights, 3, 7), _widened(bias.ravel(), 0))


class _Space:
    """The arrays for one tile, which every view uses in turn.

    Cells that a layer does not need keep old values. They are finite, and cancel in `winograd`.
    """

    def __init__(self, layout: Layout, image: np.ndarray, box: Box) -> None:
        self._layout, self._box = layout, box
        padded = tuple(n + -n % grid for n, grid in zip(image.shape, layout.grid, strict=True))
        self._needs = Needs(layout, padded, grown(box, 1, padded))
        self._image = _folded(image, layout.levels[0].step, self._needs.shapes[0])
        self._levels = [
            aligned_zeros((*shape, _wide(width)))
            for shape, width in zip(self._needs.shapes, layout.widths, strict=True)
        ]
        # A layer that keeps to its section has no planes to transform twice, so its slabs are thin.
        self._planes = [_PLANES if level.kernel[0] > 1 else 2 for level in layout.levels]
        largest = max(x[: n + 2].size for x, n in zip(self._levels, self._planes, strict=True))
        self._scratch = aligned_zeros((largest,))

    def run(self, view: _View, total: np.ndarray, report: Callable[[float], None]) -> None:
        """Add the view's logits to `total`."""
        needs, levels, stages = self._needs, self._levels, 2 * LEVELS - 1
        for i, encoder in enumerate(view.encoders):
            report(i / stages)
            read = needs.around(needs.encoded[i], i, 2)
            if i:
                _shared(view.downs[i - 1], levels[i - 1], read, levels[i], read, floor=0)
            else:
                winograd.convolve(self._image, *view.stem, levels[0], None, 0, read)
            self._residual(encoder, i, needs.encoded[i])
        for i in reversed(range(LEVELS - 1)):
            report(1 - (i + 1) / stages)
            above = needs.decoded[i + 1]
            _shared(view.ups[i], levels[i + 1], above, levels[i], above, add=True)
            self._residual(view.decoders[i], i, needs.decoded[i])
        box, step = self._box, self._layout.levels[0].step
        sides = *np.multiply(_HEAD_CELLS, step[:2]).tolist(), box[2].stop
        parts = [moved(b.core, corner_of(box)) for b in blocks(shape_of(box), sides, (0, 0, 0))]
        in_threads(lambda part: self._add_logits(view, part, total), parts)

    def _residual(self, layers: list[_Convolution], index: int, cells: Box) -> None:
        """The first layer's last planes are kept, as the slab before overwrote their input."""
        x, (first, second), done = self._levels[index], layers, 0
        middle = x[:0]
        for slab in slabs_of(cells, self._planes[index]):
            read = self._needs.around(slab, index, 1)
            kept = middle[len(middle) - max(done - read[0].start, 0) :]
            middle = self._scratch[: x[read[0]].size].reshape(-1, *x.shape[1:])
            middle[: len(kept)], done = kept, read[0].stop
            rest = (slice(len(kept), len(middle)), *read[1:])
            winograd.convolve(x, *first, middle, None, 0, rest, read[0].start)
            winograd.convolve(middle, *second, x, x, 0, slab, -read[0].start)

    def _add_logits(self, view: _View, slab: Box, total: np.ndarray) -> None:
        step, channels = self._layout.levels[0].step, len(total)
        cells = covering(grown(slab, 1, [side.stop for side in slab]), step)
        logits = np.empty((*shape_of(cells), view.head.bias.size), np.float32)
        view.head.apply(self._levels[0], cells, logits, whole(shape_of(cells)), -np.inf, False)
        strides = np.cumprod(logits.shape[:0:-1])[::-1]
        offsets = []
        for axis, (side, corner) in enumerate(zip(slab, corner_of(cells), strict=True)):
            voxels = np.tile(np.arange(side.start, side.stop), (channels, 1))
            if axis in view.mirror and not self._layout.classes:
                # Mirrored, "the previous voxel" was the next: the edge belongs one further on.
                voxels[axis] = np.maximum(voxels[axis] - 1, 0)
            cell, within = np.divmod(voxels, step[axis])
            inner = channels * math.prod(step[axis + 1 :])
            offsets.append((cell - corner) * strides[axis] + within * inner)
        z, y, _ = corner_of(slab) - corner_of(self._box)
        _add_gathered(total, z, y, logits.reshape(-1), *offsets)


def _shared(
    layer: Pointwise,
    x: np.ndarray,
    cells: Box,
    result: np.ndarray,
    at: Box,
    floor: float = -np.inf,
    add: bool = False,
) -> None:
    """`layer.apply`, with the rows shared among the cores."""
    rows = np.linspace(0, shape_of(cells)[1], core_count() + 1).astype(int).tolist()

    def some(part: int) -> None:
        source, target = (
            (z, slice(y.start + rows[part], y.start + rows[part + 1]), across)
            for z, y, across in (cells, at)
        )
        layer.apply(x, source, result, target, float(floor), add)

    in_threads(some, range(core_count()))
