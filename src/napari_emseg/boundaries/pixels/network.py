"""A trained affinity network as a bank of further features."""

import numpy as np
import torch
from torch.nn import functional

from napari_emseg.boundaries.convnet.inference import held_for_inference
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.pixels.bank import Bank, read_mirrored, store
from napari_emseg.core.blocks import Box, shape_of
from napari_emseg.core.lazy import Array

_HALO = 16  # a third of the network's reach; what lies beyond changes its result very little
_SUMMARIES = 8
_SCALE = 1 / 4


class WithNetwork:
    """The features of `bank`, then the network's affinity logits and its last hidden layer."""

    def __init__(self, bank: Bank, network: AffinityNet, device: torch.device) -> None:
        self._bank = bank
        self._network = held_for_inference(network, device)
        self.count = bank.count + _SUMMARIES + network.width
        self.block = (max(bank.block[0], 8 if network.reach[0] else 1), *bank.block[1:])

    def __call__(self, image: Array, box: Box) -> np.ndarray:
        features = np.empty((self.count, *shape_of(box)), np.int16)
        features[: self._bank.count] = self._bank(image, box)
        self._network.run(
            lambda ready: self._fill(*ready, image, box, features[self._bank.count :])
        )
        return features

    @staticmethod
    @torch.inference_mode()
    def _fill(
        network: AffinityNet,
        dtype: torch.dtype,
        device: torch.device,
        image: Array,
        box: Box,
        features: np.ndarray,
    ) -> None:
        # On the network's own grid, a voxel's features hardly depend on the box.
        aligned = tuple(
            slice(side.start // grid * grid, -(-side.stop // grid) * grid)
            for side, grid in zip(box, network.grid, strict=True)
        )
        halo = [min(reach, _HALO) for reach in network.reach]
        patch = torch.from_numpy(read_mirrored(image, aligned, halo))
        hidden = network.hidden(patch[None, None].to(device, dtype))
        step = network.levels[0].step
        # Only the box, and the rim that interpolation needs, goes back to full resolution.
        near, within = [], []
        for side, outer, margin, by in zip(box, aligned, halo, step, strict=True):
            start = side.start - outer.start + margin
            first = max(start // by - (by > 1), 0)
            near.append(slice(first, (start + side.stop - side.start) // by + 2 * (by > 1)))
            within.append(slice(start - first * by, start - first * by + side.stop - side.start))
        hidden, (z, y, x) = hidden[:, :, near[0], near[1], near[2]], within
        logits = network.logits(hidden)[0, :, z, y, x].float().cpu()
        # On the CPU, since older versions of torch have no trilinear upsampling on MPS.
        spread = functional.interpolate(hidden.float().cpu(), scale_factor=step, mode="trilinear")
        # Sorted, the affinities along z, y and x no longer depend on a membrane's direction.
        summaries = [
            summary
            for three in (logits[:3], logits[3:])
            for summary in (*three.sort(dim=0).values, three.mean(dim=0))
        ]
        channels = [*summaries, *spread[0, :, z, y, x]]
        for channel, feature in zip(channels, features, strict=True):
            store((channel * _SCALE).contiguous().numpy(), feature)
