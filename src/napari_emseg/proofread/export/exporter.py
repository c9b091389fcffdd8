"""Writing a project's neurons for other programs, in physical units."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Relabelled
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, Spread, notify
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.atomic import replacing, require_new_file
from napari_emseg.io.neuroglancer import precomputed_segments, precomputed_writing
from napari_emseg.io.tables import writing
from napari_emseg.io.volumes.access import Name, split_name
from napari_emseg.io.volumes.registry import WRITTEN_SUFFIXES, suffix_of
from napari_emseg.io.volumes.streaming import Writing
from napari_emseg.measure import colouring
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.spreading import spreading
from napari_emseg.pipeline.destination import Destination
from napari_emseg.proofread.edits.edit import Note
from napari_emseg.proofread.export.shapes import Shapes
from napari_emseg.proofread.snapshot import Snapshot, id_type
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.synapses import connections_of

_SWC_ZIP = ".swc.zip"
_Rows = Iterator[Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Exporter:
    """Writes from a snapshot, so that a worker can export while the user edits on.

    Attributes:
        chosen: The bodies to write, or None for all.
        contacts: (n, 2) fragments that touch, whose neurons are given different colours.
        synapses: (n, 2) fragments before and after each synapse.
    """

    project: Path
    snapshot: Snapshot
    placement: folder.Placement
    chosen: Sequence[int] | None
    contacts: np.ndarray
    synapses: np.ndarray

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
        suffix = _SWC_ZIP if path.name.lower().endswith(_SWC_ZIP) else suffix_of(path)
        all_tables, shape_files = self._tables(), self._shape_files()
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
        workers = spreading(scale or Scale(), self.project.resolve(), progress)
        if suffix in ("", *WRITTEN_SUFFIXES):
            destination = Destination(name, overwrite, "labels")
            destination.check(None, 0)
            with workers as spread:
                destination.deliver(self._labels(), spread, progress)
            return
        if suffix == precomputed_writing.SUFFIX:
            precomputed_writing.require_replaceable(path, overwrite)
        elif suffix == ".csv" or suffix in shape_files:
            require_new_file(path, overwrite)
        else:
            raise InputError(
                f"{path} cannot be written",
                "name a .h5, .zarr, .tif, .mrc, .nrrd, .nii.gz, .precomputed, "
                f"{', '.join(shape_files)} or .csv",
            )
        if self.placement.voxel_size is None:
            notify(progress, "the project has no voxel size, so lengths are in voxels, not nm")
        with replacing(path) as draft:
            if suffix == ".csv":
                writing.write_csv(draft, all_tables[table]())
                return
            with workers as spread:
                if suffix in shape_files:
                    shape_files[suffix](draft, spread)
                else:
                    labels = Writing(self._labels(), True, spread, progress)
                    folders = precomputed_segments.FOLDERS
                    precomputed_writing.write_scales(path, draft, labels, folders)
                    self._shapes().add_to_precomputed(draft, labels)

    def _tables(self) -> dict[str, Callable[[], _Rows]]:
        """What a .csv can hold, with its header first."""
        return {
            "neurons": self._neuron_rows,
            "edits": self._edit_rows,
            "connections": self._connection_rows,
        }

    def _shape_files(self) -> dict[str, Callable[[Path, Spread], None]]:
        shapes = self._shapes()
        return {
            ".glb": lambda path, spread: shapes.write_glb(path, spread, self._colours()),
            ".ply": shapes.write_ply,
            ".obj": shapes.write_obj,
            ".swc": shapes.write_swc,
            _SWC_ZIP: shapes.write_swc_zip,
        }

    def _bodies(self) -> list[int]:
        return list(self.snapshot.bodies() if self.chosen is None else dict.fromkeys(self.chosen))

    def _shapes(self) -> Shapes:
        return Shapes(self.snapshot, self.placement, self._bodies())

    def _colours(self) -> np.ndarray:
        """Those that the window starts with. They do not depend on which neurons are chosen."""
        pairs = self.snapshot.body[self.contacts]
        return colouring.palette()[colouring.colour_apart(pairs, self.snapshot.sizes)]

    def _labels(self) -> Volume:
        snapshot, bodies = self.snapshot, self._bodies()
        ids: np.ndarray = np.zeros(len(snapshot.ids), id_type(snapshot.ids))
        ids[bodies] = snapshot.ids[bodies]
        return Volume(Relabelled(snapshot.fragments, ids[snapshot.body]), *self.placement)

    def _neuron_rows(self) -> _Rows:
        snapshot, voxel = self.snapshot, self._shapes().voxel.prod()
        yield "neuron", "voxels", "volume_nm3", "status", "note"
        for body in self._bodies():
            size = int(snapshot.sizes[body])
            yield int(snapshot.ids[body]), size, size * voxel, *snapshot.notes.get(body, Note())

    def _edit_rows(self) -> _Rows:
        size = self._shapes().voxel
        yield "time", "event", "edit", "action", "neurons", "x_nm", "y_nm", "z_nm", "author"
        with closing(Journal(self.project / folder.JOURNAL)) as journal:
            for *told, neurons, voxel, author in journal.log():
                place = (size * voxel + self.placement.offset)[::-1] if voxel else ("",) * 3
                yield *told, " ".join(map(str, neurons)), *place, author

    def _connection_rows(self) -> _Rows:
        """In neuPrint's columns. With chosen neurons, those connections that have one of them."""
        bodies = self.snapshot.body[self.synapses]
        bodies = bodies[np.isin(bodies, self._bodies()).any(axis=1)]
        yield "bodyId_pre", "bodyId_post", "weight"
        pairs, weights = connections_of(self.snapshot.ids[bodies])
        for (pre, post), weight in zip(pairs.tolist(), weights.tolist(), strict=True):
            yield pre, post, weight
