"""The features of one image, computed tile by tile as they are asked for, and cached."""

import itertools
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.boundaries.pixels.bank import Bank
from napari_emseg.core.blocks import Box, corner_of
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.threads import core_count, in_threads, in_threads_reporting

STAGE = "Computing features"
SIDE = 256
_LATTICE = 8
_TISSUE_TILES = 24
_BAND = 8


class Tile(NamedTuple):
    """A square of the plane across `axis`, named by its first voxel."""

    axis: int
    corner: tuple[int, ...]

    def box(self, shape: Sequence[int]) -> Box:
        """Where it lies in a volume of `shape`."""
        sides = zip(self.corner, _sides(self.axis), shape, strict=True)
        return tuple(slice(at, min(at + side, size)) for at, side, size in sides)


def tiles_over(box: Box, axis: int) -> list[Tile]:
    """The tiles across `axis` that cover `box`."""
    spans = zip(box, _sides(axis), strict=True)
    starts = (range(span.start // side * side, span.stop, side) for span, side in spans)
    return [Tile(axis, corner) for corner in itertools.product(*starts)]


def scrambled(numbers: np.ndarray, seed: int) -> np.ndarray:
    """A rank for each number that looks random, and depends on nothing but it and `seed`."""
    mixed = numbers.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(factor)
    return mixed


class FeatureStore:
    """Whole tiles are kept within `limit` bytes. The few rows that training needs are kept apart,
    so that scrolling away from the strokes does not slow the next one. For one thread at a time.
    """

    def __init__(self, bank: Bank, image: Array, limit: int) -> None:
        self.bank, self.image, self.limit = bank, image, limit
        self._tiles: OrderedDict[Tile, np.ndarray] = OrderedDict()
        self._lattices: dict[Tile, np.ndarray] = {}
        self._voxels, self._rows = np.empty(0, np.int64), np.empty((0, bank.count), np.int16)

    @property
    def cached_bytes(self) -> int:
        """What the tiles take now."""
        return sum(features.nbytes for features in self._tiles.values())

    def map_tiles(
        self, function: Callable[[np.ndarray], Any], tiles: Sequence[Tile], progress: Progress
    ) -> Iterator[tuple[Tile, Any]]:
        """Each tile, and `function` of its features. Cached tiles go first, before eviction."""

        def work(tile: Tile) -> tuple[dict[Tile, np.ndarray], Any]:
            known = self._tiles.get(tile)
            band = self._band(tile, roomy) if known is None else {tile: known}
            return band, function(band[tile])

        roomy = 2 * _BAND * self._bytes_of(tiles) <= self.limit
        tiles = sorted(tiles, key=lambda tile: tile not in self._tiles)
        for first in range(0, len(tiles), core_count()):
            progress(Report(STAGE, first / len(tiles)))
            batch = tiles[first : first + core_count()]
            bands, results = zip(*in_threads(work, batch), strict=True)
            for tile, band in zip(batch, bands, strict=True):
                self._tiles |= band
                self._tiles.move_to_end(tile)
            while self.cached_bytes > self.limit:
                self._tiles.popitem(last=False)
            yield from zip(batch, results, strict=True)

    def fetch(self, tiles: Sequence[Tile], progress: Progress) -> None:
        """Cache `tiles`, if they all fit."""
        if self._bytes_of(tiles) <= self.limit:
            list(self.map_tiles(len, tiles, progress))

    def at(self, voxels: np.ndarray, progress: Progress) -> np.ndarray:
        """(feature, voxel) for sorted flat indices."""
        rows = np.empty((len(voxels), self.bank.count), np.int16)
        _, here, there = np.intersect1d(voxels, self._voxels, True, return_indices=True)
        rows[here] = self._rows[there]
        missing = np.setdiff1d(np.arange(len(voxels)), here, assume_unique=True)
        places = np.transpose(np.unravel_index(voxels, self.image.shape))
        for tile, features in self._tiles.items():
            within = places[missing] - tile.corner
            inside = np.all((within >= 0) & (within < features.shape[1:]), axis=1)
            rows[missing[inside]] = features[(slice(None), *within[inside].T)].T
            missing = missing[~inside]
        groups = _grouped(missing, places[missing], self.bank.block)

        def compute(group: np.ndarray) -> None:
            wanted = places[group]
            box = tuple(map(slice, wanted.min(axis=0).tolist(), (wanted.max(axis=0) + 1).tolist()))
            rows[group] = self.bank(self.image, box)[(slice(None), *(wanted - corner_of(box)).T)].T

        in_threads_reporting(compute, groups, STAGE, progress)
        self._voxels, self._rows = voxels, rows
        return np.ascontiguousarray(rows.T)

    def tissue_around(self, voxels: np.ndarray, progress: Progress) -> np.ndarray:
        """(feature, voxel) for an even lattice over some of the tiles in which `voxels` lie."""
        shape = self.image.shape
        places = np.transpose(np.unravel_index(voxels, shape))
        corners = [
            np.unique(np.ravel_multi_index((places // _sides(a) * _sides(a)).T, shape))
            for a in range(3)
        ]
        # The planes that were painted in need the fewest tiles. Only thick volumes have a choice.
        axis = min(range(3 if self.bank.block[0] > 1 else 1), key=lambda a: len(corners[a]))
        chosen = corners[axis][np.argsort(scrambled(corners[axis], 0))[:_TISSUE_TILES]]
        tiles = [Tile(axis, tuple(map(int, np.unravel_index(at, shape)))) for at in chosen]
        new = [tile for tile in tiles if tile not in self._lattices]
        known = self._lattices | dict(self.map_tiles(_lattice, new, progress))
        self._lattices = {tile: known[tile] for tile in tiles}
        return np.concatenate(list(self._lattices.values()), axis=1)

    def _bytes_of(self, tiles: Sequence[Tile]) -> int:
        return len(tiles) * self.bank.count * SIDE**2 * 2

    def _band(self, tile: Tile, roomy: bool) -> dict[Tile, np.ndarray]:
        """A tile's features, and if there is room, those of the next planes where they cost little.

        That is so in a side view of a bank that needs a wide halo in each section.
        """
        axis, box = tile.axis, list(tile.box(self.image.shape))
        count = _BAND if roomy and axis and min(self.bank.block[1:]) >= SIDE else 1
        start = tile.corner[axis] // count * count
        box[axis] = slice(start, min(start + count, self.image.shape[axis]))
        features = self.bank(self.image, tuple(box))
        planes = np.split(features, features.shape[1 + axis], 1 + axis)
        before, after = tile.corner[:axis], tile.corner[axis + 1 :]
        return {
            Tile(axis, (*before, at, *after)): np.ascontiguousarray(plane)
            for at, plane in enumerate(planes, start)
        }


def _sides(axis: int) -> tuple[int, ...]:
    return tuple(1 if a == axis else SIDE for a in range(3))


def _lattice(features: np.ndarray) -> np.ndarray:
    return features[:, ::_LATTICE, ::_LATTICE, ::_LATTICE].reshape(len(features), -1).copy()


def _grouped(items: np.ndarray, places: np.ndarray, block: Sequence[int]) -> list[np.ndarray]:
    """`items`, parted by the block in which each one's place lies."""
    if not len(items):
        return []
    cells = places // block
    keys = np.ravel_multi_index(cells.T, cells.max(axis=0) + 1)
    order = np.argsort(keys, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(keys[order])) + 1)
