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
from napari_emseg.core.placement import Cutout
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
from napari_emseg.proofread.export import wiring
from napari_emseg.proofread.export.shapes import Shapes
from napari_emseg.proofread.measuring import Measurer, Table
from napari_emseg.proofread.snapshot import Snapshot, id_type
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.wiring import connections_of

CsvRows = Iterator[Sequence[Any]]
GRAPHML, _SWC_ZIP = ".graphml", ".swc.zip"
OF_SYNAPSES = "connections", "synapses"


def rows_of(table: Table) -> CsvRows:
    """Those of a table of measurements. What is NaN is left blank."""
    yield list(table)
    for row in zip(*(column.tolist() for column in table.values()), strict=True):
        yield [value if value == value else None for value in row]


def edit_rows(project: Path, shapes: Shapes) -> CsvRows:
    """One for each edit, undo and redo."""
    axes = (f"{axis}_{shapes.unit}" for axis in "xyz")
    yield "time", "event", "edit", "action", "neurons", *axes, "author"
    with closing(Journal(project / folder.JOURNAL)) as journal:
        for *told, neurons, voxel, author in journal.log():
            place = (shapes.voxel * voxel + shapes.placement.offset)[::-1] if voxel else ("",) * 3
            yield *told, " ".join(map(str, neurons)), *place, author


def connection_rows(measurer: Measurer) -> CsvRows:
    """In neuPrint's columns, those that have one of the bodies."""
    snapshot = measurer.snapshot
    yield "bodyId_pre", "bodyId_post", "weight"
    pairs, weights = connections_of(
        snapshot.ids[snapshot.body[measurer.own_synapses()["fragments"]]]
    )
    for (pre, post), weight in zip(pairs.tolist(), weights.tolist(), strict=True):
        yield pre, post, weight


@dataclass(frozen=True, eq=False)
class Exporter:
    """Writes from a snapshot, so that a worker can export while the user edits on.

    Attributes:
        measurer: It has the snapshot, the synapses and objects, and the bodies to write.
        inputs: What else it is made from, such as a file of synapses, which must not be replaced.
    """

    project: Path
    placement: folder.Placement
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
        of_synapses = table in OF_SYNAPSES or suffix == GRAPHML
        if of_synapses and not len(self.measurer.synapses):
            raise InputError(
                "the project has no synapses",
                ("find or add some, or name a file with ", Setting("synapses")),
            )
        if table == "objects" and not self.measurer.object_classes:
            raise InputError("the project has no objects", "find some, and add them to it")
        workers = task_map_for(scale or Scale(), self.project.resolve(), progress)
        if suffix in ("", *WRITTEN_SUFFIXES):
            destination = Destination(name, overwrite, "labels", inputs)
            destination.check(None, 0)
            with workers as map_tasks:
                destination.deliver(self._labels(), map_tasks, progress)
            return
        if suffix == precomputed_writing.SUFFIX:
            output = Output(path, overwrite, inputs, holds=precomputed_writing.holds)
        elif suffix in (".csv", GRAPHML, *shape_files):
            output = Output(path, overwrite, inputs)
        else:
            raise InputError(
                f"{path} cannot be written",
                "name a .h5, .zarr, .tif, .mrc, .nrrd, .nii.gz, .precomputed, "
                f"{', '.join(shape_files)}, {GRAPHML} or .csv",
            )
        output.check()
        if self.placement.voxel_size is None and not of_synapses:
            notify(progress, "the project has no voxel size, so lengths are in voxels")
        with output.writing() as draft:
            if suffix == ".csv":
                writing.write_csv(draft, all_tables[table]())
                return
            if suffix == GRAPHML:
                wiring.write_graphml(draft, self.measurer, notes)
                return
            with workers as map_tasks:
                if suffix in shape_files:
                    shape_files[suffix](draft, map_tasks)
                else:
                    labels = Writing(self._labels(), True, map_tasks, progress)
                    self._write_precomputed(path, draft, shapes, labels)

    def _write_precomputed(self, path: Path, draft: Path, shapes: Shapes, labels: Writing) -> None:
        name, any_synapses = precomputed_writing.SYNAPSES, len(self.measurer.own_synapses()) > 0
        folders = precomputed_segments.FOLDERS | ({name: name} if any_synapses else {})
        precomputed_writing.write_scales(path, draft, labels, folders)
        shapes.add_to_precomputed(draft, labels)
        if any_synapses:
            first_voxel = precomputed_writing.voxel_offset(labels.volume)
            wiring.write_annotations(draft / name, self.measurer, first_voxel)

    def _tables(self, shapes: Shapes, progress: Progress) -> dict[str, Callable[[], CsvRows]]:
        """What a .csv can hold, with its header first."""
        return {
            "neurons": lambda: rows_of(self.measurer.neurons(progress)),
            "edits": lambda: edit_rows(self.project, shapes),
            "connections": lambda: connection_rows(self.measurer),
            "synapses": lambda: rows_of(self.measurer.synapse_table()),
            "objects": lambda: rows_of(self.measurer.object_table(progress)),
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
        size, offset = self.placement
        return Cutout(labels, size, offset, folder.orientation_of(self.project), size)
