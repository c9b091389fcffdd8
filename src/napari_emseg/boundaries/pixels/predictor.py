"""`filters` and `zernike` as boundary methods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from napari_emseg.boundaries.classes import MOST_CLASSES, Painted, share_logits
from napari_emseg.boundaries.labels import membranes_of
from napari_emseg.boundaries.method import NO_BORDER, PREDICTING, Example, TrainingSetup
from napari_emseg.boundaries.pixels import linear
from napari_emseg.boundaries.pixels.feature_set import FeatureSet
from napari_emseg.boundaries.pixels.options import PixelOptions
from napari_emseg.boundaries.pixels.store import FeatureStore, scrambled
from napari_emseg.boundaries.pixels.trees import Trees, boost, checked_trees, softmax
from napari_emseg.core.affinities import affinities_from_map
from napari_emseg.core.blocks import Box, blocks, corner_of, grown, moved, relative, shape_of, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress
from napari_emseg.core.threads import in_threads_reporting
from napari_emseg.core.volume import VoxelSize

_PAINTED_TREES, _PAINTED_EXAMPLES, _PAINTED_ENSEMBLES = 200, 10_000, 4
_DENSE_TREES, _DENSE_EXAMPLES = 600, 200_000
_TRAINING_CACHE = 500_000_000
_FEWEST = 6000
_PLACE = (1, 16, 16)
_MOST_SWAPPED = 0.45
_PLACES_TO_HALVE = 400


@dataclass(frozen=True, eq=False)
class PixelClassifier:
    """Trees on a bank's features; see `BoundaryPredictor` and `ClassPredictor` for the methods.

    Attributes:
        taught: For each class, whether it was painted. The trees know only those that were.
        regression: If it `regresses` painted classes, weights whose logits add to the trees'.
    """

    method: ClassVar[str]
    features: ClassVar[type[FeatureSet]] = FeatureSet
    regresses: ClassVar[bool] = False
    feature_set: FeatureSet
    trees: Trees
    taught: np.ndarray
    regression: np.ndarray | None = None

    @property
    def by_section(self) -> bool:
        return self.feature_set.flat

    @classmethod
    def feature_set_for(
        cls, image: Array, setup: TrainingSetup[PixelOptions], progress: Progress
    ) -> FeatureSet:
        """The features to learn from in a standardised stack."""
        return cls.features.chosen(cls.method, image, setup, progress)

    @classmethod
    def train(
        cls,
        training: Sequence[Example],
        held_out: Sequence[Example],
        setup: TrainingSetup[PixelOptions],
        progress: Progress,
    ) -> Self:
        feature_set = cls.feature_set_for(
            min((e.image for e in training), key=len), setup, progress
        )
        bank, rng = feature_set.bank(setup.device), np.random.default_rng(setup.seed)
        wanted = (setup.options.examples or _DENSE_EXAMPLES) // len(training)
        features, found = [], []
        for image, labels in training:
            membrane, known = membranes_of(labels, feature_set.flat)
            voxels = np.flatnonzero(known)
            voxels = np.sort(rng.choice(voxels, min(wanted, len(voxels)), replace=False))
            features.append(FeatureStore(bank, image, 0).at(voxels, progress))
            found.append(~membrane.ravel()[voxels])
        classes = np.concatenate(found).astype(np.uint8)
        if len(np.unique(classes)) < 2:
            raise InputError(*NO_BORDER)
        count = setup.options.trees or _DENSE_TREES
        trees = boost(np.hstack(features), classes, np.ones(len(classes)), count, rng, progress)
        return cls(feature_set, trees, np.ones(2, bool))

    @classmethod
    def learn_classes(
        cls,
        image: np.ndarray,
        painted: Painted,
        setup: TrainingSetup[PixelOptions],
        progress: Progress,
    ) -> Self:
        feature_set = cls.feature_set_for(image, setup, progress)
        store = FeatureStore(feature_set.bank(setup.device), image, _TRAINING_CACHE)
        return cls.learn_from(store, feature_set, painted, setup.seed, progress)

    @classmethod
    def learn_from(
        cls,
        store: FeatureStore,
        feature_set: FeatureSet,
        painted: Painted,
        seed: int,
        progress: Progress,
    ) -> Self:
        """`learn_classes` with features that may be cached. Equal strokes give an equal result."""
        taught = painted.counts() > 0
        picks = chosen_voxels(painted, feature_set.options.examples or _PAINTED_EXAMPLES, seed)
        voxels, classes = painted.voxels[picks], (np.cumsum(taught) - 1)[painted.classes[picks]]
        tissue, rng = store.tissue_around(voxels, progress), np.random.default_rng(seed)
        own, places = store.at(voxels, progress), places_among(voxels, store.image.shape)
        features, repeated = varied(own, classes, places, rng)
        weights = 1 / np.bincount(repeated)[repeated]
        count = feature_set.options.trees or _PAINTED_TREES
        trees = boost(features, repeated, weights, count, rng, progress, _PAINTED_ENSEMBLES)
        regression = None
        if cls.regresses:
            regression = linear.fitted(own, classes, tissue, places) / 2
            trees.leaves[:] /= 2
        learnt = cls(feature_set, trees, taught, regression)
        names = np.array(painted.names)[taught].tolist()
        trees.leaves[0] += share_logits(learnt.probabilities(tissue)[taught], names)
        return learnt

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        """(class, z, y, x) for the features of a box."""
        result = np.zeros((len(self.taught), *features.shape[1:]), np.float32)
        logits = self.trees.logits(features)
        if self.regression is not None:
            linear.add_logits(self.regression, features, logits)
        result[self.taught] = softmax(logits)
        return result

    def classify(
        self, image: Array, *, device: str, progress: Progress, box: Box | None = None
    ) -> np.ndarray:
        bank, wanted = self.feature_set.bank(device), box or whole(image.shape)
        result = np.empty((len(self.taught), *shape_of(wanted)), np.float32)
        parts = [block.core for block in blocks(shape_of(wanted), bank.block, (0, 0, 0))]

        def fill(part: Box) -> None:
            features = bank(image, moved(part, corner_of(wanted)))
            result[(slice(None), *part)] = self.probabilities(features)

        in_threads_reporting(fill, parts, PREDICTING, progress)
        return result

    def predict(
        self, image: Array, *, device: str, progress: Progress, box: Box | None = None
    ) -> np.ndarray:
        box = box or whole(image.shape)
        outer = grown(box, 1, image.shape)
        membranes = self.classify(image, device=device, progress=progress, box=outer)[0]
        return affinities_from_map(membranes)[(slice(None), *relative(box, outer))]

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = self.feature_set.state()
        arrays |= {} if self.regression is None else {"regression": self.regression}
        return settings | {"taught": self.taught.tolist()}, arrays | self.trees._asdict()

    @classmethod
    def from_state(
        cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], voxel_size: VoxelSize
    ) -> Self:
        if settings["features"] != cls.method:
            raise ValueError("its features are unknown")
        feature_set = cls.features.from_state(settings, arrays, voxel_size)
        taught = np.array(settings["taught"], bool)
        if taught.ndim != 1 or not 2 <= taught.sum() <= len(taught) <= MOST_CLASSES:
            raise ValueError("its classes are not sound")
        count, regression = feature_set.bank("cpu").count, arrays.get("regression")
        if regression is not None and not (
            (regression.dtype, regression.shape) == (np.float32, (taught.sum(), count + 1))
            and np.isfinite(regression).all()
        ):
            raise ValueError("its regression is not sound")
        return cls(feature_set, checked_trees(arrays, count, taught.sum()), taught, regression)


class Filters(PixelClassifier):
    """On the filter bank."""

    method = "filters"


class Zernike(PixelClassifier):
    """On adapted Zernike features."""

    method = "zernike"


def chosen_voxels(painted: Painted, most: int, seed: int) -> np.ndarray:
    """Sorted indices into `painted`, with at most an equal share of `most` from each class.

    They are chosen by a fixed rank, so one more stroke changes few of them.
    """
    taught, ranks, chosen = np.flatnonzero(painted.counts()), scrambled(painted.voxels, seed), []
    each = max(most // len(taught), 1)
    for members in (np.flatnonzero(painted.classes == k) for k in taught):
        chosen.append(members[np.argpartition(ranks[members], min(each, len(members) - 1))[:each]])
    return np.sort(np.concatenate(chosen))


def places_among(voxels: np.ndarray, shape: Sequence[int]) -> int:
    """How many separate places these flat indices lie in."""
    places = np.transpose(np.unravel_index(voxels, shape)) // _PLACE
    return len(np.unique(np.ravel_multi_index(places.T, shape)))


def varied(
    features: np.ndarray, classes: np.ndarray, places: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The examples, repeated if they are few, with some values swapped for other examples' own.

    The voxels of one stroke are near copies, and almost any feature tells a few strokes apart.
    When none can be relied on, the trees have to weigh them all. The more places are painted,
    the less is swapped.
    """
    share = _MOST_SWAPPED / (1 + places / _PLACES_TO_HALVE)
    sizes = np.bincount(classes)
    repeats = np.maximum(_FEWEST // (len(sizes) * sizes), 1)[classes]
    features, classes = features.repeat(repeats, axis=1), classes.repeat(repeats)
    swapped = rng.integers(256, size=features.shape, dtype=np.uint8) < round(256 * share)
    np.copyto(features, features[:, rng.permutation(len(classes))], where=swapped)
    return features, classes
