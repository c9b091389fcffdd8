"""Features from casting rays: from the middle of each region, and inwards from its surface."""

import itertools

import numpy as np
from scipy import ndimage

from napari_emseg.core.kernels import kernel
from napari_emseg.graph.local.shape import surfaces
from napari_emseg.graph.local.summaries import summarised
from napari_emseg.graph.local.windows import FIRST, OUTSIDE, SECOND, SIDE, Windows

_LIMITS = np.array([26, 77, 128, 179, 230, 255])  # the last never stops a ray
_SURFACE_POINTS = 48
_CONE = 0.5  # the cosine of half its opening


def icosahedron() -> np.ndarray:
    """Its 12 corners, as unit vectors."""
    golden = (1 + 5**0.5) / 2
    signed = itertools.product((-1, 1), (-golden, golden), range(3))
    return np.array([np.roll([0, a, b], turn) for a, b, turn in signed]) / np.hypot(1, golden)


def _directions() -> np.ndarray:
    """42 unit vectors: the icosahedron's corners, and the middles of its edges."""
    corners = icosahedron()
    middles = [a + b for a, b in itertools.combinations(corners, 2) if a @ b > 0.4]
    return np.vstack([corners, middles / np.linalg.norm(middles, axis=1, keepdims=True)])


DIRECTIONS = _directions()


def rays(windows: Windows) -> np.ndarray:
    """For each part, the mean length of 42 rays from its centroid.

    They end at one of five boundary values, or on leaving both parts. Then the same rays' mean
    length within the other part, and the longest.
    """
    found = np.zeros((len(windows), 2, 2 * len(_LIMITS) + 1))
    for n, side in itertools.product(range(len(windows)), range(2)):
        _cast(windows.parts[n], windows.levels[n], FIRST + side, DIRECTIONS, found[n, side])
    return found.reshape(len(windows), -1)


def shape_diameter(windows: Windows) -> np.ndarray:
    """Moments and quantiles of each part's local width (Shapira et al. 2008)."""
    masks = windows.masks.reshape(-1, SIDE, SIDE, SIDE)
    widths, owners = [], []
    for index, surface in enumerate(windows.shared(surfaces).reshape(masks.shape)):
        cells = np.argwhere(surface)
        cells = cells[:: -(-len(cells) // _SURFACE_POINTS) or 1]
        around = cells[:, None] + 2 * DIRECTIONS
        filled = ndimage.map_coordinates(masks[index], around.T, float, order=0).T
        inwards = filled @ DIRECTIONS
        inwards /= np.maximum(np.linalg.norm(inwards, axis=1, keepdims=True), 1e-6)
        nearness = inwards @ DIRECTIONS.T
        in_cone = (nearness > _CONE) | (nearness == nearness.max(axis=1, keepdims=True))
        lengths = np.full(in_cone.shape, np.nan)
        _chords(masks[index], cells, DIRECTIONS, in_cone, lengths)
        median = np.sort(lengths)[np.arange(len(cells)), in_cone.sum(axis=1) // 2, None]
        usual = np.abs(lengths - median) <= np.nanstd(lengths, axis=1, keepdims=True)
        weights = usual / (np.arccos(np.clip(nearness, -1, 1)) + 0.1)
        widths.append(np.nansum(lengths * weights, axis=1) / weights.sum(axis=1))
        owners.append(np.full(len(cells), index))
    found = summarised(np.concatenate(widths), np.concatenate(owners), len(masks))
    return found.reshape(len(windows), -1)


@kernel()
def _along(z: int, y: int, x: int, direction: np.ndarray, length: int) -> tuple[int, int, int]:
    """The cell that far along a ray, with z = -1 if it is beyond the window."""
    z += round(length * direction[0])
    y += round(length * direction[1])
    x += round(length * direction[2])
    return (z if min(z, y, x) >= 0 and max(z, y, x) < SIDE else -1), y, x


@kernel(allocates=False)
def _cast(
    parts: np.ndarray, levels: np.ndarray, own: int, directions: np.ndarray, found: np.ndarray
) -> None:
    count, cz, cy, cx = 0, 0.0, 0.0, 0.0
    for z in range(SIDE):
        for y in range(SIDE):
            inside, across = 0, 0
            for x in range(SIDE):
                inside += parts[z, y, x] == own
                across += x * (parts[z, y, x] == own)
            count, cz, cy, cx = count + inside, cz + inside * z, cy + inside * y, cx + across
    if not count:
        return
    oz, oy, ox = round(cz / count), round(cy / count), round(cx / count)
    kinds, share = len(_LIMITS), 1 / len(directions)
    for direction in directions:
        highest, within, deep = 0, True, 0
        for length in range(1, 2 * SIDE):
            z, y, x = _along(oz, oy, ox, direction, length)
            if z < 0 or parts[z, y, x] == OUTSIDE:
                break
            highest, within = max(highest, levels[z, y, x]), within and parts[z, y, x] > 0
            across = parts[z, y, x] == FIRST + SECOND - own
            for k in range(kinds):
                going = within if k == kinds - 1 else highest <= _LIMITS[k]
                found[k] += share * going
                found[kinds + k] += share * (going and across)
            deep += within and across
        found[-1] = max(found[-1], deep)


@kernel()
def _chords(
    mask: np.ndarray,
    cells: np.ndarray,
    directions: np.ndarray,
    wanted: np.ndarray,
    lengths: np.ndarray,
) -> None:
    for i in range(len(cells)):
        for k in range(len(directions)):
            for length in range(1, 2 * SIDE if wanted[i, k] else 0):
                z, y, x = _along(cells[i, 0], cells[i, 1], cells[i, 2], directions[k], length)
                if z < 0 or not mask[z, y, x]:
                    lengths[i, k] = length
                    break
