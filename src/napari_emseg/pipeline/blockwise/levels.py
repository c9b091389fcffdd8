"""Agglomeration by levels: chunks of 2 x 2 x 2 blocks merge, then chunks of those, up to one."""

import dataclasses
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.greedy import Rule
from napari_emseg.agglomerate.history import MergeHistory, SetAside
from napari_emseg.agglomerate.levels import merge_the_rest, merge_within
from napari_emseg.graph.parts import Outline, Part
from napari_emseg.pipeline.blockwise.arrays import WorkTable
from napari_emseg.pipeline.blockwise.stored_graph import StoredGraph
from napari_emseg.pipeline.blockwise.task_maps import here, task_progress
from napari_emseg.pipeline.blockwise.work import load_arrays, save_arrays
from napari_emseg.pipeline.executor import (
    Arrays,
)


def merged_by_levels(stored: StoredGraph, rule: Rule, name: str, stage: str) -> MergeHistory:
    """The history of the whole graph. A run that resumes finds its chunks under `name`."""
    work, graph = stored.work, stored.brief
    top = max((max(stored.grid) - 1).bit_length(), 1)
    whole_at = WorkTable(work.folder / f"{name}.npy", _first_levels(stored, top))
    parts: dict[tuple[int, ...], Part] = dict(
        zip(np.ndindex(stored.grid), stored.parts, strict=True)
    )
    found: list[Arrays] = []
    for level in range(1, top + 1):
        chunks: dict[tuple[int, ...], list[Part]] = {}
        for place, part in parts.items():
            chunks.setdefault(tuple(at // 2 for at in place), []).append(part)
        folder = work.folder / "passed" / f"{name}-{level}"
        passed = [_Passed(folder / f"{index}.npz") for index in range(len(chunks))]
        tasks = _Level(level, rule, whole_at, graph.together, graph.apart)
        items = list(zip(chunks.values(), passed, strict=True))
        task = tasks.chunk
        if level == top:  # it needs more memory than a worker has, and has nothing to run beside
            task, work = tasks.last, dataclasses.replace(work, map_tasks=here(work.progress))
        words = f"{stage}, level {level} of {top}" if top > 1 else stage
        found += work.run_unless_done(folder.name, task, items, words)
        shutil.rmtree(folder.with_name(f"{name}-{level - 1}"), ignore_errors=True)
        parts = dict(zip(chunks, passed, strict=True))
    kept, absorbed, scores = map(np.concatenate, zip(*found, strict=True))
    # A mean never falls from one merge to the next, so its scores give the whole graph's order.
    order = np.argsort(scores, kind="stable") if rule.forest is None else np.s_[:]
    return MergeHistory(
        graph.ids_by_size(),
        kept[order],
        absorbed[order],
        scores[order],
        SetAside().counts(len(kept)),
        -np.inf if rule.forest is None else rule.threshold,
        np.nextafter(rule.threshold, np.inf),
    )


def _first_levels(stored: StoredGraph, top: int) -> np.ndarray:
    """For each fragment, the first level at which one chunk has all of it, and its constraints."""
    graph = stored.brief
    first, levels = np.full(graph.node_count, -1, np.int32), np.zeros(graph.node_count, np.uint8)
    places = np.array(list(np.ndindex(stored.grid)))
    for block, (ids, _) in enumerate(stored.shares):
        first[ids[first[ids] < 0]] = block
        # Two blocks share a chunk once the bits in which their places differ are shifted out.
        _, bits = np.frexp((places[first[ids]] ^ places[block]).max(axis=1))
        levels[ids] = np.maximum(levels[ids], bits)
    levels[graph.together] = levels[graph.apart] = top
    return levels


class _Passed(NamedTuple):
    """The `Part` that a chunk has passed up."""

    file: Path

    def outline(self) -> Outline:
        return Outline(*load_arrays(self.file, slice(3)))

    def statistics(self, width: int) -> Sequence[np.ndarray]:
        return load_arrays(self.file, slice(3, 5))


@dataclass(frozen=True, eq=False)
class _Level:
    number: int
    rule: Rule
    whole_at: WorkTable
    together: np.ndarray
    apart: np.ndarray

    def chunk(self, item: tuple[Sequence[Part], _Passed]) -> Arrays:
        parts, passed = item
        merges, rest = merge_within(
            parts, lambda ids: self.whole_at[ids] > self.number, self.rule, task_progress()
        )
        save_arrays(passed.file, rest)
        return merges

    def last(self, item: tuple[Sequence[Part], _Passed]) -> Arrays:
        return merge_the_rest(item[0], self.together, self.apart, self.rule, task_progress())
