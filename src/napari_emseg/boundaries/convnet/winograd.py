"""Convolution on the CPU with a quarter of the multiplications (Lavin and Gray 2016).

Each section is cut into tiles of 4 x 4 outputs, for F(4 x 4, 3 x 3). Along z, the kernel's planes
are summed in the transformed domain. Arrays are (z, y, x, channel) float32, padded with zeros.
"""

from collections.abc import Callable

import numpy as np

from napari_emseg.boundaries.convnet.vectors import (
    COLUMNS,
    LANES,
    ROWS,
    add_lanes,
    aligned_zeros,
    both_sides,
    clear_lanes,
    copy_lanes,
    finish,
    product,
)
from napari_emseg.core.blocks import Box, whole
from napari_emseg.core.kernels import kernel
from napari_emseg.core.threads import core_count, in_threads

TILE, SPAN = 4, 6
PLACES = SPAN * SPAN
_INPUT = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ],
    float,
)
_KERNEL = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
SPREAD = np.kron(_KERNEL, _KERNEL).astype(np.float32)
OUTPUT = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]], float
)
_EVERYWHERE = SPAN + 1  # the place that every output of a tile takes once: the bias goes there
_TILES_AT_ONCE = 24
_spread_input, _gather_output, _multiply = both_sides(_INPUT), both_sides(OUTPUT), product(ROWS)
_NOTHING = np.zeros(0, np.float32)


def suits(outputs: int, inputs: int, *sides: int) -> bool:
    """Whether `convolve` takes weights of this shape."""
    return outputs % COLUMNS == inputs % LANES == 0 and sides in ((3, 3, 3), (1, 3, 3))


