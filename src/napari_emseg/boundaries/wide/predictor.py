"""`wide` as a boundary method."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from napari_emseg.boundaries.labels import mark_unknown
from napari_emseg.boundaries.method import NO_BORDER, PREDICTING, Budget, Example, TrainingSetup
from napari_emseg.boundaries.wide.dictionary import Centres, learn_centres
from napari_emseg.boundaries.wide.fitting import fit
from napari_emseg.boundaries.wide.joint import joint_classes
from napari_emseg.boundaries.wide.multiclass import Examples, learn_pooling
from napari_emseg.boundaries.wide.options import WideOptions
from napari_emseg.boundaries.wide.pooling import Pooling
from napari_emseg.boundaries.wide.regression import LabelledFeatures, Tying
from napari_emseg.boundaries.wide.reweighting import edge_weights, parted
from napari_emseg.boundaries.wide.symmetry import Symmetry
from napari_emseg.core.blocks import Box, grown, relative, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize, thick_sections

_UNIT = 4096  # sums of whole multiples of 1 / _UNIT are exact in float32, in any order
_POOLING_WIDTH = 8  # which is 9 corners
_EXAMPLES_PER_ORBIT, _MOST_EXAMPLES = 20_000, 2_000_000
_FEWEST_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class Wide:
    """See `BoundaryPredictor` for the methods. `weights` are the free ones of `tying`, in int16."""

    centres: Centres
    pooling: Pooling | None
    tying: Tying
    weights: np.ndarray
    by_section = False

    @classmethod
    def train(
        cls,
        training: Sequence[Example],
        held_out: Sequence[Example],
        setup: TrainingSetup[WideOptions],
        progress: Progress,
    ) -> Self:
        """The dictionary and the pooling layer learn from the first of `training` alone."""
        started, rng = time.monotonic(), np.random.default_rng(setup.seed)
        options, size, device = setup.options, setup.voxel_size, setup.device
        tying = _planned(setup)
        centres = setup.dictionary or learn_centres(
            training[0].image, size, options, rng, device, progress
        )
        features = [[centres.assign(e.image, device, progress)] for e in (*training, *held_out)]
        pooling = None
        if options.pooled:
            pooling = _learn_pooling(
                training[0], features[0][0], centres, tying, setup, rng, progress
            )
            features = [[primary, pooling.pool(primary, progress)] for (primary,) in features]
        volumes = [
            LabelledFeatures(
                tying.convolution(layers, device),
                taught_weights(labels, options, size),
                image[len(image) // 2],
            )
            for (image, labels), layers in zip((*training, *held_out), features, strict=True)
        ]
        seen, unseen = volumes[: len(training)], volumes[len(training) :]
        if not (any(v.weights.min() < 0 for v in seen) and any(v.weights.max() > 0 for v in seen)):
            raise InputError(*NO_BORDER)
        seconds = max(setup.seconds - (time.monotonic() - started), 1e-3)
        budget = Budget(seconds, options.iterations, fewest_steps=_FEWEST_ITERATIONS)
        free = fit(tying, seen, unseen, options, budget, progress)
        return cls(
            centres, pooling, tying, np.clip(np.rint(free * _UNIT), -32767, 32767).astype(np.int16)
        )

    def predict(
        self, image: Array, *, device: str, progress: Progress, box: Box | None = None
    ) -> np.ndarray:
        box = box or whole(image.shape)
        reach = np.add(self.centres.sides, self.tying.window) // 2 + 1
        outer = grown(
            box, reach + (self.pooling.selection.reach if self.pooling else 0), image.shape
        )
        features = [self.centres.assign(image[outer], device, progress)]
        if self.pooling is not None:
            features.append(self.pooling.pool(features[0], progress))
        table, biases = self.tying.map_tasks(self.weights / _UNIT)
        scores = self.tying.convolution(features, device).forward(table, PREDICTING, progress)
        scores += biases
        affinities = np.ascontiguousarray(np.moveaxis(scores[relative(box, outer)], 3, 0))
        return special.expit(affinities, out=affinities)

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = self.centres.state()
        if self.pooling is not None:
            settings["pooling"], pooled = self.pooling.state()
            arrays |= pooled
        return settings | {"window": self.tying.window}, arrays | {"weights": self.weights}

    @classmethod
    def from_state(
        cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], voxel_size: VoxelSize
    ) -> Self:
        centres, pooling = Centres.from_state(settings, arrays), None
        orbits, window, weights = [len(centres.firsts)], settings["window"], arrays["weights"]
        if "pooling" in settings:
            pooling = Pooling.from_state(settings["pooling"], arrays, centres.symmetry, orbits[0])
            orbits.append(len(pooling.weights))
        if len(window) != 3 or not all(side in range(2, 17, 2) for side in window):
            raise ValueError("the classifier's window is not sound")
        tying = Tying(centres.symmetry, orbits, window)
        if (weights.dtype, weights.shape) != (np.int16, (tying.size,)):
            raise ValueError("the weights do not fit the dictionary")
        return cls(centres, pooling, tying, weights)


def taught_weights(labels: np.ndarray, options: WideOptions, voxel_size: VoxelSize) -> np.ndarray:
    """The `edge_weights` of an example's labels."""
    marked, thick = mark_unknown(labels), thick_sections(voxel_size)
    if options.membrane_faces == 2:
        marked = parted(marked, thick)
    return edge_weights(marked, options.margin, thick)


def _planned(setup: TrainingSetup[WideOptions]) -> Tying:
    """The layout of the weights, or an `InputError` now if they would not fit in memory."""
    options, given = setup.options, setup.dictionary
    symmetry = given.symmetry if given else Symmetry.of(setup.voxel_size)
    orbits = [len(given.firsts) if given else -(-options.centres // symmetry.count)]
    orbits += [-(-options.pooled // symmetry.count)] * bool(options.pooled)
    tying = Tying(symmetry, orbits, symmetry.sides(options.window, setup.voxel_size, least=4))
    # The table and its gradient; L-BFGS's history; and the pooling layer's index as it is built.
    needed = (
        36 * tying.channels * math.prod(tying.window)
        + 700 * tying.size
        + 40 * options.pooled * options.selected
    )
    cure = "lower ", Setting("centres"), ", ", Setting("window"), " or ", Setting("pooled")
    require_bytes(needed, "a model this wide", cure)
    return tying


def _learn_pooling(
    example: Example,
    primary: np.ndarray,
    centres: Centres,
    tying: Tying,
    setup: TrainingSetup[WideOptions],
    rng: np.random.Generator,
    progress: Progress,
) -> Pooling:
    symmetry, orbits = centres.symmetry, tying.orbits[1]
    count, labels = min(_EXAMPLES_PER_ORBIT * orbits, _MOST_EXAMPLES), mark_unknown(example.labels)
    joint = joint_classes(
        example.image,
        labels,
        centres.sides,
        symmetry,
        orbits=orbits,
        count=count,
        rng=rng,
        device=setup.device,
        progress=progress,
    )
    reach = tuple(side // 2 for side in symmetry.sides(_POOLING_WIDTH, setup.voxel_size))
    examples = Examples(primary, len(centres.firsts), symmetry, reach, *joint)
    return learn_pooling(examples, orbits, setup.options.selected, progress)
