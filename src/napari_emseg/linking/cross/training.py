"""Teaching the tracker, from the product's own seeds and the true neurons."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from napari_emseg.boundaries.convnet.fit import descend, reduced_precision
from napari_emseg.boundaries.devices import choose_device
from napari_emseg.boundaries.labels import UNKNOWN, mark_unknown
from napari_emseg.boundaries.method import Budget
from napari_emseg.core.device import run_on
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, Report
from napari_emseg.linking.cross.declaration import SeededStack
from napari_emseg.linking.cross.tracker import (
    BLANK,
    LETTERS,
    NEW,
    NONE,
    REACH,
    SectionStep,
    network_input,
    new_network,
    stored_network,
)
from napari_emseg.linking.cross.votes import boxes_of, gaps_between
from napari_emseg.measure.overlap import Overlap

STAGE = "Training the tracker"
_SIDE, _BATCH = 80, 8
_FIRST_RATE, _FINE_TUNING_RATE = 0.015, 0.006
_IGNORED = 255
# Answers that name no seed. They index a table of letters from its end.
_NO_CELL, _NEW_CELL, _NOT_KNOWN = 0, -1, -2


class TrackerExample(NamedTuple):
    """`answers` names a source seed for each target pixel; `neurons` has each source seed's."""

    step: SectionStep
    answers: np.ndarray
    neurons: np.ndarray


def tracker_examples(stack: SeededStack, truth: np.ndarray) -> list[TrackerExample]:
    """One for each way between neighbouring sections that are both labelled."""
    sections = [stack.section(z) for z in range(len(truth))]
    labels = [stack.coarse(section) for section in mark_unknown(np.ascontiguousarray(truth))]
    return [
        _example(step, *labels[z : z + 2][:: -1 if way else 1])
        for z in range(len(truth) - 1)
        if (labels[z] > 0).any() and (labels[z + 1] > 0).any()
        for way, step in enumerate(SectionStep.both_ways(*sections[z : z + 2]))
    ]


def train_tracker(
    examples: Sequence[TrackerExample],
    start: Mapping[str, np.ndarray] | None,
    steps: int,
    seed: int,
    device: str,
    progress: Progress,
) -> dict[str, np.ndarray]:
    """The weights after so many `steps`, from those of `start` or from nothing."""
    if not examples:
        raise InputError("3c learns from neighbouring sections", "label at least two in a row")
    train = partial(_trained, examples, start, steps, seed, progress)
    return run_on(choose_device(device), train, progress)


def _trained(
    examples: Sequence[TrackerExample],
    start: Mapping[str, np.ndarray] | None,
    steps: int,
    seed: int,
    progress: Progress,
    where: torch.device,
) -> dict[str, np.ndarray]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = new_network() if start is None else stored_network(start)
    rng = np.random.default_rng(seed)
    network.to(where)

    def next_loss() -> torch.Tensor:
        chosen = rng.integers(len(examples), size=_BATCH)
        crops = np.stack([_crop(examples[index], rng) for index in chosen], 1)
        with reduced_precision(where):
            logits = network(network_input(crops[0], crops[2:]).to(where))
        wanted = torch.from_numpy(crops[1:2]).to(where, torch.long)
        total = functional.cross_entropy(
            logits.float(), wanted, ignore_index=_IGNORED, reduction="sum"
        )
        return total / (wanted != _IGNORED).sum().clamp(min=1)

    rate = _FIRST_RATE if start is None else _FINE_TUNING_RATE
    descend(
        network,
        next_loss,
        Budget(0, steps),
        rate,
        None,
        lambda r: progress(Report(STAGE, r.fraction)),
    )
    return {
        name: value.cpu().half().contiguous().numpy()
        for name, value in network.state_dict().items()
    }


def _example(step: SectionStep, source_truth: np.ndarray, truth: np.ndarray) -> TrackerExample:
    """The part of a neuron in one target seed takes its strongest source seed: the one of that
    neuron which overlaps it most, or else the nearest within reach.
    """
    seeds, known = step.source.seeds, truth > 0
    overlap = Overlap.of(seeds, source_truth, (source_truth > 0) & (seeds > 0))
    neurons = overlap.best_neurons(len(step.source.ids))[0]
    keys = np.where(known, truth.astype(np.int64) * len(step.target.ids) + step.target.seeds, 0)
    names = np.union1d(keys, [0])
    parts = np.searchsorted(names, keys)
    strongest = Overlap.of(parts, seeds, known & (neurons[seeds] == truth)).best_neurons(
        len(names)
    )[0]
    sources_at, parts_at = boxes_of(seeds), boxes_of(parts)
    for part in np.flatnonzero(strongest[1:] == 0) + 1:
        own = np.flatnonzero(neurons == names[part] // len(step.target.ids))
        gaps = gaps_between(sources_at[own], parts_at[part])
        strongest[part] = own[gaps.argmin()] if (gaps <= REACH // 2).any() else _NEW_CELL
    answers = np.where(known, strongest[parts], _NO_CELL)
    answers[(truth == UNKNOWN) | (source_truth == UNKNOWN)] = _NOT_KNOWN
    return TrackerExample(
        step, answers.astype(np.int32), np.unique(neurons, return_inverse=True)[1]
    )


def _crop(example: TrackerExample, rng: np.random.Generator) -> np.ndarray:
    """uint8 letters, classes and the three maps, lettered as in one of the tracker's three uses."""
    step, answers, neurons = example
    box = tuple(slice(at := rng.integers(max(n - _SIDE, 0) + 1), at + _SIDE) for n in answers.shape)
    use = rng.choice(["multimask", "amalgamation", "extension"], p=[0.55, 0.25, 0.2])
    letters = rng.integers(LETTERS, size=len(neurons))
    if use != "multimask":
        letters = letters[neurons]
    if use == "extension":
        letters[(rng.random(len(neurons)) > 0.15)[neurons]] = BLANK
    classes = np.r_[NONE, np.where(letters == BLANK, NEW, letters)[1:], _IGNORED, NEW]
    letters[0] = BLANK
    images = np.stack([letters[step.source.seeds[box]], classes[answers[box]], *step.maps[:, *box]])
    if rng.random() < 0.15:  # a plain boundary map says nothing of its own between sections
        images[4] = images[2:4].max(axis=0)
    height, width = images.shape[1:]
    images = np.pad(images, ((0, 0), (0, _SIDE - height), (0, _SIDE - width)), "edge")
    images[1, height:], images[1, :, width:] = _IGNORED, _IGNORED
    images = np.rot90(images, int(rng.integers(4)), (1, 2))
    return images[:, :: rng.choice([-1, 1])].astype(np.uint8)
