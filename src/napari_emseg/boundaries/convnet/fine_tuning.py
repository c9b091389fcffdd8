"""Teaching a trained network painted classes, from the strokes alone."""

import itertools

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_emseg.boundaries.classes import Painted, boundary_channels, share_logits
from napari_emseg.boundaries.convnet.augment import random_crop
from napari_emseg.boundaries.convnet.fit import deep_enough, descend, reduced_precision
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.convnet.transfer import adapted, with_classes
from napari_emseg.boundaries.method import Budget, TrainingSetup
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import flattened

_PEAK_RATE = 0.005
_HEAD_HASTE = 6.0  # the new head has the furthest to go
_MOST_STEPS = 600
_NEVER = -30.0
_FLAT_CROP, _FLAT_BATCH = (1, 128, 128), 10
_CROP, _BATCH = (40, 40, 40), 4
_LEAST_SIDE = 16
_TISSUE_BATCHES = 6


def fine_tune(
    image: np.ndarray,
    painted: Painted,
    flat: bool,
    setup: TrainingSetup,
    device: torch.device,
    progress: Progress,
) -> AffinityNet:
    """The starting network, retrained around the strokes. A `flat` one is 2D."""
    rng = np.random.default_rng(setup.seed)
    counts, size = painted.counts(), flattened(setup.voxel_size) if flat else setup.voxel_size
    inside = ~np.isin(np.arange(len(counts)), boundary_channels(painted.names))
    network = with_classes(adapted(setup.start, size), size, inside).to(device)
    labels = np.full(image.shape, -1, np.int32)
    labels.flat[painted.voxels] = painted.classes
    shape: tuple[int, ...]
    shape, batch = (_FLAT_CROP, _FLAT_BATCH) if flat else (_CROP, _BATCH)
    if not flat:  # a larger crop would only hold mirror images
        shape = deep_enough(np.clip(image.shape, _LEAST_SIDE, shape).tolist(), network)
    unpainted = torch.from_numpy(np.where(counts, 0, _NEVER)).float().to(device)
    # The classes take turns, or a step would see only the commonest.
    turns = itertools.cycle([painted.voxels[painted.classes == k] for k in np.flatnonzero(counts)])

    def crops_near_strokes(straying: float) -> tuple[Tensor, Tensor]:
        """The network's logits, (batch, z, y, x, class), and the labels."""
        crops, reach = [], (straying * np.array(shape)).astype(int)
        for voxels in itertools.islice(turns, batch):
            centre = np.unravel_index(rng.choice(voxels), image.shape) + rng.integers(
                -reach, reach + 1
            )
            crops.append(random_crop(image, labels, shape, size, rng, centre))
        images, wanted = (torch.stack(parts).to(device) for parts in zip(*crops, strict=True))
        with reduced_precision(device):
            return network(images[:, None]).permute(0, 2, 3, 4, 1), wanted

    def next_loss() -> Tensor:
        logits, wanted = crops_near_strokes(0.25)
        logits, wanted = logits[wanted >= 0].float() + unpainted, wanted[wanted >= 0].long()
        weights = 1 / torch.bincount(wanted, minlength=len(counts)).clamp(min=1)
        total = functional.cross_entropy(logits, wanted, weights, reduction="sum")
        return total / int(np.count_nonzero(counts))

    # A few strokes are soon learnt by heart, so the clock is only an upper limit.
    budget = Budget(setup.seconds, setup.options.steps, _MOST_STEPS)
    descend(network, next_loss, budget, _PEAK_RATE, None, progress, _HEAD_HASTE)
    with torch.no_grad():
        tissue = torch.cat(
            [crops_near_strokes(2)[0][:, ::3, ::3, ::3] for _ in range(_TISSUE_BATCHES)]
        )
        found = (tissue.float() + unpainted).softmax(-1).flatten(0, 3).T.cpu().numpy()
        shift = torch.from_numpy(share_logits(found, painted.names)).to(device) + unpainted
        assert network.head.bias is not None
        network.head.bias.view(-1, len(counts)).add_(shift)
    return network
