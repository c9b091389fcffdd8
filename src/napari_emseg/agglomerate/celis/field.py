"""One type of descriptor, laid over a volume in connectivity regions.

An action is an edge of the fragments' graph. Within a region, a fragment is a node, and an action
whose contact lies there is a slot. Nothing here changes during agglomeration.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_emseg.agglomerate.celis.descriptors import extract, probe_of
from napari_emseg.agglomerate.celis.options import KINDS, DescriptorKind
from napari_emseg.core.blocks import Block, blocks
from napari_emseg.core.errors import InputError
from napari_emseg.core.kernels import kernel
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress
from napari_emseg.core.threads import in_threads_reporting
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import RegionGraph, pair_keys

STAGE = "Describing shapes"
_RECENT = 4096
_MOST_ZOOM = 6


class Regions(NamedTuple):
    """What the kernels read. Each of the `starts` has one entry more than there are owners.

    Attributes:
        node_starts, slot_starts, centre_starts: For each region.
        actions, ends: For each slot, its action and its two nodes.
        seen_starts, middles: For each centre; its own node if the type is centred, or else -1.
        seen, masks: For each fragment that a centre sees, its node and its two masks.
    """

    node_starts: np.ndarray
    slot_starts: np.ndarray
    centre_starts: np.ndarray
    actions: np.ndarray
    ends: np.ndarray
    seen_starts: np.ndarray
    middles: np.ndarray
    seen: np.ndarray
    masks: np.ndarray


@dataclass(frozen=True, eq=False)
class DescriptorField:
    """`places` are the centres' voxels, `stride` apart. `levels` are those of `extract`."""

    regions: Regions
    places: np.ndarray
    levels: np.ndarray
    stride: np.ndarray
    slot_regions: np.ndarray
    slots_by_action: np.ndarray
    action_starts: np.ndarray

    @property
    def region_count(self) -> int:
        """How many regions there are."""
        return len(self.regions.node_starts) - 1

    def slots_of(self, action: int) -> np.ndarray:
        """One for each region in which the action's contact lies."""
        return self.slots_by_action[self.action_starts[action] : self.action_starts[action + 1]]


def in_voxels(cells: int, zoom: np.ndarray) -> np.ndarray:
    """A length along each axis, if a cell is `zoom` voxels long."""
    return np.maximum(np.rint(cells * zoom), 1).astype(int)


