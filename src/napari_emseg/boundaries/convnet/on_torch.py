"""Prediction in torch, which is how a GPU does it. Each level computes only what a box needs.

Levels run slab by slab, which leaves the skips as the only large arrays.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_emseg.boundaries.convnet.inference import for_inference
from napari_emseg.boundaries.convnet.layout import Needs, Triple, slabs_of
from napari_emseg.boundaries.convnet.network import AffinityNet, fold, unfold
from napari_emseg.boundaries.convnet.tiles import predict_in_tiles
from napari_emseg.core.blocks import (
    Box,
    covering,
    grown,
    moved,
    relative,
    scaled,
    shape_of,
    shared_part,
)
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress

_SLAB_BYTES = 90_000_000
_FEWEST_PLANES = 8


@torch.inference_mode()
def tiles_on(
    network: AffinityNet,
    image: Array,
    views: int,
    device: torch.device,
    progress: Progress,
    box: Box | None = None,
    share: float = 1.0,
) -> np.ndarray:
    """`predict_in_tiles` on this very device."""
    network, dtype = for_inference(network, device)

    def predict(
        part: np.ndarray, within: Box, mirrors: list[Triple], report: Callable[[int, float], None]
    ) -> np.ndarray:
        x = network.padded(torch.from_numpy(part)[None, None].to(device, dtype))
        summed = torch.zeros((network.classes or 3, *shape_of(within)))
        for view, mirror in enumerate(mirrors):
            told = partial(report, view)
            for channel, slab, logits in _mirrored_logits(network, x, within, mirror, told):
                in_core, in_slab = shared_part(within, slab)
                summed[channel][in_core] += logits[in_slab].cpu()
        summed.div_(len(mirrors))
        return (summed.softmax(0) if network.classes else summed.sigmoid_()).numpy()

    return predict_in_tiles(
        network.layout, predict, image, views, progress, box, share=share, itemsize=dtype.itemsize
    )


def _mirrored_logits(
    network: AffinityNet, part: Tensor, box: Box, mirror: tuple[int, ...], report: Any
) -> Iterator[tuple[int, Box, Tensor]]:
    """A channel, a slab of `part`, and its logits as seen in the `mirror`, until `box` is full."""
    shape, channels = part.shape[2:], network.classes or 3

    def flipped(box: Box) -> Box:
        return tuple(
            slice(n - side.stop, n - side.start) if axis in mirror else side
            for axis, (side, n) in enumerate(zip(box, shape, strict=True))
        )

    def read(box: Box) -> Tensor:
        return cropped(part, flipped(box)).flip([axis + 2 for axis in mirror])

    wanted = flipped(grown(box, 1, shape)) if mirror else box
    for seen, found in logits_within(network, read, shape, wanted, report):
        for channel in range(channels):
            slab, logits = flipped(seen), found[channel].flip(mirror)
            if channel in mirror and not network.classes:
                # Mirrored, "the previous voxel" was the next: the edge belongs one further on.
                if slab[channel].start == 0:
                    first = (*slab[:channel], slice(0, 1), *slab[channel + 1 :])
                    yield channel, first, logits.narrow(channel, 0, 1)
                slab = moved(slab, np.eye(3, dtype=int)[channel])
            yield channel, slab, logits


class _Field:
    """The activations within one box of a level."""

    def __init__(self, box: Box) -> None:
        self.box = box
        self._values: Tensor | None = None

    def __getitem__(self, box: Box) -> Tensor:
        assert self._values is not None
        return cropped(self._values, relative(box, self.box))

    def __setitem__(self, box: Box, values: Tensor) -> None:
        """Keep whatever part of `values` lies within the field."""
        if box == self.box:
            self._values = values
            return
        if self._values is None:
            channels_last = values.new_empty((1, *shape_of(self.box), values.shape[1]))
            self._values = channels_last.permute(0, 4, 1, 2, 3)
        mine, theirs = shared_part(self.box, box)
        cropped(self._values, mine).copy_(cropped(values, theirs))


def logits_within(
    network: AffinityNet,
    image: Callable[[Box], Tensor],
    shape: Sequence[int],
    box: Box,
    report: Callable[[float], None],
) -> Iterator[tuple[Box, Tensor]]:
    """Slabs that cover `box`, with their (channel, z, y, x) logits of classes or affinities.

    Args:
        image: Reads (1, 1, z, y, x) from an image of `shape`, which is a multiple of the grid.
        report: Is told the share that is done.
    """
    levels, last = network.levels, len(network.levels) - 1
    needs, itemsize = Needs(network.layout, shape, box), network.head.weight.itemsize
    around, decoded, encoded = needs.around, needs.decoded, needs.encoded
    stages_done = 0

    def slabs(cells: Box, index: int, multiple: int = 1) -> Iterator[Box]:
        nonlocal stages_done
        plane = math.prod(shape_of(cells)[1:]) * (index + 1) * network.width * itemsize
        parts = slabs_of(cells, max(_SLAB_BYTES // plane, _FEWEST_PLANES), multiple)
        for done, slab in enumerate(parts, 1):
            yield slab
            report((stages_done + done / len(parts)) / (2 * last + 1))
        stages_done += 1

    skips, field = [], _Field(box)
    for index in range(last + 1):
        step = levels[index + 1].step if index < last else (1, 1, 1)
        skip = _Field(around(decoded[index], index, 2))
        coarser = _Field(covering(encoded[index], step))
        for slab in slabs(encoded[index], index, step[0]):
            read = around(slab, index, 2 if index else 3)
            if index:
                x = field[read]
            else:
                x = network.stem(fold(image(scaled(read, levels[0].step)), levels[0].step)).relu_()
            x = cropped(network.encoders[index](x), relative(slab, read))
            if index < last:
                skip[slab], x = x, network.downs[index](x).relu_()
            coarser[covering(slab, step)] = x
        skips.append(skip)
        field = coarser
    del skip, coarser, skips[last]

    for index in reversed(range(last)):
        step, finer = levels[index + 1].step, _Field(decoded[index])
        for slab in slabs(decoded[index], index):
            read = around(slab, index, 2)
            above = covering(read, step)
            x = unfold(network.ups[index](field[above]), step)
            x = cropped(x, relative(read, scaled(above, step))).add_(skips[index][read])
            x = network.decoders[index](x)
            if index:
                finer[slab] = cropped(x, relative(slab, read))
            else:  # cropping the logits, and not the wider layer before them, saves a copy
                x, fine = network.logits(x, network.classes or 3), levels[0].step
                yield scaled(slab, fine), cropped(x, scaled(relative(slab, read), fine))[0]
        field = finer
        del skips[index]


def cropped(values: Tensor, box: Box) -> Tensor:
    """A view of a box of (batch, channel, z, y, x)."""
    return values[(slice(None), slice(None), *box)]
