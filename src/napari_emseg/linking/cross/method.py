"""`3c`: MultiMask and amalgamation, over sections that arrive one at a time."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.forest import Forest
from napari_emseg.core.progress import Progress
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.linking.cross.declaration import SeededSection, SeededStack
from napari_emseg.linking.cross.options import CrossOptions
from napari_emseg.linking.cross.tracker import SectionStep, Tracker
from napari_emseg.linking.cross.votes import Votes, take_votes
from napari_emseg.linking.links import Links, collected, history_of

_BACKBONE = 0.35
"""Links that score at most this make the hypothesis that is amalgamated."""
STAGE = "Linking sections"


def link_stream(
    sections: Iterable[SeededSection], tracker: Tracker, options: CrossOptions
) -> Iterator[tuple[int, Links]]:
    """Links as they are settled, each lot with the last section that it reaches.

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
    while window.pairs:
        settled += 1
        yield settled, window.settle()
    if earlier is not None:
        yield settled, window.leave(earlier)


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

    def __init__(self, earlier: SeededSection, later: SeededSection) -> None:
        self.steps = SectionStep.both_ways(earlier, later)
        self.objects = [np.arange(len(step.source.ids)) for step in self.steps]
        self.votes: list[Votes] = []
        self.links = Links.joined([])


@dataclass
class _BestLink:
    """A seed's surest link by MultiMask, and the lower score that amalgamation may give it."""

    partner: int
    score: float
    amalgamated: float = np.inf


class _Window:
    """The sections of the look-ahead.

    Amalgamation only lowers the score of a seed's best link. So at any threshold it adds one link
    at most to a seed that had none, and cannot bridge two objects.
    """

    def __init__(self, tracker: Tracker, rounds: int) -> None:
        self.pairs: deque[_Pair] = deque()
        self._tracker, self._rounds, self._rng = tracker, rounds, np.random.default_rng(0)
        self._sets = DisjointSet()
        self._best: dict[int, _BestLink] = {}

    def add(self, earlier: SeededSection, later: SeededSection) -> None:
        """MultiMask, on one more pair."""
        pair = _Pair(earlier, later)
        self.pairs.append(pair)
        for seed in (*earlier.ids.tolist(), *later.ids.tolist()):
            self._sets.add(seed)
        pair.votes = [self._votes(pair, way) for way in range(2)]
        ends, shares = multimask(*pair.votes)
        seeds = np.column_stack([earlier.ids[ends[:, 0]], later.ids[ends[:, 1]]])
        pair.links = Links(seeds, 1 - shares)
        for (a, b), score in zip(seeds.tolist(), pair.links.scores.tolist(), strict=True):
            for seed, partner in ((a, b), (b, a)):
                if seed not in self._best or score < self._best[seed].score:
                    self._best[seed] = _BestLink(partner, score)
            if score <= _BACKBONE:
                self._sets.merge(a, b)

    def settle(self) -> Links:
        """Amalgamate the oldest pair until nothing changes, and forget its earlier section."""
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
        return Links.joined([pair.links, self.leave(pair.steps[0].source)])

    def leave(self, section: SeededSection) -> Links:
        """What amalgamation gave a section's seeds, once both its neighbours have voted."""
        best = {seed: self._best.pop(seed) for seed in section.ids.tolist() if seed in self._best}
        found = {(s, b.partner): b.amalgamated for s, b in best.items() if b.amalgamated < b.score}
        return Links(np.array(list(found), np.int64).reshape(-1, 2), np.array([*found.values()]))

    def _amalgamate(self, pair: _Pair, way: int) -> int:
        """Carry whole objects, give them the seeds that are in none, and count the sure ones."""
        source, target, _ = pair.steps[way]
        numbers: dict[int, int] = {}
        objects = np.array(
            [numbers.setdefault(self._sets[s], len(numbers)) for s in source.ids.tolist()]
        )
        if not np.array_equal(objects, pair.objects[way]):
            pair.objects[way] = objects
            pair.votes[way] = self._votes(pair, way)
        votes = pair.votes[way]
        sources, targets = source.ids[votes.sources].tolist(), target.ids[votes.targets].tolist()
        return sum(map(self._adopt, targets, sources, (1 - votes.shares).tolist()))

    def _adopt(self, seed: int, named: int, score: float) -> bool:
        """Take a seed's votes for the object of `named`, and say whether it joins that surely."""
        best = self._best.get(seed)
        if best is None or best.score <= _BACKBONE:
            return False
        if best.partner not in self._sets or not self._sets.connected(named, best.partner):
            return False
        best.amalgamated = min(best.amalgamated, score)
        return score <= _BACKBONE and self._sets.merge(seed, named)

    def _votes(self, pair: _Pair, way: int) -> Votes:
        return take_votes(self._tracker, pair.steps[way], pair.objects[way], self._rng)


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
