"""Cutting our own fragments where they may cross a membrane, so that questions reach there."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from bioimage_cpp import filters
from scipy import ndimage
from scipy.special import expit

from napari_emseg.core.blocks import Block, Box, blocks_within, corner_of, shared_part
from napari_emseg.core.disjoint import find_root
from napari_emseg.core.kernels import kernel
from napari_emseg.core.progress import Progress
from napari_emseg.graph.region_graph import pair_keys, places_among
from napari_emseg.proofread.contacts import Evidence, face_weights
from napari_emseg.proofread.creation.writing import ProjectSource, over_blocks
from napari_emseg.proofread.edits.edit import Patch
from napari_emseg.proofread.review.detector import log_odds_of_error
from napari_emseg.proofread.review.signs import Signs, log_odds

REGRESSION = "leak"
_LEAST_PROBABILITY = 0.2  # a needless cut blurs what is known of the fragment's contacts
_OPEN = 0.5  # a contact with a lower mean boundary value has no membrane
_BLOCK_VOXELS = 8_000_000
_SMOOTHING_NM = 10.0  # closes the pinholes through which the watershed leaked
_LEAST_DEPTH = 3  # of 255: the membranes that get crossed are the faint ones
_LEAST_NM3 = 3e5


class Basins(NamedTuple):
    """Possible new fragments, which are numbered after the old ones, and their contacts."""

    patches: list[Patch]
    parents: np.ndarray  # by basin, as are the next two: the fragment that it lies in
    sizes: np.ndarray
    inside: np.ndarray  # the mean boundary value
    ends: np.ndarray  # by contact, as are the next two: a basin, and what it touches
    area: np.ndarray
    across: np.ndarray  # the mean boundary value


def with_leaks_cut(
    source: ProjectSource, voxel_size: Sequence[float], progress: Progress
) -> ProjectSource:
    """`source` with the same neurons, and each basin that may be another's as a fragment."""
    basins = find_basins(source, voxel_size, progress, _LEAST_PROBABILITY)
    if not (patches := basins.patches):
        return source
    starts = np.array([patch.corner for patch in patches])
    stops = starts + [patch.shape for patch in patches]

    def read(box: Box) -> np.ndarray:
        fragments = np.array(source.read(box))
        near = (starts < [side.stop for side in box]) & (stops > corner_of(box))
        for patch in (patches[index] for index in np.flatnonzero(near.all(axis=1))):
            in_box, in_patch = shared_part(box, patch.box)
            fragments[in_box][patch.mask()[in_patch]] = patch.fragment
        return fragments

    return dataclasses.replace(
        source,
        read=read,
        ids=np.r_[source.ids, source.ids[basins.parents]],
        evidence=_with_contacts(source, basins, _leaked(source, basins, voxel_size)),
        extras=(*source.extras, ("first_basin", np.array([len(source.ids)]))),
    )


def find_basins(
    source: ProjectSource, voxel_size: Sequence[float], progress: Progress, least: float = 0.0
) -> Basins:
    """Those of all blocks. One that reaches into a second block is passed over.

    Args:
        least: So is one with less than this probability of being another neuron's.
    """

    def likely_in(block: Block) -> Basins:
        basins = _basins_in(source, voxel_size, block)
        if not least:
            return basins
        return _only(basins, _leaked(source, basins, voxel_size) >= least, len(source.ids))

    found = over_blocks(
        likely_in,
        blocks_within(source.shape, _BLOCK_VOXELS, (0, 0, 0), (1, 1, 1)),
        "Looking for fragments that cross a membrane",
        progress,
    )
    patches: list[Patch] = []
    for part in found:
        part.ends[part.ends >= len(source.ids)] += len(patches)
        patches += [p._replace(fragment=p.fragment + len(patches)) for p in part.patches]
    return Basins(patches, *map(np.concatenate, zip(*(part[1:] for part in found), strict=True)))


