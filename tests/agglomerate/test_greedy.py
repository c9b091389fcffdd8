"""The kernel against the paper's algorithms, written out plainly with no heap and no cache."""

import dataclasses
import itertools

import numpy as np
import pytest
from agglomerate.plain_merging import Plain, fine_forest, merges_of
from helpers import NM10, quiet, random_graph, random_volumes, same_partition

from napari_emseg import Cancelled
from napari_emseg.agglomerate.greedy import Policy, merge_greedily
from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.core.arrays import dense_ids
from napari_emseg.graph.region_graph import build_graph
from napari_emseg.model.model import contents_of


@pytest.fixture
def forest():
    return fine_forest()


def algorithm_1(plain, threshold):
    while (h := plain.scores()) and h[best := min(h, key=h.get)] <= threshold:
        plain.merge(best)


def algorithm_2(plain, threshold):
    delayed = {}
    while within := {e: h for e, h in plain.scores().items() if h <= threshold}:
        if not within.keys() - delayed:
            plain.start_round(delayed, threshold)
            delayed = {}
        before = plain.scores()
        origins = plain.merge(min(within.keys() - delayed, key=within.get))
        after, now = plain.scores(), len(plain.merges)
        fallen = {e: delayed.get(old, now) for e, old in origins.items() if after[e] <= before[old]}
        delayed = {e: at for e, at in delayed.items() if e in after and e not in origins} | fallen


def algorithm_2_checking_lazily(plain, threshold):
    while (place := plain.scores()) and min(place.values()) <= threshold:
        stale = {}
        while place and place[best := min(place, key=place.get)] <= threshold:
            if plain.scores()[best] > place[best]:
                place[best] = plain.scores()[best]
                del stale[best]
                continue
            origins = plain.merge(best)
            changed = {new: stale.get(old, len(plain.merges)) for new, old in origins.items()}
            place = {e: place[origins.get(e, e)] for e in plain.scores()}
            stale = {e: at for e, at in stale.items() if e in place} | changed
        plain.start_round(stale, threshold)


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_standard_is_algorithm_1(forest, seed, learned):
    plain = Plain(random_graph(seed), forest if learned else None)
    algorithm_1(plain, 0.55)
    history = merge_greedily(plain.graph, plain.forest, Policy.STANDARD, 0.55, quiet)
    assert len(history) > 8
    assert merges_of(history) == plain.merges
    table, sizes = history.table(len(history)), plain.graph.region_statistics[:, 0]
    assert same_partition(table, plain.table)
    assert np.all(sizes[table] >= sizes)


@pytest.mark.parametrize(
    ("policy", "twin"),
    [(Policy.DELAYED, algorithm_2), (Policy.DELAYED_LAZILY, algorithm_2_checking_lazily)],
)
def test_delayed_is_algorithm_2_and_records_what_waited(forest, policy, twin):
    returns = unlike_standard = 0
    for seed, threshold in itertools.product(range(4), (0.4, 0.5, 0.7)):
        plain = Plain(random_graph(seed), forest)
        twin(plain, threshold)
        history = merge_greedily(plain.graph, forest, policy, threshold, quiet)
        assert merges_of(history) == plain.merges
        recorded = set()
        for pair, since, until in zip(*history.set_aside, strict=True):
            for kept, absorbed in plain.merges[:until]:
                pair = np.where(pair == absorbed, kept, pair)
            recorded.add((frozenset(pair.tolist()), since, until))
        assert recorded == plain.returns
        for steps, count in enumerate(history.delayed, 1):
            assert count == sum(since <= steps <= until for _, since, until in plain.returns)
            assert count == history.set_aside.waiting(steps).sum()
        standard = merge_greedily(plain.graph, forest, Policy.STANDARD, threshold, quiet)
        returns += len(recorded)
        unlike_standard += merges_of(standard) != plain.merges
    assert returns > 5
    assert unlike_standard > 8


