"""The meshes and skeletons of an export, in files of their own or in a folder for neuroglancer."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.progress import TaskMap
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE
from napari_emseg.io.neuroglancer import precomputed_segments
from napari_emseg.io.neuroglancer.precomputed_writing import voxel_offset
from napari_emseg.io.shapes import meshes, skeletons
from napari_emseg.io.volumes.streaming import Writing
from napari_emseg.measure.shapes import Mesh, mesh_of
from napari_emseg.measure.skeleton import Skeleton, mended, skeleton_of
from napari_emseg.proofread.edits.edit import Annotation
from napari_emseg.proofread.snapshot import Snapshot
from napari_emseg.proofread.storage.folder import Placement

_METRES_PER_NM = 1e-9
_SHAPES_AT_ONCE = 256
_VOXELS_AT_ONCE = 100_000_000


@dataclass(frozen=True, eq=False)
class Shapes:
    """Writes those of some `bodies`. Tasks make them, and only a few are ever in memory.

    The files are for publishing and notes are private, so those go in only `with_notes`.
    """

    snapshot: Snapshot
    placement: Placement
    bodies: Sequence[int]
    with_notes: bool = False

    @property
    def unit(self) -> str:
        """That of the points."""
        return "nm" if self.placement.voxel_size else "voxels"

    @property
    def voxel(self) -> np.ndarray:
        """A voxel's sides, which are 1 where the project does not know them."""
        return np.array(self.placement.voxel_size or (1, 1, 1), float)

    def write_ply(self, path: Path, map_tasks: TaskMap) -> None:
        """All meshes in one file."""
        meshes.write_ply(path, self._meshes(map_tasks), self.unit)

    def write_obj(self, path: Path, map_tasks: TaskMap) -> None:
        """All meshes in one file."""
        meshes.write_obj(path, self._meshes(map_tasks), self.unit)

    def write_glb(self, path: Path, map_tasks: TaskMap) -> None:
        """All meshes in one file."""
        colours = self.snapshot.rgb(self.bodies).tolist()
        each = zip(self.bodies, colours, self._meshes(map_tasks), strict=True)
        objects = (
            meshes.Object(f"neuron_{n}", mesh, colour, {"id": str(n), **self._said(body)})
            for body, colour, (n, mesh) in each
        )
        meshes.write(path, objects, _METRES_PER_NM if self.placement.voxel_size else 1)

    def write_swc(self, path: Path, map_tasks: TaskMap) -> None:
        """All skeletons in one file."""
        skeletons.write(path, self._skeletons(map_tasks), self.unit)

    def write_swc_zip(self, path: Path, map_tasks: TaskMap) -> None:
        """A file for each skeleton."""
        units = {"units": "nm"} if self.placement.voxel_size else {}
        each = zip(self._skeletons(map_tasks), self.bodies, strict=True)
        skeletons.write_zip(path, ((*found, units | self._said(body)) for found, body in each))

    def add_to_precomputed(self, root: Path, labels: Writing) -> None:
        """Meshes, skeletons and properties, to go with the labels that are in `root`."""
        # Neuroglancer's voxel i reaches from i to i + 1, where ours has its middle at i.
        offset = (voxel_offset(labels.volume) + 0.5) * self.voxel
        shifted = replace(self, placement=self.placement._replace(offset=tuple(offset)), bodies=())
        precomputed_segments.start_shapes(root)
        task = partial(shifted._into_precomputed, root)
        labels.map_tasks(task, self.bodies, "Making meshes and skeletons")
        notes = [self.snapshot.annotations.get(body, Annotation()) for body in self.bodies]
        numbers = {"voxels": self.snapshot.sizes[list(self.bodies)]}
        if self.placement.voxel_size:
            numbers["volume_um3"] = numbers["voxels"] * np.prod(self.placement.voxel_size) / 1e9
        precomputed_segments.write_properties(
            root,
            self.snapshot.ids[list(self.bodies)].tolist(),
            notes=[one.note for one in notes] if self.with_notes else None,
            statuses=[note.status for note in notes],
            types=[one.type for one in notes],
            colours=self.snapshot.rgb(self.bodies),
            numbers=numbers,
        )

    def _into_precomputed(self, root: Path, body: int) -> None:
        neuron = int(self.snapshot.ids[body])
        precomputed_segments.write_mesh(root, neuron, self._mesh(body))
        precomputed_segments.write_skeleton(root, neuron, self._skeleton(body))

    def _said(self, body: int) -> dict[str, str]:
        status, note, kind, _ = self.snapshot.annotations.get(body, Annotation())
        said = {"status": status} | ({"type": kind} if kind else {})
        return said | ({"note": note} if self.with_notes else {})

    def _meshes(self, map_tasks: TaskMap) -> Iterator[tuple[int, Mesh]]:
        return self._each(self._mesh, map_tasks, "Making meshes")

    def _skeletons(self, map_tasks: TaskMap) -> Iterator[tuple[int, Skeleton]]:
        return self._each(self._skeleton, map_tasks, "Tracing skeletons")

    def _each(
        self, shape_of: Callable[[int], Any], map_tasks: TaskMap, stage: str
    ) -> Iterator[tuple[int, Any]]:
        """(id, shape), made a batch at a time."""
        first, count = 0, len(self.bodies)
        while first < count:
            some = list(self.bodies[first : first + _SHAPES_AT_ONCE])
            # Huge neurons are coarsened, so a few fit at once, which keeps workers busy.
            voxels = np.minimum(self.snapshot.sizes[some], _VOXELS_AT_ONCE // 8).cumsum()
            some = some[: np.searchsorted(voxels, _VOXELS_AT_ONCE, "right")]
            of_many = f" from {first + 1:,} of {count:,}" * (len(some) < count)
            shapes = map_tasks(shape_of, some, stage + of_many)
            yield from zip(self.snapshot.ids[some].tolist(), shapes, strict=True)
            first += len(some)

    def _mesh(self, body: int) -> Mesh:
        points, faces = mesh_of(self.snapshot.solid_of(body), self.voxel)
        return Mesh(points + self.placement.offset, faces)

    def _skeleton(self, body: int) -> Skeleton:
        size = np.array(self.placement.voxel_size or ASSUMED_VOXEL_SIZE)
        skeleton = skeleton_of(mended(self.snapshot.solid_of(body), size), size)
        points, radii, parents = skeleton.scaled(self.voxel[0] / size[0])
        return Skeleton(points + self.placement.offset, radii, parents)
