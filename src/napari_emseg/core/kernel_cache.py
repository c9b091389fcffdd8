"""A place for numba's compiled kernels. With none, numba refuses even to define one."""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

_VARIABLE = "NUMBA_CACHE_DIR"


def ensure_kernel_cache() -> None:
    """Point numba at the temporary folder, if the one that it would choose cannot be written."""
    chosen = os.environ.get(_VARIABLE)
    for folder in (chosen and Path(chosen), Path(__file__).with_name("__pycache__"), _users_own()):
        if folder and (has_room := _has_room(folder)) is not None:
            if has_room:
                return
            break  # numba would take this folder, and fail at its first save
    with suppress(OSError):
        os.environ[_VARIABLE] = str(_private_folder())
        if numba := sys.modules.get("numba"):
            numba.config.reload_config()


def _users_own() -> Path | None:
    """numba's last resort."""
    try:
        if sys.platform == "win32":
            return Path(os.environ["LOCALAPPDATA"], "numba", "Cache")
        if sys.platform == "darwin":
            return Path.home() / "Library/Caches/numba"
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "numba")
    except (KeyError, RuntimeError):  # a container's user may have no home
        return None


def _has_room(folder: Path) -> bool | None:
    """None if no file can be made there, and False if only an empty one can, as over a quota."""
    made = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            made = False
            file.write(bytes(4096))
    except OSError:
        return made
    return True


def _private_folder() -> Path:
    """numba runs what it finds in its cache, so nobody else may be able to write there."""
    if sys.platform != "win32":
        folder = Path(tempfile.gettempdir(), f"emseg-kernels-{os.getuid()}")
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            found = folder.lstat()
            private = stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o077
            if private and found.st_uid == os.getuid():
                return folder
    folder = Path(tempfile.mkdtemp(prefix="emseg-kernels-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
