"""The queues at each step against a twin with no heap, and runs that the user steers."""

import dataclasses
import itertools

import numpy as np
import pytest
from agglomerate.plain_merging import Plain, fine_forest, merges_of
from helpers import quiet, random_graph

from napari_emseg import InputError
from napari_emseg.agglomerate.greedy import Standing
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.steering import Decision, Replay

RULES = [("standard", "lazy"), ("delayed", "lazy"), ("delayed", "eager")]
THRESHOLD = 0.55


@pytest.fixture
def forest():
    return fine_forest()


def twin(graph, forest, method, updates, decisions=()):
    """Before each merge and at the end: the active edges' keys, the waiting edges' scores before
    and now, and the merges so far."""
    plain, states = Plain(graph, forest), []
    key, aside, apart = plain.scores(), {}, []

    def free(scores):
        forbidden = {frozenset(plain.table[pair].tolist()) for pair in apart}
        return {e: h for e, h in scores.items() if e not in forbidden and h <= THRESHOLD}

    def settled():
        nonlocal key, aside
        while True:
            h, active = plain.scores(), free({e: k for e, k in key.items() if e not in aside})
            if not active and free(h):
                key, aside = h, {}
            elif active and h[best := min(active, key=active.get)] > key[best]:
                key[best] = h[best]
            else:
                held = {e: k for e, k in key.items() if e not in active}
                return active, {e: (aside.get(e, held[e]), h[e]) for e in free(h) if e in held}

    while True:
        active, waiting = settled()
        best = min(active, key=active.get, default=None)
        for step, a, b, same in decisions:
            if step == len(plain.merges) and same:
                best = frozenset(plain.table[[a, b]].tolist())
            elif step == len(plain.merges):
                apart.append([a, b])
                active, waiting = settled()
                best = min(active, key=active.get, default=None)
        states.append((active, waiting, list(plain.merges)))
        if best is None:
            return states
        origins, h = plain.merge(best), plain.scores()
        old = {e: origins.get(e, e) for e in h}
        if (method, updates) == ("delayed", "lazy"):
            key = {e: key[old[e]] for e in h}
            continue
        if method == "delayed":
            fallen = {e: aside.get(o, key[o]) for e, o in origins.items() if h[e] <= key[o]}
            aside = {e: k for e, k in aside.items() if e in h and e not in origins} | fallen
        key = h


def replay_of(graph, forest, method, updates="lazy", history=None):
    options = AgglomerationOptions(method=method, updates=updates, threshold=THRESHOLD)
    history = history or agglomerate(graph, forest, options, quiet)
    return Replay(graph, forest, options, history), history


def assert_same_queues(replay, states, steps):
    for step in steps:
        (active, waiting, _), queues = states[step], replay.queues(step)
        edges = queues.edges

        def rows(pairs, queues=queues):
            return queues.find(np.array([sorted(e) for e in pairs], int).reshape(-1, 2)).tolist()

        accepted = set(np.flatnonzero(edges.standings == Standing.ACCEPTED).tolist())
        for expected, listed in ((active, queues.active), (waiting, queues.waiting)):
            assert set(rows(expected)) - accepted == set(listed.tolist()) - accepted
        assert np.all(np.diff(edges.keys[queues.active]) >= 0)
        assert queues.next == (queues.active[0] if step < replay.last else -1)
        for row, key in zip(rows(active), active.values(), strict=True):
            assert row in accepted or edges.keys[row] == pytest.approx(key)
        for row, scores in zip(rows(waiting), waiting.values(), strict=True):
            assert row in accepted or (edges.before[row], edges.scores[row]) == pytest.approx(
                scores
            )


@pytest.mark.parametrize(("method", "updates"), RULES)
def test_the_queues_at_each_step_are_the_twins(forest, method, updates):
    waited = 0
    for seed in range(4):
        graph = random_graph(seed)
        states = twin(graph, forest, method, updates)
        replay, history = replay_of(graph, forest, method, updates)
        assert merges_of(history) == states[-1][2]
        assert_same_queues(replay, states, [*range(len(states)), 5, 0])
        waited += sum(len(waiting) for _, waiting, _ in states)
    assert (waited > 10) == (method == "delayed")


