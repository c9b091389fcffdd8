"""Assignment and sparse convolution in torch, for GPUs. They give what the CPU's kernels give."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from napari_emseg.boundaries.wide.patches import STAGE, Patches
from napari_emseg.core.blocks import Box
from napari_emseg.core.device import choose_device
from napari_emseg.core.progress import Progress, Report

_DISTANCES_AT_ONCE = 2**22


def nearest_centres(
    patches: Patches, centres: np.ndarray, orbit: int, device: str, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """As in `nearest`, by brute force. float32 holds these sums exactly."""
    source, offsets, starts, table = (
        torch.from_numpy(np.ascontiguousarray(a)).to(choose_device(device))
        for a in (*patches, centres)
    )
    parts = starts.split(max(_DISTANCES_AT_ONCE // len(centres), 1))
    table = table.float()
    found = []
    for index, part in enumerate(parts):
        progress(Report(STAGE, index / len(parts)))
        distances = torch.cdist(source[part[:, None] + offsets].float(), table, p=1)
        least = distances.amin(1, keepdim=True)
        nearest = (distances == least).int()
        best = nearest.argmax(1)
        ties = nearest.view(len(part), -1, orbit).sum(2).gather(1, best[:, None] // orbit)[:, 0]
        channels = torch.where(ties > 1, len(centres) + best // orbit, best)
        found.append(torch.stack([channels, least[:, 0].long()]).cpu().numpy())
    channel, distance = np.hstack(found)
    return channel.astype(np.uint16), distance.astype(np.int32)


class SparseConvolution:
    """As in `convolution`: one look-up over the whole volume for each place in the window."""

    def __init__(
        self, features: Sequence[np.ndarray], window: Sequence[int], channels: int, device: str
    ) -> None:
        self._device, self._shape = choose_device(device), (channels, *window, 3)
        self._features = [torch.from_numpy(f.astype(np.int32)).to(self._device) for f in features]
        self._voxels = [n - w + 1 for n, w in zip(features[0].shape, window, strict=True)]

    def forward(self, weights: np.ndarray, stage: str, progress: Progress) -> np.ndarray:
        """The scores."""
        table = torch.from_numpy(weights).float().to(self._device).view(self._shape[0], -1, 3)
        scores = torch.zeros((*self._voxels, 3), device=self._device)
        for place, box in enumerate(self._boxes()):
            progress(Report(stage, place / table.shape[1]))
            for volume in self._features:
                scores += table[:, place][volume[box]]
        return scores.cpu().numpy()

    def backward(self, slopes: np.ndarray) -> np.ndarray:
        """The gradient for the weights, given that for the scores."""
        given = torch.from_numpy(slopes).float().to(self._device).reshape(-1, 3)
        gradient = torch.zeros(self._shape, device=self._device)
        for place, box in enumerate(self._boxes()):
            for volume in self._features:
                gradient.view(self._shape[0], -1, 3)[:, place].index_add_(
                    0, volume[box].flatten(), given
                )
        return gradient.cpu().numpy()

    def _boxes(self) -> Iterator[Box]:
        """For each place in the window, the corners from which it reaches the voxels."""
        for starts in itertools.product(*(range(w - 1, -1, -1) for w in self._shape[1:4])):
            yield tuple(slice(at, at + n) for at, n in zip(starts, self._voxels, strict=True))
