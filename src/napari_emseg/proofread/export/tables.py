"""The tables of an export. Each gives its header, and then its rows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.proofread.edits.edit import Annotation
from napari_emseg.proofread.export.shapes import Shapes
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.synapses import connections_of

CsvRows = Iterator[Sequence[Any]]


class Column(NamedTuple):
    """Its `value` is for one body. One that is `in_nm` is left out where no voxel size is known."""

    name: str
    value: Callable[[Shapes, int], Any]
    in_nm: bool = False


NEURON_COLUMNS = (
    Column("neuron", lambda of, body: int(of.snapshot.ids[body])),
    Column("voxels", lambda of, body: int(of.snapshot.sizes[body])),
    Column("volume_nm3", lambda of, body: of.snapshot.sizes[body] * of.voxel.prod(), in_nm=True),
    Column("status", lambda of, body: of.snapshot.annotations.get(body, Annotation()).status),
    Column("note", lambda of, body: of.snapshot.annotations.get(body, Annotation()).note),
)


def neuron_rows(shapes: Shapes) -> CsvRows:
    """One for each of the bodies."""
    columns = [one for one in NEURON_COLUMNS if shapes.placement.voxel_size or not one.in_nm]
    yield [column.name for column in columns]
    for body in shapes.bodies:
        yield [column.value(shapes, body) for column in columns]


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