@pytest.mark.parametrize("updates", ["lazy", "eager"])
def test_next_delay_stops_wherever_an_edge_is_set_aside_or_comes_back(forest, updates):
    standings = set()
    for seed in range(4):
        replay, _ = replay_of(random_graph(seed), forest, "delayed", updates)
        stops, step = [], 0
        while found := replay.next_delay(step, quiet):
            stops.append(step := found[0])
            queues = replay.queues(step)
            standings.add(queues.edges.standings[queues.find(found[1][None])[0]])
        for step in range(1, replay.last + 1):
            before, now = replay.queues(step - 1), replay.queues(step)
            still = set(now.find(before.edges.ends[before.waiting]).tolist())
            if set(now.waiting.tolist()) - still or (now.round > before.round and len(now.active)):
                assert step in stops
            elif not len(now.waiting) and not still and now.round == before.round:
                assert step not in stops
    assert standings == {Standing.WAITING, Standing.RETURNED}


@pytest.mark.parametrize(("method", "updates"), RULES)
def test_a_steered_run_keeps_its_past_and_goes_on_with_its_queues(forest, method, updates):
    for seed in range(3):
        graph, rng = random_graph(seed), np.random.default_rng(seed)
        replay, history = replay_of(graph, forest, method, updates)
        decisions = []
        for step, same in ((2, False), (4, True), (6, False), (7, True)):
            queues = replay.queues(step)
            free = np.flatnonzero(queues.edges.standings != Standing.FORBIDDEN)
            a, b = queues.edges.ends[rng.choice(free) if same else queues.next].tolist()
            decisions.append(Decision(step, a, b, same))
            past, history = merges_of(history)[:step], replay.steered(decisions[-1], quiet)
            replay, _ = replay_of(graph, forest, method, updates, history)
            assert merges_of(history)[:step] == past
        states = twin(graph, forest, method, updates, decisions)
        assert merges_of(history) == states[-1][2]
        assert_same_queues(replay, states, range(len(states)))


@pytest.mark.parametrize("method", ["mean", "standard", "delayed", "context", "multicut"])
def test_every_decision_holds_wherever_it_was_taken(forest, method):
    for seed in range(4):
        graph, rng = random_graph(seed), np.random.default_rng(seed)
        graph = dataclasses.replace(graph, together=graph.edges[:1], apart=graph.edges[-1:])
        held = [(*graph.edges[0], True), (*graph.edges[-1], False)]
        replay, history = replay_of(graph, forest, method)
        for same in itertools.islice(itertools.cycle((False, True)), 8):
            step = int(rng.integers(1, replay.last + 1))
            a, b = rng.choice(graph.edges[np.not_equal(*history.table(step)[graph.edges.T])])
            try:
                new = replay.steered(Decision(step, a, b, same), quiet)
            except InputError:
                continue
            assert np.array_equal(new.table(step), history.table(step))
            held.append((a, b, same))
            replay, history = replay_of(graph, forest, method, history=new)
            table = history.table_at(THRESHOLD)
            assert all((table[a] == table[b]) == same for a, b, same in held)
            assert len(np.unique(table)) == graph.node_count - len(history)
        assert len(held) > 6
        for step in range(replay.last):
            if (queues := replay.queues(step)).round:
                assert queues.next == queues.active[0]


def test_a_decision_against_an_earlier_one_is_refused(forest):
    graph = random_graph(0)
    replay, history = replay_of(graph, forest, "delayed")
    pair = merges_of(history)[3]
    history = replay.steered(Decision(3, *pair, False), quiet)
    replay, _ = replay_of(graph, forest, "delayed", history=history)
    with pytest.raises(InputError, match="contradicts"):
        replay.steered(Decision(3, *pair, True), quiet)
