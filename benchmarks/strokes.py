"""Brush strokes drawn by a program from true neuron labels, to stand in for a user's."""

import numpy as np
from scipy import ndimage

from napari_emseg.boundaries.labels import membranes_of

MEMBRANE, CYTOPLASM = 1, 2
LENGTH = 30


def strokes_from(labels, count, seed, sections=3):
    """`count` strokes of each class, up to 30 pixels long, spread over a few sections.

    Membrane strokes follow a border and are 1 pixel wide. Cytoplasm strokes wander inside one
    neuron, whatever organelles it holds, and are 3 pixels wide.
    """
    rng, strokes = np.random.default_rng(seed), np.zeros(labels.shape, np.uint8)
    membranes = membranes_of(labels.astype(np.uint32), in_plane=True)[0]
    planes = np.linspace(0, len(labels), 2 * sections + 1)[1::2].astype(int)
    for index in range(count):
        z = planes[index % sections]
        inside = ndimage.distance_transform_edt(~membranes[z])
        strokes[z][_walk(membranes[z], rng)] = MEMBRANE
        strokes[z][ndimage.binary_dilation(_walk(inside > 2.5, rng))] = CYTOPLASM
    return strokes


def _walk(allowed, rng):
    """A path through `allowed` that keeps its direction as far as it can."""
    path, steps = np.zeros_like(allowed), np.argwhere(np.ones((3, 3))) - 1
    steps = steps[steps.any(axis=1)]
    units = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    at, heading = rng.choice(np.argwhere(allowed)), rng.choice(units)
    free = np.pad(allowed, 1)
    for _ in range(LENGTH):
        path[tuple(at)], free[tuple(at + 1)] = True, False
        fit = np.where(free[tuple((at + 1 + steps).T)], units @ heading, -np.inf)
        if fit.max() < -0.5:
            break
        at, heading = at + steps[fit.argmax()], 0.7 * heading + 0.3 * units[fit.argmax()]
    return path