def signs_of_leaks(source: ProjectSource, basins: Basins, voxel_size: Sequence[float]) -> Signs:
    """For each basin, the signs that it is another neuron's than the rest of its fragment."""
    first, count = len(source.ids), len(basins.patches)
    basin, parents = basins.ends[:, 0] - first, _renamed(basins.ends, first, basins.parents)
    own, other = source.ids[parents].T

    def mean_across(groups: np.ndarray, among: np.ndarray, size: int, prior: float) -> np.ndarray:
        area = np.bincount(groups, basins.area * among, size)
        total = np.bincount(groups, basins.area * basins.across * among, size)
        return (total + prior) / (area + prior)  # a small contact counts as closed

    pairs, pair = np.unique(np.c_[basin, other.astype(np.int64)], axis=0, return_inverse=True)
    rival = np.ones(count)
    np.minimum.at(rival, pairs[:, 0], mean_across(pair, own != other, len(pairs), 10))
    return {
        "boundary to its fragment": log_odds(mean_across(basin, np.equal(*parents.T), count, 1)),
        "boundary to its neuron": log_odds(mean_across(basin, own == other, count, 1)),
        "least boundary to another neuron": log_odds(rival),
        "boundary inside": log_odds(basins.inside),
        "size": np.log(basins.sizes * np.prod(voxel_size) / 1e6),
    }


def _leaked(source: ProjectSource, basins: Basins, voxel_size: Sequence[float]) -> np.ndarray:
    return expit(log_odds_of_error(REGRESSION, signs_of_leaks(source, basins, voxel_size)))


def _only(basins: Basins, kept: np.ndarray, first: int) -> Basins:
    """The others are parts of their fragments again."""
    becomes = np.where(kept, first + np.cumsum(kept) - 1, basins.parents)
    own = kept[basins.ends[:, 0] - first]
    patches = [basins.patches[at]._replace(fragment=int(becomes[at])) for at in kept.nonzero()[0]]
    return Basins(
        patches,
        basins.parents[kept],
        basins.sizes[kept],
        basins.inside[kept],
        _renamed(basins.ends[own], first, becomes),
        basins.area[own],
        basins.across[own],
    )


def _renamed(ends: np.ndarray, first: int, names: np.ndarray) -> np.ndarray:
    """With each basin, from `first` on, under its name."""
    renamed = ends.copy()
    renamed[ends >= first] = names[ends[ends >= first] - first]
    return renamed


def _with_contacts(source: ProjectSource, basins: Basins, leaked: np.ndarray) -> Evidence:
    """A basin keeps its fragment's evidence, but hangs loosely in it, and may be open to others."""
    evidence, first = source.evidence, len(source.ids)
    assert evidence is not None
    parents = _renamed(basins.ends, first, basins.parents)
    rows, probabilities = (
        places_among(evidence.keys, pair_keys(parents)),
        np.zeros((2, len(parents))),
    )
    probabilities[:, rows >= 0] = (
        evidence.probabilities[rows[rows >= 0]],
        evidence.own_probabilities[rows[rows >= 0]],
    )
    probabilities = np.where(
        np.equal(*source.ids[parents].T),
        np.maximum(probabilities, leaked[basins.ends[:, 0] - first]),
        np.minimum(probabilities, np.where(basins.across < _OPEN, basins.across, 1)),
    )
    keys, rows = np.unique(pair_keys(basins.ends), return_index=True)
    places, added = np.searchsorted(evidence.keys, keys), (keys, *probabilities[:, rows])
    columns = (np.insert(old, places, new) for old, new in zip(evidence[1:], added, strict=True))
    return Evidence(evidence.membranes, *columns)


def _basins_in(source: ProjectSource, voxel_size: Sequence[float], block: Block) -> Basins:
    assert source.evidence is not None
    box, first = block.core, len(source.ids)
    fragments, membranes = np.asarray(source.read(box)), np.asarray(source.evidence.membranes[box])
    at_edge = np.zeros(fragments.shape, bool)
    for axis, (side, length) in enumerate(zip(box, source.shape, strict=True)):
        np.moveaxis(at_edge, axis, 0)[0] |= side.start > 0
        np.moveaxis(at_edge, axis, 0)[-1] |= side.stop < length
    basins, parents = basins_within(fragments, membranes, voxel_size, at_edge)
    patches, sizes, inside = [], np.zeros(len(parents)), np.zeros(len(parents))
    for index, tight in enumerate(ndimage.find_objects(basins)):
        mask = basins[tight] == index + 1
        patches.append(Patch.of(corner_of(box) + corner_of(tight), mask, first + index))
        sizes[index], inside[index] = mask.sum(), membranes[tight][mask].mean() / 255
    fragments = np.where(basins, basins + np.uint32(first - 1), fragments)
    contacts = _contacts_from(fragments, first, membranes, voxel_size)
    return Basins(patches, parents.astype(np.int64), sizes, inside, *contacts)


