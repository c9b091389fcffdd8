"""The SQLite journal. A change counts only once its transaction is on disk."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from napari_emseg.core.errors import InputError, one_line
from napari_emseg.io.sqlite import connect
from napari_emseg.proofread.edit import Edit

# An edit that is undone and then superseded becomes 'dropped'. It stays, for the log.
_SCHEMA = """
CREATE TABLE edits (
    number INTEGER PRIMARY KEY,
    state TEXT NOT NULL CHECK (state IN ('done', 'undone', 'dropped')),
    header TEXT NOT NULL,
    arrays BLOB NOT NULL
);
CREATE INDEX edits_by_state ON edits (state, number);
CREATE TABLE log (
    time TEXT NOT NULL,
    event TEXT NOT NULL CHECK (event IN ('do', 'undo', 'redo')),
    edit INTEGER NOT NULL REFERENCES edits
);
"""


class LogEntry(NamedTuple):
    """One event, with the edit that it did, undid or redid."""

    time: str
    event: str
    edit: int
    action: str
    neurons: list[int]
    voxel: list[int]


class Journal:
    """Every edit ever made, and which of them are in force."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # A dock opens the project in a worker, and then edits it on the window's thread.
        self._database = connect(path)

    @staticmethod
    def create(path: Path) -> None:
        """Write an empty journal."""
        database = sqlite3.connect(path)
        database.executescript(_SCHEMA)
        database.close()

    def close(self) -> None:
        """Let go of the file."""
        self._database.close()

    def done(self) -> Iterator[Edit]:
        """The edits in force, oldest first."""
        query = "SELECT header, arrays FROM edits WHERE state = 'done' ORDER BY number"
        # Fetched at once, so that a slow reader never keeps a writer waiting.
        return (Edit.decoded(*row) for row in self._database.execute(query).fetchall())

    def append(self, edit: Edit) -> None:
        """Record a new edit, after which nothing is left to redo."""
        with self._transaction():
            self._database.execute("UPDATE edits SET state = 'dropped' WHERE state = 'undone'")
            insert = "INSERT INTO edits (state, header, arrays) VALUES ('done', ?, ?)"
            self._log("do", self._database.execute(insert, edit.encoded()).lastrowid)

    def step(self, event: str) -> Edit | None:
        """Record an "undo" or a "redo", and return its edit. None if there is none to take."""
        state, order = ("done", "DESC") if event == "undo" else ("undone", "ASC")
        query = f"SELECT number, header, arrays FROM edits WHERE state = ? ORDER BY number {order}"
        row = self._database.execute(f"{query} LIMIT 1", (state,)).fetchone()
        if row is None:
            return None
        number, edit = row[0], Edit.decoded(*row[1:])
        with self._transaction():
            state = "undone" if event == "undo" else "done"
            self._database.execute("UPDATE edits SET state = ? WHERE number = ?", (state, number))
            self._log(event, number)
        return edit

    def log(self) -> list[LogEntry]:
        """Every event, oldest first."""
        query = "SELECT time, event, edit, header FROM log JOIN edits ON edit = number"
        entries = []
        for time, event, edit, text in self._database.execute(f"{query} ORDER BY log.rowid"):
            header = json.loads(text)
            told = (header[name] for name in ("action", "neurons", "voxel"))
            entries.append(LogEntry(time, event, edit, *told))
        return entries

    def _log(self, event: str, number: int | None) -> None:
        now = datetime.now(UTC).isoformat(timespec="seconds")
        self._database.execute("INSERT INTO log VALUES (?, ?, ?)", (now, event, number))

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._database:
                yield
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"the edit was not made, as {self._path} could not be written ({one_line(error)}); "
                "free some space, or open the project again if it was moved"
            ) from error
