"""Teaching a trained network painted classes, from the strokes alone."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_emseg.boundaries.classes import Painted, boundary_channels, share_logits
from napari_emseg.boundaries.convnet.augment import random_crop
from napari_emseg.boundaries.convnet.fit import crop_shape, descend, reduced_precision
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.convnet.transfer import adapted, with_classes
from napari_emseg.boundaries.method import Budget, Lesson
from napari_emseg.core.blocks import grown
from napari_emseg.core.device import choose_device
from napari_emseg.core.progress import Progress

_PEAK_RATE = 0.003
_MOST_STEPS = 600
_NEVER = -30.0
_TISSUE_CROPS = 12


def fine_tune(
    image: np.ndarray, painted: Painted, lesson: Lesson, progress: Progress
) -> AffinityNet:
    """The lesson's starting network, retrained on crops around the strokes."""
    device, rng = choose_device(lesson.device), np.random.default_rng(lesson.seed)
    counts, size = painted.counts(), lesson.voxel_size
    inside = ~np.isin(np.arange(len(counts)), boundary_channels(painted.names))
    network = with_classes(adapted(lesson.start, size), size, inside).to(device)
    labels = np.full(image.shape, -1, np.int32)
    labels.flat[painted.voxels] = painted.classes
    shape = crop_shape([image.shape], size, network.grid[0])
    balance = np.where(counts, counts.sum() / np.count_nonzero(counts) / np.maximum(counts, 1), 0)
    weights = torch.from_numpy(balance).float().to(device)
    unpainted = torch.from_numpy(np.where(counts, 0, _NEVER)).float().to(device)

    def near_a_stroke() -> np.ndarray:
        return np.array(np.unravel_index(rng.choice(painted.voxels), image.shape))

    def logits_of(crop: Tensor) -> Tensor:
        with reduced_precision(device):
            return network(crop[None, None].to(device)).float() + unpainted.view(-1, 1, 1, 1)

    def next_loss() -> Tensor:
        centre = near_a_stroke() + rng.integers(-(min(shape) // 4), min(shape) // 4 + 1, 3)
        crop, wanted = random_crop(image, labels, shape, size, rng, centre)
        known = wanted >= 0
        logits = logits_of(crop)[0].permute(1, 2, 3, 0)[known.to(device)]
        total = functional.cross_entropy(
            logits, wanted[known].long().to(device), weights, reduction="sum"
        )
        return total / max(len(logits), 1)

    # A few strokes are soon learnt by heart, so the clock is only an upper limit.
    budget = Budget(lesson.seconds, lesson.options.steps, _MOST_STEPS)
    descend(network, next_loss, budget, _PEAK_RATE, None, progress)
    with torch.no_grad():
        tissue = []
        for _ in range(_TISSUE_CROPS):
            voxel = tuple(slice(at, at + 1) for at in near_a_stroke().tolist())
            crop = image[grown(voxel, [side // 2 for side in shape], image.shape)]
            found = logits_of(torch.from_numpy(np.ascontiguousarray(crop)))[0].softmax(0)
            tissue.append(found[:, :, ::3, ::3].flatten(1).cpu().numpy())
        shift = (
            torch.from_numpy(share_logits(np.hstack(tissue), painted.names)).to(device) + unpainted
        )
        assert network.head.bias is not None
        network.head.bias.view(-1, len(counts)).add_(shift)
    return network
