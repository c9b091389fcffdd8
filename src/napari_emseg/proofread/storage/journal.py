"""The SQLite journal. A change counts only once its transaction is on disk.

SQLite itself notices neither a changed byte nor a lost row. So each edit has a checksum, and a
seal holds the sum of the checksums of all rows, which each transaction brings up to date.
"""

import hashlib
import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from napari_emseg.core.errors import InputError, one_line
from napari_emseg.io.files import sqlite
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.proofread.edits.edit import COMBINE, Edit, now
from napari_emseg.proofread.storage.encoding import UnknownRecordError, decode, encode

# An edit that is undone and then superseded becomes 'dropped'. It stays, for the log.
_SCHEMA = """
CREATE TABLE edits (
    number INTEGER PRIMARY KEY,
    state TEXT NOT NULL CHECK (state IN ('done', 'undone', 'dropped')),
    header TEXT NOT NULL,
    arrays BLOB NOT NULL,
    checksum INTEGER
);
CREATE TABLE log (
    time TEXT NOT NULL,
    event TEXT NOT NULL CHECK (event IN ('do', 'undo', 'redo')),
    edit INTEGER NOT NULL REFERENCES edits
);
CREATE TABLE seal (total INTEGER NOT NULL);
INSERT INTO seal VALUES (0);
"""
_MODULUS = 2**63


class LogEntry(NamedTuple):
    """One event, with the edit that it did, undid or redid."""

    time: str
    event: str
    edit: int
    action: str
    neurons: list[int]
    voxel: list[int]
    author: str


class _Record(NamedTuple):
    """A row of `edits`."""

    number: int
    state: str
    header: str
    arrays: bytes
    checksum: int

    @classmethod
    def of(cls, number: int, state: str, header: str, arrays: bytes) -> "_Record":
        return cls(number, state, header, arrays, _checksum(header.encode() + arrays))

    @property
    def share(self) -> int:
        """What it adds to the seal."""
        return _checksum(f"{self.number} {self.state} {self.checksum}".encode())


class _Event(NamedTuple):
    """A row of `log`."""

    rowid: int
    time: str
    event: str
    edit: int

    @property
    def share(self) -> int:
        """What it adds to the seal."""
        return _checksum(" ".join(map(str, self)).encode())


