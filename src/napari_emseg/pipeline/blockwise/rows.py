"""Rows of statistics in the work folder, in one file for each task that made some."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from napari_emseg.agglomerate.second_classifier import enter_opinions
from napari_emseg.graph.parts import add_rows
from napari_emseg.graph.statistics import ROW
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.pipeline.blockwise.arrays import WorkTable
from napari_emseg.pipeline.blockwise.work import written_whole


def save_rows(folder: Path, index: int, rows: np.ndarray) -> None:
    """Write one of the files of a `Rows`."""
    with written_whole(folder / f"{index}.npy") as stream:
        np.save(stream, rows)


@dataclass(frozen=True, eq=False)
class Rows:
    """They are numbered through all the files. It pickles as its paths.

    Attributes:
        starts: The first row of each file, and last the count of rows.
        opinions: For each row of a contact, the second classifier's log odds or NaN.
    """

    folder: Path
    starts: WorkTable
    opinions: WorkTable | None = None

    @classmethod
    def of(cls, folder: Path, counts: Sequence[int]) -> Self:
        """Those that `save_rows` has written."""
        return cls(folder, WorkTable(folder / "starts.npy", np.cumsum([0, *counts])))

    def with_opinions(self, opinions: np.ndarray) -> Self:
        """The files stay as they are, so a resumed run finds what the first one found."""
        table = WorkTable(self.folder / "opinions.npy", opinions)
        return dataclasses.replace(self, opinions=table)

    def read(self, index: int, some: slice | np.ndarray = np.s_[:]) -> np.ndarray:
        """Some rows of one file."""
        with damage_named(file := self.folder / f"{index}.npy"):
            rows = np.array(np.load(file, "r")[some])
        if self.opinions is not None:
            start, stop = self.starts[index : index + 2]
            enter_opinions(rows, self.opinions[start:stop][some])
        return rows

    def summed(self, rows: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
        """`count` sums, to which each of `rows` is added at its place."""
        order, starts, sums = np.argsort(rows), self.starts[...], np.zeros((count, ROW))
        rows, places = rows[order], places[order]
        files = np.searchsorted(starts, rows, "right") - 1
        cuts = np.flatnonzero(np.diff(files, prepend=-1, append=-1))
        for first, last in itertools.pairwise(cuts):
            index = files[first]
            add_rows(sums, places[first:last], self.read(index, rows[first:last] - starts[index]))
        return sums
