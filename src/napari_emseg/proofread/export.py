"""Writing a project's neurons for other programs, in physical units."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, Report, notify
from napari_emseg.core.volume import Volume
from napari_emseg.io import meshes, swc, tables
from napari_emseg.io.atomic import replacing, require_new_file
from napari_emseg.io.slices import TIFF_SUFFIXES
from napari_emseg.io.volumes import HDF5_SUFFIXES, Name, check_output, split_name, write_volume
from napari_emseg.measure.shapes import mesh_of, skeleton_of
from napari_emseg.proofread import folder
from napari_emseg.proofread.edit import Note
from napari_emseg.proofread.journal import Journal
from napari_emseg.proofread.snapshot import Relabelled, Snapshot, id_type

TABLES = ("neurons", "edits")
_SHAPES_AND_TABLES = (".ply", ".obj", ".swc", ".csv")


@dataclass(frozen=True, eq=False)
class Exporter:
    """Writes from a snapshot, so that a worker can export while the user edits on."""

    project: Path
    snapshot: Snapshot
    placement: folder.Placement
    chosen: Sequence[int] | None

    def write(self, name: Name, table: str, overwrite: bool, progress: Progress) -> None:
        """Write what the name's suffix calls for."""
        path, _ = split_name(name)
        suffix = path.suffix.lower()
        if table not in TABLES:
            raise InputError(f"--table cannot be {table!r}; choose {' or '.join(TABLES)}")
        if table == "edits" and suffix != ".csv":
            raise InputError(f"the log of edits is a table, which {path} cannot hold; name a .csv")
        if suffix not in ("", *_SHAPES_AND_TABLES, *HDF5_SUFFIXES, *TIFF_SUFFIXES):
            raise InputError(
                f"{path} cannot be written; name a .h5, .tif, .ply, .obj, .swc or .csv"
            )
        if suffix not in _SHAPES_AND_TABLES:
            check_output(name, overwrite=overwrite, dataset="labels")
            progress(Report("Writing labels", 0.0))
            volume = Volume(self._labels(), *self.placement)
            write_volume(name, volume, overwrite=overwrite, dataset="labels")
            return
        require_new_file(path, overwrite)
        if self.placement.voxel_size is None:
            notify(progress, "the project has no voxel size, so lengths are in voxels, not nm")
        with replacing(path) as draft:
            if suffix == ".csv":
                rows = self._neuron_rows() if table == "neurons" else self._edit_rows()
                tables.write_csv(draft, rows)
            elif suffix == ".swc":
                swc.write(draft, self._shapes(skeleton_of, "Tracing skeletons", progress))
            else:
                write = meshes.write_ply if suffix == ".ply" else meshes.write_obj
                write(draft, self._shapes(mesh_of, "Making meshes", progress))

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

    def _shapes(self, shape_of: Any, stage: str, progress: Progress) -> Iterator[tuple[int, Any]]:
        bodies = self._bodies()
        for index, body in enumerate(bodies):
            progress(Report(stage, index / len(bodies)))
            shape = shape_of(*self.snapshot.mask_of(body), self._size)
            moved = shape._replace(points=shape.points + self.placement.offset)
            yield int(self.snapshot.ids[body]), moved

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
