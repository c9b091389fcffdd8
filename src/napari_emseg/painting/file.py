"""Strokes, outlines and corrections on disk. A change adds only the squares that it touched."""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from napari_emseg.boundaries.classes import checked_names
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.output import Output
from napari_emseg.painting.database import Manifest, Schema, holds_work, reading, writing
from napari_emseg.painting.squares import SIDE, Corner, Squares
from napari_emseg.painting.strokes import PaintClass, Strokes

SUFFIX = ".emseg-strokes"
REJECTED = 1
_TABLE = "squares (z INTEGER, y INTEGER, x INTEGER, paint BLOB NOT NULL, PRIMARY KEY (z, y, x))"


class _Shared(NamedTuple):
    """A square that this window has written to, and that another may write to as well.

    Attributes:
        first: As this window saw it before its own work.
        others: As it would be without that work.
        written: As this window left it in the file.
    """

    first: np.ndarray
    others: np.ndarray
    written: np.ndarray

    def merged(self, stored: np.ndarray, old: np.ndarray, new: np.ndarray) -> "_Shared":
        """Only voxels that changed are written, and work that is undone uncovers the other's."""
        foreign = stored != self.written
        others = np.where(foreign, stored, self.others) if foreign.any() else self.others
        square = np.where(old == new, stored, np.where(new == self.first, others, new))
        return _Shared(self.first, others, new if np.array_equal(square, new) else square)


class SquareFile:
    """A `Volume` of `Squares`, and the file that keeps it. `save` makes the file if need be."""

    layout: ClassVar[Schema]

    def __init__(self, path: Path, volume: Volume) -> None:
        self.path, self.volume = path, volume
        self.labels: Squares = volume.data
        self._saved = self.blank(self.labels.shape)
        self._saved_fields = self._fields(self._saved)
        self._shared: dict[Corner, _Shared] = {}

    @staticmethod
    def blank(shape: Sequence[int]) -> Squares:
        """What such a file holds before any work."""
        raise NotImplementedError

    @classmethod
    def open(cls, path: Path) -> Self:
        """Read the whole of a file."""
        with reading(path, cls.layout) as (database, manifest):
            labels = cls.blank(tuple(map(int, manifest["shape"])))
            labels.squares = _squares(
                database.execute("SELECT z, y, x, paint FROM squares"), labels
            )
            offset = tuple(map(float, manifest["offset"]))
            opened = cls(path, Volume(labels, manifest["voxel_size"], offset))
            opened._take_up(manifest)
        opened._saved, opened._saved_fields = labels.snapshot(), opened._fields(labels)
        return opened

    @classmethod
    def resume(cls, path: Path, shape: Sequence[int], raw: Volume) -> Self:
        """The file at `path`, or else a new one for labels of `shape` that lie where `raw` does."""
        if holds_work(path):
            return cls.open(path)
        return cls(path, Volume(cls.blank(shape), raw.voxel_size, raw.offset))

    def place(self, raw: Volume) -> None:
        """Take the voxel size and offset of the image, which may have been given one since."""
        if raw.voxel_size is not None:
            self.volume = Volume(self.labels, raw.voxel_size, raw.offset)

    def save(self) -> None:
        """Write what has changed. After a failure, the next call writes that too."""
        now, fields = self.labels.snapshot(), self._fields(self.labels)
        if now.changed_since(self._saved.squares) or fields != self._saved_fields:
            self._shared |= self._write(self.path, now)
            self._saved, self._saved_fields = now, fields

    def save_copy(self, path: Path, inputs: object = ()) -> None:
        """Write all of it to `path`, in place of any file there but the `inputs`."""
        with Output(path, True, inputs).writing() as draft:
            self._write(draft, self.labels)

    def _write(self, path: Path, now: Squares) -> dict[Corner, _Shared]:
        fields, written = self._fields(now), {}
        with writing(path, self.layout, fields) as (database, new):
            if changed := {k: v for k, v in fields.items() if v != self._saved_fields[k]}:
                stored = json.loads(database.execute("SELECT json FROM manifest").fetchone()[0])
                database.execute("UPDATE manifest SET json = ?", (json.dumps(stored | changed),))
            saved, shared = ({}, {}) if new else (self._saved.squares, self._shared)
            blank = np.zeros((SIDE, SIDE), now.dtype)
            for at in now.changed_since(saved):
                old = saved.get(at, blank)
                square = shared.get(at, _Shared(old, old, old))
                written[at] = _merge(database, at, square, old, now.squares.get(at, blank))
        return written

    def _fields(self, labels: Any) -> Manifest:
        return {
            "shape": list(map(int, labels.shape)),
            "voxel_size": self.volume.voxel_size,
            "offset": self.volume.offset,
        }

    def _take_up(self, manifest: Manifest) -> None:
        """Read the fields that a kind of file adds."""


