"""Writing a project's neurons for other programs, in physical units."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, Spread, notify
from napari_emseg.core.relabelled import Relabelled
from napari_emseg.core.volume import Volume
from napari_emseg.io import meshes, swc, tables
from napari_emseg.io.atomic import replacing, require_new_file
from napari_emseg.io.formats import WRITTEN_SUFFIXES, suffix_of
from napari_emseg.io.volumes import Name, split_name
from napari_emseg.measure.shapes import mesh_of, skeleton_of
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.spreading import spreading
from napari_emseg.pipeline.destination import Destination
from napari_emseg.proofread import folder
from napari_emseg.proofread.edit import Note
from napari_emseg.proofread.journal import Journal
from napari_emseg.proofread.snapshot import Snapshot, id_type

TABLES = ("neurons", "edits")
_SHAPES_AND_TABLES = (".ply", ".obj", ".swc", ".csv")
_SHAPES_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Exporter:
    """Writes from a snapshot, so that a worker can export while the user edits on."""

    project: Path
    snapshot: Snapshot
    placement: folder.Placement
    chosen: Sequence[int] | None

    def write(
        self,
        name: Name,
        table: str,
        overwrite: bool,
        progress: Progress,
        scale: Scale | None = None,
    ) -> None:
        """Write what the name's suffix calls for."""
        path, _ = split_name(name)
        suffix = suffix_of(path)
        if table not in TABLES:
            raise InputError(f"--table cannot be {table!r}; choose {' or '.join(TABLES)}")
        if table == "edits" and suffix != ".csv":
            raise InputError(f"the log of edits is a table, which {path} cannot hold; name a .csv")
        if suffix not in ("", *_SHAPES_AND_TABLES, *WRITTEN_SUFFIXES):
            raise InputError(
                f"{path} cannot be written; "
                "name a .h5, .zarr, .tif, .mrc, .nrrd, .nii.gz, .ply, .obj, .swc or .csv"
            )
        workers = spreading(scale or Scale(), self.project.resolve(), progress)
        if suffix not in _SHAPES_AND_TABLES:
            destination = Destination(name, overwrite, "labels")
            destination.check(None, 0)
            with workers as spread:
                destination.deliver(Volume(self._labels(), *self.placement), spread, progress)
            return
        require_new_file(path, overwrite)
        if self.placement.voxel_size is None:
            notify(progress, "the project has no voxel size, so lengths are in voxels, not nm")
        with replacing(path) as draft:
            if suffix == ".csv":
                rows = self._neuron_rows() if table == "neurons" else self._edit_rows()
                tables.write_csv(draft, rows)
                return
            with workers as spread:
                if suffix == ".swc":
                    swc.write(draft, self._shapes(skeleton_of, "Tracing skeletons", spread))
                else:
                    write = meshes.write_ply if suffix == ".ply" else meshes.write_obj
                    write(draft, self._shapes(mesh_of, "Making meshes", spread))

    @property
    def _size(self) -> np.ndarray:
        return np.array(self.placement.voxel_size or (1, 1, 1), float)

    def _bodies(self) -> list[int]:
        return list(self.snapshot.bodies() if self.chosen is None else dict.fromkeys(self.chosen))

    def _labels(self) -> Relabelled:
        snapshot, bodies = self.snapshot, self._bodies()
        ids: np.ndarray = np.zeros(len(snapshot.ids), id_type(snapshot.ids))
        ids[bodies] = snapshot.ids[bodies]
        return Relabelled(snapshot.fragments, ids[snapshot.body])

    def _shapes(self, shape_of: Any, stage: str, spread: Spread) -> Iterator[tuple[int, Any]]:
        bodies = self._bodies()
        for first in range(0, len(bodies), _SHAPES_AT_ONCE):
            some = bodies[first : first + _SHAPES_AT_ONCE]
            of_many = f" from {first + 1:,} of {len(bodies):,}" * (len(bodies) > _SHAPES_AT_ONCE)
            shapes = spread(partial(self._shape, shape_of), some, stage + of_many)
            yield from zip(self.snapshot.ids[some].tolist(), shapes, strict=True)

    def _shape(self, shape_of: Any, body: int) -> Any:
        shape = shape_of(*self.snapshot.mask_of(body), self._size)
        return shape._replace(points=shape.points + self.placement.offset)

    def _neuron_rows(self) -> Iterator[Sequence[Any]]:
        snapshot, voxel = self.snapshot, self._size.prod()
        yield "neuron", "voxels", "volume_nm3", "status", "note"
        for body in self._bodies():
            size = int(snapshot.sizes[body])
            yield int(snapshot.ids[body]), size, size * voxel, *snapshot.notes.get(body, Note())

    def _edit_rows(self) -> Iterator[Sequence[Any]]:
        yield "time", "event", "edit", "action", "neurons", "x_nm", "y_nm", "z_nm"
        with closing(Journal(self.project / folder.JOURNAL)) as journal:
            for *told, neurons, voxel in journal.log():
                place = (self._size * voxel + self.placement.offset)[::-1] if voxel else ("",) * 3
                yield *told, " ".join(map(str, neurons)), *place
