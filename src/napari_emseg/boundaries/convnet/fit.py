"""Training the network: targets, loss, and a loop that always has the best so far at hand."""

import copy
import itertools
import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from napari_emseg.boundaries.convnet.augment import random_crop
from napari_emseg.boundaries.convnet.muon import Muon
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.labels import UNKNOWN, mark_unknown
from napari_emseg.boundaries.method import Budget, Example, LearningCurve
from napari_emseg.core.blocks import middle_box
from napari_emseg.core.device import fast_dtype
from napari_emseg.core.errors import InputError, StopTraining
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.volume import thick_sections

_LONG_RANGE = 4
_LONG_RANGE_WEIGHT = 0.5
STAGE = "Training the network"
_PEAK_RATE, _THICK_PEAK_RATE = 0.015, 0.01
_WARM_UP_STEPS = 20
_CHECKED_VOXELS = 600_000
_THICK_BATCH = 2  # on one crop of few sections, torch's CPU convolutions are four times slower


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


def fit(
    network: AffinityNet,
    training: Sequence[Example],
    held_out: Sequence[Example],
    voxel_size: Sequence[float],
    budget: Budget,
    rng: np.random.Generator,
    progress: Progress,
) -> None:
    """Train `network` in place, on its device, and leave it at its best on `held_out`.

    With nothing held out, the last state is kept. `StopTraining` from `progress` ends early.
    """
    device = next(network.parameters()).device
    volumes = [(example.image, mark_unknown(example.labels)) for example in training]
    # The square root gives a small volume of other tissue more say than its size would.
    shares = np.sqrt([np.count_nonzero(example.labels) for example in training])
    shape = deep_enough(_crop_shape([e.image.shape for e in training], voxel_size), network)
    thick = thick_sections(voxel_size)
    batch_size, rate = (_THICK_BATCH, _THICK_PEAK_RATE) if thick else (1, _PEAK_RATE)

    def next_crop() -> tuple[torch.Tensor, ...]:
        image, labels = volumes[rng.choice(len(volumes), p=shares / shares.sum())]
        crop, crop_labels = random_crop(image, labels, shape, voxel_size, rng)
        return crop[None], *affinity_targets(crop_labels, voxel_size)

    def next_loss() -> torch.Tensor:
        batch = [next_crop() for _ in range(batch_size)]
        crops, targets, weights = (torch.stack(p).to(device) for p in zip(*batch, strict=True))
        with reduced_precision(device):
            logits = network(crops)
        return affinity_loss(logits, targets, weights)

    validator = _Validator(network, held_out, voxel_size)
    descend(network, next_loss, budget, rate, validator.validate if held_out else None, progress)
    validator.restore_best()


def descend(
    network: AffinityNet,
    next_loss: Callable[[], torch.Tensor],
    budget: Budget,
    peak_rate: float,
    validate: Callable[[LearningCurve], LearningCurve] | None,
    progress: Progress,
    haste: float = 1,
) -> None:
    """Follow the gradient of `next_loss` until the budget is spent, with `validate` looking on."""
    dtype = fast_dtype(next(network.parameters()).device)
    network.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
    optimiser = Muon.of(network, haste)
    start, next_check = time.monotonic(), 0.0
    try:
        for step in itertools.count(1):
            loss = next_loss()
            if not loss.isfinite():
                raise InputError(
                    "training has diverged",
                    ("try another ", Setting("seed"), ", or check the labels"),
                )
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            done = budget.spent(step, time.monotonic() - start)
            left = 1 - budget.spent(step - 1, time.monotonic() - start)
            optimiser.step(peak_rate * min(step / _WARM_UP_STEPS, 1, left / 0.7), dtype)
            curve = LearningCurve(step, loss.item())
            if validate and (step >= next_check or done == 1):
                curve = validate(curve)
                next_check = min(1.25 * step + 5, step + 300)
            progress(Report(STAGE, done, preview=curve))
            if done == 1:
                break
    except StopTraining:
        if validate:
            validate(curve)


def reduced_precision(device: torch.device) -> AbstractContextManager[object]:
    """A context that computes in bfloat16, if `device` has it."""
    if fast_dtype(device) != torch.bfloat16:
        return nullcontext()  # even when disabled, autocast checks the device, and may warn
    return torch.autocast(device.type, torch.bfloat16)


def deep_enough(shape: Sequence[int], network: AffinityNet) -> tuple[int, ...]:
    """A crop's `shape`, deepened until the network's coarsest level is 3 deep.

    On the CPU, torch 2.13 gets bfloat16 weight gradients wrong for inputs just 2 deep.
    """
    return max(shape[0], 3 * network.grid[0]), *shape[1:]


def _crop_shape(shapes: Sequence[Sequence[int]], voxel_size: Sequence[float]) -> list[int]:
    """Small, for many steps, and no larger than the largest volume needs."""
    wanted = (6, 80, 80) if thick_sections(voxel_size) else (64, 64, 64)
    return np.minimum(wanted, np.max(shapes, axis=0)).tolist()


class _Validator:
    """Scores the network on the middle of each held-out volume, and remembers its best state."""

    def __init__(
        self, network: AffinityNet, held_out: Sequence[Example], voxel_size: Sequence[float]
    ) -> None:
        self._network = network
        self._device = next(network.parameters()).device
        self._best_loss = math.inf
        self._best_state: dict[str, torch.Tensor] | None = None
        self._crops = []
        for example in held_out:
            box = _middle(example.image.shape)
            labels = torch.from_numpy(mark_unknown(np.ascontiguousarray(example.labels[box])))
            image = torch.from_numpy(np.ascontiguousarray(example.image[box]))
            crop = (image, *affinity_targets(labels, voxel_size))
            self._crops.append([tensor.to(self._device) for tensor in crop])

    @torch.no_grad()
    def validate(self, curve: LearningCurve) -> LearningCurve:
        """`curve` with the held-out loss and a picture of one held-out section."""
        losses = []
        for image, targets, weights in self._crops:
            with reduced_precision(self._device):
                logits = self._network(image[None, None])[0]
            losses.append(affinity_loss(logits, targets, weights).item())
        loss = float(np.mean(losses))
        if loss < self._best_loss:
            self._best_loss, self._best_state = loss, copy.deepcopy(self._network.state_dict())
        z = len(image) // 2
        membranes = 1 - logits[1:3, z].float().sigmoid().mean(0)
        picture = (image[z].cpu().numpy(), membranes.cpu().numpy())
        return LearningCurve(curve.step, curve.loss, loss, picture)

    def restore_best(self) -> None:
        if self._best_state is not None:
            self._network.load_state_dict(self._best_state)


def _middle(shape: Sequence[int]) -> tuple[slice, ...]:
    sides = list(shape)
    while math.prod(sides) > _CHECKED_VOXELS:
        longest = int(np.argmax(sides))
        sides[longest] = sides[longest] * 7 // 8
    return middle_box(shape, sides)
