"""Which files a call's inputs come from, so that no output is put in their place."""

import os
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.core.lazy import LazyArray, TensorStoreArray
from napari_emseg.core.volume import Volume


class Origin(NamedTuple):
    """A file or folder, or the part of it that is named `inner`."""

    path: Path
    inner: str | None = None

    def __str__(self) -> str:
        return f"{self.path}:{self.inner}" if self.inner else str(self.path)


_loaded: dict[int, list[Origin]] = {}


def loaded(lazy: Any) -> np.ndarray:
    """All voxels of `lazy`, in an array of which it stays known where it came from."""
    voxels = np.asarray(lazy)
    owner = _owner_of(voxels)
    _loaded[id(owner)] = list(origins_of(lazy))
    weakref.finalize(owner, _loaded.pop, id(owner), None)
    return voxels


def origins_of(given: Any, *, in_memory: bool = True) -> Iterator[Origin]:
    """Of a name, a volume, an array, or a collection of them. Anything else has none.

    Args:
        in_memory: Count an array that was `loaded`, though it no longer needs its file.
    """
    if isinstance(given, Origin):
        yield given
    elif isinstance(given, str | os.PathLike):
        path, _, inner = os.fspath(given).rpartition(":")
        whole = Path(given).expanduser()
        yield (
            Origin(Path(path).expanduser(), inner) if path and not whole.exists() else Origin(whole)
        )
    elif isinstance(given, np.memmap) and given.filename:
        yield Origin(Path(given.filename))
    elif isinstance(given, np.ndarray):
        yield from _loaded.get(id(_owner_of(given)), ()) if in_memory else ()
    else:
        for part in _parts_of(given):
            yield from origins_of(part, in_memory=in_memory)


def _parts_of(given: Any) -> Any:
    library = type(given).__module__.partition(".")[0]
    if isinstance(given, Volume):
        return [given.data]
    if isinstance(given, Mapping):
        return given.values()
    if isinstance(given, list | tuple):
        return given
    if hasattr(given, "origins"):
        return given.origins
    if isinstance(given, TensorStoreArray):
        return [given.store]
    if isinstance(given, LazyArray):  # one that crops, masks or relabels another
        return [part for part in vars(given).values() if hasattr(part, "shape")]
    if library == "h5py" and getattr(given, "id", None):
        return [Origin(Path(given.file.filename), given.name)]
    if library == "zarr":  # zipped and fsspec stores call it a path
        root = getattr(given.store, "root", None) or getattr(given.store, "path", None)
        return [Origin(Path(root), given.path)] if root else ()
    if library == "xarray":
        return [given.data]
    if library == "dask":  # its graph holds the arrays that it reads, unless they were inlined
        layers = [layer for layer in given.dask.layers.values() if layer.is_materialized()]
        parts = (getattr(task, "value", task) for layer in layers for task in layer.values())
        return [part for part in parts if hasattr(part, "shape")]
    if library == "tensorstore":
        if given.base is not None:
            return [given.base]
        if given.kvstore is not None and given.kvstore.spec().to_json()["driver"] == "file":
            return [Origin(Path(given.kvstore.path))]
    return ()


def _owner_of(array: np.ndarray) -> np.ndarray:
    return _owner_of(array.base) if isinstance(array.base, np.ndarray) else array