class Journal:
    """Every edit ever made, and which of them are in force. It is read and checked once, whole."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with damage_named(path):
            # A dock opens the project in a worker, and then edits it on the window's thread.
            self._database = sqlite.connect(path)
            try:
                self._read()
            except BaseException:
                self.close()
                raise

    @staticmethod
    def create(path: Path) -> None:
        """Write an empty journal."""
        with closing(sqlite.create(path)) as database:
            database.executescript(f"BEGIN; {_SCHEMA} COMMIT;")

    def close(self) -> None:
        """Let go of the file."""
        self._database.close()

    def __len__(self) -> int:
        return len(self._records)

    def done(self) -> Iterator[Edit]:
        """The edits in force, oldest first."""
        return (self._edit(record) for record in self._records.values() if record.state == "done")

    def undone(self) -> Iterator[Edit]:
        """Those that can be redone, the next first."""
        return map(self._edit, self._undone())

    def everything(self) -> list[tuple[Edit, bool]]:
        """Every edit, oldest first, with a key and a time, and whether it is in force."""
        made, found = {one.edit: one.time for one in self._events if one.event == "do"}, []
        for record in self._records.values():
            edit, (number, state, header, arrays, _) = self._edit(record), record
            if not edit.key:  # from an older format, whose copies share these very bytes
                key = hashlib.sha256(f"{number} {made[number]} {header}".encode() + arrays)
                edit = edit.replace(key=key.hexdigest()[:32], time=made[number])
            found.append((edit, state == "done"))
        return found

    def log(self) -> list[LogEntry]:
        """Every event, oldest first."""
        entries = []
        for _, time, event, number in self._events:
            header = json.loads(self._records[number].header)
            told = header["action"], header["neurons"], header["voxel"]
            entries.append(LogEntry(time, event, number, *told, header.get("author", "")))
        return entries

    def inherit(self, edits: Iterable[tuple[Edit, bool]]) -> None:
        """Record many edits, each with whether it is in force, at their own times."""
        records, events = [], []
        for number, (edit, in_force) in enumerate(edits, len(self) + 1):
            records.append(_Record.of(number, "done" if in_force else "dropped", *encode(edit)))
            if edit.action:  # those without one only build the tables
                events += [(edit.time, event, number) for event in ("do", "undo")[: 2 - in_force]]
        self._write(records, events)

    def append(self, edit: Edit) -> None:
        """Record a new edit, after which nothing is left to redo."""
        dropped = [record._replace(state="dropped") for record in self._undone()]
        new = _Record.of(len(self) + 1, "done", *encode(edit))
        self._write([*dropped, new], [(edit.time, "do", new.number)])

    def next_to(self, event: str) -> Edit | None:
        """The edit that an "undo" or a "redo" would take, if there is one."""
        edit = (record := self._next_record(event)) and self._edit(record)
        # What lies before a combination is the copies' history, not this one's.
        return edit if edit and edit.action != COMBINE else None

    def step(self, event: str) -> None:
        """Record the "undo" or the "redo" of the edit that `next_to` has given."""
        record = self._next_record(event)
        assert record is not None
        record = record._replace(state="undone" if event == "undo" else "done")
        self._write([record], [(now(), event, record.number)])

    def _next_record(self, event: str) -> _Record | None:
        if event == "redo":
            return next(self._undone(), None)
        return next((one for one in reversed(self._records.values()) if one.state == "done"), None)

    def _undone(self) -> Iterator[_Record]:
        return (record for record in self._records.values() if record.state == "undone")

    def _edit(self, record: _Record) -> Edit:
        with damage_named(self._path):
            try:
                return decode(record.header, record.arrays)
            except UnknownRecordError as error:
                if not self._sealed:  # then it is of an older format, and so damaged
                    raise
                raise InputError(
                    f"{self._path.parent} was edited by a later release ({error})",
                    "upgrade napari-emseg",
                ) from error

    def _read(self) -> None:
        execute = self._database.execute
        with self._database:
            execute("BEGIN")
            if (found := execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise ValueError(found)
            pages, size = (execute(f"PRAGMA page_{of}").fetchone()[0] for of in ("count", "size"))
            if self._path.stat().st_size < pages * size:  # SQLite would read zeros there
                raise ValueError("its end is missing")
            edits = execute("SELECT * FROM edits ORDER BY number")
            self._sealed, rows = len(edits.description) == len(_Record._fields), edits.fetchall()
            events = execute("SELECT rowid, time, event, edit FROM log ORDER BY rowid").fetchall()
            seal = execute("SELECT total FROM seal").fetchall() if self._sealed else None
        records = [_Record.of(*row[:4]) for row in rows]
        self._records = {record.number: record for record in records}
        self._events = [_Event(*row) for row in events]
        self._total = _sum(records, self._events) % _MODULUS
        if list(self._records) != list(range(1, len(rows) + 1)):
            raise ValueError("an edit is missing")
        if not self._sealed:
            self._require_agreement()
        elif records != rows:
            raise ValueError("an edit does not match its checksum")
        elif seal != [(self._total,)]:
            raise ValueError("its edits or its log do not match its checksum")

    def _require_agreement(self) -> None:
        """Up to format 3 there are no checksums, but the log tells which edits are in force."""
        done, undone = list[int](), list[int]()
        for _, _, event, number in self._events:
            if event == "do":
                undone.clear()
                done.append(number)
            else:
                source, target = (done, undone) if event == "undo" else (undone, done)
                if source[-1:] != [number]:
                    raise ValueError("its log is out of order")
                target.append(source.pop())
        logged = {one.edit: "dropped" for one in self._events}
        logged |= dict.fromkeys(done, "done") | dict.fromkeys(undone, "undone")
        stored = {
            number: record.state
            for number, record in self._records.items()
            if self._edit(record).action or record.state != "done"
        }
        if logged != stored:
            raise ValueError("its edits do not match its log")

    def _write(self, records: list[_Record], events: list[tuple[str, str, int]]) -> None:
        """Add or replace `records`, and log `events`: all of it, or nothing."""
        last = self._events[-1].rowid if self._events else 0
        rows = [_Event(rowid, *event) for rowid, event in enumerate(events, last + 1)]
        old = [self._records[one.number] for one in records if one.number in self._records]
        total = self._total + _sum(records, rows)
        total = (total - _sum(old)) % _MODULUS
        with self._transaction() as database:
            if (database.execute("SELECT max(rowid) FROM log").fetchone()[0] or 0) != last:
                raise InputError(  # only on a drive without locks can it come to this
                    f"the edit was not made, as another program has edited {self._path.parent}",
                    "open the project again",
                )
            if not self._sealed:
                self._add_checksums()
            for record in records:
                if record.number in self._records:
                    database.execute("UPDATE edits SET state = ?2 WHERE number = ?1", record[:2])
                else:
                    database.execute("INSERT INTO edits VALUES (?, ?, ?, ?, ?)", record)
            database.executemany(
                "INSERT INTO log (rowid, time, event, edit) VALUES (?, ?, ?, ?)", rows
            )
            database.execute("UPDATE seal SET total = ?", (total,))
        self._records.update((record.number, record) for record in records)
        self._events += rows
        self._sealed, self._total = True, total

    def _add_checksums(self) -> None:
        """The migration to format 4, within the transaction of the first change."""
        self._database.execute("ALTER TABLE edits ADD COLUMN checksum INTEGER")
        self._database.execute("CREATE TABLE seal (total INTEGER NOT NULL)")
        self._database.execute("INSERT INTO seal VALUES (0)")
        self._database.executemany(
            "UPDATE edits SET checksum = ? WHERE number = ?",
            ((record.checksum, record.number) for record in self._records.values()),
        )

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                yield self._database
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"the edit was not made, as {self._path} could not be written ({one_line(error)})",
                "free some space, check its permissions, or open the project again if it was moved",
            ) from error


def _sum(*tables: Iterable[_Record | _Event]) -> int:
    return sum(row.share for rows in tables for row in rows)


def _checksum(content: bytes) -> int:
    return int.from_bytes(hashlib.sha256(content).digest()[:8]) % _MODULUS
