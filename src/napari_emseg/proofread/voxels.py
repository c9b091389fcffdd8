"""From voxels to fragments, and back."""

from collections.abc import Sequence

import numpy as np
from bioimage_cpp import distance
from numpy.typing import ArrayLike

from napari_emseg.core.blocks import corner_of, grown
from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import describe
from napari_emseg.proofread.state import State

Voxel = tuple[int, ...]


def checked_voxels(state: State, voxels: ArrayLike) -> np.ndarray:
    """(n, 3) whole coordinates within the volume. An image's voxels may leave out z."""
    try:
        given = np.array(voxels, ndmin=2)
        # A mask or a text would pass for numbers.
        points = np.rint(given.astype(float)) if given.dtype.kind not in "bSU" else np.zeros((0, 0))
    except (TypeError, ValueError):
        points = np.zeros((0, 0))
    shape = state.fragments.shape
    if points.shape[1:] == (2,) and shape[0] == 1:
        points = np.insert(points, 0, 0, axis=1)
    if points.shape[1:] != (3,) or not len(points):
        raise InputError("a voxel is three numbers, (z, y, x)", "give at least one")
    outside = ~np.all((points >= 0) & (points < shape), axis=1)
    if outside.any():
        raise InputError(
            f"the voxel ({', '.join(f'{n:g}' for n in points[outside][0])}) is outside the "
            f"volume of {describe(shape)}",
            "give (z, y, x) within it",
        )
    return points.astype(np.int64)


def checked_voxel(state: State, voxel: ArrayLike) -> np.ndarray:
    """The same for a single one, as (1, 3)."""
    voxels = checked_voxels(state, voxel)
    if len(voxels) > 1:
        raise InputError(
            f"{len(voxels):,} voxels were given in place of one", "make a call for each of them"
        )
    return voxels


def fragments_at(state: State, voxels: np.ndarray) -> np.ndarray:
    """The fragment under each voxel, none of which may be background."""
    fragments = np.array([state.fragments[tuple(voxel)] for voxel in voxels], np.int64)
    if not fragments.all():
        voxel = tuple(voxels[fragments.argmin()].tolist())
        raise InputError(f"there is no neuron at {voxel}", "pick a voxel inside one")
    return fragments


def voxel_of(state: State, body: int) -> Voxel:
    """A voxel well inside a body's largest fragment."""
    members = state.members(body)
    return voxel_within(state, int(members[state.size.rows[members].argmax()]))


def voxel_within(state: State, fragment: int) -> Voxel:
    """A voxel well inside a fragment."""
    box = state.box_of(np.array([fragment]))
    middle = tuple(slice((s.start + s.stop) // 2, (s.start + s.stop) // 2 + 1) for s in box)
    # The box may be huge, so look at its middle first, and then chunk by chunk.
    chunks = map(state.fragments.box_of, state.fragments.places(box))
    for part in (grown(middle, 16, state.fragments.shape), *chunks):
        if (mask := state.fragments.read(part) == fragment).any():
            return tuple((corner_of(part) + deepest(mask, state.voxel_size)).tolist())
    raise AssertionError("a fragment with a size has a voxel")


def deepest(mask: np.ndarray, voxel_size: Sequence[float]) -> np.ndarray:
    """The voxel of `mask` that lies farthest from its surface."""
    depth = distance.distance_transform(np.pad(mask, 1), list(voxel_size))[1:-1, 1:-1, 1:-1]
    return np.array(np.unravel_index(depth.argmax(), mask.shape))
