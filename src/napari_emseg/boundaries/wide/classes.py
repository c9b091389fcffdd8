"""The dictionary as a bank of voxel features, from which trees learn painted classes.

Each section is seen on its own. A pixel's features say how near its surroundings are to each of
the dictionary's pictures, and how common each picture is around it.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from napari_emseg.boundaries.method import TrainingSetup
from napari_emseg.boundaries.pixels.bank import Bank, read_mirrored, store
from napari_emseg.boundaries.pixels.feature_set import FeatureSet
from napari_emseg.boundaries.pixels.filters import FilterBank, middle, radius, smooth
from napari_emseg.boundaries.pixels.options import PixelOptions
from napari_emseg.boundaries.pixels.predictor import PixelClassifier
from napari_emseg.boundaries.pixels.trees import softmax
from napari_emseg.boundaries.wide.dictionary import (
    GREYS_PER_DEVIATION,
    LEARNING,
    as_greys,
    learn_centres,
)
from napari_emseg.boundaries.wide.options import DictionaryOptions
from napari_emseg.boundaries.wide.pictures import most_typical, pictures_of, turned_in_plane
from napari_emseg.core.blocks import Box, shape_of
from napari_emseg.core.intensity import middle_sample
from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, as_part
from napari_emseg.core.volume import VoxelSize, best_seen_flat

# Stored models depend on these three. Other numbers need a method of another name.
_POOLING = (3.0, 8.0, 16.0)
_SOFTNESS = 0.03  # in deviations of grey
_SHARE_UNIT = 8  # so that a share from 0 to 1 uses the range of a feature
_PICTURES = 24
_OWN_DICTIONARY = DictionaryOptions(centres=16 * _PICTURES, rounds=10, samples=20_000)
_ONE_SECTION = (10.0, 1.0, 1.0)  # proportions that give the flattest patches, and 16 symmetries


class PictureBank:
    """For (picture, y, x) uint8 `pictures`, after the features of any `other` bank."""

    def __init__(self, pictures: np.ndarray, other: Bank | None) -> None:
        self._turned, self._other = turned_in_plane(pictures), other
        self._first = other.count if other else 0
        self.count = self._first + len(pictures) * (1 + len(_POOLING))
        # The pooling's halo would outweigh a narrow block.
        self.block = (min(other.block[0], 8) if other else 1, 256, 256)

    def __call__(self, image: Array, box: Box) -> np.ndarray:
        features = np.empty((self.count, *shape_of(box)), np.int16)
        if self._other is not None:
            features[: self._first] = self._other(image, box)
        halo = [radius(_POOLING[-1]) + side // 2 for side in self._turned.shape[2:]]
        shape = (len(self._turned), *shape_of(box)[1:])
        for z, greys in enumerate(as_greys(read_mirrored(image, box, (0, *halo)))):
            behind = self._behind_the_nearest(greys)
            shares = _SHARE_UNIT * softmax(behind / -_SOFTNESS)
            pooled = (smooth(shares, (0, sigma, sigma), shape) for sigma in _POOLING)
            found = np.concatenate([middle(behind, shape), *pooled])
            for values, feature in zip(found, features[self._first :, z], strict=True):
                store(values, feature)
        return features

    def _behind_the_nearest(self, greys: np.ndarray) -> np.ndarray:
        """(picture, y, x): how much further each is than the nearest, in deviations of grey."""
        corners = np.subtract(greys.shape, self._turned.shape[2:]) + 1
        sums = np.empty((len(self._turned), *corners), np.uint16)
        _least_differences(greys, self._turned, sums)
        # A patch of even width is centred on a corner, and a pixel has four of those.
        found = sums[:, 1:].astype(np.float32) + sums[:, :-1]
        found = found[:, :, 1:] + found[:, :, :-1]
        found -= found.min(axis=0)
        found /= 4 * self._turned[0, 0].size * GREYS_PER_DEVIATION
        return found


@kernel()
def _least_differences(greys: np.ndarray, turned: np.ndarray, result: np.ndarray) -> None:
    """The L1 distance of each patch to the nearest turned copy of each picture."""
    sums = np.empty(result.shape[2], np.uint16)
    for picture in range(len(turned)):
        for y in range(result.shape[1]):
            least = result[picture, y]
            least[:] = 2**16 - 1
            for copy in turned[picture]:
                sums[:] = 0
                for dy in range(copy.shape[0]):
                    for dx in range(copy.shape[1]):
                        row, grey = greys[y + dy, dx:], copy[dy, dx]
                        for x in range(len(sums)):
                            sums[x] += np.uint8(max(row[x], grey) - min(row[x], grey))
                for x in range(len(sums)):
                    least[x] = min(least[x], sums[x])


@dataclass(frozen=True, eq=False)
class PictureFeatures(FeatureSet):
    """The `pictures` are copied into the model, which then needs no dictionary."""

    pictures: np.ndarray

    @classmethod
    def chosen(
        cls, method: str, image: Array, setup: TrainingSetup[PixelOptions], progress: Progress
    ) -> Self:
        """Unless it is given a dictionary, it learns a small one from a few sections."""
        centres = setup.dictionary or learn_centres(
            np.concatenate(list(middle_sample(image)))[None],
            _ONE_SECTION,
            _OWN_DICTIONARY,
            np.random.default_rng(setup.seed),
            setup.device,
            as_part(progress, LEARNING, 0, 1),
        )
        pictures = pictures_of(centres)
        flat = method == KMeans.method or best_seen_flat(image.shape[0], setup.voxel_size)
        plain = dataclasses.replace(FeatureSet.chosen(method, image, setup, progress), flat=flat)
        return cls(**vars(plain), pictures=pictures[most_typical(pictures, _PICTURES)])

    def own_bank(self, device: str) -> Bank:
        alone = self.method == KMeans.method
        return PictureBank(self.pictures, None if alone else FilterBank(self.voxel_size, self.flat))

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = super().state()
        return settings, arrays | {"pictures": self.pictures}

    @classmethod
    def from_state(
        cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], voxel_size: VoxelSize
    ) -> Self:
        pictures = np.array(arrays["pictures"])
        if not (
            (pictures.dtype, pictures.ndim) == (np.uint8, 3)
            and 0 < len(pictures) <= _PICTURES
            and all(side in range(2, 13, 2) for side in pictures.shape[1:])
        ):
            raise ValueError("its dictionary's pictures are not sound")
        return cls(**vars(FeatureSet.from_state(settings, arrays, voxel_size)), pictures=pictures)


class KMeans(PixelClassifier):
    """On the dictionary's features alone."""

    method, features = "kmeans", PictureFeatures


class FiltersAndKMeans(PixelClassifier):
    """On those and the filter bank's."""

    method, features = "filters+kmeans", PictureFeatures
