"""The classifier that follows the strokes, predicts what is in view, and says where to paint."""

import dataclasses
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy import ndimage
from skimage.measure import label
from skimage.morphology import skeletonize

from napari_emseg.boundaries.classes import Painted
from napari_emseg.boundaries.method import PREDICTING
from napari_emseg.boundaries.pixels.predictor import PixelClassifier
from napari_emseg.boundaries.pixels.store import FeatureStore, Tile, tiles_over
from napari_emseg.boundaries.pixels.trees import boost
from napari_emseg.core.affinities import boundary_map
from napari_emseg.core.arrays import RAW, lazy_stack
from napari_emseg.core.blocks import Box, box_at, grown, relative, shape_of, shared_part
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.progress import Preview, Progress, Report, reported, silent, unwatched
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import Volume, describe
from napari_emseg.model.model import Model, contents_of
from napari_emseg.painting.options import LiveOptions
from napari_emseg.painting.strokes import Strokes
from napari_emseg.pipeline.choice import guessed_size
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.prediction import predict_boundaries, predict_classes
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.preparing import known_voxel_size, lazy_image
from napari_emseg.training.boundaries import predictor_class, training_setup
from napari_emseg.training.classes import class_model
from napari_emseg.training.comparison import bundled_for
from napari_emseg.training.dictionary import Dictionary, centres_for
from napari_emseg.training.options import TrainOptions

_OTHER_TILES = 6
_PATCH = 6.0  # every border is doubtful along a thin line, so only a doubtful area counts
_CLEARANCE = 12
_EXAMPLES, _EXAMPLE_REACH = 12, 12
_SURELY, _SURELY_NOT = 0.6, 0.15
_SECONDS_BETWEEN_PREVIEWS = 0.7
_FETCHED_FIRST = 9
_MOST_SAVED_VOXELS = 10**8
"""napari saves on the window's thread, which stands still for as long as this many take."""


def elsewhere(shape: Sequence[int], axis: int, turn: int) -> list[Tile]:
    """A few tiles from all over the volume, and other ones at each `turn`."""
    voxels = np.random.default_rng(turn).integers(shape, size=(_OTHER_TILES, 3)).tolist()
    return [tiles_over(box_at(voxel), axis)[0] for voxel in voxels]


def example_strokes(membranes: np.ndarray) -> np.ndarray:
    """Short strokes, of 1 along the ridges of a 2D map of membranes and of 2 away from them."""
    rng, strokes = np.random.default_rng(0), np.zeros(membranes.shape, np.uint8)
    y, x = np.indices(membranes.shape)
    inside = ndimage.binary_erosion(membranes < _SURELY_NOT, iterations=2)
    for number, allowed in ((1, skeletonize(membranes > _SURELY)), (2, inside)):
        places = np.argwhere(allowed)
        for row, column in rng.permutation(places)[:_EXAMPLES]:
            near = np.hypot(y - row, x - column) < _EXAMPLE_REACH
            parts = label(allowed & near & (number == 1 or abs(y - row + x - column) < 2))
            strokes[parts == parts[row, column]] = number
    return strokes


def most_doubtful(
    doubts: Mapping[Tile, np.ndarray], strokes: Strokes, visited: Sequence[Sequence[int]]
) -> tuple[int, ...]:
    """The middle of the most doubtful patch that is clear of paint and of `visited` voxels."""
    best = []
    for tile, doubt in doubts.items():
        taken = strokes[tile.box(strokes.shape)] > 0
        for voxel in visited:
            within = np.subtract(voxel, tile.corner)
            if np.all((within >= -_CLEARANCE) & (within < np.add(taken.shape, _CLEARANCE))):
                taken[tuple(np.clip(within, 0, np.subtract(taken.shape, 1)))] = True
        # Beyond the tile counts as sure, so that a patch at its rim has no advantage.
        sigmas = [_PATCH * (side > 1) for side in shape_of(tile.box(strokes.shape))]
        worth = ndimage.gaussian_filter(doubt.astype(np.float32), sigmas, mode="constant")
        worth[ndimage.maximum_filter(taken, 2 * _CLEARANCE + 1)] -= 256
        peak = np.add(np.unravel_index(worth.argmax(), worth.shape), tile.corner)
        best.append((float(worth.max()), tuple(peak.tolist())))
    return max(best)[1]


