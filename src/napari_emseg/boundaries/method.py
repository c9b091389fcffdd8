"""What a boundary method is given, what it reports, and what it must offer."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from napari_emseg.boundaries.classes import Painted
from napari_emseg.core.blocks import Box
from napari_emseg.core.lazy import Array
from napari_emseg.core.options import Options
from napari_emseg.core.progress import Preview, Progress
from napari_emseg.core.volume import VoxelSize

PREDICTING = "Finding membranes"
NO_BORDER = "the labels show no border between neurons", "label a larger volume"
_Options = TypeVar("_Options", bound=Options)


class Example(NamedTuple):
    """A standardised float32 image with dense uint32 neuron labels; 0 is no neuron.

    Read the labels through `mark_unknown`, which also knows what is not tissue.
    """

    image: np.ndarray
    labels: np.ndarray


class Pretrained(NamedTuple):
    """The weights of an affinity network, in a form that needs no torch."""

    voxel_size: VoxelSize
    width: int
    arrays: Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainingSetup(Generic[_Options]):
    """How a method is to be trained.

    Attributes:
        options: The method's own.
        start: The network to fine-tune, or to take features from.
        dictionary: For a method that builds on one, the centres to use instead of learning its own.
    """

    voxel_size: VoxelSize
    options: _Options
    seconds: float
    seed: int
    device: str
    start: Pretrained
    dictionary: Any = None


@dataclass(frozen=True)
class Budget:
    """How long to train: a count of `steps` if there is one, else `seconds`, within limits."""

    seconds: float
    steps: int | None = None
    most_steps: float = math.inf
    fewest_steps: int = 1

    def spent(self, steps: int, seconds: float) -> float:
        """The share used so far, from 0 to 1."""
        if self.steps:
            return min(steps / self.steps, 1.0)
        return min(
            max(seconds / self.seconds, steps / self.most_steps), steps / self.fewest_steps, 1.0
        )


@dataclass(frozen=True, eq=False)
class LearningCurve(Preview):
    """The preview of a training step. `picture` is a held-out section and its boundary map."""

    adds_up = True

    step: int
    loss: float
    held_out_loss: float | None = None
    picture: tuple[np.ndarray, np.ndarray] | None = None
    of_all_data: bool = False


@dataclass(frozen=True, eq=False)
class Prediction(Preview):
    """The preview of a prediction. Until it is `complete`, the parts yet to come are all 1."""

    affinities: np.ndarray
    complete: bool
    mitochondria: np.ndarray | None = None


class BoundaryPredictor(Protocol):
    """A trained boundary method."""

    @property
    def by_section(self) -> bool:
        """Whether it sees each section on its own, so that their thickness does not matter."""

    @classmethod
    def train(
        cls,
        training: Sequence[Example],
        held_out: Sequence[Example],
        setup: TrainingSetup,
        progress: Progress,
    ) -> Self:
        """Learn from the neurons of `training`."""

    def predict(
        self, image: Array, *, device: str, progress: Progress, box: Box | None = None
    ) -> np.ndarray:
        """Affinities, (3, z, y, x) float32, for a standardised image at the trained voxel size.

        With a `box`, just that part of the same result. The image may then be lazy, and is only
        read near the box.
        """

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What a model file keeps: settings for JSON, and arrays."""

    @classmethod
    def from_state(
        cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], voxel_size: VoxelSize
    ) -> Self:
        """The inverse of `state`. It raises `ValueError` if the state is not a sound one."""


class ClassPredictor(BoundaryPredictor, Protocol):
    """A boundary method that can also learn painted classes."""

    @property
    def taught(self) -> np.ndarray:
        """For each class, whether any of it was painted."""

    @classmethod
    def learn_classes(
        cls, image: np.ndarray, painted: Painted, setup: TrainingSetup, progress: Progress
    ) -> Self:
        """Learn from the strokes on a standardised image."""

    def classify(
        self, image: Array, *, device: str, progress: Progress, box: Box | None = None
    ) -> np.ndarray:
        """Like `predict`, probabilities: (class, z, y, x) float32."""
