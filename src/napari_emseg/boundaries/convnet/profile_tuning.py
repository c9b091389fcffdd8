"""Fine-tuning a network on cells that are outlined in a few sections."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_emseg.boundaries.convnet.augment import degrade, random_crop, sample_at, warped_grid
from napari_emseg.boundaries.convnet.fit import (
    affinity_loss,
    affinity_targets,
    deep_enough,
    descend,
    reduced_precision,
)
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.convnet.transfer import blank_network, loaded
from napari_emseg.boundaries.labels import UNKNOWN
from napari_emseg.boundaries.method import Budget, Example, TrainingSetup
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import thick_sections

_PEAK_RATE = 0.004
_MOST_STEPS = 1500
_THICK_CROP, _CROP = (5, 96, 96), (40, 40, 40)
_DRIFT_PIXELS = 5.0


def tune_on_profiles(
    slabs: Sequence[Example], setup: TrainingSetup, device: torch.device, progress: Progress
) -> AffinityNet:
    """The starting network, retrained on `slabs` that each have one section of `outlined` ids.

    In cubic voxels a crop can be turned any way, so outlines teach all three axes. Thick sections
    cannot. There the step from section to section is learnt from stacks that are made by warping
    an outlined section.
    """
    rng = np.random.default_rng(setup.seed)
    size, width, arrays = setup.start
    network = loaded(blank_network(size, width), arrays).to(device)
    thick = thick_sections(size)
    shape = deep_enough(_THICK_CROP if thick else _CROP, network)
    known = [np.argwhere(slab.labels != UNKNOWN) for slab in slabs]
    shares = np.array([len(voxels) for voxels in known]) / sum(map(len, known))

    def next_crop(made: bool) -> tuple[Tensor, ...]:
        index = rng.choice(len(slabs), p=shares)
        centre = known[index][rng.integers(len(known[index]))]
        if made:
            crop, labels = _warped_stack(slabs[index], centre, shape, rng)
        else:
            crop, labels = random_crop(*slabs[index], shape, size, rng, centre)
        return crop[None], *affinity_targets(labels, size)

    def next_loss() -> Tensor:
        batch = [next_crop(made=False), next_crop(made=thick)]
        crops, targets, weights = (torch.stack(p).to(device) for p in zip(*batch, strict=True))
        if thick:  # the made stack counts as one section, and as two for the step along z
            weights[1] /= shape[0]
            weights[1, ::3] *= 2
        with reduced_precision(device):
            return affinity_loss(network(crops), targets, weights)

    budget = Budget(setup.seconds, setup.options.steps, _MOST_STEPS)
    descend(network, next_loss, budget, _PEAK_RATE, None, progress)
    return network


def _warped_stack(
    slab: Example, centre: np.ndarray, shape: Sequence[int], rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """One section many times over, in which cells drift and change shape as they do with depth."""
    steps = rng.normal(0, rng.uniform(0, _DRIFT_PIXELS), (shape[0], 2, 5, 5))
    knots = torch.from_numpy(np.cumsum(steps, axis=0) - steps.sum(axis=0) / 2).float()
    drift = functional.interpolate(knots, tuple(shape[1:]), mode="bicubic", align_corners=True)
    points = warped_grid(shape, True, rng) + torch.from_numpy(centre).float()
    points[..., 0] = float(centre[0])
    points[..., 1:] += drift.permute(0, 2, 3, 1)
    crop, labels = sample_at(*slab, points)
    return torch.from_numpy(degrade(crop.numpy(), True, rng)), labels