class LiveModel(NamedTuple):
    """What the `strokes` taught. Without two painted classes there is no model, for a `reason`.

    Attributes:
        classifier: None too if the `model` was trained elsewhere, as a fine-tuned network is.
        classify: Gives the model's (class, z, y, x) probabilities for a box.
    """

    strokes: Strokes
    painted: Painted
    reason: InputError | None = None
    model: Model | None = None
    classifier: PixelClassifier | None = None
    classify: Callable[[Box], np.ndarray] | None = None


class WholePrediction(LazyArray):
    """One channel of `class_and_doubt` for every voxel, worked out as it is read."""

    def __init__(self, shape: Sequence[int], learnt: LiveModel | None, channel: int) -> None:
        super().__init__(shape, np.uint8)
        self._learnt, self._channel = learnt, channel

    def read(self, box: Box) -> np.ndarray:
        learnt = self._learnt
        if learnt is None or (classify := learnt.classify) is None:
            raise InputError("no classes are predicted yet", "paint two classes first")
        if self.size > _MOST_SAVED_VOXELS:
            raise InputError(
                f"only the classes on screen are predicted, and {describe(self.shape)} voxels are "
                "too many to predict in the window",
                "save the model in the Annotate dock, and give it to emseg predict",
            )
        result = np.empty(shape_of(box), np.uint8)

        def fill(tile: Tile) -> None:
            found = classify(tile.box(self.shape))
            in_box, in_tile = shared_part(box, tile.box(self.shape))
            result[in_box] = class_and_doubt(found)[self._channel][in_tile]

        in_threads(fill, tiles_over(box, 0))
        return result


@dataclass(frozen=True, eq=False)
class TilePredictions(Preview):
    """For each tile, (2, z, y, x) uint8: the likeliest class from 1, and the doubt up to 255."""

    learnt: LiveModel
    tiles: dict[Tile, np.ndarray]


