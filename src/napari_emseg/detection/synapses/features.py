"""What lies on either side of each patch of contact.

As in SynEM (Staffler et al. 2017), texture is summed up at the contact and at several depths in the
two neurons. Here each patch also has each neuron's shape and contents around it.
"""

import numpy as np
from scipy.special import ndtr

from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Block, corner_of, shape_of
from napari_emseg.core.kernels import kernel
from napari_emseg.core.threads import in_threads
from napari_emseg.detection.synapses.patches import (
    Patches,
    depths_in,
    faces_in,
    patch_sides,
    sites_near,
    without_gaps,
)
from napari_emseg.detection.synapses.texture import LEVELS, MAPS, Grid

FEATURE_SET = "contacts-1"
"""Stored detectors name it. Any change to the maps or the features needs a new name."""
_PROBES_NM, _PROBES_ACROSS = (6.0, 18.0, 30.0, 48.0, 78.0, 120.0), 3
_PROBES = len(_PROBES_NM) + _PROBES_ACROSS
_CONTACT_SIGMAS_NM, _CLOUD_SIGMAS_NM, _SIGMAS = (60.0, 130.0), (90.0, 200.0), 2.2
_CYTOPLASM = np.array([0.3, 0.5, 0.7, 0.3, 0.1, 0.2, 0.7, 0.0], np.float32)
_MOMENTS, _LEAST_NM2 = 11, 1500
_AT_CONTACT = len(_CONTACT_SIGMAS_NM) * (3 + _PROBES * (len(MAPS) + 1))
FEATURES = _AT_CONTACT + len(_CLOUD_SIGMAS_NM) * (6 + 2 * len(MAPS))
SURROUNDINGS = slice(_AT_CONTACT, FEATURES)
"""The features of a neuron's shape and contents."""
VESICLES = FEATURES - 1
"""The feature that tells how many vesicles lie on a side."""
REACH_NM = _SIGMAS * _CLOUD_SIGMAS_NM[-1]
"""A patch's features depend on next to nothing that is further away."""


def patches_in(maps: np.ndarray, neurons: np.ndarray, grid: Grid, block: Block) -> Patches:
    """Those of a block's core, from the (z, y, x, map) texture and the ids of all its cells."""
    size, sides, corner = np.array(grid.size), patch_sides(grid), corner_of(block.outer)
    ids, given = numbered(neurons)
    labels = without_gaps(given, size)
    depths = np.stack(in_threads(lambda section: depths_in(section, size[1:]), labels))
    cells, axes, patch, pairs = faces_in(labels, sides)
    sums, normals, middles, anchors = _probed(maps, labels, depths, size, cells, axes, patch, pairs)
    areas, within = np.linalg.norm(normals[:, :3], axis=1), anchors - corner_of(block.core_in_outer)
    own = ((within >= 0) & (within < shape_of(block.core))).all(axis=1) & (areas > _LEAST_NM2)
    keys = pairs[:, 0] * len(ids) + pairs[:, 1]

    features: list[np.ndarray] = []
    for sigma in _CONTACT_SIGMAS_NM:
        near = pooled(keys, middles, np.c_[normals, sums], keys[own], middles[own], sigma)
        features += _contact_features(near, sigma)
    owners, places, contents = _contents(maps, labels, depths, sides, size)
    asked = pairs[own].ravel(), middles[own].repeat(2, axis=0)
    for sigma in _CLOUD_SIGMAS_NM:
        near = pooled(owners, places, contents, *asked, sigma)
        seen = _share_inside(asked[1] + corner * size, grid, sigma)
        found = _cloud_features(near, asked[1], seen, sigma)
        features.append(found.reshape(-1, 2, found.shape[1]))
    sites = sites_near(given, depths, size, anchors[own], pairs[own])
    return Patches(
        ids[pairs[own]].astype(np.uint64),
        grid.middles(sites + corner),
        grid.middles(anchors[own] + corner) * (size / grid.steps),
        areas[own],
        np.concatenate(features, axis=2, dtype=np.float32),
    )


