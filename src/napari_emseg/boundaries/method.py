"""What a boundary method is given, what it reports, and what it must offer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize

PREDICTING = "Finding membranes"


class Example(NamedTuple):
    """A standardised float32 image with dense uint32 neuron labels; 0 is no neuron."""

    image: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class Budget:
    """How long to train: a count of `steps` if there is one, else `seconds`."""

    seconds: float
    steps: int | None = None

    def spent(self, steps: int, seconds: float) -> float:
        """The share used so far, from 0 to 1."""
        return min(steps / self.steps if self.steps else seconds / self.seconds, 1.0)


class LearningCurve(NamedTuple):
    """The preview of a training step. `picture` is a held-out section and its boundary map."""

    step: int
    loss: float
    held_out_loss: float | None = None
    picture: tuple[np.ndarray, np.ndarray] | None = None


class Prediction(NamedTuple):
    """The preview of a prediction. Until it is `complete`, the parts yet to come are all 1."""

    affinities: np.ndarray
    complete: bool


class BoundaryPredictor(Protocol):
    """A trained boundary method."""

    @classmethod
    def train(
        cls,
        training: Sequence[Example],
        held_out: Sequence[Example],
        voxel_size: VoxelSize,
        options: Any,
        *,
        seconds: float,
        seed: int,
        device: str,
        progress: Progress,
    ) -> Self:
        """Learn from `training`, with the method's own `options`."""

    def predict(self, image: np.ndarray, *, device: str, progress: Progress) -> np.ndarray:
        """Affinities, (3, z, y, x) float32, for a standardised image at the trained voxel size."""

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What a model file keeps: settings for JSON, and arrays."""

    @classmethod
    def from_state(
        cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], voxel_size: VoxelSize
    ) -> Self:
        """The inverse of `state`. It raises `ValueError` if the state is not a sound one."""
