"""The result of agglomeration: merges in the order in which they were made."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_emseg.core.progress import Preview


class SetAside(NamedTuple):
    """The edges that waited for a new round, and then came back within the threshold.

    Attributes:
        pairs: (n, 2), a fragment on each side. An edge has a row for each time that it waited.
        since, until: It waited from when so many merges were made, and returned after so many.
    """

    pairs: np.ndarray = np.zeros((0, 2), np.int64)
    since: np.ndarray = np.zeros(0, np.int64)
    until: np.ndarray = np.zeros(0, np.int64)

    @staticmethod
    def joined(parts: Sequence["SetAside"]) -> "SetAside":
        """All in one."""
        return SetAside(*map(np.concatenate, zip(SetAside(), *parts, strict=True)))

    def after(self, steps: int) -> "SetAside":
        """The same, in a history that has so many other merges in front."""
        return SetAside(self.pairs, self.since + steps, self.until + steps)

    def waiting(self, steps: int) -> np.ndarray:
        """Which rows stand set aside after so many merges."""
        return (self.since <= steps) & (steps <= self.until)

    def counts(self, steps: int) -> np.ndarray:
        """How many stand set aside after each of `steps` merges."""
        if not len(self.pairs):
            return np.broadcast_to(np.int64(0), steps)  # a long run previews its history often
        begun, ended = (np.bincount(at, minlength=steps + 1) for at in (self.since - 1, self.until))
        return np.cumsum(begun - ended)[:steps]


@dataclass(frozen=True, eq=False)
class MergeHistory(Preview):
    """Step i merges region `absorbed[i]` into `kept[i]`. A region has the id of one fragment.

    Attributes:
        by_size: Every fragment id, and 0, from the smallest fragment to the largest.
        scores: The confidence, at that moment, that each dissolved boundary was real.
        delayed: How many edges of `set_aside` were waiting after each step.
        exact_from, exact_below: For thresholds in this half-open range, replaying the history
            gives just what a new run would. Outside it, a replay is only a preview.
    """

    by_size: np.ndarray
    kept: np.ndarray
    absorbed: np.ndarray
    scores: np.ndarray
    delayed: np.ndarray
    exact_from: float
    exact_below: float
    set_aside: SetAside = field(default=SetAside(), kw_only=True)

    @staticmethod
    def given(by_size: np.ndarray, merges: Sequence[tuple[int, int]] = ()) -> "MergeHistory":
        """Pairs of kept and absorbed regions, which are merged whatever the threshold."""
        kept, absorbed = np.array(merges, np.int64).reshape(-1, 2).T
        nothing = np.zeros(len(kept), np.int64)
        return MergeHistory(by_size, kept, absorbed, nothing.astype(float), nothing, 0.0, np.inf)

    def __len__(self) -> int:
        return len(self.kept)

    @cached_property
    def levels(self) -> np.ndarray:
        """The lowest threshold that lets each step happen."""
        return np.maximum.accumulate(self.scores)

    def boundary_probabilities(self, otherwise: np.ndarray) -> np.ndarray:
        """For each edge, the method's own probability that it is real, wherever it has one."""
        return otherwise

    def is_exact_at(self, threshold: float) -> bool:
        """Whether replaying to `threshold` equals a run that was told to stop there."""
        return bool(self.exact_from <= threshold < self.exact_below)

    def steps_at(self, threshold: float) -> int:
        """How many merges come before the first whose score is above `threshold`."""
        return int(np.searchsorted(self.levels, threshold, side="right"))

    def table(self, steps: int) -> np.ndarray:
        """Fragment id to neuron id after `steps` merges.

        A neuron has the id of its largest fragment. It thus keeps its colour whatever the
        method, the threshold or the order of merges.
        """
        return self._table(slice(steps))

    def table_at(self, threshold: float) -> np.ndarray:
        """Fragment id to neuron id at `threshold`: a replay where that is exact, else a preview.

        The preview keeps every merge that scored `threshold` or less. A replay of delayed
        merging would stop within the first round, and so look far more split than the real run.
        """
        if self.is_exact_at(threshold):
            return self.table(self.steps_at(threshold))
        return self._table(self.scores <= threshold)

    def _table(self, steps: slice | np.ndarray) -> np.ndarray:
        table = np.arange(len(self.by_size), dtype=np.uint32)
        table[self.absorbed[steps]] = self.kept[steps]
        while not np.array_equal(jumped := table[table], table):
            table = jumped
        largest = np.zeros(len(table), np.intp)
        np.maximum.at(largest, table[self.by_size], np.arange(len(table)))
        return self.by_size[largest[table]]
