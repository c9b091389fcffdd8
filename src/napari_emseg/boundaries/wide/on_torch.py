"""Assignment and sparse convolution in torch, for GPUs. They give what the CPU's kernels give."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from napari_emseg.boundaries.devices import choose_device
from napari_emseg.boundaries.wide.symmetry import STAGE, Patches
from napari_emseg.core.blocks import Box
from napari_emseg.core.device import OnDevice
from napari_emseg.core.progress import Progress, Report

_DISTANCES_AT_ONCE, _DIFFERENCES_AT_ONCE = 2**22, 2**26


def nearest_centres(
    patches: Patches, centres: np.ndarray, orbit: int, device: str, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """As in `nearest`, by brute force. float32 holds these sums exactly."""

    def attempt(where: torch.device, share: float) -> tuple[np.ndarray, np.ndarray]:
        # On MPS, `cdist` holds the difference of every entry, and not only their sums.
        summed = where.type in ("cpu", "cuda")
        most = (
            _DISTANCES_AT_ONCE // len(centres) if summed else _DIFFERENCES_AT_ONCE // centres.size
        )
        return _nearest(patches, centres, orbit, where, max(int(share * most), 1), progress)

    return OnDevice(choose_device(device), lambda where: where).run_in_tiles(attempt, progress)


def _nearest(
    patches: Patches,
    centres: np.ndarray,
    orbit: int,
    device: torch.device,
    batch: int,
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray]:
    source, offsets, starts, table = (
        torch.from_numpy(np.ascontiguousarray(a)).to(device) for a in (*patches, centres)
    )
    parts = starts.split(batch)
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
        self._shape = (channels, *window, 3)
        self._features = OnDevice(
            choose_device(device),
            lambda where: [torch.from_numpy(f.astype(np.int32)).to(where) for f in features],
        )
        self._voxels = [n - w + 1 for n, w in zip(features[0].shape, window, strict=True)]

    def forward(self, weights: np.ndarray, stage: str, progress: Progress) -> np.ndarray:
        """The scores."""

        def summed(features: list[torch.Tensor]) -> np.ndarray:
            device = features[0].device
            table = torch.from_numpy(weights).float().to(device).view(self._shape[0], -1, 3)
            scores = torch.zeros((*self._voxels, 3), device=device)
            for place, box in enumerate(self._boxes()):
                progress(Report(stage, place / table.shape[1]))
                for volume in features:
                    scores += table[:, place][volume[box]]
            return scores.cpu().numpy()

        return self._features.run(summed, progress)

    def backward(self, slopes: np.ndarray) -> np.ndarray:
        """The gradient for the weights, given that for the scores."""

        def summed(features: list[torch.Tensor]) -> np.ndarray:
            given = torch.from_numpy(slopes).float().to(features[0].device).reshape(-1, 3)
            places = []
            for box in self._boxes():
                places.append(gradient := given.new_zeros((self._shape[0], 3)))
                for volume in features:
                    gradient.index_add_(0, volume[box].flatten(), given)
            return torch.stack(places, 1).cpu().numpy().reshape(self._shape)

        return self._features.run(summed)

    def _boxes(self) -> Iterator[Box]:
        """For each place in the window, the corners from which it reaches the voxels."""
        for starts in itertools.product(*(range(w - 1, -1, -1) for w in self._shape[1:4])):
            yield tuple(slice(at, at + n) for at, n in zip(starts, self._voxels, strict=True))
