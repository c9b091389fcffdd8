"""The user's decisions, by position, as hard constraints on any fragments."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from bioimage_cpp import segmentation
from scipy import sparse

from napari_emseg.core.arrays import values_at
from napari_emseg.core.blocks import Box, bounding_box, corner_of, moved, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_memory
from napari_emseg.core.volume import describe


class Constraint(NamedTuple):
    """Two (z, y, x) voxels that are, or are not, in one neuron."""

    a: tuple[int, ...]
    b: tuple[int, ...]
    same: bool


def checked_constraints(given: Any, shape: Sequence[int]) -> tuple[Constraint, ...]:
    """`given` as constraints that lie within `shape`, and do not contradict each other."""
    try:
        constraints = tuple(
            Constraint(_voxel(a), _voxel(b), _yes_or_no(same)) for a, b, same in given
        )
        voxels, ends, same = _as_arrays(constraints)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "a constraint is ((z, y, x), (z, y, x), same), where same is True or False",
            "give a list of them",
        ) from None
    if np.any((voxels < 0) | (voxels >= shape)):
        raise InputError(
            f"a constraint lies outside the {describe(shape)} voxels", "use those of this volume"
        )
    group = groups_of(len(voxels), ends[same])
    for a, b in ends[~same]:
        if group[a] == group[b]:
            raise InputError(
                f"the constraints both join and part {tuple(voxels[a].tolist())} and "
                f"{tuple(voxels[b].tolist())}",
                "remove one of them",
            )
    return constraints


def _voxel(point: Any) -> tuple[int, ...]:
    """The one that an edit at this point would take."""
    return tuple(map(int, np.rint(np.array(point, float).reshape(3))))


def _yes_or_no(same: object) -> bool:
    if not isinstance(same, bool | np.bool_):
        raise TypeError(same)
    return bool(same)


def groups_of(count: int, pairs: np.ndarray) -> np.ndarray:
    """For each of `count` nodes, a number shared by all that `pairs` connect."""
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def cuts_to_fit(
    fragments: Array,
    membranes: Array,
    constraints: Sequence[Constraint],
    box_of: Callable[[int], Box],
) -> Iterator[tuple[Box, np.ndarray]]:
    """For each fragment that holds voxels which may have to end up apart: a box, and in it the
    pieces to cut off, numbered from 1.

    The volumes may be lazy. `box_of` gives any box that holds a fragment.
    """
    voxels, ends, same = _as_arrays(constraints)
    group, under = groups_of(len(voxels), ends[same]), values_at(fragments, voxels)
    for fragment in np.unique(under[under > 0]).tolist():
        inside = under == fragment
        numbers = np.unique(group[inside], return_inverse=True)[1] + 1
        if numbers.max() == 1:
            continue
        loose = box_of(fragment)
        require_memory(shape_of(loose), 20, "cutting a fragment of")
        mask = fragments[loose] == fragment
        tight = bounding_box(mask)
        box, mask = moved(tight, corner_of(loose)), np.ascontiguousarray(mask[tight])
        seeds = np.zeros(mask.shape, np.uint32)
        seeds[tuple((voxels[inside] - corner_of(box)).T)] = numbers
        pieces = segmentation.watershed(membranes[box].astype(np.float32), seeds, mask=mask)
        yield box, np.maximum(pieces, 1) - 1


def fragment_pairs(
    fragments: Array, constraints: Sequence[Constraint]
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of fragments to keep together, and those to keep apart. Id 0 binds nothing."""
    voxels, ends, same = _as_arrays(constraints)
    pairs = values_at(fragments, voxels)[ends].astype(np.int64)
    binding = pairs.all(axis=1)
    return pairs[binding & same], pairs[binding & ~same]


def _as_arrays(constraints: Sequence[Constraint]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct voxels, each constraint's two among them, and whether they are the same."""
    points = np.array([pair[:2] for pair in constraints], np.int64).reshape(2 * len(constraints), 3)
    voxels, index = np.unique(points, axis=0, return_inverse=True)
    return voxels, index.reshape(-1, 2), np.array([pair.same for pair in constraints], bool)
