"""Model-labelled strokes on every mitochondrion in four sections of medulla-train."""

import itertools
from functools import cache

import numpy as np
from scipy import ndimage
from skimage.draw import line

import napari_emseg
from benchmarks.shared.common import quiet, read
from benchmarks.shared.crops import kept, volumes_of
from napari_emseg.boundaries.labels import membranes_of
from napari_emseg.core.affinities import affinities_from_map
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.run import Run

MEMBRANE, CYTOPLASM, MITOCHONDRION = 1, 2, 3
# For each section: the brush's radius, and then x, y, x, y and so on along the stroke.
STROKES = {
    10: [
        (10, 128, 35, 160, 10, 178, 3), (11, 182, 42, 178, 60, 170, 92), (10, 210, 75),
        (10, 194, 137, 220, 119), (17, 62, 50, 70, 53), (13, 15, 103, 35, 110, 25, 130),
        (8, 11, 168), (9, 26, 187, 29, 198), (9, 200, 243, 168, 247, 200, 230, 205, 220),
    ],
    35: [
        (11, 88, 5, 128, 24), (6, 190, 17, 191, 24), (8, 199, 79, 210, 77), (10, 195, 117),
        (10, 207, 146, 227, 125), (10, 24, 163, 24, 173), (13, 60, 178, 50, 203, 12, 228),
        (5, 212, 182, 211, 203),
    ],
    60: [
        (14, 203, 75), (8, 198, 107), (11, 165, 121), (9, 28, 150, 28, 160), (6, 2, 125),
        (10, 67, 141, 72, 170, 45, 202), (8, 80, 170, 105, 161), (9, 5, 218), (5, 1, 188),
        (13, 237, 5, 236, 70, 228, 125), (3, 112, 153, 143, 148),
    ],
    85: [
        (12, 65, 58, 100, 72, 135, 98, 170, 110), (16, 199, 62, 200, 80), (8, 47, 131),
        (5, 26, 104, 50, 93, 70, 90), (10, 31, 148), (6, 162, 138, 179, 140), (10, 2, 170),
        (8, 28, 248), (7, 242, 22),
    ],
}  # fmt: skip
MARGIN, VOXELS_OF_A_CLASS = 7, 6000


def classes():
    """The strokes, with membrane and cytoplasm from the true neurons where no stroke is near."""
    labels, rng = read("medulla-train", "labels").data, np.random.default_rng(0)
    membranes = membranes_of(labels.astype(np.uint32), in_plane=True)[0]
    painted = np.zeros(labels.shape, np.uint8)
    for z, strokes in STROKES.items():
        outside = np.full(labels.shape[1:], np.inf)
        for radius, *path in strokes:
            points, off_path = np.reshape(path, (-1, 2))[:, ::-1], np.ones(outside.shape, bool)
            for start, end in itertools.pairwise([points[0], *points]):
                off_path[line(*start, *end)] = False
            outside = np.minimum(outside, ndimage.distance_transform_edt(off_path) - radius)
        inside = ndimage.distance_transform_edt(~membranes[z]) > 2
        painted[z][inside & (outside > MARGIN)] = CYTOPLASM
        painted[z][membranes[z]] = MEMBRANE
        painted[z][inside & (outside <= 0)] = MITOCHONDRION
    for number in (MEMBRANE, CYTOPLASM, MITOCHONDRION):
        painted.flat[rng.permutation(np.flatnonzero(painted == number))[VOXELS_OF_A_CLASS:]] = 0
    return painted


@cache
def painted_model():
    """Filters and trees with no network's help, as in ilastik."""
    raw = read("medulla-train", "raw")
    return napari_emseg.train(
        raw, classes=classes(), boundary_method="filters", guide="none", progress=quiet
    )


@cache
def painted_maps(name):
    """That model's uint8 affinities and mitochondria, as keywords of `cases_of`."""

    def predicted():
        inputs, model = Run(*volumes_of(name)[:2]), contents_of(painted_model())
        found = predict_boundaries(inputs, model, ChainOptions(), quiet)
        return np.uint8([*np.rint(255 * found.affinities), found.mitochondria])

    maps = kept(f"{name}-painted", predicted)
    return {"affinities": maps[:3], "mitochondria": maps[3]}


def outlined(affinities, mitochondria):
    """uint8 affinities of a map that takes each mitochondrion's rim for membrane."""
    mask = ndimage.gaussian_filter(mitochondria, 1.5) > 127
    rim = ndimage.binary_dilation(mask) & ~ndimage.binary_erosion(mask, border_value=1)
    membranes = np.minimum(1.3 * ndimage.gaussian_filter(np.float32(rim), 0.7), 1)
    return np.minimum(affinities, np.uint8(255 * affinities_from_map(membranes)))
