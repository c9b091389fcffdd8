"""The SQLite files of strokes, outlines and answers: a manifest, and one table of the work.

A save is one transaction that writes only what changed. So a kill loses nothing that was saved,
and two windows on one file keep each other's work.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from napari_emseg.core.errors import InputError, absent, one_line
from napari_emseg.core.messages import Message
from napari_emseg.io.files.soundness import damage_named, require_known_version
from napari_emseg.io.files.sqlite import connect, create

Manifest = dict[str, Any]
Row = tuple[int, ...]


class Schema(NamedTuple):
    """A kind of file: what it holds, the version that is written, and its table in SQL."""

    what: str
    version: int
    table: str

    @property
    def format(self) -> str:
        """Its name in the manifest."""
        return f"napari-emseg {self.what}"


def holds_work(path: Path) -> bool:
    """Whether there is a file, and more than a kill during its first save leaves."""
    with damage_named(path):
        if not path.is_file():
            return False
        with closing(connect(path)) as database:
            return not _is_empty(database)


@contextmanager
def reading(path: Path, layout: Schema) -> Iterator[tuple[sqlite3.Connection, Manifest]]:
    """Whatever goes wrong within is reported as damage to the file."""
    if not path.is_file():
        raise absent(path)
    with damage_named(path), closing(connect(path)) as database:
        manifest = _manifest_of(database, path, layout)
        try:
            yield database, manifest
        except InputError as error:
            raise ValueError(Message(error.message.cause)) from error


@contextmanager
def writing(
    path: Path, layout: Schema, fields: Manifest
) -> Iterator[tuple[sqlite3.Connection, bool]]:
    """One transaction, and whether the file is new, in which case its manifest has `fields`."""
    try:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):  # another window was quicker
                create(path).close()
        with closing(connect(path)) as database, database:
            database.execute("BEGIN IMMEDIATE")
            if new := _is_empty(database):
                database.execute("CREATE TABLE manifest (json TEXT NOT NULL)")
                database.execute(f"CREATE TABLE {layout.table}")
                manifest = {"format": layout.format, "version": layout.version, **fields}
                database.execute("INSERT INTO manifest VALUES (?)", (json.dumps(manifest),))
            _manifest_of(database, path, layout)
            yield database, new
    except (OSError, sqlite3.Error, zlib.error) as error:
        raise InputError(
            f"the {layout.what} are not saved, as {path} could not be written ({one_line(error)})",
            "free some space, or save a copy elsewhere",
        ) from error


class Verdicts:
    """A file whose rows are two voxels of a volume of `shape`, and a verdict on them.

    A window removes only rows that it has read or written. So if two give the same verdict, and
    one takes it back, the other's stays.
    """

    def __init__(self, path: Path, what: str, columns: str, shape: Sequence[int]) -> None:
        self._path, self._columns, self._shape = path, columns, tuple(shape)
        typed = ", ".join(f"{name} INTEGER NOT NULL" for name in columns.split(", "))
        self._layout = Schema(what, 1, f"{what} (number INTEGER PRIMARY KEY, {typed})")
        self._numbers: dict[Row, list[int]] = {}

    @contextmanager
    def reading(self) -> Iterator[list[Row]]:
        """Each row once, the latest last. Whatever goes wrong within is damage to the file."""
        numbers: dict[Row, list[int]] = {}
        with reading(self._path, self._layout) as (database, manifest):
            if tuple(manifest["shape"]) != self._shape:
                raise ValueError("it is of another volume")
            query = f"SELECT number, {self._columns} FROM {self._layout.what} ORDER BY number"
            for number, *values in database.execute(query):
                row = tuple(map(int, values))
                numbers[row] = [*numbers.pop(row, []), number]
            yield list(numbers)
        self._numbers = numbers

    def save(self, rows: Iterable[Row]) -> None:
        """Write what has changed. After a failure, the next call writes that too."""
        now = dict.fromkeys(tuple(map(int, row)) for row in rows)
        if now.keys() == self._numbers.keys():
            return
        table, values = self._layout.what, "?, ?, ?, ?, ?, ?, ?"
        insert = f"INSERT INTO {table} ({self._columns}) VALUES ({values})"
        with writing(self._path, self._layout, {"shape": self._shape}) as (database, new):
            known = {} if new else self._numbers
            database.executemany(
                f"DELETE FROM {table} WHERE (number, {self._columns}) = (?, {values})",
                [(number, *row) for row in known.keys() - now.keys() for number in known[row]],
            )
            numbers = {
                row: known.get(row) or [database.execute(insert, row).lastrowid or 0] for row in now
            }
        self._numbers = numbers


def _is_empty(database: sqlite3.Connection) -> bool:
    return database.execute("SELECT 1 FROM sqlite_master").fetchone() is None


def _manifest_of(database: sqlite3.Connection, path: Path, layout: Schema) -> Manifest:
    with damage_named(path):
        manifest: Manifest = json.loads(database.execute("SELECT json FROM manifest").fetchone()[0])
        require_known_version(path, manifest, layout.format, layout.version)
    return manifest
