"""The SQLite journal. A change counts only once its transaction is on disk."""

import hashlib
import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from napari_emseg.core.errors import InputError, one_line
from napari_emseg.io.files.sqlite import connect
from napari_emseg.proofread.edits.authors import now
from napari_emseg.proofread.edits.edit import COMBINE, Edit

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
    author: str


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

    def everything(self) -> list[tuple[Edit, bool]]:
        """Every edit, oldest first, with a key and a time, and whether it is in force."""
        made = dict(self._database.execute("SELECT edit, time FROM log WHERE event = 'do'"))
        query, found = "SELECT number, state, header, arrays FROM edits ORDER BY number", []
        for number, state, header, arrays in self._database.execute(query).fetchall():
            edit = Edit.decoded(header, arrays)
            if not edit.key:  # from an older format, whose copies share these very bytes
                key = hashlib.sha256(f"{number} {made[number]} {header}".encode() + arrays)
                edit = edit.but(key=key.hexdigest()[:32], time=made[number])
            found.append((edit, state == "done"))
        return found

    def inherit(self, edits: Iterable[tuple[Edit, bool]]) -> None:
        """Record a combination's edits, each with whether it is in force, at their own times."""
        insert = "INSERT INTO edits (state, header, arrays) VALUES (?, ?, ?)"
        with self._transaction():
            for edit, in_force in edits:
                state = "done" if in_force else "dropped"
                number = self._database.execute(insert, (state, *edit.encoded())).lastrowid
                if edit.action:  # those without one only build the tables
                    for event in ("do",) if in_force else ("do", "undo"):
                        self._log(event, number, edit.time)

    def append(self, edit: Edit) -> None:
        """Record a new edit, after which nothing is left to redo."""
        with self._transaction():
            self._database.execute("UPDATE edits SET state = 'dropped' WHERE state = 'undone'")
            insert = "INSERT INTO edits (state, header, arrays) VALUES ('done', ?, ?)"
            self._log("do", self._database.execute(insert, edit.encoded()).lastrowid, edit.time)

    def step(self, event: str) -> Edit | None:
        """Record an "undo" or a "redo", and return its edit. None if there is none to take."""
        state, order = ("done", "DESC") if event == "undo" else ("undone", "ASC")
        query = f"SELECT number, header, arrays FROM edits WHERE state = ? ORDER BY number {order}"
        row = self._database.execute(f"{query} LIMIT 1", (state,)).fetchone()
        if row is None:
            return None
        number, edit = row[0], Edit.decoded(*row[1:])
        if edit.action == COMBINE:  # what lies before it is the copies' history, not this one's
            return None
        with self._transaction():
            state = "undone" if event == "undo" else "done"
            self._database.execute("UPDATE edits SET state = ? WHERE number = ?", (state, number))
            self._log(event, number, now())
        return edit

    def log(self) -> list[LogEntry]:
        """Every event, oldest first."""
        query = "SELECT time, event, edit, header FROM log JOIN edits ON edit = number"
        entries = []
        for time, event, edit, text in self._database.execute(f"{query} ORDER BY log.rowid"):
            header = json.loads(text)
            told = header["action"], header["neurons"], header["voxel"]
            entries.append(LogEntry(time, event, edit, *told, header.get("author", "")))
        return entries

    def _log(self, event: str, number: int | None, time: str) -> None:
        self._database.execute("INSERT INTO log VALUES (?, ?, ?)", (time, event, number))

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._database:
                yield
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"the edit was not made, as {self._path} could not be written ({one_line(error)})",
                "free some space, or open the project again if it was moved",
            ) from error
