"""Learning the local energies, by the paper's local or global procedure."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from napari_emseg.agglomerate.celis.descriptors import WORDS, drawn_pairs, network_inputs
from napari_emseg.agglomerate.celis.energies import EnergyModel, cell_of, layer_shapes
from napari_emseg.agglomerate.celis.global_energy import DescriptorLayout, GlobalEnergy
from napari_emseg.agglomerate.celis.history import ODDS_SCALE
from napari_emseg.agglomerate.celis.networks import ImageFeatures, logits, on_device
from napari_emseg.agglomerate.celis.options import KINDS, EnergyOptions
from napari_emseg.agglomerate.celis.sampling import (
    CENTRES,
    Collector,
    DescriptorSamples,
    Examples,
    State,
    expert_states,
)
from napari_emseg.agglomerate.curves import best_threshold, error_curve
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.boundaries.convnet.augment import random_symmetry
from napari_emseg.boundaries.devices import choose_device
from napari_emseg.boundaries.method import LearningCurve, Pretrained
from napari_emseg.core.device import run_on
from napari_emseg.core.errors import InputError, StopTraining
from napari_emseg.core.options import names_in
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.volume import thick_sections

STAGE = "Learning the shape energy"
_MERGES, _BATCH = 8000, 48
_CASES_PER_ROUND, _STATES_PER_CASE = 3, 3
_ANCHOR = 0.3  # of the local loss: differences alone would leave each place at any level
_RATE, _DECAY = 3e-3, 0.1
_STEPS_PER_REPORT = 10
_Weights = dict[str, torch.Tensor]


class EnergyTrainingSetup(NamedTuple):
    """How to train. `blind` lists inputs that the networks are not shown, for ablations."""

    options: EnergyOptions
    network: Pretrained
    stride: int
    seed: int
    device: str
    blind: slice = slice(0)


class _TrainingCase(NamedTuple):
    layout: DescriptorLayout
    states: list[State]


def train_energies(
    training: Sequence[LabelledGraph],
    held_out: Sequence[LabelledGraph],
    setup: EnergyTrainingSetup,
    progress: Progress,
) -> EnergyModel:
    """`held_out` only adds a curve to watch. `StopTraining` from `progress` ends early."""
    volumes = training[0].volumes
    assert volumes is not None
    cell = cell_of(volumes.voxel_size)
    seen, unseen = (
        [_training_case(c, cell, setup, progress) for c in cs] for cs in (training, held_out)
    )
    errors = np.concatenate([case.states[0].errors for case in seen])
    if not ((errors < 0).any() and (errors > 0).any()):
        raise InputError(
            "the labels do not show both fragments to merge and fragments to keep apart; "
            "label a larger volume"
        )

    def trained(device: torch.device) -> dict[str, dict[str, np.ndarray]]:
        trainer = _Trainer(setup, device)
        with contextlib.suppress(StopTraining):
            trainer.fit(seen, unseen, progress)
        return {
            name: {n: w.detach().half().cpu().numpy() for n, w in own.items()} | {"pairs": pairs}
            for (name, pairs), own in zip(trainer.pairs.items(), trainer.weights, strict=True)
        }

    return EnergyModel(run_on(choose_device(setup.device), trained, progress), cell, setup.network)


def validated(
    energies: EnergyModel,
    cases: Sequence[LabelledGraph],
    setup: EnergyTrainingSetup,
    progress: Progress,
) -> tuple[float, float]:
    """The best threshold on `cases`, and the VI there."""
    curves, options = [], AgglomerationOptions(method="celis")
    for case in cases:
        assert case.volumes is not None
        global_energy = GlobalEnergy.of(
            case.volumes, case.graph, energies, setup.stride, setup.device, progress
        )
        curves.append(
            np.sum(list(error_curve(case, None, options, progress, global_energy)), axis=1)
        )
    return best_threshold(curves, sum(case.graph.node_count for case in cases), "celis")


def _training_case(
    case: LabelledGraph, cell: float, setup: EnergyTrainingSetup, progress: Progress
) -> _TrainingCase:
    volumes = case.volumes
    assert volumes is not None
    device = choose_device(setup.device)
    features = ImageFeatures(volumes.image, volumes.voxel_size, setup.network, device, progress)
    return _TrainingCase(
        DescriptorLayout(volumes, case.graph, features, cell, setup.stride), expert_states(case)
    )


class _Trainer:
    def __init__(self, setup: EnergyTrainingSetup, device: torch.device) -> None:
        self._setup, self._rng = setup, np.random.default_rng(setup.seed)
        self._device = device
        names = names_in(setup.options.descriptors)
        self.pairs = {name: drawn_pairs(KINDS[name], self._rng) for name in names}
        self.weights = [self._first_weights() for _ in names]
        every = [tensor for weights in self.weights for tensor in weights.values()]
        self._optimiser = torch.optim.AdamW(every, weight_decay=_DECAY, foreach=True)

    def fit(
        self, seen: Sequence[_TrainingCase], unseen: Sequence[_TrainingCase], progress: Progress
    ) -> None:
        rounds, reports = self._setup.options.energy_rounds, itertools.count(1)
        turns = itertools.cycle(self._rng.permutation(len(seen)))
        tests = self._draw(unseen, _MERGES // 10, _standing(progress, 0)) if unseen else None
        for number in range(rounds):
            cases = [seen[next(turns)] for _ in range(min(_CASES_PER_ROUND, len(seen)))]
            drawn = self._draw(cases, _MERGES, _standing(progress, number / rounds))
            order = self._rng.permutation(len(drawn.weights))
            batches = np.array_split(order, len(order) // _BATCH + 1)
            for index, batch in enumerate(batches):
                done = (number + index / len(batches)) / rounds
                loss = self._loss(drawn, batch, dropout=True)
                self._optimiser.zero_grad()
                loss.backward()
                self._optimiser.param_groups[0]["lr"] = _RATE * (1 - done)
                self._optimiser.step()
                if index % _STEPS_PER_REPORT == 0:
                    tested = self._test(tests) if tests and index == 0 else None
                    curve = LearningCurve(next(reports), loss.item(), tested)
                    progress(Report(STAGE, done, preview=curve))

    def _first_weights(self) -> _Weights:
        shapes = layer_shapes(self._setup.network.width, self._setup.options.energy_width)
        arrays = {
            name: self._rng.normal(0, (2 / shape[0]) ** 0.5 * (len(shape) == 2), shape)
            for name, shape in shapes.items()
        }
        arrays["first"][self._setup.blind] = 0
        return {n: w.requires_grad_() for n, w in on_device(arrays, self._device).items()}

    def _draw(self, cases: Sequence[_TrainingCase], size: int, progress: Progress) -> Examples:
        rng, collector = self._rng, Collector(size, self._rng)
        for layout, states in cases:
            # Turning the pairs is turning the volume, and costs nothing.
            turn = random_symmetry(thick_sections(layout.volumes.voxel_size), rng)
            terms = [
                layout.term(name, pairs @ turn, None, rng.random(3), progress)
                for name, pairs in self.pairs.items()
            ]
            for share in (np.arange(_STATES_PER_CASE) + rng.random()) / _STATES_PER_CASE:
                collector.add(terms, states[int(share * len(states))])
        return collector.examples()

    def _loss(self, drawn: Examples, rows: np.ndarray, dropout: bool) -> torch.Tensor:
        """A false merge should raise the energy, and a true one lower it."""
        options, stakes = self._setup.options, self._tensor(drawn.weights[rows])
        found = torch.stack(
            [
                self._logits(*own, rows, dropout)
                for own in zip(drawn.samples, self.weights, strict=True)
            ]
        )  # (type, merge, centre, before or after)
        cells = self._tensor(np.array([samples.cells[rows] for samples in drawn.samples]))

        def mean_loss(margins: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
            linear = options.energy_loss == "linear"
            losses = (-margins).sigmoid() if linear else functional.softplus(-margins)
            return (losses * weights).sum() / max(losses.numel(), 1)

        sides = stakes.sign()[:, None, None] * self._tensor(np.array([-1, 1]))
        shares = stakes.abs() * cells / cells.mean(dim=1, keepdim=True).clamp(min=1)
        local = mean_loss(found * sides, shares[..., None, None])
        if options.energy_training == "local":
            return local
        changes = (found.sigmoid().diff().mean(dim=(2, 3)) * cells).sum(dim=0)
        odds = (changes / ODDS_SCALE).asinh()
        return mean_loss(odds * stakes.sign(), stakes.abs()) + _ANCHOR * local

    def _logits(
        self, samples: DescriptorSamples, weights: _Weights, rows: np.ndarray, dropout: bool
    ) -> torch.Tensor:
        bits, levels, hidden = (np.reshape(a[rows], (-1, *a.shape[2:])) for a in samples[:3])
        inputs = network_inputs(
            bits.reshape(-1, WORDS), np.arange(len(bits)).repeat(2), levels, hidden
        )
        inputs[:, self._setup.blind] = 0
        # Both sides of a difference lose the same units, or noise would drown it.
        draws = self._rng.random((len(bits), len(weights["output"])), np.float32).repeat(2, axis=0)
        kept = self._tensor(2 * (draws < 0.5)) if dropout else None
        return logits(weights, self._tensor(inputs), kept).view(len(rows), CENTRES, 2)

    @torch.no_grad()
    def _test(self, drawn: Examples) -> float:
        return self._loss(drawn, np.arange(len(drawn.weights)), False).item()

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values.astype(np.float32, copy=False)).to(self._device)


def _standing(progress: Progress, fraction: float) -> Progress:
    """It lets a sub-job be cancelled, and leaves the bar where it is."""
    return lambda _: progress(Report(STAGE, fraction))
