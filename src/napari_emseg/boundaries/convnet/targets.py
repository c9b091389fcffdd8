"""What the network is taught: affinities from neuron labels, and the loss against them."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from napari_emseg.boundaries.labels import UNKNOWN
from napari_emseg.core.volume import thick_sections

_LONG_RANGE = 4
_LONG_RANGE_WEIGHT = 0.5


def affinity_targets(labels: Tensor, voxel_size: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Targets and weights for a (z, y, x) crop of labels, each (6, z, y, x).

    Touching neurons each give up their outermost voxel. Labels are seldom exact to the voxel,
    and a boundary one edge thick would be learnt as a faint blur through which fragments leak.
    """
    thick = thick_sections(voxel_size)
    inner = labels.clone()
    for axis in (1, 2) if thick else (0, 1, 2):
        before, after = _pairs(labels, axis, 1)
        touching = (before != after) & (before > 0) & (after > 0)
        for side in _pairs(inner, axis, 1):
            side.masked_fill_(touching, 0)
    nearest = [(inner, axis, 1, 1.0) for axis in range(3)]
    longer = [
        (labels, axis, 2 if thick and axis == 0 else _LONG_RANGE, _LONG_RANGE_WEIGHT)
        for axis in range(3)
    ]
    targets = torch.zeros((6, *labels.shape))
    weights = torch.zeros_like(targets)
    for channel, (source, axis, distance, weight) in enumerate(nearest + longer):
        before, after = _pairs(source, axis, distance)
        _pairs(targets[channel], axis, distance)[1].copy_((before == after) & (after > 0))
        known = (before != UNKNOWN) & (after != UNKNOWN)
        _pairs(weights[channel], axis, distance)[1].copy_(known * weight)
    return targets, weights


def affinity_loss(logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean log loss."""
    total = functional.binary_cross_entropy_with_logits(
        logits.float().contiguous(), targets, weights, reduction="sum"
    )
    return total / weights.sum().clamp(min=1)


def _pairs(volume: Tensor, axis: int, distance: int) -> tuple[Tensor, Tensor]:
    """Views of the earlier and the later voxel of each pair `distance` apart."""
    size = volume.shape[axis]
    length = max(size - distance, 0)
    return volume.narrow(axis, 0, length), volume.narrow(axis, size - length, length)
