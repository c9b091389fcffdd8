"""Opening an SQLite file so that it works on a network drive, and a commit survives a power cut."""

import os
import sqlite3
from pathlib import Path, PurePath
from urllib.parse import quote

_NO_LOCKS = (sqlite3.SQLITE_IOERR_LOCK, sqlite3.SQLITE_IOERR_RDLOCK)


def create(path: Path) -> sqlite3.Connection:
    """Make an empty database. Left to itself, SQLite would let only its owner write to it."""
    path.touch(exist_ok=False)
    return connect(path)


def connect(path: Path) -> sqlite3.Connection:
    """Open a database that exists. It may be used from another thread, by one at a time."""
    uri = uri_of(path.resolve())
    try:
        return _connect(uri)
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode not in _NO_LOCKS:
            raise
        return _connect(f"{uri}&vfs=unix-dotfile")  # which locks by making a folder


def _connect(uri: str) -> sqlite3.Connection:
    database = sqlite3.connect(uri, uri=True, check_same_thread=False)
    try:
        # The rollback journal, not WAL, which is unsafe on the network drives that labs use.
        database.execute("PRAGMA synchronous = EXTRA")
        # On macOS a plain fsync leaves the data in the drive's own cache.
        database.execute("PRAGMA fullfsync = ON")
    except sqlite3.Error:
        database.close()
        raise
    return database


def uri_of(path: PurePath) -> str:
    """`as_uri` would put a share's server in the authority, which SQLite wants empty."""
    name = path.as_posix()
    name = "//" + name[8:] if name.startswith("//?/UNC/") else name.removeprefix("//?/")
    rooted = name if name.startswith("/") else f"/{name}"
    return f"file://{quote(os.fsencode(rooted), safe='/:')}?mode=rw"
