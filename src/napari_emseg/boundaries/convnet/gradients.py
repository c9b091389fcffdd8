"""`winograd` as a step of autograd, so that training on the CPU gains from it too."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_emseg.boundaries.convnet import winograd
from napari_emseg.boundaries.convnet.vectors import COLUMNS, LANES, both_sides, copy_lanes, product
from napari_emseg.boundaries.convnet.winograd import PLACES, SPAN, TILE, transform_tiles
from napari_emseg.core.kernels import kernel
from napari_emseg.core.threads import core_count, in_threads

_ROWS, _TILES_AT_ONCE = 4, 64
_FEWEST_CELLS = 2000  # below this, transforming the weights costs more than it saves
_SPREAD = torch.from_numpy(winograd.SPREAD)
_spread_output, _multiply = both_sides(winograd.OUTPUT.T), product(_ROWS)


def worth_it(x: Tensor, weight: Tensor) -> bool:
    """Whether `Convolved` takes these, and is quicker than torch. bfloat16 is left to torch."""
    plain = x.device.type == "cpu" and x.dtype == torch.float32
    if not plain or torch.is_autocast_enabled("cpu") or x[:, 0].numel() < _FEWEST_CELLS:
        return False
    outputs, inputs, *kernel = weight.shape
    both_ways = not x.requires_grad or winograd.suits(inputs, outputs, *kernel)
    return winograd.suits(outputs, inputs, *kernel) and both_ways


class Convolved(torch.autograd.Function):
    """`apply(x, weight, bias)` is a convolution that keeps the size."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last_3d)
        context.save_for_backward(x, weight)
        return convolved(x, transformed(weight.detach()), bias.detach().numpy())

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        (x, weight), of_x = context.saved_tensors, None
        slope = slope.contiguous(memory_format=torch.channels_last_3d)
        if context.needs_input_grad[0]:
            turned = transformed(weight.detach().transpose(0, 1).flip(2, 3, 4))
            of_x = convolved(slope, turned, np.zeros(x.shape[1], np.float32))
        of_weight = _weight_gradient(_channels_last(x), _channels_last(slope), weight.shape[2])
        return of_x, torch.from_numpy(of_weight), slope.sum((0, 2, 3, 4))


def transformed(weight: Tensor) -> np.ndarray:
    """`winograd.transformed`. NumPy's threads would go on spinning beside torch's own."""
    return winograd.transformed(weight.numpy(), lambda x: (_SPREAD @ torch.from_numpy(x)).numpy())


def convolved(
    x: Tensor,
    weights: np.ndarray,
    bias: np.ndarray,
    shortcut: Tensor | None = None,
    floor: float = -np.inf,
) -> Tensor:
    """`winograd.convolve` of (batch, channel, z, y, x)."""
    result = torch.empty(
        (len(x), len(bias), *x.shape[2:]), dtype=x.dtype, memory_format=torch.channels_last_3d
    )
    extras = [None] * len(x) if shortcut is None else _channels_last(shortcut)
    for one, out, extra in zip(_channels_last(x), _channels_last(result), extras, strict=True):
        winograd.convolve(one, weights, bias, out, extra, floor)
    return result


def _channels_last(x: Tensor) -> np.ndarray:
    """(batch, z, y, x, channel), which is a view if `x` is stored that way."""
    return x.detach().permute(0, 2, 3, 4, 1).contiguous().numpy()


def _weight_gradient(x: np.ndarray, slope: np.ndarray, taps: int) -> np.ndarray:
    inputs, outputs = x.shape[-1], slope.shape[-1]
    cuts = np.linspace(0, x.shape[1], core_count() + 1).astype(int)

    def some(part: int) -> np.ndarray:
        sums = np.zeros((PLACES, outputs // COLUMNS, taps, inputs, COLUMNS), np.float32)
        for one, its_slope in zip(x, slope, strict=True):
            _add_products(one, its_slope, cuts[part], cuts[part + 1], sums)
        return (_SPREAD.T @ torch.from_numpy(sums).view(PLACES, -1)).numpy()

    total = np.sum(in_threads(some, range(core_count())), axis=0)
    panels = total.reshape(9, -1, taps, inputs, COLUMNS).transpose(1, 4, 3, 2, 0)
    return panels.reshape(outputs, inputs, taps, 3, 3)


@kernel()
def _add_products(x: np.ndarray, slope: np.ndarray, low: int, high: int, sums: np.ndarray) -> None:
    """Add the gradient of the transformed weights, from the outputs in sections `low` to `high`."""
    depth, height, width, inputs = x.shape
    outputs, taps, across = slope.shape[3], sums.shape[2], -(-width // TILE)
    count, reach = across * -(-height // TILE), taps // 2
    stride, step = _TILES_AT_ONCE * inputs + COLUMNS, _TILES_AT_ONCE * outputs + COLUMNS
    sections, spread = (
        np.empty(3 * PLACES * stride, np.float32),
        np.empty(PLACES * step, np.float32),
    )
    rim, patch = (
        np.empty((1, SPAN, SPAN, inputs), np.float32),
        np.empty(TILE**2 * outputs, np.float32),
    )
    for first in range(0, count, _TILES_AT_ONCE):
        last = min(first + _TILES_AT_ONCE, count)
        for z in range(low - 2 * reach, high):
            if 0 <= z + reach < depth:
                at = (z + reach) % 3 * PLACES * stride
                transform_tiles(
                    x, z + reach, (0, 0, across), first, last, sections, at, stride, rim
                )
            if z < low:
                continue
            for tile in range(first, last):
                at, top, left = (
                    (tile - first) * outputs,
                    tile // across * TILE,
                    tile % across * TILE,
                )
                if top + TILE > height or left + TILE > width:
                    for index in range(len(patch)):
                        patch[index] = 0
                for i in range(min(TILE, height - top)):
                    start = ((z * height + top + i) * width + left) * outputs
                    for c in range(0, min(TILE, width - left) * outputs, LANES):
                        copy_lanes(patch, i * TILE * outputs + c, slope, start + c)
                for c in range(0, outputs, LANES):
                    _spread_output(
                        spread, at + c, SPAN * step, step, patch, c, TILE * outputs, outputs
                    )
            for place in range(PLACES):
                for panel in range(outputs // COLUMNS):
                    for tap in range(max(reach - z, 0), min(taps, depth - z + reach)):
                        into = ((place * outputs // COLUMNS + panel) * taps + tap) * inputs
                        left = ((z + tap - reach) % 3 * PLACES + place) * stride
                        for row in range(0, inputs, _ROWS):
                            _multiply(
                                sums,
                                ((into + row) * COLUMNS, COLUMNS),
                                sections,
                                (left + row, 1, inputs),
                                spread,
                                (place * step + panel * COLUMNS, outputs),
                                last - first,
                                True,
                            )
