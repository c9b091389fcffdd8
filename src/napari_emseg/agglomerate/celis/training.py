"""Learning the local energies, by the paper's local or global procedure, from labelled graphs."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from napari_emseg.agglomerate.celis.descriptors import COLUMNS, drawn_pairs
from napari_emseg.agglomerate.celis.energies import EnergyModel, cell_of, layer_shapes
from napari_emseg.agglomerate.celis.global_energy import DescriptorLayout
from napari_emseg.agglomerate.celis.history import ODDS_SCALE
from napari_emseg.agglomerate.celis.networks import ImageFeatures, logits, on_device
from napari_emseg.agglomerate.celis.options import KINDS, EnergyOptions
from napari_emseg.agglomerate.celis.sampling import (
    CENTRES,
    DescriptorSamples,
    MergeExamples,
    examples_in,
    expert_states,
)
from napari_emseg.agglomerate.examples import LabelledGraph
from napari_emseg.boundaries.convnet.augment import random_symmetry
from napari_emseg.boundaries.devices import choose_device
from napari_emseg.boundaries.method import LearningCurve, Pretrained
from napari_emseg.boundaries.resample import VoxelRange
from napari_emseg.core.device import run_on
from napari_emseg.core.errors import InputError, StopTraining
from napari_emseg.core.options import names_in
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.volume import thick_sections

_STATES_PER_DRAW = 4
STAGE = "Learning the shape energy"
MERGES, _BATCH = 4000, 48
_CAUTION = 8  # a false merge has many chances to be made, and is never undone
_ANCHOR = 0.1  # of the local loss: differences alone would leave each place at any level
_RATE, _DECAY = 5e-3, 0.1
_STEPS_PER_REPORT = 10
_Weights = dict[str, torch.Tensor]


class EnergyTrainingSetup(NamedTuple):
    """How to train. `network` and `voxel_range` are as in `EnergyModel`."""

    options: EnergyOptions
    network: Pretrained
    stride: int
    seed: int
    device: str
    voxel_range: VoxelRange | None = None


class TrainingSet:
    """The states of the expert in some `cases`, and the `pairs` of each type of descriptor.

    Sets with one seed have the same pairs.
    """

    def __init__(self, cases: Sequence[LabelledGraph], setup: EnergyTrainingSetup) -> None:
        assert cases[0].volumes is not None
        self._setup, self._rng = setup, np.random.default_rng(setup.seed)
        self.cell = cell_of(cases[0].volumes.voxel_size)
        names = names_in(setup.options.descriptors)
        self.pairs = {name: drawn_pairs(KINDS[name], self._rng) for name in names}
        self._cases = [(case, expert_states(case, self._rng)) for case in cases]
        self._order = itertools.cycle(self._rng.permutation(len(cases)))

    @property
    def has_both_kinds(self) -> bool:
        """Whether there are both true and false merges to learn from."""
        errors = np.concatenate([states[0].errors for _, states in self._cases])
        return bool((errors < 0).any() and (errors > 0).any())

    def draw(self, size: int, progress: Progress) -> MergeExamples:
        """Up to `size` merges, from a few states of the next case."""
        setup, rng = self._setup, self._rng
        (graph, _, volumes), states = self._cases[next(self._order)]
        assert volumes is not None
        # The pairs and the image turn together, so that a bit keeps its place in the image.
        turn = random_symmetry(thick_sections(volumes.voxel_size), rng)
        features = ImageFeatures(
            volumes.image,
            volumes.voxel_size,
            setup.network,
            choose_device(setup.device),
            progress,
            setup.voxel_range,
            turn,
        )
        layout = DescriptorLayout(volumes, graph, features, self.cell, setup.stride)
        terms = [
            layout.term(name, pairs @ turn, None, rng.random(3), progress)
            for name, pairs in self.pairs.items()
        ]
        shares = (np.arange(_STATES_PER_DRAW) + rng.random()) / _STATES_PER_DRAW
        return examples_in(terms, [states[int(s * len(states))] for s in shares], size, rng)


class Learnt(NamedTuple):
    """An energy, and the same as it was before it saw the held-out cases, which can test that."""

    energies: EnergyModel
    untaught: EnergyModel


def train_energies(
    training: Sequence[LabelledGraph],
    held_out: Sequence[LabelledGraph],
    setup: EnergyTrainingSetup,
    progress: Progress,
) -> Learnt:
    """`StopTraining` from `progress` ends early.

    Only `held_out` may show how the boundaries err on new tissue. So after it has given a curve to
    watch, it supplies every second round of the last third.
    """
    seen, rounds = TrainingSet(training, setup), setup.options.energy_rounds
    if not seen.has_both_kinds:
        raise InputError(
            "the labels do not show both fragments to merge and fragments to keep apart",
            "label a larger volume",
        )
    unseen = TrainingSet(held_out, setup) if held_out else None
    late = rounds - rounds // 3 if unseen else rounds

    def trained(device: torch.device) -> Learnt:
        trainer, untaught = EnergyTrainer(seen, setup, device), None
        with contextlib.suppress(StopTraining):
            tests = unseen.draw(MERGES // 10, _standing(progress, 0)) if unseen else None
            for number in range(rounds):
                if number == late:
                    untaught, tests = trainer.energies(), None
                source = unseen if unseen and number in range(late, rounds, 2) else seen
                drawn = source.draw(MERGES, _standing(progress, number / rounds))
                trainer.learn(drawn, tests, progress)
        energies = trainer.energies()
        return Learnt(energies, untaught or energies)

    return run_on(choose_device(setup.device), trained, progress)


class EnergyTrainer:
    """The networks of an energy with the pairs of `source`, and their optimiser."""

    def __init__(
        self, source: TrainingSet, setup: EnergyTrainingSetup, device: torch.device
    ) -> None:
        self._source, self._setup, self._device = source, setup, device
        self._rng = np.random.default_rng([setup.seed, 1])
        self._shapes = layer_shapes(setup.network.width, setup.options.energy_width)
        self._shown = np.zeros(self._shapes["first"][0], bool)
        for name in names_in(setup.options.energy_inputs):
            self._shown[COLUMNS[name]] = True
        self._span = slice(self._shown.argmax(), len(self._shown) - self._shown[::-1].argmax())
        self._means = np.zeros((len(source.pairs), len(self._shown)), np.float32)
        self._weights = [self._first_weights() for _ in source.pairs]
        every = [tensor for weights in self._weights for tensor in weights.values()]
        self._optimiser = torch.optim.AdamW(every, weight_decay=_DECAY, fused=device.type == "cpu")
        self._round, self._reports = 0, itertools.count(1)

    def learn(self, drawn: MergeExamples, tests: MergeExamples | None, progress: Progress) -> None:
        """One of the setup's rounds: a single pass over `drawn`."""
        order = self._rng.permutation(len(drawn.weights))
        if self._round == 0 and len(order):
            self._means[:] = [own.inputs(order[:200]).mean(axis=0) for own in drawn.samples]
        batches = np.array_split(order, len(order) // _BATCH + 1)
        for index, batch in enumerate(batches):
            done = (self._round + index / len(batches)) / self._setup.options.energy_rounds
            loss = self._loss(drawn, batch, dropout=True)
            self._optimiser.zero_grad()
            loss.backward()
            self._optimiser.param_groups[0]["lr"] = _RATE * (1 - done)
            self._optimiser.step()
            if index % _STEPS_PER_REPORT == 0:
                tested = self._test(tests) if tests and index == 0 else None
                curve = LearningCurve(next(self._reports), loss.item(), tested)
                progress(Report(STAGE, done, preview=curve))
        self._round += 1

    def energies(self) -> EnergyModel:
        """As they are now."""
        kinds = {}
        for index, (name, pairs) in enumerate(self._source.pairs.items()):
            own = {n: w.detach().half().cpu().numpy() for n, w in self._weights[index].items()}
            first = np.zeros(self._shapes["first"], np.float16)
            first[self._span] = own["first"]
            bias = own["first_bias"] - self._means[index] @ first
            kinds[name] = own | {"first": first, "first_bias": bias, "pairs": pairs}
        return EnergyModel(kinds, self._source.cell, self._setup.network, self._setup.voxel_range)

    def _first_weights(self) -> _Weights:
        arrays = {
            name: self._rng.normal(0, (2 / shape[0]) ** 0.5 * (len(shape) == 2), shape)
            for name, shape in self._shapes.items()
        }
        # An input that is not shown gives no gradient, and so its weights stay 0.
        arrays["first"] = (arrays["first"] * self._shown[:, None])[self._span]
        return {n: w.requires_grad_() for n, w in on_device(arrays, self._device).items()}

    def _loss(self, drawn: MergeExamples, rows: np.ndarray, dropout: bool) -> torch.Tensor:
        """A false merge should raise the energy, and a true one lower it."""
        options, stakes = self._setup.options, self._tensor(drawn.weights[rows])
        found = torch.stack(
            [self._logits(index, own, rows, dropout) for index, own in enumerate(drawn.samples)]
        )  # (type, merge, centre, before or after)
        cells = self._tensor(np.array([samples.cells[rows] for samples in drawn.samples]))

        def mean_loss(margins: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
            linear = options.energy_loss == "linear"
            losses = (-margins).sigmoid() if linear else functional.softplus(-margins)
            return (losses * weights).sum() / max(losses.numel(), 1)

        sides = stakes.sign()[:, None, None] * self._tensor(np.array([-1, 1]))
        local = mean_loss(found * sides, self._tensor(drawn.local_weights[:, rows, None, None]))
        if options.energy_training == "local":
            return local
        changes = (found.sigmoid().diff().mean(dim=(2, 3)) * cells).sum(dim=0)
        odds = (changes / ODDS_SCALE).asinh()
        cautious = stakes.where(stakes < 0, _CAUTION * stakes).abs() * 2 / (1 + _CAUTION)
        return mean_loss(odds * stakes.sign(), cautious) + _ANCHOR * local

    def _logits(
        self, index: int, samples: DescriptorSamples, rows: np.ndarray, dropout: bool
    ) -> torch.Tensor:
        weights, span = self._weights[index], self._span
        # Tallies and features are all positive, and centring them lets the optimiser go faster.
        inputs = samples.inputs(rows)[:, span] - self._means[index, span]
        inputs[:, ~self._shown[span]] = 0
        kept = None
        if dropout:  # both sides of a difference lose the same units, or noise would drown it
            draws = self._rng.random((len(inputs) // 2, len(weights["output"])), np.float32)
            kept = self._tensor(np.float32(2) * (draws >= 0.5).repeat(2, axis=0))
        return logits(weights, self._tensor(inputs), kept).view(len(rows), CENTRES, 2)

    @torch.no_grad()
    def _test(self, drawn: MergeExamples) -> float:
        return self._loss(drawn, np.arange(len(drawn.weights)), False).item()

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values.astype(np.float32, copy=False)).to(self._device)


def _standing(progress: Progress, fraction: float) -> Progress:
    """It lets a sub-job be cancelled, and leaves the bar where it is."""
    return lambda _: progress(Report(STAGE, fraction))
