"""Writing a project's neurons and tables for other programs, in physical units."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Relabelled
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import require_boolean
from napari_emseg.core.progress import Progress, TaskMap, notify
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.output import Output
from napari_emseg.io.neuroglancer import precomputed_segments, precomputed_writing
from napari_emseg.io.tables import writing
from napari_emseg.io.volumes.access import Name, split_name
from napari_emseg.io.volumes.registry import WRITTEN_SUFFIXES, suffix_of
from napari_emseg.io.volumes.streaming import Writing
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.task_maps import task_map_for
from napari_emseg.pipeline.destination import Destination
from napari_emseg.proofread.export.shapes import Shapes
from napari_emseg.proofread.measuring import Measurer, Table
from napari_emseg.proofread.snapshot import Snapshot, id_type
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.synapses import connections_of

CsvRows = Iterator[Sequence[Any]]
_SWC_ZIP = ".swc.zip"


def rows_of(table: Table) -> CsvRows:
    """Those of a table of measurements."""
    yield list(table)
    yield from zip(*(column.tolist() for column in table.values()), strict=True)


def edit_rows(project: Path, shapes: Shapes) -> CsvRows:
    """One for each edit, undo and redo."""
    axes = (f"{axis}_{shapes.unit}" for axis in "xyz")
    yield "time", "event", "edit", "action", "neurons", *axes, "author"
    with closing(Journal(project / folder.JOURNAL)) as journal:
        for *told, neurons, voxel, author in journal.log():
            place = (shapes.voxel * voxel + shapes.placement.offset)[::-1] if voxel else ("",) * 3
            yield *told, " ".join(map(str, neurons)), *place, author


def connection_rows(synapses: np.ndarray, shapes: Shapes) -> CsvRows:
    """In neuPrint's columns, those of (n, 2) fragments that have one of the bodies."""
    bodies = shapes.snapshot.body[synapses]
    bodies = bodies[np.isin(bodies, shapes.bodies).any(axis=1)]
    yield "bodyId_pre", "bodyId_post", "weight"
    pairs, weights = connections_of(shapes.snapshot.ids[bodies])
    for (pre, post), weight in zip(pairs.tolist(), weights.tolist(), strict=True):
        yield pre, post, weight


@dataclass(frozen=True, eq=False)
class Exporter:
    """Writes from a snapshot, so that a worker can export while the user edits on.

    Attributes:
        synapses: (n, 2) fragments before and after each synapse.
        measurer: It has the snapshot, and the bodies to write.
        inputs: What else it is made from, such as a file of synapses, which must not be replaced.
    """

    project: Path
    placement: folder.Placement
    synapses: np.ndarray
    measurer: Measurer
    inputs: object = ()

    @property
    def snapshot(self) -> Snapshot:
        """The neurons as they were when it was made."""
        return self.measurer.snapshot

    def write(
        self,
        name: Name,
        table: str,
        overwrite: bool,
        progress: Progress,
        scale: Scale | None = None,
        *,
        notes: bool = False,
    ) -> None:
        """Write what the name's suffix calls for. Only with `notes` do shapes carry those."""
        require_boolean(notes=notes)
        path, inputs = split_name(name)[0], (self.project, self.inputs)
        suffix = _SWC_ZIP if path.name.lower().endswith(_SWC_ZIP) else suffix_of(path)
        shapes = Shapes(self.snapshot, self.placement, self._bodies(), notes)
        all_tables, shape_files = self._tables(shapes, progress), self._shape_files(shapes)
        if not (isinstance(table, str) and table in all_tables):
            raise InputError(
                (Setting("table"), f" cannot be {table!r}"), f"choose {' or '.join(all_tables)}"
            )
        if table != "neurons" and suffix != ".csv":
            raise InputError(f"the {table} are a table, which {path} cannot hold", "name a .csv")
        if table == "connections" and not len(self.synapses):
            raise InputError(
                "the project has no synapses",
                ("add some, or name a file with ", Setting("synapses")),
            )
        workers = task_map_for(scale or Scale(), self.project.resolve(), progress)
        if suffix in ("", *WRITTEN_SUFFIXES):
            destination = Destination(name, overwrite, "labels", inputs)
            destination.check(None, 0)
            with workers as map_tasks:
                destination.deliver(self._labels(), map_tasks, progress)
            return
        if suffix == precomputed_writing.SUFFIX:
            output = Output(path, overwrite, inputs, holds=precomputed_writing.holds)
        elif suffix == ".csv" or suffix in shape_files:
            output = Output(path, overwrite, inputs)
        else:
            raise InputError(
                f"{path} cannot be written",
                "name a .h5, .zarr, .tif, .mrc, .nrrd, .nii.gz, .precomputed, "
                f"{', '.join(shape_files)} or .csv",
            )
        output.check()
        if self.placement.voxel_size is None and table != "connections":
            notify(progress, "the project has no voxel size, so lengths are in voxels")
        with output.writing() as draft:
            if suffix == ".csv":
                writing.write_csv(draft, all_tables[table]())
                return
            with workers as map_tasks:
                if suffix in shape_files:
                    shape_files[suffix](draft, map_tasks)
                else:
                    labels = Writing(self._labels(), True, map_tasks, progress)
                    folders = precomputed_segments.FOLDERS
                    precomputed_writing.write_scales(path, draft, labels, folders)
                    shapes.add_to_precomputed(draft, labels)

    def _tables(self, shapes: Shapes, progress: Progress) -> dict[str, Callable[[], CsvRows]]:
        """What a .csv can hold, with its header first."""
        return {
            "neurons": lambda: rows_of(self.measurer.neurons(progress)),
            "edits": lambda: edit_rows(self.project, shapes),
            "connections": lambda: connection_rows(self.synapses, shapes),
            "contacts": lambda: rows_of(self.measurer.contacts(progress)),
        }

    def _shape_files(self, shapes: Shapes) -> dict[str, Callable[[Path, TaskMap], None]]:
        return {
            ".glb": shapes.write_glb,
            ".ply": shapes.write_ply,
            ".obj": shapes.write_obj,
            ".swc": shapes.write_swc,
            _SWC_ZIP: shapes.write_swc_zip,
        }

    def _bodies(self) -> list[int]:
        return self.measurer.bodies.tolist()

    def _labels(self) -> Volume:
        snapshot, bodies = self.snapshot, self._bodies()
        ids: np.ndarray = np.zeros(len(snapshot.ids), id_type(snapshot.ids))
        ids[bodies] = snapshot.ids[bodies]
        labels = Relabelled(snapshot.fragments, ids[snapshot.body])
        return Volume(labels, *self.placement, folder.orientation_of(self.project))
