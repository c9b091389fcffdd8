"""The table of overlaps between two labellings, from which every clustering score follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Overlap:
    """Segment `segments[i]` and true neuron `neurons[i]` share `voxels[i]` voxels.

    Each pair stands once, and no array is sized by the largest id.
    """

    segments: np.ndarray
    neurons: np.ndarray
    voxels: np.ndarray

    @classmethod
    def of(cls, segmentation: np.ndarray, truth: np.ndarray, counted: np.ndarray) -> Self:
        """The overlaps within the mask `counted`."""
        segments, neurons = segmentation[counted], truth[counted]
        # Neighbouring voxels mostly agree, so only the runs need sorting.
        starts = np.ones(len(segments), bool)
        starts[1:] = (segments[1:] != segments[:-1]) | (neurons[1:] != neurons[:-1])
        at = np.flatnonzero(starts)
        return cls._summed(segments[at], neurons[at], np.diff(at, append=len(segments)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The overlaps of a volume, from those of its blocks."""
        columns = zip(*((p.segments, p.neurons, p.voxels) for p in parts), strict=True)
        return cls._summed(*map(np.concatenate, columns))

    def merged(self, table: np.ndarray) -> Self:
        """The overlaps after each segment id is sent through `table`."""
        return self._summed(table[self.segments], self.neurons, self.voxels)

    def best_neurons(self, node_count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each dense segment id, the neuron that holds most of it (or 0), and that share."""
        order = np.argsort(self.voxels, kind="stable")
        best, share = np.zeros(node_count, self.neurons.dtype), np.zeros(node_count)
        best[self.segments[order]] = self.neurons[order]
        share[self.segments[order]] = (self.voxels / self.sizes_of(self.segments))[order]
        return best, share

    def sizes_of(self, ids: np.ndarray) -> np.ndarray:
        """For each row, the whole size of its entry in `ids`: `segments` or `neurons`."""
        index = np.unique(ids, return_inverse=True)[1]
        return np.bincount(index, self.voxels)[index]

    @classmethod
    def _summed(cls, segments: np.ndarray, neurons: np.ndarray, voxels: np.ndarray) -> Self:
        segment_ids, rows = np.unique(segments, return_inverse=True)
        neuron_ids, columns = np.unique(neurons, return_inverse=True)
        width = max(len(neuron_ids), 1)
        pairs, index = np.unique(rows * width + columns, return_inverse=True)
        return cls(
            segment_ids[pairs // width], neuron_ids[pairs % width], np.bincount(index, voxels)
        )


def counted_voxels(truth: np.ndarray, *, keep_borders: bool = False) -> np.ndarray:
    """Where the (z, y, x) truth is not 0 and, unless `keep_borders`, is not on a border.

    A border voxel touches another id within its section. It lies in the membrane, and nobody
    can say to which side it belongs.
    """
    counted = truth != 0
    if not keep_borders:
        for before, after in (
            (np.s_[:, :-1], np.s_[:, 1:]),
            (np.s_[:, :, :-1], np.s_[:, :, 1:]),
        ):
            same = truth[before] == truth[after]
            counted[before] &= same
            counted[after] &= same
    return counted
