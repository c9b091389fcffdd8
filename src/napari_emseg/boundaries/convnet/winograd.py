"""Convolution on the CPU with a quarter of the multiplications (Lavin and Gray 2016).

Each section is cut into tiles of 4 x 4 outputs, for F(4 x 4, 3 x 3). Along z, the kernel's planes
are summed in the transformed domain. Arrays are (z, y, x, channel) float32, padded with zeros.
"""

import numpy as np
import torch
from numba import njit

from napari_emseg.boundaries.convnet.vectors import COLUMNS, both_sides, copy_lanes, finish, product
from napari_emseg.core.simd import LANES, add_lanes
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
SPREAD = torch.from_numpy(np.kron(_KERNEL, _KERNEL)).float()
OUTPUT = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]], float
)
_EVERYWHERE = SPAN + 1  # the place that every output of a tile takes once: the bias goes there
_ROWS, _TILES_AT_ONCE = 6, 24
_spread_input, _gather_output, _multiply = both_sides(_INPUT), both_sides(OUTPUT), product(_ROWS)
_NOTHING = np.zeros(0, np.float32)


def suits(outputs: int, inputs: int, *kernel: int) -> bool:
    """Whether `convolve` takes weights of this shape."""
    return outputs % COLUMNS == inputs % LANES == 0 and kernel in ((3, 3, 3), (1, 3, 3))


def transformed(weights: np.ndarray) -> np.ndarray:
    """(output, input, z, 3, 3) weights in the form, and the order, in which they are used."""
    outputs, inputs, depth = weights.shape[:3]
    panels = weights.reshape(-1, COLUMNS, inputs, depth, 9).transpose(4, 0, 3, 2, 1)
    # In torch, as NumPy's threads would go on spinning beside its own.
    spread = SPREAD @ torch.from_numpy(panels.reshape(9, -1))
    return spread.numpy().reshape(PLACES, outputs // COLUMNS, depth, inputs, COLUMNS)


def convolve(
    x: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    result: np.ndarray,
    shortcut: np.ndarray | None = None,
    floor: float = -np.inf,
) -> None:
    """Fill `result` with the convolution by `transformed` weights, plus `bias` and `shortcut`, and
    no lower than `floor`. All arrays are contiguous.
    """
    assert x.shape[3] == weights.shape[3]
    assert result.shape == (*x.shape[:3], len(bias))
    assert x.dtype == np.float32
    assert shortcut is None or shortcut.shape == result.shape
    count = -(-x.shape[1] // TILE) * -(-x.shape[2] // TILE)
    parts = core_count() * -(-count // (_TILES_AT_ONCE * core_count()))
    cuts = np.minimum(_ROWS * np.ceil(np.linspace(0, count / _ROWS, parts + 1)), count).astype(int)
    extra = _NOTHING if shortcut is None else shortcut.reshape(-1)

    def some(share: np.ndarray) -> None:
        _convolve(x, weights, bias, result, extra, np.float32(floor), share)

    if core_count() == 1:
        some(cuts)
    else:
        size = parts // core_count()
        in_threads(some, [cuts[at : at + size + 1] for at in range(0, parts, size)])


@njit(nogil=True, cache=True)
def transform_tiles(
    x: np.ndarray,
    z: int,
    first: int,
    last: int,
    target: np.ndarray,
    at: int,
    stride: int,
    rim: np.ndarray,
) -> None:
    """Tiles of one section, as (place, tile, channel) with `stride` from place to place.

    Args:
        rim: Room for one tile, to pad those that reach out of the section.
    """
    _, height, width, channels = x.shape
    across = -(-width // TILE)
    for tile in range(first, last):
        top, left = tile // across * TILE - 1, tile % across * TILE - 1
        start, into = ((z * height + top) * width + left) * channels, at + (tile - first) * channels
        source, down = x, width * channels
        if top < 0 or left < 0 or top + SPAN > height or left + SPAN > width:
            for index in range(rim.size):
                rim.flat[index] = 0
            for i in range(max(-top, 0), min(SPAN, height - top)):
                for c in range(max(-left, 0) * channels, min(SPAN, width - left) * channels, LANES):
                    copy_lanes(rim, i * SPAN * channels + c, x, start + i * down + c)
            source, start, down = rim, 0, SPAN * channels
        for c in range(0, channels, LANES):
            _spread_input(
                target, into + c, SPAN * stride, stride, source, start + c, down, channels
            )


@njit(nogil=True, cache=True)
def _convolve(
    x: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    result: np.ndarray,
    extra: np.ndarray,
    floor: float,
    cuts: np.ndarray,
) -> None:
    """Each run of tiles goes down through z, with its last three sections kept transformed."""
    depth, height, width, inputs = x.shape
    outputs, taps, across = len(bias), weights.shape[2], -(-width // TILE)
    # The odd strides keep the 36 places out of each other's cache sets.
    stride, step = _TILES_AT_ONCE * inputs + COLUMNS, _TILES_AT_ONCE * outputs + COLUMNS
    sections, sums = np.zeros(3 * PLACES * stride, np.float32), np.zeros(PLACES * step, np.float32)
    rim, patch = (
        np.empty((1, SPAN, SPAN, inputs), np.float32),
        np.empty(TILE**2 * outputs, np.float32),
    )
    for part in range(len(cuts) - 1):
        first, last, reach = cuts[part], cuts[part + 1], taps // 2
        for z in range(-reach, depth):
            if z + reach < depth:
                at = (z + reach) % 3 * PLACES * stride
                transform_tiles(x, z + reach, first, last, sections, at, stride, rim)
            if z < 0:
                continue
            for place in range(PLACES):
                for panel in range(outputs // COLUMNS):
                    for tap in range(max(reach - z, 0), min(taps, depth - z + reach)):
                        left = ((z + tap - reach) % 3 * PLACES + place) * stride
                        right = ((place * outputs // COLUMNS + panel) * taps + tap) * inputs
                        for row in range(0, last - first, _ROWS):
                            _multiply(
                                sums,
                                (place * step + row * outputs + panel * COLUMNS, outputs),
                                sections,
                                (left + row * inputs, inputs, 1),
                                weights,
                                (right * COLUMNS, COLUMNS),
                                inputs,
                                tap > max(reach - z, 0),
                            )
            for tile in range(first, last):
                at, top, left = (
                    (tile - first) * outputs,
                    tile // across * TILE,
                    tile % across * TILE,
                )
                for c in range(0, outputs, LANES):
                    add_lanes(sums, _EVERYWHERE * step + at + c, bias, (c,))
                    _gather_output(
                        patch, c, TILE * outputs, outputs, sums, at + c, SPAN * step, step
                    )
                for i in range(min(TILE, height - top)):
                    into = ((z * height + top + i) * width + left) * outputs
                    for c in range(0, min(TILE, width - left) * outputs, LANES):
                        finish(result, into + c, patch, i * TILE * outputs + c, extra, floor)
