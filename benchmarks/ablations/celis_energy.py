"""What the energy of CELIS needs, and what shape adds. Arguments: [TISSUE ...]

For each seed, every variant learns from the same examples of three quarters of the tissue, and
the fourth tunes its threshold. It merges each quarter of the test volume from its fragments, and
ranks the merges that are left after the surest ones of `standard`.
"""

import dataclasses
import sys
from functools import partial

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score

from benchmarks.shared.common import quiet
from benchmarks.shared.crops import kept, rescored
from benchmarks.shared.energy_crops import LEARNT, learning_cases, model_for, setup_for, test_cases
from benchmarks.shared.intervals import difference, interval
from napari_emseg.agglomerate.celis.descriptors import BITS, COLUMNS, network_inputs
from napari_emseg.agglomerate.celis.global_energy import UNIT, GlobalEnergy, Term
from napari_emseg.agglomerate.celis.history import probability_of
from napari_emseg.agglomerate.celis.method import Landscape, Start
from napari_emseg.agglomerate.celis.networks import on_device
from napari_emseg.agglomerate.celis.queue import MergeQueue
from napari_emseg.agglomerate.celis.sampling import CENTRES
from napari_emseg.agglomerate.celis.training import MERGES, EnergyTrainer, TrainingSet
from napari_emseg.agglomerate.curves import THRESHOLDS, best_threshold, error_curve
from napari_emseg.agglomerate.examples import importance, true_edges
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.core.device import OnDevice
from napari_emseg.measure.scores import split_and_merge

SEEDS = {"medulla": 2, "cortex": 1}  # a seed takes nearly four times as long on cortex
DRAWS, ROUNDS = 6, 12
CPU = torch.device("cpu")
ALONE = AgglomerationOptions(method="celis", threshold=0.6)
VARIANTS = {
    "whole": {},
    "no bits": {"energy_inputs": "tallies,features"},
    "bits and features": {"energy_inputs": "bits,features"},
    "bits and features, local": {"energy_inputs": "bits,features", "energy_training": "local"},
}
ROWS = ("standard", *VARIANTS, "no shape")


def connected_shares(inputs):
    return (4 * inputs[:, COLUMNS["tallies"]][:, ::2]) ** 2 / BITS


class PairCosts(Term):
    """An energy without shape: each connected pair adds a cost for the membrane between its
    points, whatever the other pairs do.
    """

    def energies(self, rows):
        inputs = network_inputs(rows.bits, rows.centres, self.field.levels, self.hidden)
        return np.rint(UNIT * (connected_shares(inputs) @ self.weights)).astype(np.int32)


def pair_costs(draws):
    """For each type. A merge's change in energy is linear in them."""

    def changes(samples):
        shares = connected_shares(samples.inputs(np.arange(len(samples.cells))))
        gained = (shares[1::2] - shares[::2]).reshape(len(samples.cells), CENTRES, -1)
        return gained.mean(axis=1) * samples.cells[:, None]

    rows = np.vstack([np.hstack([changes(own) for own in drawn.samples]) for drawn in draws])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 10  # only the sign is to be learnt
    weights = np.concatenate([drawn.weights for drawn in draws])
    fitted = LogisticRegression(fit_intercept=False, max_iter=300)
    fitted.fit(rows, weights > 0, np.abs(weights) * np.where(weights > 0, 2, 1))
    return fitted.coef_.reshape(len(draws[0].samples), -1) / 10


def celis_curve(case, forest, options, global_energy, start=()):
    """The VI at each of `THRESHOLDS`, of which those beyond the options' own repeat it."""
    history = agglomerate(
        case.graph, forest, options, quiet, Landscape(global_energy, Start(*start))
    )
    tables = map(history.table_at, THRESHOLDS.clip(0, options.threshold))
    return np.array([sum(split_and_merge(case.overlap.merged(table))) for table in tables])


def standard_curve(case, forest):
    curve = error_curve(case, forest, AgglomerationOptions(method="standard"), quiet)
    return np.sum(list(curve), axis=1)


