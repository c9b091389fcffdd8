"""`3c`: MultiMask and amalgamation, over sections that arrive one at a time."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.linking.cross.declaration import Section, SeededStack
from napari_emseg.linking.cross.options import CrossOptions
from napari_emseg.linking.cross.tracker import Step, Tracker
from napari_emseg.linking.cross.votes import Votes, take_votes
from napari_emseg.linking.links import Links, collected, history_of

_BACKBONE = 0.35
"""Links that score at most this make the hypothesis that is amalgamated."""
STAGE = "Linking sections"


def link_stream(
    sections: Iterable[Section], tracker: Tracker, options: CrossOptions
) -> Iterator[tuple[int, Links]]:
    """For each section but the first, its links to the one before, once they are settled.

    Only the sections of the look-ahead and their disjoint sets are held.
    """
    window = _Window(tracker, options.amalgamations)
    earlier, settled = None, 0
    for section in sections:
        if earlier is not None:
            window.add(earlier, section)
        earlier = section
        if len(window.pairs) > options.look_ahead:
            settled += 1
            yield settled, window.settle()
    for z in range(settled + 1, settled + 1 + len(window.pairs)):
        yield z, window.settle()


def multimask(forward: Votes, backward: Votes) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of an earlier and a later seed, and the share of both that votes for the other."""
    ends = np.r_[
        np.column_stack([forward.sources, forward.targets]),
        np.column_stack([backward.targets, backward.sources]),
    ]
    pairs, rows = np.unique(ends, axis=0, return_inverse=True)
    shares = np.bincount(rows, np.r_[forward.shares, backward.shares], len(pairs)) / 2
    return pairs, shares


class _Pair:
    """Two neighbouring sections, with the latest votes each way, and on which objects."""

    def __init__(self, earlier: Section, later: Section) -> None:
        self.steps = Step.both_ways(earlier, later)
        self.objects = [np.arange(len(step.source.ids)) for step in self.steps]
        self.votes: list[Votes] = []
        self.links: list[Links] = []


class _Window:
    def __init__(self, tracker: Tracker, rounds: int) -> None:
        self.pairs: deque[_Pair] = deque()
        self._tracker, self._rounds, self._rng = tracker, rounds, np.random.default_rng(0)
        self._sets = DisjointSet()

    def add(self, earlier: Section, later: Section) -> None:
        """MultiMask, on one more pair."""
        pair = _Pair(earlier, later)
        self.pairs.append(pair)
        for seed in (*earlier.ids.tolist(), *later.ids.tolist()):
            self._sets.add(seed)
        pair.votes = [self._votes(pair, way) for way in range(2)]
        ends, shares = multimask(*pair.votes)
        self._link(pair, earlier.ids[ends[:, 0]], later.ids[ends[:, 1]], shares)

    def settle(self) -> Links:
        """Amalgamate the oldest pair until nothing changes, and forget it."""
        pair = self.pairs[0]
        for _ in range(self._rounds):
            if not sum(self._amalgamate(pair, way) for way in range(2)):
                break
        self.pairs.popleft()
        sets, leaders = self._sets, dict[int, int]()
        self._sets = DisjointSet()
        held = [pair.steps[0].target, *(later.steps[0].target for later in self.pairs)]
        for seed in np.concatenate([section.ids for section in held]).tolist():
            self._sets.add(seed)
            self._sets.merge(seed, leaders.setdefault(sets[seed], seed))
        return Links.joined(pair.links)

    def _amalgamate(self, pair: _Pair, way: int) -> int:
        """Carry whole objects, give them the seeds that are in none, and count those."""
        source, target, _ = pair.steps[way]
        numbers: dict[int, int] = {}
        objects = np.array(
            [numbers.setdefault(self._sets[s], len(numbers)) for s in source.ids.tolist()]
        )
        if not np.array_equal(objects, pair.objects[way]):
            pair.objects[way] = objects
            pair.votes[way] = self._votes(pair, way)
        votes = pair.votes[way]
        # Joining a loose seed to one object can never bridge two of the backbone.
        loose = np.array([self._sets.subset_size(seed) == 1 for seed in target.ids.tolist()])
        order = np.argsort(-votes.counts, kind="stable")
        best = order[np.unique(votes.targets[order], return_index=True)[1]]
        best = best[loose[votes.targets[best]]]
        sources, targets = source.ids[votes.sources[best]], target.ids[votes.targets[best]]
        return self._link(pair, sources, targets, votes.shares[best])

    def _votes(self, pair: _Pair, way: int) -> Votes:
        return take_votes(self._tracker, pair.steps[way], pair.objects[way], self._rng)

    def _link(self, pair: _Pair, first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> int:
        links = Links(np.column_stack([first, second]), 1 - shares)
        pair.links.append(links)
        return sum(
            self._sets.merge(a, b) for a, b in links.pairs[links.scores <= _BACKBONE].tolist()
        )


def cross_classify(
    graph: RegionGraph,
    forest: Forest | None,
    options: AgglomerationOptions,
    progress: Progress,
    stack: SeededStack,
) -> MergeHistory:
    """A link counts if the share of votes against it is at most the threshold."""
    if stack.links is None:
        depth, tracker = len(stack.fragments), Tracker(stack.tracker, stack.device)
        seeds = Links.certain(np.column_stack([stack.seed_of, np.arange(graph.node_count)]))
        stream = link_stream(map(stack.section, range(depth)), tracker, stack.options)
        stack.links = collected(
            itertools.chain([(0, seeds)], stream), graph, depth, options, STAGE, progress
        )
    return history_of(graph, stack.links, options)
