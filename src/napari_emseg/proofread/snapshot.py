"""The neurons as arrays: live for the user, and frozen for a worker."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.lazy import LazyArray, ObjectMask, Relabelled
from napari_emseg.measure.solid import Solid
from napari_emseg.proofread.edits.colours import rgb_of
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
        fragments = state.fragments.read(box)
        if fragments.size > len(state.body.rows):
            return state.ids.rows.astype(self.dtype).take(state.body.rows).take(fragments)
        return state.ids.rows.take(state.body.rows.take(fragments)).astype(self.dtype)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The neurons at one moment. Later edits do not reach it."""

    fragments: ChunkedVolume
    body: np.ndarray
    ids: np.ndarray
    sizes: np.ndarray
    boxes: np.ndarray
    first_member: np.ndarray
    next_member: np.ndarray
    annotations: dict[int, Annotation]
    automatic_colours: np.ndarray
    fragment_sizes: np.ndarray
    fragment_boxes: np.ndarray
    reshaped: dict[int, int]

    @classmethod
    def of(cls, state: State) -> "Snapshot":
        """Take one, on the thread that edits."""
        tables = state.body.rows.copy(), state.ids.rows.copy()
        network = state.network  # whose arrays by body are replaced, never changed
        grouped = network.body_size, network.body_box, network.first_member, network.next_member
        marks = dict(state.annotations), state.colour.rows.copy()
        volume, own = copy.copy(state.fragments), (state.size.rows.copy(), state.box.rows.copy())
        fields = *tables, *grouped, *marks, *own, dict(state.reshaped)
        return cls(volume, *fields)

    @property
    def labels(self) -> Relabelled:
        """The neuron ids."""
        return Relabelled(self.fragments, self.ids.astype(id_type(self.ids))[self.body])

    def rgb(self, bodies: Sequence[int]) -> np.ndarray:
        """(n, 3): their chosen or automatic colours, from 0 to 1."""
        return rgb_of(bodies, self.automatic_colours, self.annotations)

    def bodies(self) -> Iterator[int]:
        """Every neuron that has voxels."""
        return iter(np.flatnonzero(self.sizes).tolist())

    def mask_of(self, body: int) -> tuple[ObjectMask, Box]:
        """A lazy mask of one neuron, and a box that holds it."""
        members = self._members(body)
        mask = ObjectMask(self.fragments, members, self.fragment_boxes[members])
        return mask, mask.box

    def solid_of(self, body: int) -> Solid:
        """One neuron's voxels. Only the chunks that its fragments' boxes reach are read."""
        members, volume = self._members(body), self.fragments
        parts = [volume.runs(place) for place in volume.reached_by(self.fragment_boxes[members])]
        return Solid.of_runs([runs.among(members) for runs in parts], volume.shape)

    @cached_property
    def fingerprints(self) -> np.ndarray:
        """For each body, a number that changes with its voxels, and that an undo brings back."""
        marks = np.random.default_rng(0).integers(2**63, size=len(self.body))
        for fragment, change in self.reshaped.items():
            if change:
                marks[fragment] = hash((fragment, change))
        sums = np.zeros(len(self.ids), np.int64)
        np.add.at(sums, self.body, marks * (self.fragment_sizes > 0))
        return sums

    def _members(self, body: int) -> np.ndarray:
        """Those that have voxels, in ascending order."""
        members, fragment = [], self.first_member[body]
        while fragment >= 0:
            members.append(fragment)
            fragment = self.next_member[fragment]
        return np.array(members[::-1], np.int64)
