"""What other tools mean by their ids: "outside", and ids that hold for one section only."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from napari_emseg.core.arrays import checked_ids, load, numbered
from napari_emseg.core.blocks import Box, corner_of, middle_box, shape_of
from napari_emseg.core.lazy import Array, LazyArray

FIRST_RESERVED = 2**64 - 4
"""CREMI, BigCAT and Paintera keep the four highest ids for voxels that have no label."""
_SAMPLED_PAIRS, _SAMPLE_SIDE = 8, 1024
_FEWEST_PROFILES, _FEWEST_CHANGES, _LEAST_ALIKE = 8, 4, 0.65


def without_outside(ids: np.ndarray) -> tuple[np.ndarray, int]:
    """Unsigned `ids` with 0 for the reserved ones, and how many voxels had those."""
    if ids.dtype.itemsize < 8 or not ids.size or ids.max() < FIRST_RESERVED:
        return ids, 0
    outside = ids >= FIRST_RESERVED
    return np.where(outside, 0, ids), int(np.count_nonzero(outside))


class WithoutOutside(LazyArray):
    """`without_outside` of a volume that may be lazy."""

    def __init__(self, ids: Array) -> None:
        super().__init__(ids.shape, ids.dtype)
        self._ids = ids

    def read(self, box: Box) -> np.ndarray:
        return without_outside(self._ids[box])[0]


def outside_notice(name: str, voxels: int) -> str:
    """What to say when `without_outside` found some."""
    return (
        f"{name} has one of the four highest 64-bit ids in {voxels:,} voxels, "
        "which is taken to mean unlabelled"
    )


def sampled_pairs(labels: Array, name: str) -> Iterator[np.ndarray]:
    """The middles of a few evenly spread pairs of neighbouring sections, or of the only one."""
    depth, *plane = labels.shape
    middle = middle_box(plane, _SAMPLE_SIDE)
    for z in np.unique(np.linspace(0, max(depth - 2, 0), _SAMPLED_PAIRS).astype(int)).tolist():
        box = (slice(z, min(z + 2, depth)), *middle)
        yield without_outside(checked_ids(load(labels[box], name, corner_of(box)), name))[0]


class Successors(NamedTuple):
    """For each profile that meets any in the next section, the one that covers the most of it.

    Attributes:
        share: That overlap, as a share of the profile's labelled voxels in both sections.
    """

    ids: np.ndarray
    following: np.ndarray
    share: np.ndarray


def successors(section: np.ndarray, following: np.ndarray) -> Successors:
    """From one (y, x) section to another."""
    both = (section != 0) & (following != 0)
    if not both.any():
        return Successors(section[both], following[both], np.zeros(0))
    (ids, rows), (next_ids, columns) = numbered(section[both]), numbered(following[both])
    pairs, counts = np.unique(rows.astype(np.int64) * len(next_ids) + columns, return_counts=True)
    row, column = np.divmod(pairs, len(next_ids))
    order = np.lexsort((-counts, row))
    best = order[np.unique(row[order], return_index=True)[1]]
    share = counts[best] / np.bincount(row, counts)[row[best]]
    return Successors(ids[row[best]], next_ids[column[best]], share)


class Profiles(LazyArray):
    """An id for each connected profile in each section, whose upper 32 bits are that section.

    Whole sections are read for any part of them.

    Args:
        zero_is_id: Otherwise 0, and "outside", stay as they are.
    """

    def __init__(self, labels: Array, name: str, *, zero_is_id: bool) -> None:
        super().__init__(labels.shape, np.uint64)
        self._labels, self._name, self._zero_is_id = labels, name, zero_is_id

    def read(self, box: Box) -> np.ndarray:
        from skimage.measure import label  # slow to import

        profiles = np.empty(shape_of(box), self.dtype)
        for section, z in zip(profiles, range(len(self))[box[0]], strict=True):
            ids = load(self._labels[z : z + 1], self._name, (z, 0, 0))
            ids = checked_ids(ids, self._name)[0]
            own = label(numbered(ids)[1] + 1, connectivity=1).astype(self.dtype) + (z << 32)
            if not self._zero_is_id:
                own = np.where(without_outside(ids)[0], own, ids)
            section[...] = own[box[1:]]
        return profiles


class SectionIds(NamedTuple):
    """How ids carry over between sections.

    Attributes:
        unrelated: Profiles go on in the next section, but mostly under another id.
        reused: And the same ids turn up there, on other profiles.
    """

    unrelated: bool
    reused: bool


def counted_anew(labels: np.ndarray) -> bool:
    """Whether labelled sections lie apart, and each numbers its profiles 1, 2, 3 and so on."""
    labelled = np.flatnonzero(labels.any(axis=(1, 2)))
    if len(labelled) < 2 or np.diff(labelled).min() == 1:
        return False
    present = (numbered(labels[z])[0] for z in labelled)
    return all(_FEWEST_PROFILES <= ids[-1] == len(ids) - 1 for ids in present)


def _has_profiles(section: np.ndarray) -> bool:
    """It is neither filled by one id nor noise, in which ids would overlap by chance."""
    alike = np.count_nonzero(section[:, 1:] == section[:, :-1])
    return bool(np.ptp(section) and alike > _LEAST_ALIKE * section[:, 1:].size)


def section_ids(pairs: Iterable[np.ndarray]) -> SectionIds:
    """Judged from (2, y, x) pairs of neighbouring sections."""
    kept, again, counted_from_one, counts = [], [], True, set()
    for pair in (pair for pair in pairs if len(pair) == 2 and _has_profiles(pair[0])):
        ids, following, share = successors(*pair)
        back, present = successors(pair[1], pair[0]), numbered(pair[1])[0]
        # A small profile that ends, and is covered by its neighbour, says nothing of the ids.
        clear = (share > 0.5) & (back.following[np.searchsorted(back.ids, following)] == ids)
        kept += (ids == following)[clear].tolist()
        again += np.isin(ids[clear], present).tolist()
        counted_from_one &= bool(present[-1] == len(present) - 1)
        counts.add(len(present))
    if len(kept) < _FEWEST_PROFILES:
        return SectionIds(False, False)
    # Numbered in raster order, many profiles get their predecessor's id by chance.
    least = 0.4 if not counted_from_one else 0.95 if len(counts) > 1 else 0.75
    unrelated = np.mean(kept) < least and len(kept) - sum(kept) >= _FEWEST_CHANGES
    reused = sum(again) >= _FEWEST_PROFILES and sum(kept) < least * sum(again)
    return SectionIds(bool(unrelated), bool(unrelated and reused))
