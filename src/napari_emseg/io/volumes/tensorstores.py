"""Arrays in local folders that tensorstore reads. It is imported only when one is opened."""

import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.io.volumes.sources import Source


class TensorStore(Source):
    """One array, with its axes reversed: these formats list x first, and store it innermost.

    Args:
        inner: The folder of its chunks, within `path`.
        root: The folder of its metadata, within `path`.
        spec: tensorstore's driver, and that driver's options.
    """

    def __init__(self, path: Path, inner: str, root: str, **spec: Any) -> None:
        self._spec = spec | {"kvstore": {"driver": "file", "path": f"{path.resolve() / root}/"}}
        store = self._store()
        chunks = store.chunk_layout.read_chunk.shape
        super().__init__(path, inner, store.shape, store.dtype.numpy_dtype, chunks)
        self._opened = store

    def open(self) -> Any:
        store = self._store()
        self.require_unchanged(store.shape, store.dtype.numpy_dtype)
        return store

    def read(self, box: Box) -> np.ndarray:
        self.require_present()
        library()
        return self.opened[box].read().result()

    def _store(self) -> Any:
        return opened_store(self._spec)


def opened_store(spec: dict[str, Any], **options: Any) -> Any:
    """tensorstore's array, with its axes reversed and counted from 0."""
    return library().open(spec, read=True, **options).result().translate_to[0].T


def library() -> Any:
    """The tensorstore module, which would abort a forked process whose parent has used it."""
    if _first_user() != os.getpid():
        raise InputError(
            "N5 and precomputed cannot be used in a forked process after its parent has used them",
            'start the processes with multiprocessing.get_context("spawn")',
        )
    import tensorstore

    return tensorstore


@cache
def _first_user() -> int:
    return os.getpid()
