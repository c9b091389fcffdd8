"""Prediction in tiles, so that the network's memory does not grow with the volume."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from napari_emseg.boundaries.convnet.network import AffinityNet, Residual
from napari_emseg.boundaries.method import PREDICTING, Prediction
from napari_emseg.core.blocks import blocks_within
from napari_emseg.core.device import fast_dtype
from napari_emseg.core.progress import Progress, Report

# Voxels times width times bytes a number, which is what activations grow with: 256³ voxels at
# the default width in bfloat16, or about 0.6 GB.
_TILE_BUDGET = 256**3 * 32 * 2
# The mirrored axes of each view, in opposite pairs.
_MIRRORS = [(), (0, 1, 2), (1, 2), (0,), (0, 1), (2,), (0, 2), (1,)]


@torch.inference_mode()
def predict_in_tiles(
    network: AffinityNet,
    image: np.ndarray,
    views: int,
    device: torch.device,
    progress: Progress,
    tile_voxels: int | None = None,
) -> np.ndarray:
    """Affinities, (3, z, y, x), or class probabilities, averaged over `views` mirror images.

    Tiles start on the network's grid and carry its whole reach as a halo. They therefore give
    what one pass over the whole volume would, and no seam can show.
    """
    dtype = fast_dtype(device)
    network = copy.deepcopy(network).to(device, dtype, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
    tile_voxels = tile_voxels or _TILE_BUDGET // (max(network.width, 32) * dtype.itemsize)
    tiles = blocks_within(image.shape, tile_voxels, network.reach, network.grid)
    # Reporting after each layer keeps the bar moving, and Cancel quick, within a tile.
    layers = [module for module in network.modules() if isinstance(module, Residual)]
    done, total = 0, len(tiles) * views * len(layers)

    def count_layer(*_: Any) -> None:
        nonlocal done
        done += 1
        progress(Report(PREDICTING, done / total))

    for layer in layers:
        layer.register_forward_hook(count_layer)
    channels = network.classes or 3
    result = np.ones((channels, *image.shape), np.float32)
    preview = None if network.classes else Prediction(result, complete=False)
    for tile in tiles:
        part = network.padded(torch.from_numpy(image[tile.outer])[None, None].to(device))
        summed = torch.zeros((channels, *image[tile.core].shape), device=device)
        for mirror in _MIRRORS[:views]:
            logits = _mirrored_logits(network, part.to(dtype), mirror)
            for channel in range(channels):
                summed[channel] += logits[channel][tile.core_in_outer]
        summed.div_(views)
        found = summed.softmax(0) if network.classes else summed.sigmoid_()
        result[(slice(None), *tile.core)] = found.cpu().numpy()
        progress(Report(PREDICTING, done / total, preview=preview))
    return result


def _mirrored_logits(network: AffinityNet, part: Tensor, mirror: tuple[int, ...]) -> list[Tensor]:
    if not mirror:
        return list(network(part, network.classes or 3)[0])
    logits = network(part.flip([axis + 2 for axis in mirror]), network.classes or 3)[0]
    channels = [channel.flip(mirror) for channel in logits]
    for axis in () if network.classes else mirror:
        # Mirrored, "the previous voxel" was the next one: the edge belongs one voxel further on.
        edges = channels[axis]
        earlier = edges.narrow(axis, 0, edges.shape[axis] - 1)
        channels[axis] = torch.cat([edges.narrow(axis, 0, 1), earlier], axis)
    return channels
