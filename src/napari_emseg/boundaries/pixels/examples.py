"""From painted voxels to the examples that the trees learn from."""

from collections.abc import Sequence

import numpy as np

from napari_emseg.boundaries.classes import Painted
from napari_emseg.boundaries.pixels.store import scrambled

_FEWEST = 6000
_PLACE = (1, 16, 16)
_MOST_SWAPPED = 0.45
_PLACES_TO_HALVE = 400


def chosen_voxels(painted: Painted, most: int, seed: int) -> np.ndarray:
    """Sorted indices into `painted`, with at most an equal share of `most` from each class.

    They are chosen by a fixed rank, so one more stroke changes few of them.
    """
    taught, ranks, chosen = np.flatnonzero(painted.counts()), scrambled(painted.voxels, seed), []
    each = max(most // len(taught), 1)
    for members in (np.flatnonzero(painted.classes == k) for k in taught):
        chosen.append(members[np.argpartition(ranks[members], min(each, len(members) - 1))[:each]])
    return np.sort(np.concatenate(chosen))


def varied(
    features: np.ndarray,
    classes: np.ndarray,
    voxels: np.ndarray,
    shape: Sequence[int],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The examples, repeated if they are few, with some values swapped for other examples' own.

    The voxels of one stroke are near copies, and almost any feature tells a few strokes apart.
    When none can be relied on, the trees have to weigh them all. The more places are painted,
    the less is swapped.
    """
    places = np.transpose(np.unravel_index(voxels, shape)) // _PLACE
    count = len(np.unique(np.ravel_multi_index(places.T, shape)))
    share = _MOST_SWAPPED / (1 + count / _PLACES_TO_HALVE)
    sizes = np.bincount(classes)
    repeats = np.maximum(_FEWEST // (len(sizes) * sizes), 1)[classes]
    features, classes = features.repeat(repeats, axis=1), classes.repeat(repeats)
    swapped = rng.integers(256, size=features.shape, dtype=np.uint8) < round(256 * share)
    np.copyto(features, features[:, rng.permutation(len(classes))], where=swapped)
    return features, classes
