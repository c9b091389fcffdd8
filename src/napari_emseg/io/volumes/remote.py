"""An array at an address. It is fetched chunk by chunk, so that each absent one is known."""

import itertools
import math
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_emseg.core.blocks import Box, covering, scaled, shape_of, shared_part
from napari_emseg.core.errors import InputError, warn
from napari_emseg.core.lazy import Cropped
from napari_emseg.core.messages import Message
from napari_emseg.core.placement import Padded
from napari_emseg.io.files.origins import Origin
from napari_emseg.io.volumes.absent_chunks import chunks_under
from napari_emseg.io.volumes.addresses import Address
from napari_emseg.io.volumes.sources import Source
from napari_emseg.io.volumes.stored import StoredArray
from napari_emseg.io.volumes.tensorstores import library

_AT_ONCE, _MOST_SOUGHT = 16, 2**14


class RemoteArray(Source):
    """With its axes in C order, and counted from 0.

    Args:
        folder: That of its metadata.
        complete: It has even its blank chunks, so one that is absent is lost.
        spec: tensorstore's driver, and that driver's options.
    """

    def __init__(self, folder: Address, *, complete: bool = False, **spec: Any) -> None:
        self._folder, self._complete, self._spec = folder, complete, spec
        self._opened, self._lock, self._has_warned = None, threading.Lock(), False
        store = self._store()
        self.path, self.inner, self.name = folder, None, str(folder)  # type: ignore[assignment]
        self.shape, self.dtype = tuple(store.shape), store.dtype.numpy_dtype
        self.chunks: tuple[int, ...] = tuple(store.chunk_layout.read_chunk.shape)
        self._blank = 0 if store.fill_value is None else np.ravel(store.fill_value)[0]

    @property
    def origins(self) -> list[Origin]:
        return []

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(shape_of(box), self.dtype)
        for within, part in self._fetched(box, chunks_under(box, self.chunks)):
            values[within] = self._blank if part is None else part
            if part is None and not self._has_warned:
                self._has_warned = True
                cause = f"{self.name} lacks some chunks, which read as blank"
                warn(Message(cause, "unless that is right, tell whoever keeps it"))
        return values

    def is_stored(self, place: Sequence[int]) -> bool:
        """Of a chunk that has read as 0, for a driver that does so with absent ones too."""
        return True

    def lacks_all_of(self, box: Box) -> bool:
        """Whether no chunk under `box` is stored. Too many to look for count as there."""
        spans = covering(box, self.chunks)
        if math.prod(shape_of(spans)) > _MOST_SOUGHT:
            return False
        middle = [tuple((span.start + span.stop) // 2 for span in spans)]  # it usually settles it
        rest = chunks_under(box, self.chunks)
        found = itertools.chain(self._fetched(box, middle), self._fetched(box, rest))
        return all(part is None for _, part in found)

    def _fetched(
        self, box: Box, places: Iterable[tuple[int, ...]]
    ) -> Iterator[tuple[Box, np.ndarray | None]]:
        """What each of these chunks has of `box`, with several requests under way."""
        waiting: deque[tuple[tuple[int, ...], Box, Any, Any]] = deque()

        def oldest() -> tuple[Box, np.ndarray | None]:
            place, within, ask, asked = waiting.popleft()
            part = self._folder.connection.answer(ask, self._folder, asked)
            if part is not None and not part.any() and not self.is_stored(place):
                part = None
            if part is None:
                self._folder.connection.require_plain_absence(self._folder)
            if part is None and self._complete:
                raise InputError(f"a chunk of {self.name} is lost", "upload the volume again")
            return within, part

        for place in places:
            chunk = scaled(tuple(slice(at, at + 1) for at in place), self.chunks)
            sides = zip(chunk, box, strict=True)
            part = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in sides)
            ask = partial(self._ask, part)
            waiting.append((place, shared_part(box, chunk)[0], ask, ask()))
            if len(waiting) == _AT_ONCE:
                yield oldest()
        while waiting:
            yield oldest()

    def _ask(self, box: Box) -> Any:
        return self._store()[box].read()

    def _store(self) -> Any:
        server = self._folder.connection
        spec = self._spec | {
            "kvstore": server.kvstore(self._folder.path),
            "fill_missing_data_reads": False,
            "recheck_cached_data": False,
            "recheck_cached_metadata": False,
        }
        library()
        with self._lock:
            if self._opened is None or self._opened[0] is not server.context:
                store = server.answer(
                    lambda: library().open(spec, read=True, context=server.context), self._folder
                ).translate_to[0]
                # N5 and precomputed list x first.
                self._opened = server.context, store if "zarr" in self._spec["driver"] else store.T
            return self._opened[1]


def is_remote(data: object) -> bool:
    """Whether reading an array means fetching it."""
    if isinstance(data, Cropped | Padded):
        return is_remote(data.data)
    return isinstance(data, StoredArray) and isinstance(data.source, RemoteArray)
