"""Hot loops, compiled by numba and kept between runs.

numba's own cache watches only a kernel's file, so it runs stale code once a callee or a constant
elsewhere has changed. Ours watches all that the file imports from this package, too. It changes
nothing for other users of numba.
"""

import atexit
import hashlib
import os
import re
import shutil
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, ClassVar

import numba
import platformdirs
from numba.core import caching
from numba.core.registry import CPUDispatcher

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from napari_emseg\.?([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def kernel(*, allocates: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached and without the GIL, so that a thread pool can run it on every core.

    Args:
        allocates: If neither it nor any kernel that it calls makes an array or a list, say so.
            numba then counts no references to arrays, which is slow to compile and to run.
    """
    options |= {"nopython": True, "no_cfunc_wrapper": True} | ({} if allocates else {"_nrt": False})
    return partial(_Kernel, options=options)


class _Kernel(CPUDispatcher):
    """Other kernels call a twin, which is quicker to compile as Python has no way into it."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._twin = CPUDispatcher(function, targetoptions=options | {"no_cpython_wrapper": True})
        super().__init__(function, targetoptions=options | {"nogil": True})
        self._cache = _Cache(function)

    @property
    def _numba_type_(self) -> Any:
        return self._twin._numba_type_

    def __reduce__(self) -> str:
        return self.__qualname__

    def is_compiled(self) -> bool:
        """Whether it is at hand, or in the cache for this processor, for any types."""
        here = self.targetctx.codegen().magic_tuple()
        kept = self._cache._cache_file._load_index
        return bool(self.overloads) or any(target == here for _, target, _ in kept())


class _Locator(caching.InTreeCacheLocator):
    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(_cache_folder() / Path(self._py_file).parent.relative_to(_PACKAGE))

    def get_source_stamp(self) -> bytes:
        return _digest_with_imports(Path(self._py_file))


class _Results(caching.CompileResultCacheImpl):
    _locator_classes: ClassVar = [_Locator]


class _Cache(caching.FunctionCache):
    _impl_class = _Results


@cache
def _digest_with_imports(file: Path) -> bytes:
    files = [file]
    for each in files:
        files += [other for other in _read(each)[1] if other not in files]
    return hashlib.sha256(b"".join(_read(each)[0] for each in files)).digest()


@cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """A module's source, and the files of ours that it imports."""
    source, imported = file.read_bytes(), []
    for module, names in _IMPORT.findall(source):
        home = _PACKAGE.joinpath(*module.decode().split("."))
        inner = [home / name for name in re.findall(r"\w+", names.decode())]
        imported += [path.with_suffix(".py") for path in (inner if home.is_dir() else [home])]
    return source, list(dict.fromkeys(filter(Path.is_file, imported)))


@cache
def _cache_folder() -> Path:
    """The first with room: that given to numba, the package's, the user's, or a private one."""
    ours = f"emseg-{zlib.crc32(os.fsencode(_PACKAGE)):08x}"  # two installations may share a folder
    given = [Path(numba.config.CACHE_DIR, ours)] * bool(numba.config.CACHE_DIR)
    folders = *given, _PACKAGE / "__pycache__", platformdirs.user_cache_path("napari-emseg") / ours
    return next(filter(_has_room, folders), None) or _private_folder() / ours


def _has_room(folder: Path) -> bool:
    """Over a quota, an empty file can still be made."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(4096))
    except OSError:
        return False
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