class StrokeFile(SquareFile):
    """Painted classes, with their names and colours."""

    layout = Schema("strokes", 1, _TABLE)

    @staticmethod
    def blank(shape: Sequence[int]) -> Strokes:
        return Strokes(shape)

    @property
    def strokes(self) -> Strokes:
        """Its labels."""
        assert isinstance(self.labels, Strokes)
        return self.labels

    def _fields(self, labels: Strokes) -> Manifest:
        return super()._fields(labels) | {"classes": [entry._asdict() for entry in labels.classes]}

    def _take_up(self, manifest: Manifest) -> None:
        self.strokes.set_classes([PaintClass(**entry) for entry in manifest["classes"]])
        for square in self.strokes.squares.values():
            self.strokes.add_classes(int(square.max()))


class OutlineFile(SquareFile):
    """Cells that are outlined in single sections. Each section has its own ids."""

    layout = Schema("outlines", 1, _TABLE)

    @staticmethod
    def blank(shape: Sequence[int]) -> Squares:
        return Squares(shape, np.uint32)

    def catch_up(self, z: int) -> None:
        """Take up what another window has added to a section, so that no new cell gets its ids."""
        self.save()
        if holds_work(self.path):
            with reading(self.path, self.layout) as (database, _):
                rows = database.execute("SELECT z, y, x, paint FROM squares WHERE z = ?", (z,))
                self.labels.squares |= _squares(rows, self.labels)
            self._saved = self.labels.snapshot()
            self._shared = {at: square for at, square in self._shared.items() if at[0] != z}


class CorrectionFile(SquareFile):
    """What the user has settled about the objects of the class `name`.

    A voxel is 0 if nothing has been said of it, `REJECTED` if it is in no such object, and
    otherwise the key of its object. Keys are drawn at random, so two windows never share one.
    """

    layout = Schema("corrections", 1, _TABLE)
    name = ""

    @staticmethod
    def blank(shape: Sequence[int]) -> Squares:
        return Squares(shape, np.uint32)

    @classmethod
    def name_in(cls, path: Path) -> str:
        """That of a file's class, without reading the rest."""
        with reading(path, cls.layout) as (_, manifest):
            return checked_names([manifest["class"]])[0]

    def _fields(self, labels: Any) -> Manifest:
        return super()._fields(labels) | {"class": self.name}

    def _take_up(self, manifest: Manifest) -> None:
        (self.name,) = checked_names([manifest["class"]])


def _merge(
    database: sqlite3.Connection, corner: Corner, square: _Shared, old: np.ndarray, new: np.ndarray
) -> _Shared:
    where = "WHERE z = ? AND y = ? AND x = ?"
    row = database.execute(f"SELECT paint FROM squares {where}", corner).fetchone()
    square = square.merged(_square(row[0], new.dtype) if row else np.zeros_like(new), old, new)
    database.execute(f"DELETE FROM squares {where}", corner)
    if square.written.any():
        paint = zlib.compress(square.written.astype(new.dtype.newbyteorder("<")).tobytes())
        database.execute("INSERT INTO squares VALUES (?, ?, ?, ?)", (*corner, paint))
    return square


def _square(paint: bytes, dtype: np.dtype) -> np.ndarray:
    unpacked = zlib.decompressobj().decompress(paint, SIDE * SIDE * dtype.itemsize)
    return np.frombuffer(unpacked, dtype.newbyteorder("<")).reshape(SIDE, SIDE)


def _squares(rows: Iterable[Any], labels: Squares) -> dict[Corner, np.ndarray]:
    depth, height, width = labels.shape
    squares: dict[Corner, np.ndarray] = {}
    for z, y, x, paint in rows:
        square = squares[z, y, x] = _square(paint, labels.dtype)
        placed = z in range(depth) and y in range(0, height, SIDE) and x in range(0, width, SIDE)
        if not placed or square[height - y :].any() or square[:, width - x :].any():
            raise ValueError("it has paint outside its volume")
    return squares
