"""The neurons of a layer, kept still for a worker: their surfaces, skeletons and measurements."""

import dataclasses
import re
from collections.abc import Container, Sequence

import fastremap
import numpy as np
from bioimage_cpp.mesh import smooth_mesh
from scipy import ndimage

from napari_emseg.core.blocks import blocks, corner_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import ObjectMask
from napari_emseg.core.progress import Progress, reported
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, Volume
from napari_emseg.measure.morphometry import Morphometry, morphometry_of
from napari_emseg.measure.skeleton import Skeleton, mended, skeleton_of
from napari_emseg.measure.solid import Solid, parts_of
from napari_emseg.proofread import NEURON_COLUMNS, Column, Project
from napari_emseg.widgets.common.drawing.on_screen import of_types
from napari_emseg.widgets.common.drawing.sections import spacing_of
from napari_emseg.widgets.common.drawing.surfaces import Surface, surface_of

MOST_NEURONS = 500
_VOXELS_IN_ALL, _VOXELS_EACH = 100_000_000, (500_000, 16_000_000)
_SMOOTHING_ROUNDS, _MOST_LIGHT_ROUNDS = 6, 30
_BLOCK = (64, 256, 256)


def ids_in_text(text: str) -> list[int]:
    """Whole numbers between commas or spaces, each once."""
    words = [word for word in re.split(r"[\s,;]+", text) if word]
    for word in words:
        if not re.fullmatch("[0-9]{1,20}", word) or not 0 < int(word) < 2**64:
            raise InputError(f"{word} is not a neuron's id", "list whole numbers, such as 12, 340")
    ids = list(dict.fromkeys(map(int, words)))
    if len(ids) > MOST_NEURONS:
        raise InputError(f"{len(ids):,} neurons are too many to draw", f"list up to {MOST_NEURONS}")
    return ids


def columns_to_colour_by(in_project: bool) -> list[Column]:
    """Those of the table of neurons. Labels that are no project have only their shapes."""
    if in_project:
        return [c for c in NEURON_COLUMNS if c.stem not in ("neuron", "voxels", "note", "colour")]
    return [c for c in NEURON_COLUMNS if c.stem in ("volume", *Morphometry._fields)]