def lay_field(
    volumes: FragmentVolumes,
    graph: RegionGraph,
    kind: DescriptorKind,
    pairs: np.ndarray,
    zoom: np.ndarray,
    stride: np.ndarray,
    phase: np.ndarray,
    progress: Progress,
    corner: Sequence[int] = (0, 0, 0),
) -> DescriptorField:
    """Put a centre in each box of `stride` voxels, at the share `phase` of each side.

    Args:
        corner: Where the volumes lie in a larger one, whose boxes and regions they keep.
    """
    shape, reach = volumes.fragments.shape, np.rint(kind.side // 2 * zoom).astype(int)
    fragments, membranes = (np.pad(volume, reach.repeat(2).reshape(3, 2)) for volume in volumes[:2])
    probe = probe_of(np.rint(pairs * zoom).astype(int), fragments.shape)
    lines = [
        np.minimum(np.arange(-(at % step), n, step) + int(step * share), n - 1)
        for n, step, share, at in zip(shape, stride, phase, corner, strict=True)
    ]
    tiles = blocks(shape, in_voxels(kind.tile, zoom).tolist(), reach, corner)
    keys = pair_keys(graph.edges)
    strengths = np.clip(graph.edge_means(), 0, 1)
    found: dict[int, tuple[Any, ...]] = {}

    def survey(tile: Block) -> tuple[Any, ...]:
        axes = [at[(s.start <= at) & (at < s.stop)] for at, s in zip(lines, tile.core, strict=True)]
        places = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        box = np.array([(side.start, side.stop) for side in tile.outer])
        nodes, actions, ends = _contents(volumes.fragments, box, keys)
        centres = np.ravel_multi_index(tuple((places + reach).T), fragments.shape)
        middles = np.searchsorted(nodes, fragments.ravel()[centres])
        seen = extract(
            fragments.ravel(), membranes.ravel(), centres, probe, nodes, ends, strengths[actions]
        )
        return nodes, actions, ends, places, middles if kind.centred else 0 * middles - 1, *seen

    def survey_some(indices: np.ndarray) -> None:
        found.update({index: survey(tiles[index]) for index in indices.tolist()})

    batches = np.array_split(np.arange(len(tiles)), min(len(tiles), 16))
    in_threads_reporting(survey_some, batches, STAGE, progress)
    columns = list(zip(*(found[index] for index in range(len(tiles))), strict=True))
    starts = [_starts([len(part) for part in columns[index]]) for index in (0, 1, 3)]
    actions, ends, places, middles, counts, seen, masks, levels = map(np.concatenate, columns[1:])
    node_starts, slot_starts, centre_starts = starts
    return DescriptorField(
        Regions(
            node_starts=node_starts,
            slot_starts=slot_starts,
            centre_starts=centre_starts,
            actions=actions,
            ends=ends,
            seen_starts=_starts(counts),
            middles=middles,
            seen=seen,
            masks=masks,
        ),
        places,
        levels,
        stride,
        np.arange(len(tiles)).repeat(np.diff(slot_starts)),
        np.argsort(actions, kind="stable"),
        _starts(np.bincount(actions, minlength=len(keys))),
    )


def _starts(counts: ArrayLike) -> np.ndarray:
    return np.r_[0, np.cumsum(counts, dtype=np.int64)]


@kernel()
def _contents(
    fragments: np.ndarray, box: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """0 and the fragments in `box`; the rows of `keys` that touch there; and their two nodes."""
    (z0, z1), (y0, y1), (x0, x1) = box
    found, count = np.empty(3 * (z1 - z0) * (y1 - y0) * (x1 - x0) + 2, np.int64), 2
    found[0], found[1] = 0, fragments[z0, y0, x0]  # any other shows up at some face
    recent = np.zeros(_RECENT, np.int64)
    for z in range(z0, z1):
        for y in range(y0, y1):
            row = fragments[z, y, x0:x1]
            for axis in range(3):
                pz, py, dx = z - (axis == 0), y - (axis == 1), int(axis == 2)
                if pz < z0 or py < y0:
                    continue
                other = fragments[pz, py, x0 + dx : x1]
                for x in range(len(other)):
                    if row[x] != other[x]:
                        key = np.int64(min(row[x], other[x])) << 32 | np.int64(
                            max(row[x], other[x])
                        )
                        at = np.uint64((key * 0x2545F4914F6CDD1D >> 33) & (_RECENT - 1))
                        if recent[at] != key:
                            recent[at] = found[count] = key
                            count += 1
    found = np.unique(found[:count])
    nodes = np.unique(np.concatenate((found >> 32, found & 0xFFFFFFFF)))
    found = found[found >> 32 > 0]
    ends = np.empty((len(found), 2), np.int32)
    ends[:, 0] = np.searchsorted(nodes, found >> 32)
    ends[:, 1] = np.searchsorted(nodes, found & 0xFFFFFFFF)
    return nodes, np.searchsorted(keys, found), ends


def require_room(
    shape: Sequence[int],
    voxel_size: Sequence[float],
    cell: float,
    names: Iterable[str],
    stride: int,
) -> None:
    """Raise `InputError` now if the descriptors could not be laid over such a volume."""
    zoom = cell / np.array(voxel_size)
    if zoom.max() > _MOST_ZOOM:
        raise InputError(
            f"celis was trained on voxels of {cell:g} nm, and these are far finer",
            ("check ", Setting("voxel_size"), ", or train a model"),
        )
    needed = sum(
        np.prod(np.ceil(shape / in_voxels(kind.stride(stride), zoom))) * (1500 + 12 * kind.side**2)
        for kind in (KINDS[name] for name in names)
    )
    cure = "raise ", Setting("celis_stride"), ", or crop the volume"
    require_bytes(needed, "celis on this volume", cure)
