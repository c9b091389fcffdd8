"""One flat picture for each orbit of a dictionary, and how alike those pictures are."""

import numpy as np
from scipy.spatial.distance import cdist

from napari_emseg.boundaries.wide.dictionary import GREYS_PER_DEVIATION, Centres


def middle_planes(centres: Centres) -> np.ndarray:
    """(orbit, copy, y, x) uint8."""
    planes = centres.all()[:, centres.sides[0] // 2]
    return planes.reshape(len(centres.firsts), -1, *planes.shape[1:])


def clearest_copies(planes: np.ndarray) -> np.ndarray:
    """For each orbit of `middle_planes`, the copy with the most contrast."""
    return planes.std(axis=(2, 3)).argmax(axis=1)


def pictures_of(centres: Centres) -> np.ndarray:
    """(orbit, y, x) uint8: each one turned so that its middle plane shows the most."""
    planes = middle_planes(centres)
    return planes[np.arange(len(planes)), clearest_copies(planes)]


def turned_in_plane(pictures: np.ndarray) -> np.ndarray:
    """(picture, copy, y, x): its four mirror images, and if it is square their transposes."""
    copies = [pictures[:, ::y, ::x] for y in (1, -1) for x in (1, -1)]
    if pictures.shape[1] == pictures.shape[2]:
        copies += [copy.swapaxes(1, 2) for copy in copies]
    return np.ascontiguousarray(np.stack(copies, axis=1))


def distances(some: np.ndarray, pictures: np.ndarray) -> np.ndarray:
    """(some, picture): the mean difference at the best turn, in deviations of grey."""
    turned = turned_in_plane(some).reshape(len(some), -1, some[0].size).swapaxes(0, 1)
    rows = pictures.reshape(len(pictures), -1)
    least = np.min([cdist(copy, rows, "cityblock") for copy in turned], axis=0)
    return least / (some[0].size * GREYS_PER_DEVIATION)


def most_typical(pictures: np.ndarray, count: int) -> np.ndarray:
    """The indices of at most `count`, chosen greedily so that every picture is near to one."""
    if len(pictures) <= count:
        return np.arange(len(pictures))
    between, nearest = distances(pictures, pictures), np.full(len(pictures), np.inf)
    chosen = []
    for _ in range(count):
        chosen.append(int(np.minimum(between, nearest).sum(axis=1).argmin()))
        nearest = np.minimum(nearest, between[chosen[-1]])
    return np.unique(chosen)