class LiveClassifier:
    """It gives the model that `train` would. Making one costs nothing; its calls are for workers.

    Args:
        start: The model whose network gives the extra features, if `keywords` ask for them.
        dictionary: For a method that builds on one, instead of its own.
    """

    def __init__(
        self,
        raw: Volume,
        method: str,
        start: Model,
        keywords: Mapping[str, object],
        mask: Volume | None = None,
        dictionary: Dictionary | None = None,
    ) -> None:
        self._raw, self._mask, self._start, self._dictionary = raw, mask, start, dictionary
        self._kind = cast(type[PixelClassifier], predictor_class(method))
        self._options, self._live = TrainOptions.read(method, keywords), LiveOptions.pick(keywords)
        self._lock = threading.Lock()  # a dropped worker may not have ended yet
        self._store: FeatureStore | None = None
        self._learnt: LiveModel | None = None
        self._other: LiveModel | None = None
        self._advised: list[tuple[int, ...]] = []

    def predict(
        self,
        strokes: Strokes,
        tiles: Sequence[Tile],
        progress: Progress,
        other: Model | None = None,
    ) -> TilePredictions:
        """Retrain if the strokes have changed, and predict `tiles`. Slow ones come as previews.

        Args:
            other: A model of the same classes, to predict with instead.
        """
        with self._lock:
            store = self._prepared(progress)
            if other is not None:
                return self._predicted(self._adopted(other, strokes), tiles, progress)
            # The strokes mostly lie in the first tiles, and then need no work of their own.
            store.fetch(tiles[:_FETCHED_FIRST], progress)
            return self._predicted(self._learn(strokes, progress), tiles, progress)

    def advise(
        self, strokes: Strokes, tiles: Sequence[Tile], progress: Progress
    ) -> tuple[int, ...]:
        """The voxel at which paint would teach most, in `tiles` or in a few others."""
        with self._lock:
            shape = self._prepared(progress).image.shape
            learnt = self._learn(strokes, progress)
            if learnt.reason is not None:
                raise learnt.reason
            others = elsewhere(shape, tiles[0].axis if tiles else 0, len(self._advised))
            seen = self._predicted(learnt, list(dict.fromkeys([*tiles, *others])), progress)
            doubts = {tile: found[1] for tile, found in seen.tiles.items()}
            self._advised.append(most_doubtful(doubts, strokes, self._advised))
            return self._advised[-1]

    def examples(self, box: Box, progress: Progress) -> np.ndarray:
        """Strokes for a `box` of one plane, where the bundled model is sure of the membranes."""
        with self._lock:
            image = self._prepared(progress).image
        run, outer = Run(image, self._setup.voxel_size), grown(box, 1, image.shape)
        model = bundled_for(run, self._options.run)
        found = predict_boundaries(run, model, self._options, progress, outer).affinities
        membranes = boundary_map(found, in_plane=box[0].stop - box[0].start == 1)[
            relative(box, outer)
        ]
        plane = membranes.squeeze(int(np.argmin(membranes.shape)))
        return example_strokes(plane).reshape(membranes.shape)

    def _prepared(self, progress: Progress) -> FeatureStore:
        if self._store is None:
            run, stack = self._options.run, lazy_stack(self._raw.data, RAW)
            size = self._raw.voxel_size or known_voxel_size(
                None, progress, guessed_size(stack, contents_of(None))
            )
            image = lazy_image(Job(self._raw, mask=self._mask), run, size, progress)
            depth, start = image.shape[0], contents_of(self._start)
            self._setup = training_setup(self._options, depth, size, start, 0)
            if self._dictionary is not None:
                centres = centres_for(self._dictionary, size)
                self._setup = dataclasses.replace(self._setup, dictionary=centres)
            self._feature_set = self._kind.feature_set_for(image, self._setup, progress)
            limit = self._live.cache * 10**6
            self._store = FeatureStore(self._feature_set.bank(run.device), image, limit)
            progress(Report("Getting ready", 0.0))
            _compile_the_trees()
        return self._store

    def _learn(self, strokes: Strokes, progress: Progress) -> LiveModel:
        if self._learnt is not None and strokes.same_as(self._learnt.strokes):
            return self._learnt
        assert self._store is not None
        painted, bank, image = strokes.painted(), self._store.bank, self._store.image
        try:
            painted.require_two_classes()
        except InputError as reason:
            self._learnt = LiveModel(strokes, painted, reason)
            return self._learnt
        setup, kind = self._setup, self._kind
        classifier = kind.learn_from(self._store, self._feature_set, painted, setup.seed, progress)
        model = class_model(classifier, painted, setup.voxel_size, self._options)

        def classify(box: Box) -> np.ndarray:
            return classifier.probabilities(bank(image, box))

        self._learnt = LiveModel(strokes, painted, None, model, classifier, classify)
        return self._learnt

    def _adopted(self, model: Model, strokes: Strokes) -> LiveModel:
        last = self._other
        if last is None or last.model is not model or not last.strokes.same_as(strokes):
            assert self._store is not None
            run, options = Run(self._store.image, self._setup.voxel_size), self._options

            def classify(box: Box) -> np.ndarray:
                return predict_classes(run, contents_of(model), options, silent, box)

            last = self._other = LiveModel(strokes, strokes.painted(), None, model, None, classify)
        return last

    def _each_tile(
        self, learnt: LiveModel, tiles: Sequence[Tile], progress: Progress
    ) -> Iterator[tuple[Tile, np.ndarray]]:
        assert self._store is not None
        if (classifier := learnt.classifier) is not None:
            yield from self._store.map_tiles(
                lambda found: class_and_doubt(classifier.probabilities(found)), tiles, progress
            )
        elif learnt.classify is not None:
            for tile in reported(tiles, PREDICTING, progress):
                yield tile, class_and_doubt(learnt.classify(tile.box(self._store.image.shape)))

    def _predicted(
        self, learnt: LiveModel, tiles: Sequence[Tile], progress: Progress
    ) -> TilePredictions:
        found, shown = {}, time.monotonic()
        for tile, result in self._each_tile(learnt, tiles, progress):
            found[tile] = result
            if time.monotonic() > shown + _SECONDS_BETWEEN_PREVIEWS:
                progress(
                    Report(
                        PREDICTING,
                        len(found) / len(tiles),
                        preview=TilePredictions(learnt, {**found}),
                    )
                )
                shown = time.monotonic()
        return TilePredictions(learnt, found)


def class_and_doubt(probabilities: np.ndarray) -> np.ndarray:
    """The likeliest class, and 1 minus its lead over the runner-up, as uint8."""
    best, second = np.zeros((2, *probabilities.shape[1:]), np.float32)
    result = np.ones((2, *best.shape), np.uint8)
    for number, channel in enumerate(probabilities, 1):
        result[0][channel > best] = number
        np.maximum(second, np.minimum(best, channel), out=second)
        np.maximum(best, channel, out=best)
    result[1] = np.rint(255 * (1 - best + second))
    return result


def _compile_the_trees() -> None:
    """After an install this takes seconds, which are better spent before the first stroke."""
    features, classes = np.eye(2, dtype=np.int16), np.arange(2)
    boost(features, classes, np.ones(2), 2, np.random.default_rng(0), unwatched).probabilities(
        features
    )
