"""Which fragments touch, and what the image says on each contact and in each fragment."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from napari_emseg.core.errors import InputError
from napari_emseg.core.kernels import kernel
from napari_emseg.core.messages import Setting
from napari_emseg.core.threads import in_threads
from napari_emseg.graph.statistics import (
    BOUNDARY,
    INTENSITY,
    MITOCHONDRION,
    ROW,
    add_sample,
    sum_column,
)

_UNIT_NM = 10.0
_INTENSITY_SPAN = 6.0
_EDGES_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class RegionGraph:
    """Nodes are fragment ids, with 0 unused. Areas and volumes are in units of 10 nm.

    Attributes:
        edges: (edges, 2) int32, the smaller id first, in ascending order.
        edge_statistics: One row of `statistics` for each edge.
        region_statistics: One row for each id.
        together, apart: (n, 2) pairs of ids that agglomeration must join, and must not.
        mitochondria_from: The source of the regions' `MITOCHONDRION` column, if it is filled.
    """

    edges: np.ndarray
    edge_statistics: np.ndarray
    region_statistics: np.ndarray
    together: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    apart: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    mitochondria_from: str = ""

    @property
    def node_count(self) -> int:
        """The largest fragment id, plus one."""
        return len(self.region_statistics)

    def ids_by_size(self) -> np.ndarray:
        """Every id, from the smallest region to the largest."""
        return np.argsort(self.region_statistics[:, 0], kind="stable").astype(np.uint32)

    def edge_means(self) -> np.ndarray:
        """The mean boundary value on each edge."""
        return self.edge_statistics[:, sum_column(BOUNDARY)] / self.edge_statistics[:, 0]

    def contracted(self, table: np.ndarray) -> "RegionGraph":
        """The graph after each fragment `i` has joined region `table[i]`."""
        ends = table[self.edges]
        between = ends[:, 0] != ends[:, 1]
        edges, edge_statistics = _summed_edges(
            pair_keys(ends[between]), self.edge_statistics[between]
        )
        regions = _summed_rows(table, self.region_statistics, self.node_count)
        apart, source = table[self.apart], self.mitochondria_from
        return RegionGraph(edges, edge_statistics, regions, apart=apart, mitochondria_from=source)

    def contacts_between(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The edges of `contracted`, and for each of these edges its row there, or -1."""
        batches = np.array_split(self.edges, len(self.edges) // _EDGES_AT_ONCE + 1)
        keys = distinct(np.concatenate([_keys_between(table[some]) for some in batches]))
        rows = [places_among(keys, pair_keys(table[some])).astype(np.int32) for some in batches]
        return pairs_of_keys(keys), np.concatenate(rows)

    def only(self, kept: np.ndarray) -> "RegionGraph":
        """The graph without the other edges."""
        edges, edge_statistics = self.edges[kept], self.edge_statistics[kept]
        return dataclasses.replace(self, edges=edges, edge_statistics=edge_statistics)

    def rows_of(self, pairs: np.ndarray) -> np.ndarray:
        """The row of the edge between each pair of ids, or -1."""
        return places_among(pair_keys(self.edges), pair_keys(pairs))

    def with_mitochondria(
        self, fragments: np.ndarray, probabilities: np.ndarray, source: str
    ) -> "RegionGraph":
        """The graph that knows each region's share of a uint8 map of mitochondria."""
        sums, counts = np.zeros((2, self.node_count))
        for ids, values in zip(fragments, probabilities, strict=True):
            sums += np.bincount(ids.ravel(), values.ravel(), self.node_count)
            counts += np.bincount(ids.ravel(), minlength=self.node_count)
        regions = self.region_statistics.copy()
        regions[:, MITOCHONDRION] = regions[:, 0] * sums / np.maximum(255 * counts, 1)
        return dataclasses.replace(self, region_statistics=regions, mitochondria_from=source)


def require_countable(contacts: int, most: int, holder: str) -> None:
    """Raise `InputError` rather than let a 32-bit index wrap around."""
    if contacts > most:
        raise InputError(
            f"the fragments have {contacts:,} contacts, and {holder} holds at most {most:,}",
            ("crop the volume, or make fewer fragments with ", Setting("seed_smoothing")),
        )


def pair_keys(ends: np.ndarray) -> np.ndarray:
    """One int64 for each row of two ids, whichever comes first."""
    keys = np.minimum(*ends.T).astype(np.int64)
    keys <<= 32
    keys |= np.maximum(*ends.T).astype(np.int64, copy=False)
    return keys


def pairs_of_keys(keys: np.ndarray) -> np.ndarray:
    """The inverse of `pair_keys`, as int32 with the smaller id first."""
    pairs = np.empty((len(keys), 2), np.int32)
    pairs[:, 0], pairs[:, 1] = keys >> 32, keys & 0xFFFFFFFF
    return pairs


def places_among(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of `wanted` is among the sorted `keys`, or -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    places = np.searchsorted(keys, wanted)
    places[keys.take(places, mode="clip") != wanted] = -1
    return places


def distinct(values: np.ndarray) -> np.ndarray:
    """Those that differ, in ascending order. To spare a copy, `values` is sorted in place."""
    values.sort()
    return values[np.r_[True, values[1:] != values[:-1]][: len(values)]]


def _keys_between(ends: np.ndarray) -> np.ndarray:
    return distinct(pair_keys(ends[ends[:, 0] != ends[:, 1]]))


def build_graph(
    fragments: np.ndarray,
    affinities: np.ndarray,
    image: np.ndarray,
    voxel_size: Sequence[float],
    corner: Sequence[int] = (0, 0, 0),
) -> RegionGraph:
    """The graph of face-to-face contacts.

    Args:
        fragments: (z, y, x) uint32 with dense ids. Voxels of id 0 touch nothing.
        affinities: (3, z, y, x) float32, each to the previous voxel along z, y and x.
        image: (z, y, x) float32, standardised.
        voxel_size: In nm. Contacts are weighted by area, so any grid gives like statistics.
        corner: The first voxel that counts. Those before it are another block's, and serve only
            as its neighbours.
    """
    sides = np.array(voxel_size, np.float64) / _UNIT_NM
    areas, node_count = sides.prod() / sides, int(fragments.max()) + 1
    # Fixed slabs keep the order of every sum, and so the result, the same on any machine.
    cuts = np.unique(np.linspace(corner[0], len(fragments), 5).astype(int))
    slabs = itertools.pairwise(cuts)

    def scan(slab: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        regions, first = np.zeros((node_count, ROW)), np.array([slab[0], *corner[1:]])
        volumes = fragments, affinities, image
        _scan_regions(*volumes, first, slab[1], regions)
        capacity = 1 << max(4 * node_count, 1024).bit_length()
        while True:
            keys, rows = np.empty(capacity, np.int64), np.zeros((capacity, ROW))
            slots = np.full(2 * capacity, -1, np.int32)
            count = _scan_contacts(*volumes, first, slab[1], areas, slots, keys, rows)
            if count >= 0:
                return keys[:count], rows[:count], regions
            capacity *= 4

    keys, rows, regions = zip(*in_threads(scan, slabs), strict=True)
    edges, edge_statistics = _summed_edges(np.concatenate(keys), np.concatenate(rows))
    return RegionGraph(edges, edge_statistics, sum(regions) * sides.prod())


def _summed_edges(keys: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct edges among `keys` (two ids in 64 bits), and the sum of each one's rows."""
    keys, index = np.unique(keys, return_inverse=True)
    return pairs_of_keys(keys), _summed_rows(index, rows, len(keys))


def _summed_rows(index: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    ones = (np.ones(len(index)), index, np.arange(len(index) + 1))
    return sparse.csc_array(ones, shape=(count, len(index))) @ rows


@kernel(allocates=False)
def _scan_regions(
    fragments: np.ndarray,
    affinities: np.ndarray,
    image: np.ndarray,
    first: np.ndarray,
    last: int,
    rows: np.ndarray,
) -> None:
    for z in range(first[0], last):
        for y in range(first[1], fragments.shape[1]):
            for x in range(first[2], fragments.shape[2]):
                node = fragments[z, y, x]
                inside = affinities[0, z, y, x] + affinities[1, z, y, x] + affinities[2, z, y, x]
                rows[node, 0] += 1
                add_sample(rows, node, BOUNDARY, 1 - inside * (1 / 3), 1.0)
                add_sample(rows, node, INTENSITY, 0.5 + image[z, y, x] * (1 / _INTENSITY_SPAN), 1.0)


@kernel(allocates=False)
def _scan_contacts(
    fragments: np.ndarray,
    affinities: np.ndarray,
    image: np.ndarray,
    first: np.ndarray,
    last: int,
    areas: np.ndarray,
    slots: np.ndarray,
    keys: np.ndarray,
    rows: np.ndarray,
) -> int:
    """Gather contacts through the hash table `slots`. Returns their count, or -1 if it is full."""
    count, mask = 0, len(slots) - 1
    for z in range(first[0], last):
        for y in range(first[1], fragments.shape[1]):
            for axis in range(3):
                pz, py, dx = z - (axis == 0), y - (axis == 1), int(axis == 2)
                if pz < 0 or py < 0:
                    continue
                area = areas[axis]
                for x in range(max(dx, first[2]), fragments.shape[2]):
                    a, b = fragments[z, y, x], fragments[pz, py, x - dx]
                    if a == b or a == 0 or b == 0:
                        continue
                    key = np.int64(min(a, b)) << 32 | np.int64(max(a, b))
                    slot = (key * 0x2545F4914F6CDD1D >> 33) & mask
                    while slots[slot] >= 0 and keys[slots[slot]] != key:
                        slot = (slot + 1) & mask
                    if slots[slot] < 0:
                        if count == len(keys):
                            return -1
                        slots[slot], keys[count] = count, key
                        count += 1
                    row = slots[slot]
                    grey = (image[z, y, x] + image[pz, py, x - dx]) * (0.5 / _INTENSITY_SPAN)
                    rows[row, 0] += area
                    add_sample(rows, row, BOUNDARY, 1.0 - affinities[axis, z, y, x], area)
                    add_sample(rows, row, INTENSITY, 0.5 + grey, area)
    return count
