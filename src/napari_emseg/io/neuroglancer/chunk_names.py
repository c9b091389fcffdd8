"""What the chunks of one precomputed scale are called: as files, and within shards."""

import json
import re
from collections.abc import Sequence
from typing import Any

from napari_emseg.core.blocks import Box, box_at, scaled
from napari_emseg.io.volumes.tensorstores import library


class ChunkNames:
    """A place is a chunk's (z, y, x) in the grid of chunks.

    Attributes:
        bits: The axis and the power of each bit of an id, lowest first. Those of x, y and z take
            turns, for as long as each axis has any, so the lowest bits span a box.
    """

    def __init__(self, scale: dict[str, Any]) -> None:
        self.scale, self.sides = scale, tuple(scale["chunk_sizes"][0][::-1])
        self._shape, self._start = scale["size"][::-1], scale.get("voxel_offset", [0, 0, 0])[::-1]
        pairs = zip(self._shape, self.sides, strict=True)
        self.grid = [-(-n // side) for n, side in pairs]
        counts = [(n - 1).bit_length() for n in self.grid]
        self.bits = [(a, bit) for bit in range(max(counts)) for a in (2, 1, 0) if bit < counts[a]]

    def file_at(self, place: Sequence[int]) -> str:
        """The name of a chunk that is a file of its own."""
        axes = zip(place, self.sides, self._start, self._shape, strict=True)
        spans = [f"{low + i * side}-{low + min((i + 1) * side, n)}" for i, side, low, n in axes]
        return "_".join(reversed(spans))

    def box_of_file(self, name: str) -> Box:
        """Its voxels, counted from 0."""
        spans = zip(re.findall(r"(-?\d+)-(-?\d+)", name)[::-1], self._start, strict=True)
        return tuple(slice(int(low) - at, int(high) - at) for (low, high), at in spans)

    def id_at(self, place: Sequence[int]) -> int:
        """The number of a chunk in a shard."""
        return sum((place[axis] >> bit & 1) << at for at, (axis, bit) in enumerate(self.bits))

    def key_at(self, place: Sequence[int]) -> bytes:
        """That number, as `shards` takes it."""
        return self.id_at(place).to_bytes(8, "big")

    def box_of_key(self, key: bytes) -> Box:
        """Its voxels, counted from 0."""
        number, place = int.from_bytes(key, "big"), [0, 0, 0]
        for at, (axis, bit) in enumerate(self.bits):
            place[axis] |= (number >> at & 1) << bit
        return scaled(box_at(place), self.sides)

    def shards(self, folder: dict[str, Any], context: Any = None) -> Any:
        """The encoded chunks by their keys, in the scale's `folder`, which is a spec.

        Where shards are boxes, tensorstore's arrays neither store blank chunks nor tell of absent
        ones, whatever they are asked to do. This does both.
        """
        spec = {"driver": "neuroglancer_uint64_sharded", "metadata": self.scale["sharding"]}
        return library().KvStore.open(spec | {"base": folder}, context=context).result()

    def in_memory(self, info: dict[str, Any]) -> Any:
        """An empty store of this scale, with a file for each chunk under `s/`, to code them in."""
        memory = library().KvStore.open({"driver": "memory"}).result()
        memory["info"] = json.dumps(
            info | {"scales": [self.scale | {"key": "s", "sharding": None}]}
        )
        return memory
