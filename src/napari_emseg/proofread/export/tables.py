"""The tables of an export. Each gives its header, and then its rows."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.proofread.export.shapes import Shapes
from napari_emseg.proofread.measuring import Table
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.synapses import connections_of

CsvRows = Iterator[Sequence[Any]]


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