def precisions(case, forest, global_energy):
    """The average precision with which true merges are ranked first, among those that the start
    leaves: by the forest, by the energy, and by the mean of both.
    """
    start = Start("standard", 0.2).merges(case.graph, forest, ALONE, quiet)
    table = start.table(len(start))
    bodies = case.graph.contracted(table)
    rows = bodies.rows_of(table[case.graph.edges])
    changes = MergeQueue(global_energy, rows < 0, quiet).changes / UNIT
    seen, lowest = (rows >= 0) & (changes != 0), np.full(len(bodies.edges), np.inf)
    np.minimum.at(lowest, rows[seen], changes[seen])
    by_forest = edge_scores(bodies, forest)
    by_energy = probability_of(np.where(np.isinf(lowest), 0, lowest))
    known, is_real = true_edges(bodies, case.overlap.merged(table))
    weights = importance(bodies.region_statistics[bodies.edges, 0].min(axis=1))
    return [
        100 * average_precision_score(~is_real[known], -doubts[known], sample_weight=weights[known])
        for doubts in (by_forest, by_energy, by_forest + by_energy)
    ]


def trials(tissue, seed):
    """(row, crop, ...): the curve of VI and then the precisions. The first crop tunes."""
    model, cases = model_for(tissue), list(learning_cases(tissue))
    tuning, setup = rescored(cases.pop(seed), model), setup_for(tissue, seed)
    source, learnt = TrainingSet(cases, setup), {}
    draws = [source.draw(MERGES, quiet) for _ in range(DRAWS)]
    for name, options in VARIANTS.items():
        own = setup_for(tissue, seed, energy_rounds=ROUNDS, **options)
        trainer = EnergyTrainer(source, own, CPU)
        for number in range(ROUNDS):
            trainer.learn(draws[number % DRAWS], None, quiet)
        learnt[name] = trainer.energies()
    costs, found = pair_costs(draws), {name: [] for name in ROWS}
    for case in (tuning, *test_cases(tissue)):
        laid = GlobalEnergy.of(
            case.volumes, case.graph, learnt["whole"], setup.stride, "cpu", quiet
        )
        terms = {
            name: [
                dataclasses.replace(term, weights=OnDevice(CPU, partial(on_device, arrays)))
                for term, arrays in zip(laid.terms, energies.kinds.values(), strict=True)
            ]
            for name, energies in learnt.items()
        }
        terms["no shape"] = [
            PairCosts(term.field, term.hidden, own, term.worth)
            for term, own in zip(laid.terms, costs, strict=True)
        ]
        for name, own in terms.items():
            energy = GlobalEnergy(tuple(own), laid.shape)
            ranked = precisions(case, model.forest, energy)
            found[name].append([*celis_curve(case, model.forest, ALONE, energy), *ranked])
        found["standard"].append([*standard_curve(case, model.forest), *[ranked[0]] * 3])
    return np.array(list(found.values()))


def report(tissue, seeds):
    errors, ranks = {}, {}
    every = [kept(f"celis-{tissue}-{s}", partial(trials, tissue, s)) for s in range(seeds)]
    for name, found in zip(ROWS, np.stack(every, axis=2), strict=True):  # (crop, seed, ...)
        curves, ranks[name] = found[..., :-3], found[1:, :, -3:]
        method = "standard" if name == "standard" else "celis"
        fragments = sum(case.graph.node_count for case in learning_cases(tissue)[:seeds])
        threshold = best_threshold(list(curves[0]), fragments, method)[0]
        errors[name] = curves[1:, :, THRESHOLDS.tolist().index(threshold)]
        print(f"{tissue}, {name} at {threshold}: VI {interval(errors[name]):.3f}")
        print(f"  precision {interval(ranks[name][..., 1]):.1f}", end="; ")
        print(f"the forest's help {difference(ranks[name][..., 2], ranks[name][..., 1]):+.1f}")
    for other in ("standard", "no shape", "no bits"):
        for name in errors:
            vi = difference(errors[name], errors[other])
            alone, both = (difference(ranks[name][..., i], ranks[other][..., 1]) for i in (1, 2))
            print(
                f"{name} - {other}: VI {vi:+.3f}, precision {alone:+.1f}, with forest {both:+.1f}"
            )


if __name__ == "__main__":
    for tissue in sys.argv[1:] or LEARNT:
        report(tissue, SEEDS[tissue])
