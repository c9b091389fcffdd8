"""Prediction in tiles, so that the network's memory does not grow with the volume."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_emseg.boundaries.convnet.inference import for_inference
from napari_emseg.boundaries.convnet.narrowing import cropped, logits_within
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.method import PREDICTING, Prediction
from napari_emseg.core.blocks import (
    Box,
    blocks_within,
    corner_of,
    covering,
    grown,
    moved,
    relative,
    scaled,
    shape_of,
    shared_part,
    whole,
)
from napari_emseg.core.device import OnDevice
from napari_emseg.core.progress import Progress, Report

# The first level's activations over a tile's core: in float32, a little over 256³ isotropic voxels.
_TILE_BYTES = 300_000_000
# The mirrored axes of each view, in opposite pairs.
_MIRRORS = [(), (0, 1, 2), (1, 2), (0,), (0, 1), (2,), (0, 2), (1,)]


def predict_in_tiles(
    network: AffinityNet,
    image: Any,
    views: int,
    device: torch.device,
    progress: Progress,
    box: Box | None = None,
    tile_voxels: int | None = None,
) -> np.ndarray:
    """Affinities, (3, z, y, x), or class probabilities, averaged over `views` mirror images.

    Tiles are read on the network's grid, with its whole reach as a halo. They therefore give
    what one pass over the whole volume would, and no seam can show.

    Args:
        box: The part of `image` to predict; by default all.
    """

    def attempt(where: torch.device, share: float) -> np.ndarray:
        return tiles_on(network, image, views, where, progress, box, tile_voxels, share)

    return OnDevice(device, lambda where: where).run_in_tiles(attempt, progress)


@torch.inference_mode()
def tiles_on(
    network: AffinityNet,
    image: Any,
    views: int,
    device: torch.device,
    progress: Progress,
    box: Box | None = None,
    tile_voxels: int | None = None,
    share: float = 1.0,
) -> np.ndarray:
    """`predict_in_tiles` on this very device, in tiles of a `share` of the usual size."""
    shown, box = box is None and not network.classes, box or whole(image.shape)
    network, dtype = for_inference(network, device)
    per_voxel = max(network.width, 32) * dtype.itemsize / math.prod(network.levels[0].step)
    tile_voxels = int(share * min(tile_voxels or _TILE_BYTES / per_voxel, _voxels(box, network)))
    tiles = [t.core for t in blocks_within(shape_of(box), tile_voxels, (0, 0, 0), network.grid)]
    result = np.ones((network.classes or 3, *shape_of(box)), np.float32)
    preview = Prediction(result, complete=False) if shown else None
    for index, tile in enumerate(tiles):
        core = moved(tile, corner_of(box))
        outer = scaled(covering(core, network.grid), network.grid)
        outer = grown(outer, network.reach, image.shape)
        part = network.padded(torch.from_numpy(image[outer])[None, None].to(device, dtype))
        # A window may be showing `result`, and a tile then enters it only when it is finished.
        summed = torch.from_numpy(result[(slice(None), *tile)])
        summed = torch.zeros(summed.shape) if preview else summed.zero_()
        for view, mirror in enumerate(_MIRRORS[:views]):

            def report(done: float, before: int = index * views + view) -> None:
                progress(Report(PREDICTING, (before + done) / (len(tiles) * views)))

            within = relative(core, outer)
            for channel, slab, logits in _mirrored_logits(network, part, within, mirror, report):
                in_core, in_slab = shared_part(within, slab)
                summed[channel][in_core] += logits[in_slab].cpu()
        summed.div_(views)
        found = summed.softmax(0) if network.classes else summed.sigmoid_()
        result[(slice(None), *tile)] = found.numpy()
        progress(Report(PREDICTING, (index + 1) / len(tiles), preview=preview))
    return result


def _voxels(box: Box, network: AffinityNet) -> int:
    """Those of a box as one tile, so that a smaller share does cut a small volume."""
    return math.prod(shape_of(scaled(covering(whole(shape_of(box)), network.grid), network.grid)))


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