class Subject:
    """Any labels. What has been worked out is kept, so a preview makes the figure quicker.

    Attributes:
        size: The voxel size to measure with. Points are in units of `spacing`, as sections are.
    """

    def __init__(self, volume: Volume) -> None:
        self.volume, self.spacing = volume, spacing_of(volume)
        self.size = np.array(volume.voxel_size or ASSUMED_VOXEL_SIZE)
        self._hidden: set[int] = set()
        self._voxels: dict[int, int] = {}
        self._boxes: dict[int, list[np.ndarray]] = {}
        self._surfaces: dict[tuple[int, int], Surface] = {}
        self._skeletons: dict[int, Skeleton] = {}
        self._measured: dict[int, Morphometry] = {}

    def find(self, chosen: Sequence[int] | int | None, progress: Progress) -> list[int]:
        """The `chosen` ids, so many of the largest shown, or all. Call this before the others."""
        self._voxels = voxels = self._voxels or self._count(progress)
        if chosen is None or isinstance(chosen, int):
            among = [n for n in voxels if chosen is None or n not in self._hidden]
            if not among:
                raise InputError("that layer shows no neurons", "choose another")
            return sorted(among, key=voxels.__getitem__, reverse=True)[:chosen]
        if absent := set(chosen) - voxels.keys():
            raise InputError(
                f"there is no neuron {min(absent)} in that layer", "take it off the list"
            )
        return sorted(chosen, key=voxels.__getitem__, reverse=True)

    def surfaces(self, neurons: Sequence[int], progress: Progress) -> list[Surface]:
        """The more there are, the coarser the largest of them become."""
        most = int(np.clip(_VOXELS_IN_ALL / len(neurons), *_VOXELS_EACH))
        self._surfaces = made = {
            (neuron, most): self._surfaces.get((neuron, most)) or self._surface(neuron, most)
            for neuron in reported(neurons, "Making surfaces", progress)
        }
        return list(made.values())

    def skeletons(self, neurons: Sequence[int], progress: Progress) -> list[Skeleton]:
        """Those that are measured and exported."""
        for neuron in reported(neurons, "Tracing skeletons", progress):
            if neuron not in self._skeletons:
                skeleton = skeleton_of(mended(self._solid(neuron), self.size), self.size)
                self._skeletons[neuron] = skeleton.scaled(self.spacing[0] / self.size[0])
        return [self._skeletons[neuron] for neuron in neurons]

    def values(self, column: Column, neurons: Sequence[int], progress: Progress) -> np.ndarray:
        """One for each neuron. Lengths are in the unit of `size`."""
        if column.stem == "volume":
            return np.array([self._voxels[neuron] for neuron in neurons]) * np.prod(self.size)
        for neuron in reported(neurons, "Measuring", progress):
            if neuron not in self._measured:
                self._measured[neuron] = morphometry_of(self._solid(neuron), self.size)
        return np.array([getattr(self._measured[neuron], column.stem) for neuron in neurons])

    def have_chosen_colours(self, neurons: Sequence[int]) -> np.ndarray:
        """For each, whether the user has chosen its colour."""
        return np.zeros(len(neurons), bool)

    def _surface(self, neuron: int, most: int) -> Surface:
        surface = surface_of(self._mask(neuron), self.spacing, most, _SMOOTHING_ROUNDS)
        # Thick sections leave terraces. Smoothing the light hides them, and thins no branch.
        rounds = min(round((self.size.max() / self.size.min()) ** 2), _MOST_LIGHT_ROUNDS)
        normals = smooth_mesh(surface.points, surface.normals, surface.faces, rounds)[1]
        lengths = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-9)
        return surface._replace(normals=(normals / lengths).astype(np.float32))

    def _mask(self, neuron: int) -> ObjectMask:
        return ObjectMask(self.volume.data, neuron, self._boxes[neuron])

    def _solid(self, neuron: int) -> Solid:
        return Solid.of(self._mask(neuron), parts_of(np.array(self._boxes[neuron]), _BLOCK))

    def _count(self, progress: Progress) -> dict[int, int]:
        labels, voxels = self.volume.data, dict[int, int]()
        boxes: dict[int, list[np.ndarray]] = {}
        tiling = [block.core for block in blocks(labels.shape, _BLOCK, (0, 0, 0))]
        for box in reported(tiling, "Finding the neurons", progress):
            block = np.asarray(labels[box])
            ids, counts = fastremap.unique(block, return_counts=True)
            spans = ndimage.find_objects(np.searchsorted(ids, block) + 1)
            for neuron, count, span in zip(ids.tolist(), counts.tolist(), spans, strict=True):
                if neuron > 0:
                    voxels[neuron] = voxels.get(neuron, 0) + count
                    ends = np.array([[side.start, side.stop] for side in span]).T + corner_of(box)
                    boxes.setdefault(neuron, []).append(ends.ravel())
        self._boxes = boxes
        return voxels


class ProjectSubject(Subject):
    """A project as it is now. It knows where its neurons are, and much of their measurements."""

    def __init__(self, volume: Volume, project: Project, hidden_types: Container[str]) -> None:
        super().__init__(volume)
        self._measurer = project.measurer()
        self._snapshot = self._measurer.snapshot
        self._hidden = set(self._snapshot.ids[of_types(self._snapshot, hidden_types)].tolist())
        self._bodies: dict[int, int] = {}
        self._synapses = project.synapses, project.synapse_neurons

    def synapses(self, neurons: Sequence[int], side: int) -> np.ndarray:
        """The points of the presynaptic sites in these neurons, or with `side` 1 the others."""
        sites, owners = self._synapses
        theirs = np.isin(owners[:, side].astype(np.uint64), np.array(neurons, np.uint64))
        return sites[theirs, side] * self.spacing

    def values(self, column: Column, neurons: Sequence[int], progress: Progress) -> np.ndarray:
        bodies = np.array([self._bodies[neuron] for neuron in neurons], int)
        measurer = dataclasses.replace(self._measurer, bodies=bodies)
        if column.stem in Morphometry._fields:
            measurer.neurons(progress)
        return np.asarray(column.values(measurer))

    def have_chosen_colours(self, neurons: Sequence[int]) -> np.ndarray:
        given = {body for body, said in self._snapshot.annotations.items() if said.colour}
        return np.array([self._bodies[neuron] in given for neuron in neurons])

    def _mask(self, neuron: int) -> ObjectMask:
        return self._snapshot.mask_of(self._bodies[neuron])[0]

    def _solid(self, neuron: int) -> Solid:
        return self._snapshot.solid_of(self._bodies[neuron])

    def _count(self, progress: Progress) -> dict[int, int]:
        bodies = np.flatnonzero(self._snapshot.sizes[1:]) + 1
        ids = self._snapshot.ids[bodies].tolist()
        self._bodies = dict(zip(ids, bodies.tolist(), strict=True))
        return dict(zip(ids, self._snapshot.sizes[bodies].tolist(), strict=True))
