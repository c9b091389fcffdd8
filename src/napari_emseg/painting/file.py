"""Strokes on disk: an SQLite file, to which each stroke adds only the squares that it touched."""

import hashlib
import json
import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from napari_emseg.core.errors import InputError, absent, one_line
from napari_emseg.core.intensity import middle_sample
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Message
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.atomic import replacing
from napari_emseg.io.files.soundness import damage_named, require_known_version
from napari_emseg.io.files.sqlite import connect
from napari_emseg.painting.strokes import SIDE, Corner, PaintClass, Strokes

SUFFIX = ".emseg-strokes"
FORMAT, VERSION = "napari-emseg strokes", 1
_SCHEMA = """
CREATE TABLE manifest (json TEXT NOT NULL);
CREATE TABLE squares (z INTEGER, y INTEGER, x INTEGER, paint BLOB NOT NULL, PRIMARY KEY (z, y, x));
"""
_BLANK = np.zeros((SIDE, SIDE), np.uint8)


def usual_path(stack: Array) -> Path:
    """Where the strokes on an image are kept. It is known by its content, whatever its name."""
    sample = middle_sample(stack).astype("<f8")
    digest = hashlib.sha256(repr(tuple(map(int, stack.shape))).encode() + sample.tobytes())
    folder = os.environ.get("EMSEG_STROKES") or platformdirs.user_data_path("napari-emseg", False)
    return Path(folder, digest.hexdigest()[:16] + SUFFIX)


class StrokeFile:
    """A `Volume` of `Strokes`, and the file that keeps it. `save` makes the file if need be."""

    def __init__(self, path: Path, volume: Volume) -> None:
        self.path, self.volume = path, volume
        self.strokes: Strokes = volume.data
        self._saved = Strokes(self.strokes.shape)

    @classmethod
    def open(cls, path: Path) -> "StrokeFile":
        """Read the whole of a file."""
        if not path.is_file():
            raise absent(path)
        with damage_named(path), closing(connect(path)) as database:
            manifest = json.loads(database.execute("SELECT json FROM manifest").fetchone()[0])
            require_known_version(path, manifest, FORMAT, VERSION)
            rows = database.execute("SELECT z, y, x, paint FROM squares").fetchall()
            try:
                opened = cls(path, _volume(manifest, rows))
            except InputError as error:  # here it is the file that is at fault
                raise ValueError(Message(error.message.cause)) from error
        opened._saved = opened.strokes.snapshot()
        return opened

    def save(self) -> None:
        """Write what has changed. After a failure, the next call writes that too."""
        now = self.strokes.snapshot()
        changed = now.changed_since(self._saved.squares)
        if not changed and now.classes == self._saved.classes:
            return
        with self._write_errors_named():
            if not self.path.exists():
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self.save_copy(self.path)
            else:
                with closing(connect(self.path)) as database, database:
                    database.execute("BEGIN IMMEDIATE")
                    if now.classes != self._saved.classes:
                        database.execute("UPDATE manifest SET json = ?", (self._manifest(),))
                    for corner in changed:
                        self._merge(database, corner)
        self._saved = now

    def save_copy(self, path: Path) -> None:
        """Write all of the strokes to `path`, in place of whatever is there."""
        rows = [
            (*at, zlib.compress(square.tobytes())) for at, square in self.strokes.squares.items()
        ]
        with (
            self._write_errors_named(path),
            replacing(path) as draft,
            closing(sqlite3.connect(draft)) as database,
            database,
        ):
            database.executescript(_SCHEMA)
            database.execute("INSERT INTO manifest VALUES (?)", (self._manifest(),))
            database.executemany("INSERT INTO squares VALUES (?, ?, ?, ?)", rows)

    def _merge(self, database: sqlite3.Connection, corner: Corner) -> None:
        """Write only the voxels that changed, so that a second window's strokes survive."""
        where = "WHERE z = ? AND y = ? AND x = ?"
        row = database.execute(f"SELECT paint FROM squares {where}", corner).fetchone()
        old, new = (strokes.squares.get(corner, _BLANK) for strokes in (self._saved, self.strokes))
        square = np.where(old != new, new, _square(row[0]) if row else _BLANK)
        database.execute(f"DELETE FROM squares {where}", corner)
        if square.any():
            paint = zlib.compress(square.tobytes())
            database.execute("INSERT INTO squares VALUES (?, ?, ?, ?)", (*corner, paint))

    def _manifest(self) -> str:
        return json.dumps(
            {
                "format": FORMAT,
                "version": VERSION,
                "shape": list(map(int, self.strokes.shape)),
                "voxel_size": self.volume.voxel_size,
                "offset": self.volume.offset,
                "classes": [entry._asdict() for entry in self.strokes.classes],
            }
        )

    @contextmanager
    def _write_errors_named(self, path: Path | None = None) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, zlib.error) as error:
            raise InputError(
                f"the strokes are not saved, as {path or self.path} could not be written "
                f"({one_line(error)})",
                "free some space, or save a copy elsewhere",
            ) from error


def _square(paint: bytes) -> np.ndarray:
    unpacked = zlib.decompressobj().decompress(paint, SIDE * SIDE)
    return np.frombuffer(unpacked, np.uint8).reshape(SIDE, SIDE)


def _volume(manifest: dict[str, Any], rows: list[Any]) -> Volume:
    depth, height, width = shape = tuple(map(int, manifest["shape"]))
    strokes = Strokes(shape)
    strokes.set_classes([PaintClass(**entry) for entry in manifest["classes"]])
    for z, y, x, paint in rows:
        square = strokes.squares[z, y, x] = _square(paint)
        placed = z in range(depth) and y in range(0, height, SIDE) and x in range(0, width, SIDE)
        if not placed or square[height - y :].any() or square[:, width - x :].any():
            raise ValueError("it has paint outside its volume")
        strokes.add_classes(int(square.max()))
    return Volume(strokes, manifest["voxel_size"], tuple(map(float, manifest["offset"])))
