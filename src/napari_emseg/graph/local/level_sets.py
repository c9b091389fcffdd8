"""A contour that starts in one region, and may or may not flow into the other."""

import itertools

import numpy as np
from scipy import ndimage

from napari_emseg.graph.local.summaries import summarised
from napari_emseg.graph.local.windows import RADIUS, Windows, middle

_AXES = (-3, -2, -1)
_FLOW_ROUNDS, _SMOOTHNESS = 12, 0.12
_STEPS, _PACE = 18, 0.25
_SPAN = 11  # wider than two thin neurites side by side
_PULL = 1.5  # of the flow at a membrane, where growth has 1


def level_sets(windows: Windows) -> np.ndarray:
    """Six features of the orientation field, four of the gradient vector flow, six of overlap.

    All is at half resolution.
    """
    masks = np.ascontiguousarray(middle(windows.masks, RADIUS, 2))
    boundary = middle(ndimage.uniform_filter(windows.boundary, 3, axes=_AXES), RADIUS, 2)
    (orientation, spreads), flow = _orientation(masks.max(axis=1)), _gradient_vector_flow(boundary)
    (zz, zy, zx), (yz, yy, yx), (xz, xy, xx) = (np.gradient(part, axis=_AXES) for part in flow)
    curl = np.sqrt((xy - yx) ** 2 + (zx - xz) ** 2 + (yz - zy) ** 2)
    interface = ndimage.maximum_filter(masks, 3, axes=_AXES).all(axis=1)
    flows = [_mean_and_deviation(field[interface], interface) for field in (curl, zz + yy + xx)]
    inside = _evolved(masks, orientation[:, :, None], flow[:, :, None])
    overlaps = (inside & masks[:, ::-1]).sum(axis=_AXES)
    both = [reduce(overlaps, axis=1) for reduce in (np.mean, np.min, np.max, np.ptp)]
    return np.column_stack([*spreads, *flows, overlaps, *both])


def _mean_and_deviation(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    found = summarised(values, np.nonzero(where)[0], len(where))
    return np.column_stack([found[:, 0], np.sqrt(found[:, 1])])


def _orientation(union: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The long axis of the parts around each of their cells, and the eigenvalues' statistics."""
    places = np.indices(union.shape[1:], np.float32) - union.shape[1] // 2

    def local(values: np.ndarray | np.float32) -> np.ndarray:
        return ndimage.uniform_filter(union * values, _SPAN, mode="constant", axes=_AXES)[union]

    weight = local(np.float32(1))
    centre, moments = [local(place) / weight for place in places], np.zeros((len(weight), 3, 3))
    for i, j in itertools.combinations_with_replacement(range(3), 2):
        moments[:, j, i] = local(places[i] * places[j]) / weight - centre[i] * centre[j]
    values, vectors = np.linalg.eigh(moments)
    field = np.zeros((3, *union.shape), np.float32)
    field[:, union] = vectors[..., -1].T
    return field, [_mean_and_deviation(column, union) for column in values.T]


def _gradient_vector_flow(boundary: np.ndarray) -> np.ndarray:
    """Xu and Prince's field, (3, edge, z, y, x), which points at the nearest membrane."""
    slope = np.array(np.gradient(boundary, axis=_AXES))
    trust, flow = (slope**2).sum(axis=0), slope.copy()
    for _ in range(_FLOW_ROUNDS):
        bend = sum(ahead - behind for behind, ahead in _differences(flow))
        flow += _SMOOTHNESS * bend - trust * (flow - slope)
    return flow


def _differences(field: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The backward and the forward difference along each axis, which are 0 across the rim."""
    pairs = []
    for axis in _AXES:
        behind, ahead = np.zeros((2, *field.shape), np.float32)
        steps = np.moveaxis(np.diff(field, axis=axis), axis, 0)
        np.moveaxis(behind, axis, 0)[1:] = np.moveaxis(ahead, axis, 0)[:-1] = steps
        pairs.append((behind, ahead))
    return pairs


def _evolved(masks: np.ndarray, orientation: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Each eroded mask, after it has grown along `orientation` and drifted with `flow`."""
    smooth = ndimage.uniform_filter(masks.astype(np.float32), 3, axes=_AXES)
    level = 0.7 * smooth.max(axis=_AXES, keepdims=True) - smooth
    flow = _PULL * flow / np.maximum(np.linalg.norm(flow, axis=0), 0.05)
    halves = [(np.maximum(v, 0), np.minimum(v, 0)) for v in (orientation, -orientation, flow)]
    for _ in range(_STEPS):
        slopes = _differences(level)
        forth, back, drift = (
            sum(up[k] * behind + down[k] * ahead for k, (behind, ahead) in enumerate(slopes))
            for up, down in halves
        )
        level -= _PACE * (np.maximum(np.maximum(forth, back), 0) + drift)
    return level < 0