def _contacts_from(
    fragments: np.ndarray, first: int, membranes: np.ndarray, voxel_size: Sequence[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends, areas and mean boundary values of the contacts of the ids from `first` on."""
    keys, values, areas = [], [], []
    for axis, weight in enumerate(face_weights(voxel_size)):
        for way in (1, -1):
            ids, heights = (np.moveaxis(v, axis, 0)[::way] for v in (fragments, membranes))
            a, b = ids[:-1], ids[1:]
            faces = np.nonzero((a >= first) & (a != b) & (b > 0))
            keys.append(a[faces].astype(np.int64) << 32 | b[faces])
            values.append(np.maximum(heights[:-1][faces], heights[1:][faces]) * (weight / 255))
            areas.append(np.full(len(faces[0]), weight))
    pairs, contact = np.unique(np.concatenate(keys), return_inverse=True)
    area, total = (np.bincount(contact, np.concatenate(v), len(pairs)) for v in (areas, values))
    return np.column_stack([pairs >> 32, pairs & 0xFFFFFFFF]), area, total / area


def basins_within(
    fragments: np.ndarray, membranes: np.ndarray, voxel_size: Sequence[float], at_edge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each fragment's sizeable basins, other than its largest.

    Args:
        membranes: A uint8 boundary map.
        at_edge: The voxels beyond which the volume goes on unseen. No basin there counts.

    Returns:
        The basins as ids from 1, with 0 elsewhere; and the fragment of each, from basin 1 on.
    """
    sigmas = [_SMOOTHING_NM / size if size < 2 * _SMOOTHING_NM else 0.1 for size in voxel_size]
    heights = np.rint(filters.gaussian_smoothing(membranes.astype(np.float32), sigmas))
    heights = heights.clip(0, 255).astype(np.uint8).ravel()
    flat = np.ascontiguousarray(fragments).ravel()
    lowest = _flood(flat, heights, np.argsort(heights, kind="stable"), np.array(fragments.shape))
    roots = np.flatnonzero(lowest == np.arange(len(lowest), dtype=np.int32))
    sizes = np.bincount(lowest)[roots]
    order = np.lexsort((-sizes, flat[roots]))
    roots, sizes = roots[order], sizes[order]
    lesser = np.diff(flat[roots].astype(np.int64), prepend=-1) == 0
    kept = lesser & (flat[roots] > 0) & (sizes * np.prod(voxel_size) >= _LEAST_NM3)
    roots = np.setdiff1d(roots[kept], lowest[at_edge.ravel()])
    number = np.zeros(len(lowest), np.uint32)
    number[roots] = np.arange(1, len(roots) + 1)
    return number[lowest].reshape(fragments.shape), flat[roots]


@kernel()
def _flood(
    fragments: np.ndarray, heights: np.ndarray, order: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """Each voxel's basin, named by its lowest voxel. A shallow one joins what it meets."""
    parent, strides = np.full(len(order), -1, np.int32), (shape[1] * shape[2], shape[2], 1)
    for voxel in order:
        own, steepest = np.int64(-1), np.int64(256)
        for axis in range(3):
            at = voxel // strides[axis] % shape[axis]
            for step in (-1, 1):
                other = voxel + step * strides[axis]
                if not 0 <= at + step < shape[axis] or parent[other] < 0:
                    continue
                if fragments[other] != fragments[voxel]:
                    continue
                root = np.int64(find_root(parent, other))
                if own >= 0 and heights[voxel] - max(heights[root], heights[own]) < _LEAST_DEPTH:
                    own, shallow = (root, own) if heights[root] < heights[own] else (own, root)
                    parent[shallow] = own
                elif own >= 0 and root != own and heights[other] >= steepest:
                    continue
                else:
                    own = root
                steepest = np.minimum(steepest, np.int64(heights[other]))
        parent[voxel] = voxel if own < 0 else own
    for voxel in range(len(parent)):
        parent[voxel] = find_root(parent, voxel)
    return parent
