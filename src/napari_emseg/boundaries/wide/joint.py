"""Joint k-means on patches of the image and of its labels, which gives the pooling classes."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_emseg.boundaries.labels import UNKNOWN
from napari_emseg.boundaries.wide.dictionary import image_field, some_of
from napari_emseg.boundaries.wide.kmeans import PatchSource, improve, in_eights, random_patches
from napari_emseg.boundaries.wide.nearest import nearest_centres
from napari_emseg.boundaries.wide.reweighting import joined_edges
from napari_emseg.boundaries.wide.symmetry import Symmetry, edge_points
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, as_part

STAGE = "Clustering image and labels"
_ROUNDS, _SAMPLES_PER_ORBIT = 15, 2000
_FIRST_WEIGHT = 80


def joint_classes(
    image: np.ndarray,
    labels: np.ndarray,
    sides: Sequence[int],
    symmetry: Symmetry,
    orbits: int,
    count: int,
    rng: np.random.Generator,
    device: str,
    progress: Progress,
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` flat indices of labelled corners, and each one's joint class.

    An edge is a byte that is 0 or a weight. L1 distance on those is weighted Hamming distance,
    and their median is the majority. The weight follows the balance of the two distances.
    """
    greys, edges = image_field(image, sides)[0], edge_points(sides)
    padded = np.pad(labels, [(side // 2,) * 2 for side in sides], "symmetric")
    cuts, voxels = ~joined_edges(padded), len(greys.points)
    points = np.vstack([greys.points, edges[in_eights(edges, sides)]])
    field = PatchSource(np.concatenate([greys.planes, cuts * np.uint8(_FIRST_WEIGHT)]), points)
    weight = _FIRST_WEIGHT
    unknown = ndimage.maximum_filter(padded == UNKNOWN, sides)
    known = np.flatnonzero(
        ~unknown[
            tuple(slice(s // 2, s // 2 + n) for s, n in zip(sides, field.corners, strict=True))
        ]
    )
    if not len(known):
        raise InputError(
            "no whole patch is labelled", ("label a thicker block, or use ", Setting("pooled", 0))
        )
    firsts = random_patches(field.patches(known[some_of(len(known), orbits, rng)]), orbits, rng)

    def classify(corners: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
        centres = symmetry.turned(firsts, points)
        part = as_part(progress, STAGE, number, _ROUNDS + 1)
        found = nearest_centres(field.patches(corners), centres, symmetry.count, device, part)[0]
        return corners[found < len(centres)], found[found < len(centres)]

    for number in range(_ROUNDS):
        corners = known[some_of(len(known), _SAMPLES_PER_ORBIT * orbits, rng)]
        part = as_part(progress, STAGE, number, _ROUNDS + 1)
        firsts = improve(field, corners, firsts, symmetry, rng, device, part).firsts
        corners, classes = classify(corners[:: max(len(corners) // 2000, 1)], number)
        source, offsets, starts = field.patches(corners)
        apart = np.abs(
            source[starts[:, None] + offsets]
            - symmetry.turned(firsts, points)[classes].astype(np.int16)
        )
        if differing := np.count_nonzero(apart[:, voxels:]):
            weight = int(np.clip(round(apart[:, :voxels].sum() / differing), 1, 255))
            np.multiply(cuts, np.uint8(weight), out=field.planes[1:])
            firsts[:, voxels:] = (firsts[:, voxels:] > 0) * weight
    return classify(known[some_of(len(known), count, rng)], _ROUNDS)
