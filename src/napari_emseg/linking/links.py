"""A linker's decisions, and the merge history that they make under the user's constraints."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.disjoint import find_root
from napari_emseg.core.progress import Preview, Progress, Report
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.graph.statistics import BOUNDARY, sum_column

_PAUSE_FOR_EACH_PREVIEW = 5


class Links(NamedTuple):
    """(n, 2) fragments to join, each pair from the threshold in `scores` upwards."""

    pairs: np.ndarray
    scores: np.ndarray

    @classmethod
    def certain(cls, pairs: np.ndarray) -> Self:
        """Links that every threshold admits."""
        return cls(pairs, np.zeros(len(pairs)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """All of `parts` in one."""
        pairs = [np.zeros((0, 2), np.int64), *(part.pairs.astype(np.int64) for part in parts)]
        return cls(np.concatenate(pairs), np.concatenate([[], *(part.scores for part in parts)]))


@dataclass(frozen=True, eq=False)
class Linked(Preview):
    """The preview of a linker, which has settled all up to `section`."""

    history: MergeHistory
    section: int


def history_of(graph: RegionGraph, links: Links, options: AgglomerationOptions) -> MergeHistory:
    """The surest links first. Those that are vetoed, or would break a constraint, are skipped."""
    assert options.threshold is not None
    threshold, veto = options.threshold, 1 if options.veto is None else options.veto
    pairs, scores = Links.joined([Links.certain(graph.together), links])
    order, bodies, steps = np.argsort(scores, kind="stable"), _Bodies(graph), []
    for index in order[scores[order] <= threshold].tolist():
        kept, absorbed = bodies.of(pairs[index])
        if bodies.may_join(kept, absorbed, veto if scores[index] else 1):
            bodies.join(kept, absorbed)
            steps.append((kept, absorbed, index))
    kept_ids, absorbed_ids, used = np.array(steps, np.int64).reshape(-1, 3).T
    limit = scores[scores > threshold].min(initial=np.inf)
    return MergeHistory(
        graph.ids_by_size(), kept_ids, absorbed_ids, scores[used], 0 * used, 0.0, float(limit)
    )


def collected(
    stream: Iterable[tuple[int, Links]],
    graph: RegionGraph,
    depth: int,
    options: AgglomerationOptions,
    stage: str,
    progress: Progress,
) -> Links:
    """All links of a `stream` of sections, which are previewed as they come."""
    parts, due = [], 0.0
    progress(Report(stage, 0.0))
    for section, links in stream:
        parts.append(links)
        preview, start = None, time.monotonic()
        if start >= due:  # a preview costs more the deeper it is, so they grow rarer
            preview = Linked(history_of(graph, Links.joined(parts), options), section)
            due = start + _PAUSE_FOR_EACH_PREVIEW * (time.monotonic() - start)
        progress(Report(stage, (section + 1) / depth, preview=preview))
    return Links.joined(parts)


class _Bodies:
    """Disjoint sets of fragments, with the area and the summed boundary value of each contact."""

    def __init__(self, graph: RegionGraph) -> None:
        self._parent, self._apart = np.arange(graph.node_count), graph.apart.copy()
        self._contacts: list[dict[int, tuple[float, float]]] = [{} for _ in self._parent]
        sums = graph.edge_statistics[:, [0, sum_column(BOUNDARY)]].tolist()
        for (a, b), (area, total) in zip(graph.edges.tolist(), sums, strict=True):
            self._contacts[a][b] = self._contacts[b][a] = area, total

    def of(self, pair: np.ndarray) -> tuple[int, int]:
        """The bodies of two fragments, first the one that has more neighbours."""
        a, b = (find_root(self._parent, int(end)) for end in pair)
        return (a, b) if len(self._contacts[a]) >= len(self._contacts[b]) else (b, a)

    def may_join(self, a: int, b: int, veto: float) -> bool:
        area, total = self._contacts[a].get(b, (1, 0))
        parted = len(self._apart) and np.isin(self._apart, (a, b)).all(axis=1).any()
        return a != b and not parted and min(total / area, 1) <= veto

    def join(self, kept: int, absorbed: int) -> None:
        self._parent[absorbed] = self._apart[self._apart == absorbed] = kept
        contacts = self._contacts
        for other, (area, total) in contacts[absorbed].items():
            del contacts[other][absorbed]
            if other != kept:
                before = contacts[kept].get(other, (0, 0))
                contacts[kept][other] = contacts[other][kept] = before[0] + area, before[1] + total
        contacts[absorbed] = {}
