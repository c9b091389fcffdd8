import dataclasses
import itertools

import numpy as np
import pytest
import torch
from helpers import NM10, cells, quiet, random_volumes, same_partition
from scipy import sparse

from napari_emseg.agglomerate.celis.changes import components_after
from napari_emseg.agglomerate.celis.descent import Descent
from napari_emseg.agglomerate.celis.descriptors import BITS, drawn_pairs, network_inputs
from napari_emseg.agglomerate.celis.energies import EnergyModel, layer_shapes
from napari_emseg.agglomerate.celis.expert import Bodies, oracle
from napari_emseg.agglomerate.celis.global_energy import UNIT, GlobalEnergy
from napari_emseg.agglomerate.celis.history import score_of
from napari_emseg.agglomerate.celis.method import Landscape, Start
from napari_emseg.agglomerate.celis.networks import logits
from napari_emseg.agglomerate.celis.odds import ClassifierTerm
from napari_emseg.agglomerate.celis.options import KINDS
from napari_emseg.agglomerate.celis.queue import MergeQueue
from napari_emseg.agglomerate.celis.sampling import ExpertState, examples_in, priority_sample
from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.scores import edge_scores, log_odds
from napari_emseg.core.affinities import boundary_bytes
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import build_graph
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.model.model import contents_of

FOREST = contents_of(None).forest


class Features:
    def at(self, places):
        return np.sin(places[:, 1:] * 0.7).astype(np.float32)


def random_energies(names, seed):
    rng = np.random.default_rng(seed)
    return EnergyModel(
        {
            name: {n: rng.normal(0, 0.3, shape) for n, shape in layer_shapes(2, 8).items()}
            | {"pairs": drawn_pairs(KINDS[name], rng)}
            for name in names
        },
        10.0,
        None,
    )


class World:
    """A global energy, and its slow twin, which follows the paper's definitions voxel by voxel."""

    def __init__(self, names, seed=0, shape=(5, 70, 16), size=NM10, fragments=None, stride=6):
        drawn, affinities, image = random_volumes(seed, shape, 12)
        self.fragments = drawn * (drawn != 3) if fragments is None else fragments
        self.graph = build_graph(self.fragments, affinities, image, size)
        self.volumes = FragmentVolumes(self.fragments, boundary_bytes(affinities), image, size)
        self.energies, self.zoom = random_energies(names, seed), 10 / np.array(size)
        self.global_energy = GlobalEnergy.of(
            self.volumes, self.graph, self.energies, stride, "cpu", quiet, Features()
        )
        self.nothing = np.zeros(len(self.graph.edges), bool)
        self._contacts = {}

    def contacts(self, kind, place):
        tile, reach = np.maximum(np.rint(kind.tile * self.zoom), 1), kind.side // 2 * self.zoom
        low = place // tile * tile
        box = tuple(
            np.maximum([low - np.rint(reach), low + tile + np.rint(reach)], 0).astype(int).T.flat
        )
        if box not in self._contacts:
            ids = self.fragments[tuple(map(slice, box[::2], box[1::2]))]
            sides = (np.moveaxis(ids, axis, 0) for axis in range(3))
            faces = np.vstack([np.column_stack([a[1:].ravel(), a[:-1].ravel()]) for a in sides])
            self._contacts[box] = np.isin(np.arange(len(self.nothing)), self.graph.rows_of(faces))
        return self._contacts[box]

    def descriptors(self, name, places, taken):
        padded, found, known = np.pad(self.fragments, 40), [], {}
        offsets = np.rint(self.energies.kinds[name]["pairs"] * self.zoom).astype(int) + 40
        for place in places:
            joins = taken & self.contacts(KINDS[name], place)
            if joins.tobytes() not in known:
                links = sparse.coo_array((joins[joins], self.graph.edges[joins].T), shape=(13, 13))
                known[joins.tobytes()] = sparse.csgraph.connected_components(links, False)[1]
            ids = padded[tuple((place + offsets).T)]
            found.append(np.equal(*known[joins.tobytes()][ids]) & (ids[0] > 0))
        return np.packbits(found, axis=1, bitorder="little").view(np.uint64)

    def energy(self, taken):
        total = 0
        for name, term in zip(self.energies.kinds, self.global_energy.terms, strict=True):
            bits = self.descriptors(name, term.field.places, taken)
            inputs = network_inputs(bits, np.arange(len(bits)), term.field.levels, term.hidden)
            total += (
                term.worth
                * logits(term.weights.run(dict), torch.from_numpy(inputs)).sigmoid().double().sum()
            )
        return float(total)

    def descent(self):
        return Descent(
            self.global_energy, self.graph, MergeHistory.given(self.graph.ids_by_size()), quiet
        )

    def run(self, threshold, graph=None, start=(), term=None):
        chosen = AgglomerationOptions(method="celis", threshold=threshold)
        landscape = Landscape(self.global_energy, Start(*start), term)
        return agglomerate(graph or self.graph, term and FOREST, chosen, quiet, landscape)