def test_a_sure_merge_is_not_overtaken_because_its_neighbour_has_merged():
    """In a row of 1, 2, 3 and 4, no merge changes the mean of another contact."""
    fragments = np.arange(1, 5, dtype=np.uint32).reshape(1, 1, 4)
    affinities = np.ones((3, 1, 1, 4), np.float32)
    affinities[2, 0, 0, 1:] = [1, 0.875, 0.5]
    graph = build_graph(fragments, affinities, np.zeros((1, 1, 4), np.float32), NM10)
    graph = dataclasses.replace(graph, apart=np.array([[1, 4]]))
    history = merge_greedily(graph, None, Policy.DELAYED_LAZILY, 0.6, quiet)
    assert merges_of(history) == [(1, 2), (1, 3)]


@pytest.mark.parametrize("policy", list(Policy))
def test_a_history_that_claims_a_threshold_equals_a_run_to_it(forest, policy):
    graph, thresholds = random_graph(5, count=60), np.linspace(0, 1, 201)
    runs = [merge_greedily(graph, forest, policy, t, quiet) for t in thresholds]
    borrowed = wrong_replays = 0
    for threshold, run in zip(thresholds, runs, strict=True):
        assert run.is_exact_at(threshold)
        for other in runs[::10]:
            replay = other.table(other.steps_at(threshold))
            if other.is_exact_at(threshold):
                assert np.array_equal(replay, run.table(len(run)))
                borrowed += other is not run
            elif other.exact_below > threshold:
                wrong_replays += not same_partition(replay, run.table(len(run)))
    assert borrowed > 0
    assert (wrong_replays > 0) == (policy != Policy.STANDARD)


def test_the_mean_is_weighted_by_area():
    fragments = np.array([[[1, 3], [2, 3], [2, 3], [2, 3]]], np.uint32)
    affinities = np.ones((3, 1, 4, 2), np.float32)
    affinities[2, 0, :, 1] = [0.75, 0.25, 0.25, 0.25]
    graph = build_graph(fragments, affinities, np.zeros((1, 4, 2), np.float32), NM10)
    history = merge_greedily(graph, None, Policy.STANDARD, 1.0, quiet)
    assert merges_of(history) == [(2, 1), (2, 3)]
    assert history.scores.tolist() == [0, (0.25 + 3 * 0.75) / 4]


def test_a_long_run_reports_and_can_be_cancelled():
    graph, seen = random_graph(0, shape=(20, 40, 40), count=1500), []
    before = graph.edge_statistics.copy()

    def cancel_at_the_second(report):
        seen.append(len(report.preview))
        if len(seen) == 2:
            raise Cancelled

    with pytest.raises(Cancelled):
        merge_greedily(graph, None, Policy.STANDARD, 1.0, cancel_at_the_second)
    assert 0 < seen[0] < seen[1] < graph.node_count - 2
    assert np.array_equal(graph.edge_statistics, before)


@pytest.mark.parametrize("seed", range(3))
def test_a_body_with_many_edges_never_merges_on_an_outdated_score(seed):
    fragments, affinities, image = random_volumes(seed, shape=(3, 60, 60), count=500)
    fragments[0] = 1  # it touches nearly every other fragment
    graph = build_graph(dense_ids(fragments), affinities, image, NM10)
    assert np.count_nonzero(graph.edges == 1) > 300
    forest = contents_of(None).forest
    history = merge_greedily(graph, forest, Policy.STANDARD, 1.0, quiet)
    assert len(history) == graph.node_count - 2
    table = np.arange(graph.node_count)
    for step, pair in enumerate(zip(history.kept, history.absorbed, strict=True)):
        if step % 10 == 0:
            bodies = graph.contracted(table)
            score = edge_scores(bodies, forest)[bodies.rows_of(np.array([pair]))[0]]
            assert history.scores[step] == pytest.approx(score, abs=0.02)
        table[table == pair[1]] = pair[0]