def transformed(
    weights: np.ndarray, spread: Callable[[np.ndarray], np.ndarray] = SPREAD.dot
) -> np.ndarray:
    """(output, input, z, 3, 3) weights in the form, and the order, in which they are used.

    Args:
        spread: Multiplies `SPREAD` by a matrix.
    """
    outputs, inputs, depth = weights.shape[:3]
    panels = weights.reshape(-1, COLUMNS, inputs, depth, 9).transpose(4, 0, 3, 2, 1)
    return spread(panels.reshape(9, -1)).reshape(PLACES, outputs // COLUMNS, depth, inputs, COLUMNS)


def convolve(
    x: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    result: np.ndarray,
    shortcut: np.ndarray | None = None,
    floor: float = -np.inf,
    box: Box | None = None,
    lead: int = 0,
) -> None:
    """Fill `result` with the convolution by `transformed` weights, plus `bias` and `shortcut`, and
    no lower than `floor`. All arrays are contiguous.

    Args:
        x: Cells are read as whole vectors, so if its channels fill none, room must follow it.
        box: The part of `result` to fill; by default all.
        lead: The section of `x` that the first of `result` lies on.
    """
    z, rows, columns = box or whole(result.shape[:3])
    assert x.shape[3] >= weights.shape[3]
    assert result.shape[1:] == (*x.shape[1:3], len(bias))
    assert x.dtype == np.float32
    assert shortcut is None or shortcut.shape == result.shape
    assert z.stop <= min(len(result), len(x) - lead)
    count = -(-(rows.stop - rows.start) // TILE) * -(-(columns.stop - columns.start) // TILE)
    parts = core_count() * -(-count // (_TILES_AT_ONCE * core_count()))
    cuts = np.minimum(ROWS * np.ceil(np.linspace(0, count / ROWS, parts + 1)), count).astype(int)
    extra = _NOTHING if shortcut is None else shortcut.reshape(-1)
    sides = np.array([[side.start, side.stop] for side in (z, rows, columns)], np.intp)

    lanes, outputs = -(-weights.shape[3] // LANES) * LANES, len(bias)
    # The odd strides keep the 36 places out of each other's cache sets.
    stride, step = _TILES_AT_ONCE * lanes + 16, _TILES_AT_ONCE * outputs + 16

    def some(share: np.ndarray) -> None:
        room = aligned_zeros([PLACES * (3 * stride + step) + TILE**2 * outputs])
        scratch = room, stride, step, np.empty((1, SPAN, SPAN, lanes), np.float32)
        arrays = x, weights, bias, result, extra
        _convolve(*arrays, np.float32(floor), share, sides, int(lead), *scratch)

    size = parts // core_count()
    in_threads(some, [cuts[at : at + size + 1] for at in range(0, parts, size)])


@kernel()
def transform_tiles(
    x: np.ndarray,
    z: int,
    tiling: tuple[int, int, int],
    first: int,
    last: int,
    target: np.ndarray,
    at: int,
    stride: int,
    rim: np.ndarray,
) -> None:
    """Tiles of one section, as (place, tile, channel) with `stride` from place to place.

    Args:
        tiling: The y and x of the first tile, and the tiles in a row.
        rim: Room for one tile, to pad those that reach out of the section. It has as many
            channels as are wanted.
    """
    _, height, width, cell = x.shape
    channels, across = rim.shape[3], tiling[2]
    for tile in range(first, last):
        top, left = tiling[0] + tile // across * TILE - 1, tiling[1] + tile % across * TILE - 1
        start, into = ((z * height + top) * width + left) * cell, at + (tile - first) * channels
        source, down, right = x, width * cell, cell
        if top < 0 or left < 0 or top + SPAN > height or left + SPAN > width:
            for place in range(PLACES):
                i, j = place // SPAN, place % SPAN
                inside = 0 <= top + i < height and 0 <= left + j < width
                for c in range(0, channels, LANES):
                    if inside:
                        copy_lanes(rim, place * channels + c, x, start + i * down + j * cell + c)
                    else:
                        clear_lanes(rim, place * channels + c)
            source, start, down, right = rim, 0, SPAN * channels, channels
        for c in range(0, channels, LANES):
            _spread_input(target, into + c, SPAN * stride, stride, source, start + c, down, right)


@kernel(allocates=False)
def _convolve(
    x: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    result: np.ndarray,
    extra: np.ndarray,
    floor: float,
    cuts: np.ndarray,
    sides: np.ndarray,
    lead: int,
    room: np.ndarray,
    stride: int,
    step: int,
    rim: np.ndarray,
) -> None:
    """Each run of tiles goes down through z, with its last three sections kept transformed."""
    depth, height, width, _ = x.shape
    outputs, taps, inputs = len(bias), weights.shape[2], weights.shape[3]
    lanes, reach = rim.shape[3], taps // 2
    low, high, bottom, end = sides[0, 0] + lead, sides[0, 1] + lead, sides[1, 1], sides[2, 1]
    across = -(-(end - sides[2, 0]) // TILE)
    tiling = sides[1, 0], sides[2, 0], across
    sums, patch = 3 * PLACES * stride, PLACES * (3 * stride + step)
    for part in range(len(cuts) - 1):
        first, last = cuts[part], cuts[part + 1]
        for z in range(low - 2 * reach, high):
            if 0 <= z + reach < depth:
                at = (z + reach) % 3 * PLACES * stride
                transform_tiles(x, z + reach, tiling, first, last, room, at, stride, rim)
            if z < low:
                continue
            for place in range(PLACES):
                for panel in range(outputs // COLUMNS):
                    for tap in range(max(reach - z, 0), min(taps, depth - z + reach)):
                        left = ((z + tap - reach) % 3 * PLACES + place) * stride
                        right = ((place * outputs // COLUMNS + panel) * taps + tap) * inputs
                        for row in range(0, last - first, ROWS):
                            _multiply(
                                room,
                                (sums + place * step + row * outputs + panel * COLUMNS, outputs),
                                room,
                                (left + row * lanes, lanes, 1),
                                weights,
                                (right * COLUMNS, COLUMNS),
                                inputs,
                                tap > max(reach - z, 0),
                            )
            for tile in range(first, last):
                at = sums + (tile - first) * outputs
                top, left = tiling[0] + tile // across * TILE, tiling[1] + tile % across * TILE
                for c in range(0, outputs, LANES):
                    add_lanes(room, _EVERYWHERE * step + at + c, bias, c)
                    _gather_output(
                        room, patch + c, TILE * outputs, outputs, room, at + c, SPAN * step, step
                    )
                for i in range(min(TILE, bottom - top)):
                    into = (((z - lead) * height + top + i) * width + left) * outputs
                    for c in range(0, min(TILE, end - left) * outputs, LANES):
                        finish(result, into + c, room, patch + i * TILE * outputs + c, extra, floor)