@pytest.mark.parametrize("name", KINDS)
def test_pairs_are_distinct_and_fill_their_box(name):
    kind = KINDS[name]
    pairs = drawn_pairs(kind, np.random.default_rng(0))
    assert len({frozenset(map(tuple, pair.tolist())) for pair in pairs}) == BITS
    assert (pairs.min(), pairs.max()) == (-(kind.side // 2), kind.side // 2)
    assert pairs[:, 0].any() != kind.centred


@pytest.mark.parametrize("size", [NM10, (30, 8, 8)])
def test_descriptors_are_those_of_the_definition(size):
    world = World(KINDS, size=size)
    taken = np.random.default_rng(0).random(len(world.nothing)) < 0.2
    for name, term in zip(KINDS, world.global_energy.terms, strict=True):
        ((_, rows),) = term.described(components_after(term.field.regions, taken), candidates=False)
        assert np.array_equal(rows.bits, world.descriptors(name, term.field.places, taken))


def test_a_path_outside_the_connectivity_region_does_not_connect():
    fragments = np.ones((1, 8, 120), np.uint32)
    fragments[:, 4:], fragments[..., 90:] = 2, 3
    world = World(["pair-9"], shape=fragments.shape, fragments=fragments)
    (term,), around = world.global_energy.terms, np.array([False, True, True])
    change = term.local_energies(around) - term.local_energies(world.nothing)
    is_near = term.field.places[:, 2] >= 48  # these regions reach the bend at 90
    assert change[is_near & (term.field.places[:, 2] < 70)].any()
    assert not change[~is_near].any()


def test_the_inputs_count_the_pairs_by_the_membrane_between_them():
    fragments = np.ones((9, 9, 9), np.uint32)
    fragments[5:] = 2
    world = World(["pair-9"], shape=fragments.shape, fragments=fragments, stride=8)
    wall = np.zeros(fragments.shape, np.uint8)
    wall[4] = 255
    volumes, pairs = world.volumes._replace(membranes=wall), world.energies.kinds["pair-9"]["pairs"]
    (term,) = GlobalEnergy.of(
        volumes, world.graph, world.energies, 8, "cpu", quiet, Features()
    ).terms
    assert term.field.places[0].tolist() == [4, 4, 4]
    bits = world.descriptors("pair-9", term.field.places[:1], world.nothing)
    row = network_inputs(bits, np.zeros(1, int), term.field.levels, term.hidden)[0]
    joined, crossing = np.equal(*(pairs[..., 0] > 0).T), pairs[..., 0].prod(axis=1) <= 0
    assert np.array_equal(row[:BITS] > 0, joined)
    counts = np.rint((4 * row[BITS:-2]) ** 2).reshape(18, 2, 2).sum(axis=1)
    assert counts[0].tolist() == [(~crossing).sum(), 0]
    assert counts[7].tolist() == [(crossing & joined).sum(), (~joined).sum()]
    contact = 8 + int(10 * world.graph.edge_means()[0])
    assert counts[contact].tolist() == [0, (~joined).sum()] == counts[8:].sum(axis=0).tolist()


@pytest.mark.parametrize(
    ("names", "seed"),
    [(["pair-9"], 0), (["centre-17"], 1), (["pair-17", "pair-33", "centre-33"], 2)],
)
def test_at_every_step_each_change_equals_a_recomputation(names, seed):
    world = World(names, seed)
    descent, taken, steps = world.descent(), world.nothing.copy(), 0
    while True:
        now, alone = world.energy(taken), np.eye(len(taken), dtype=bool)
        changes = np.array([world.energy(taken | one) - now for one in alone])
        assert descent.queue.energy == pytest.approx(now, abs=0.05)
        np.testing.assert_allclose(descent.queue.changes / UNIT, changes, atol=0.05)
        action, _ = descent.next_action()
        if not descent.step(1):
            break
        assert changes[action] < changes[np.abs(changes) > 0.05].min() + 0.1
        taken[action], steps = True, steps + 1
    assert steps >= len(descent) >= 6
    survivors = descent.queue.survivors
    assert np.all(np.diff(survivors) <= 0)
    assert survivors[-1] < survivors[0] / 2


def test_a_replay_equals_a_run_that_stopped_there_and_knows_its_energy():
    world = World(["pair-9", "centre-17"], 4)
    whole, counts = world.run(1), set()
    for threshold in (0.2, 0.3, 0.35, 0.5, 0.65):
        part = world.run(threshold)
        assert part.is_exact_at(threshold)
        assert not part.is_exact_at(part.exact_below)
        assert np.array_equal(whole.table_at(threshold), part.table(len(part)))
        counts.add(len(part))
    assert len(counts) > 2
    for step in (0, 3, len(whole)):
        assert whole.energies[step] == pytest.approx(world.energy(whole.taken_at <= step), abs=0.05)
    assert score_of(-1e9) == 0 < score_of(-1) < score_of(0) == 0.5 < score_of(1e9) == 1


def test_with_the_classifier_each_merge_and_candidate_equals_a_recomputation():
    # One region holds all, so that the shares of two neurons' contacts add up exactly.
    world, term = World(["pair-9", "centre-17"], 2, (5, 40, 30)), ClassifierTerm(100, 0.9, 0.3)
    record, graph = world.run(1, term=term), world.graph

    def shape_energy(table):
        return world.energy(np.equal(*table[graph.edges.T]))

    outvoted = 0
    for step in range(len(record)):
        table = record.table(step)
        neurons, now = graph.contracted(table), shape_energy(table)
        by_shape = np.array(
            [shape_energy(np.where(table == a, b, table)) for a, b in neurons.edges]
        )
        odds = np.array([log_odds(score) for score in edge_scores(neurons, FOREST)])
        changes = by_shape - now + 100 * (odds - log_odds(0.9))
        assert record.shape_energies[step] == pytest.approx(now, abs=0.1)
        assert np.diff(record.energies)[step] == pytest.approx(changes.min(), abs=0.1)
        assert (record.scores[step] <= 0.3) == (changes.min() <= 0)
        offers = record.candidates(graph, step)
        rows = neurons.rows_of(table[graph.edges[offers.actions]])
        assert len(rows) >= max((changes < 0).sum(), 1)
        np.testing.assert_allclose(offers.changes, np.sort(changes)[: len(rows)], atol=0.1)
        np.testing.assert_allclose(offers.by_shape, by_shape[rows] - now, atol=0.1)
        outvoted += changes.argmin() != odds.argmin()
    assert 0 < outvoted < len(record) == 10


def test_with_a_heavy_classifier_the_merges_are_those_of_standard():
    world = World(["pair-9"], 1)
    usual = agglomerate(
        world.graph, FOREST, AgglomerationOptions(method="standard", threshold=1), quiet
    )
    neutral = usual.levels[len(usual) // 2] + 1e-4
    record = world.run(0.3, term=ClassifierTerm(1e12, neutral, 0.3))
    assert 0 < len(record) < len(usual)
    assert same_partition(record.table(len(record)), usual.table_at(neutral))


@pytest.mark.parametrize("term", [None, ClassifierTerm(100, 0.5, 0.5)])
def test_constraints_and_a_start_are_obeyed(term):
    world = World(["pair-9"])
    far = next(
        p for p in itertools.combinations(range(4, 13), 2) if world.graph.rows_of(np.array([p])) < 0
    )
    apart = np.array([[far[0], 1]])
    graph = dataclasses.replace(world.graph, together=np.array([far]), apart=apart)
    record = world.run(1, graph, term=term)
    table = record.table(len(record))
    assert not len(record.candidates(graph, len(record)).actions)
    assert table[far[0]] == table[far[1]] != table[1]
    first = agglomerate(
        world.graph, None, AgglomerationOptions(method="mean", threshold=0.4), quiet
    )
    record = world.run(1, start=("mean", 0.4), term=term)
    assert 0 < len(first) == record.steps_at(0) < len(record)
    assert same_partition(record.table_at(0), first.table(len(first)))
    within = np.equal(*first.table(len(first))[world.graph.edges.T])
    assert record.energies[len(first)] == pytest.approx(world.energy(within), abs=0.05)


def test_the_effect_of_a_merge_is_its_change_and_lies_near_its_contact():
    world = World(["pair-9"], stride=2)
    change, (values, stride) = world.global_energy.effect(world.nothing, np.array([2]))
    assert change == pytest.approx(world.descent().queue.changes[2] / UNIT, abs=0.05)
    assert 8 * values.sum() == pytest.approx(change, abs=0.05)
    for end in world.graph.edges[2]:
        gaps = np.argwhere(values)[:, None] * stride + 1 - np.argwhere(world.fragments == end)
        assert np.abs(gaps).max(axis=2).min(axis=1).max() <= 5


def test_the_oracle_takes_the_best_merge_each_time_until_none_helps():
    fragments, affinities, image = random_volumes(0)
    graph, truth = build_graph(fragments, affinities, image, NM10), cells(fragments.shape, 4, 1)
    overlap = Overlap.of(fragments, truth, truth > 0)
    history, bodies = oracle(graph, overlap), Bodies(overlap, graph.node_count)

    def error(table):
        return sum(split_and_merge(overlap.merged(table)))

    assert len(history) > 15
    for step in range(len(history) + 1):
        table = history.table(step)
        best = min(error(np.where(table == a, b, table)) for a, b in graph.contracted(table).edges)
        if step == len(history):
            assert best >= error(table)
        else:
            bodies.merge(history.kept[step], history.absorbed[step])
            assert error(history.table(step + 1)) == pytest.approx(best) == bodies.error


def test_a_priority_sample_has_its_size_and_unbiased_sums():
    rng, sums = np.random.default_rng(0), []
    weights = np.r_[1000, rng.random(599) ** 4]
    for _ in range(300):
        items, found = priority_sample(weights, 40, rng)
        assert (len(set(items)), items[0], found[0]) == (40, 0, 1000)
        sums.append(found[items >= 300].sum())
    assert np.mean(sums) == pytest.approx(weights[300:].sum(), rel=0.04)


def test_a_sampled_merge_has_the_centres_that_make_up_its_change(monkeypatch):
    monkeypatch.setattr("napari_emseg.agglomerate.celis.sampling.CENTRES", 3000)
    world = World(["pair-17"])
    (term,), taken = world.global_energy.terms, np.arange(len(world.nothing)) < 3
    changes = MergeQueue(world.global_energy, taken, quiet).changes / UNIT
    state = ExpertState(taken, np.sign(changes), np.ones(len(taken)))
    (samples,), weights, local = examples_in([term], [state], 200, np.random.default_rng(0))
    found = []
    for merge in range(len(weights)):
        energies = logits(term.weights.run(dict), torch.from_numpy(samples.inputs([merge])))
        found.append(energies.sigmoid().view(-1, 2).diff().mean().item())
    np.testing.assert_allclose(found * samples.cells, changes[changes != 0], atol=2)
    assert np.array_equal(np.sign(weights), np.sign(changes[changes != 0]))
    # As the thesis asks, true and false merges weigh the same: by merge, and by centre.
    assert weights.sum() == pytest.approx(0, abs=1e-6) == (local * np.sign(weights)).sum()