@kernel()
def _probed(
    maps: np.ndarray,
    labels: np.ndarray,
    depths: np.ndarray,
    size: np.ndarray,
    cells: np.ndarray,
    axes: np.ndarray,
    patch: np.ndarray,
    pairs: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sums by area over each patch's faces, and its middle in nm and its middlemost cell.

    The first are of the maps, and of 1, at some depths in each side. The second are of the
    normals, and of the areas within and across sections.
    """
    count, (depth, height, width, channels) = len(pairs), maps.shape
    sums = np.zeros((count, 2, _PROBES, channels + 1), np.float32)
    normals, middles = np.zeros((count, 5), np.float32), np.zeros((count, 3))
    for face in range(len(cells)):
        z, y, x = cells[face, 0], cells[face, 1], cells[face, 2]
        axis, at = axes[face], patch[face]
        area = size[0] * size[1] * size[2] / size[axis]
        first = 0 if labels[z, y, x] == pairs[at, 0] else 1
        normals[at, axis] += area * (1 - 2 * first)
        normals[at, 3 if axis else 4] += area
        for k in range(3):
            middles[at, k] += area * size[k] * (cells[face, k] + 0.5 * (k == axis))
        # Within a section, the way into the first cell's side is taken from the cells around.
        row, column, down, right = y + 0.5 * (axis == 1), x + 0.5 * (axis == 2), 0.0, 0.0
        if axis:
            for v in range(max(y - 2, 0), min(y + 3 + (axis == 1), height)):
                for w in range(max(x - 2, 0), min(x + 3 + (axis == 2), width)):
                    label = labels[z, v, w]
                    sign = int(label == pairs[at, first]) - int(label == pairs[at, 1 - first])
                    down, right = down + sign * (v - row), right + sign * (w - column)
            length = max(np.hypot(down, right), 1e-6)
            down, right = down / length / size[1], right / length / size[2]
        for far in range(2):
            side, sign = first ^ far, 1 - 2 * far
            for step in range(len(_PROBES_NM) if axis else _PROBES_ACROSS):
                u, v, w, probe, least = z + far - sign * step, y, x, len(_PROBES_NM) + step, 1.0
                if axis:
                    nm = _PROBES_NM[step]
                    u, probe, least = z, step, min(nm - 24, 20.0)
                    v, w = round(row + sign * nm * down), round(column + sign * nm * right)
                if not (0 <= u < depth and 0 <= v < height and 0 <= w < width):
                    break
                # Another membrane must not pass for a density.
                if labels[u, v, w] == pairs[at, side] and depths[u, v, w] >= least:
                    sums[at, side, probe, channels] += area
                    for k in range(channels):
                        sums[at, side, probe, k] += area / LEVELS * maps[u, v, w, k]
    for at in range(count):
        middles[at] /= normals[at, 3] + normals[at, 4]
    anchors, nearest = np.zeros((count, 3), np.int64), np.full(count, np.inf)
    for face in range(len(cells)):
        at, away = patch[face], 0.0
        for k in range(3):
            away += (cells[face, k] * size[k] - middles[at, k]) ** 2
        if away < nearest[at] - 1e-3:
            nearest[at], anchors[at] = away, cells[face]
    return sums.reshape(count, 2 * _PROBES * (channels + 1)), normals, middles, anchors


def _contact_features(sums: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """(n, side, feature): those of the contact as a whole, and those at each depth."""
    area, disc = sums[:, 3] + sums[:, 4], 2 * np.pi * sigma**2
    flat = np.linalg.norm(sums[:, :3], axis=1)
    both = np.c_[np.sqrt(flat / disc), flat / area, sums[:, 4] / area]
    probes = sums[:, 5:].reshape(len(sums), 2, _PROBES, len(MAPS) + 1)
    # What was seen at few faces tells little, and is drawn towards plain cytoplasm.
    weights, prior = probes[..., -1:], np.float32(0.15 * disc)
    means = (probes[..., :-1] + prior * _CYTOPLASM) / (weights + prior)
    each = np.concatenate([means, weights / (area[:, None, None, None] + prior)], axis=3)
    return both[:, None].repeat(2, axis=1), each.reshape(len(sums), 2, _PROBES * (len(MAPS) + 1))


@kernel()
def _sum_contents(
    maps: np.ndarray, labels: np.ndarray, depths: np.ndarray, sides: np.ndarray, size: np.ndarray
) -> tuple[list[int], list[np.ndarray]]:
    owners, rows, (depth, height, width, channels) = [0], [np.zeros(0)], maps.shape
    row_of, volume = np.zeros(labels.max() + 1, np.int64), size[0] * size[1] * size[2]
    for z0 in range(0, depth, sides[0]):
        for y0 in range(0, height, sides[1]):
            for x0 in range(0, width, sides[2]):
                start = len(rows)
                for z in range(z0, min(z0 + sides[0], depth)):
                    for y in range(y0, min(y0 + sides[1], height)):
                        for x in range(x0, min(x0 + sides[2], width)):
                            label = labels[z, y, x]
                            if row_of[label] < start:
                                row_of[label] = len(rows)
                                owners.append(np.int64(label))  # type: ignore[arg-type]
                                rows.append(np.zeros(6 + channels))
                            row = rows[row_of[label]]
                            row[0] += volume
                            row[1] += volume * z * size[0]
                            row[2] += volume * y * size[1]
                            row[3] += volume * x * size[2]
                            row[4] += volume * depths[z, y, x]
                            if depths[z, y, x] >= 20:
                                row[5] += volume
                                for k in range(channels):
                                    row[6 + k] += volume / LEVELS * maps[z, y, x, k]
    return owners[1:], rows[1:]


def _contents(
    maps: np.ndarray, labels: np.ndarray, depths: np.ndarray, sides: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each neuron in each cube: its label, its middle, and sums by volume.

    Those are of 1, the place and its products, the depth; and under the rim, of 1 and the maps.
    """
    owners, sums = map(np.array, _sum_contents(maps, labels, depths, sides, size))
    volumes = sums[:, :1]
    places = sums[:, 1:4] / volumes
    i, j = np.triu_indices(3)
    return owners, places, np.c_[sums[:, :4], volumes * places[:, i] * places[:, j], sums[:, 4:]]


def _share_inside(places: np.ndarray, grid: Grid, sigma: float) -> np.ndarray:
    """Of a Gaussian around each place, so that a neuron does not seem smaller at a face."""
    low, high = -np.array(grid.size) / 2, (np.array(grid.shape) - 0.5) * grid.size
    return (ndtr((high - places) / sigma) - ndtr((low - places) / sigma)).prod(axis=1)


def _cloud_features(
    sums: np.ndarray, places: np.ndarray, seen: np.ndarray, sigma: float
) -> np.ndarray:
    """A neuron's shape and contents around each place."""
    ball = (2 * np.pi) ** 1.5 * sigma**3 * seen
    volume, inner, prior = sums[:, :1] + 1e-9, sums[:, _MOMENTS, None], 0.01 * ball[:, None]
    middle, spread = sums[:, 1:4] / volume, np.zeros((len(sums), 3, 3))
    i, j = np.triu_indices(3)
    spread[:, j, i] = sums[:, 4:10] / volume - middle[:, i] * middle[:, j]
    maps = sums[:, _MOMENTS + 1 :]
    means = (maps + prior * _CYTOPLASM) / (inner + prior)
    share = volume[:, 0] / ball
    return np.column_stack(
        [
            np.sqrt(share),
            np.log(share + 0.01),
            np.minimum(np.linalg.norm(middle - places, axis=1) / sigma, _SIGMAS),
            np.sqrt(np.maximum(np.linalg.eigvalsh(spread), 0) / sigma**2 + 0.01),
            np.log(sums[:, 10] / volume[:, 0] + 6),
            means,
            np.log(means[:, 3:] + 0.05),
            np.sqrt(maps[:, 4:6] / ball[:, None]),
        ]
    )


def pooled(
    keys: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    asked_keys: np.ndarray,
    asked_places: np.ndarray,
    sigma: float,
) -> np.ndarray:
    """For each asked place, the sum of the rows that have its key, under a Gaussian around it."""
    order = np.lexsort((places[:, 0], keys))
    spans = (np.searchsorted(keys[order], asked_keys, side) for side in ("left", "right"))
    return _pooled(places[order], values[order], asked_places, *spans, sigma)


@kernel()
def _pooled(
    places: np.ndarray,
    values: np.ndarray,
    asked: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    sigma: float,
) -> np.ndarray:
    found, reach = np.zeros((len(asked), values.shape[1]), values.dtype), _SIGMAS * sigma
    heights, rim = places[:, 0].copy(), np.exp(-(_SIGMAS**2) / 2)
    for at in range(len(asked)):
        z, y, x = asked[at, 0], asked[at, 1], asked[at, 2]
        first = starts[at] + np.searchsorted(heights[starts[at] : ends[at]], z - reach)
        for row in range(first, ends[at]):
            if heights[row] > z + reach:
                break
            away = (heights[row] - z) ** 2 + (places[row, 1] - y) ** 2 + (places[row, 2] - x) ** 2
            if away < reach**2:
                weight = np.float32((np.exp(-away / (2 * sigma**2)) - rim) / (1 - rim))
                for k in range(values.shape[1]):
                    found[at, k] += weight * values[row, k]
    return found
