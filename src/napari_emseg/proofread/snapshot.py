"""The neurons as arrays: live for the user, and frozen for a worker."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.lazy import LazyArray, ObjectMask, Relabelled
from napari_emseg.proofread.edits.edit import Annotation
from napari_emseg.proofread.state import State
from napari_emseg.proofread.storage.chunks import ChunkedVolume


def id_type(ids: np.ndarray) -> type:
    """uint32, unless the ids have outgrown it or are about to."""
    return np.uint32 if ids.max() < 2**31 else np.uint64


class LiveLabels(LazyArray):
    """Neuron ids that follow every edit."""

    def __init__(self, state: State) -> None:
        self._state = state
        super().__init__(state.fragments.shape, id_type(state.ids.rows))

    def read(self, box: Box) -> np.ndarray:
        state = self._state
        return state.ids.rows[state.body.rows[state.fragments.read(box)]].astype(self.dtype)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The neurons at one moment. Later edits do not reach it."""

    fragments: ChunkedVolume
    body: np.ndarray
    ids: np.ndarray
    sizes: np.ndarray
    boxes: np.ndarray
    annotations: dict[int, Annotation]

    @classmethod
    def of(cls, state: State) -> "Snapshot":
        """Take one, on the thread that edits."""
        tables = state.body.rows.copy(), state.ids.rows.copy()
        grouped = state.network.body_size, state.network.body_box  # replaced, never changed
        return cls(copy.copy(state.fragments), *tables, *grouped, dict(state.annotations))

    @property
    def labels(self) -> Relabelled:
        """The neuron ids."""
        return Relabelled(self.fragments, self.ids.astype(id_type(self.ids))[self.body])

    def bodies(self) -> Iterator[int]:
        """Every neuron that has voxels."""
        return iter(np.flatnonzero(self.sizes).tolist())

    def mask_of(self, body: int) -> tuple[ObjectMask, Box]:
        """A lazy mask of one neuron, and a box that holds it."""
        mask = ObjectMask(self.fragments, np.flatnonzero(self.body == body), self.boxes[body])
        return mask, mask.box
