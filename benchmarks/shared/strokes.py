"""Brush strokes drawn by a program from true labels, to stand in for a user's.

Run by itself, it writes the tutorial's strokes for fib-small-train. Arguments: OUT.emseg-strokes
"""

import sys
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.shared.common import read
from napari_emseg import Volume
from napari_emseg.boundaries.labels import membranes_of
from napari_emseg.painting.file import StrokeFile
from napari_emseg.painting.strokes import Strokes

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


def class_strokes(classes, count, seed):
    """`count` strokes of each class, 3 pixels wide, all in the middle section."""
    rng, strokes, z = (
        np.random.default_rng(seed),
        np.zeros(classes.shape, np.uint8),
        len(classes) // 2,
    )
    for number in np.unique(classes[z]):
        inside = ndimage.binary_erosion(classes[z] == number)
        for _ in range(count):
            strokes[z][ndimage.binary_dilation(_walk(inside, rng))] = number
    return strokes


def random_pixels(classes, count, seed):
    """`count` pixels of each class, from anywhere."""
    rng, painted = np.random.default_rng(seed), np.zeros(classes.shape, np.uint8)
    for number in np.unique(classes):
        painted.flat[rng.choice(np.flatnonzero(classes == number), count, replace=False)] = number
    return painted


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


if __name__ == "__main__":
    truth, path = read("fib-small-train", "labels"), Path(sys.argv[1])
    painted = Strokes(truth.data.shape)
    painted[...] = strokes_from(truth.data, 15, seed=0)
    StrokeFile(path, Volume(painted, truth.voxel_size)).save_copy(path)
