"""Writing a new project, from our own result or from any tool's labels."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fastremap
import numpy as np

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.arrays import (
    RAW,
    checked_ids,
    lazy_labels,
    lazy_stack,
    load,
    numbered,
    require_same_shape,
)
from napari_emseg.core.blocks import Block, Box, blocks, box_at, corner_of
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.threads import core_count, in_threads
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, Orientation
from napari_emseg.graph.region_graph import require_countable
from napari_emseg.io.volumes.sparse import blocks_on, stored_boxes
from napari_emseg.measure.colouring import colour_apart
from napari_emseg.proofread.contacts import (
    HALO,
    Contacts,
    Evidence,
    boundary_probabilities_of,
    empty_boxes,
    find_contacts,
    joined,
    measure_fragments,
)
from napari_emseg.proofread.creation.carrying import EarlierWork, carry_over
from napari_emseg.proofread.edits.columns import DECISION, table
from napari_emseg.proofread.review.first_ranking import FEWEST_FRAGMENTS, keep_first_ranking
from napari_emseg.proofread.storage import folder
from napari_emseg.proofread.storage.chunks import CHUNK, create_array
from napari_emseg.proofread.storage.journal import Journal
from napari_emseg.proofread.store import starting_state

_BLOCK = (64, 256, 256)  # whole chunks, so that threads never write to the same one
_MOST_CONTACTS = 10**9  # each has two halves, which are counted in 31 bits, and edits add some


@dataclass(frozen=True, eq=False)
class ProjectSource:
    """What a project is made from.

    Attributes:
        read: The dense uint32 fragment ids within a box.
        ids: For each fragment, the id of its neuron.
        extras: Further arrays to keep with the project.
        stored: Of a sparse volume, the chunks that the project has. The rest is 0.
    """

    shape: tuple[int, ...]
    read: Callable[[Box], np.ndarray]
    ids: np.ndarray
    evidence: Evidence | None = None
    constraints: Sequence[Constraint] = ()
    extras: tuple[tuple[str, np.ndarray], ...] = ()
    orientation: Orientation | None = None
    stored: Sequence[Block] | None = None


def chunks_to_store(volume: Array) -> list[Block] | None:
    """A project's chunks under those that a sparse volume has, or None for all."""
    boxes = stored_boxes(volume)
    if boxes is None:
        return None
    first = np.array([[(0, 0, 0), (1, 1, 1)]])  # so that a blank volume is no special case
    return blocks_on(boxes if len(boxes) else first, volume.shape, CHUNK, (HALO,) * 3)


def source_from_labels(
    labels: Array, progress: Progress, stored: Sequence[Block] | None = None
) -> ProjectSource:
    """Each label becomes one fragment. The volume is only ever read a block at a time."""
    labels = lazy_labels(labels, "the label volume")

    def block_of(box: Box) -> np.ndarray:
        return checked_ids(load(labels[box], "the label volume"), "the label volume")

    found = _over_blocks(
        lambda block: fastremap.unique(block_of(block.core)).astype(np.uint64),
        labels.shape,
        "Listing the neurons",
        progress,
        stored,
    )
    ids = np.unique(np.concatenate([np.zeros(1, np.uint64), *found]))

    def read(box: Box) -> np.ndarray:
        present, places = numbered(block_of(box))
        return np.searchsorted(ids, present.astype(np.uint64)).astype(np.uint32)[places]

    return ProjectSource(tuple(labels.shape), read, ids, stored=stored)


def write_project(
    path: Path,
    source: ProjectSource,
    raw: Array | None,
    placement: folder.Placement,
    progress: Progress,
    overwrite: bool = False,
    earlier: EarlierWork | None = None,
) -> None:
    """Write the folder, which appears whole or not at all, with any `earlier` work carried over."""
    if raw is not None:
        raw = lazy_stack(raw, RAW)
        require_same_shape(raw.shape, RAW, source.shape, "the label volume")
    with folder.new_project(path, overwrite, progress) as draft:
        voxel_size = placement.voxel_size or ASSUMED_VOXEL_SIZE
        sizes, boxes, contacts = _write_fragments(draft, source, voxel_size, progress)
        if raw is not None:
            _copy(draft / folder.RAW, raw, RAW, progress)
        if source.evidence is not None:
            _copy(draft / folder.MEMBRANES, source.evidence.membranes, "the boundaries", progress)
        write_tables(draft, source, placement, sizes, boxes, contacts)
        del boxes, contacts
        if len(sizes) >= FEWEST_FRAGMENTS:
            progress(Report("Ranking the questions", 0.0))
            keep_first_ranking(draft, starting_state(draft)[2])
        if earlier is not None:
            carry_over(earlier, draft, progress)


def write_tables(
    draft: Path,
    source: ProjectSource,
    placement: folder.Placement,
    sizes: np.ndarray,
    boxes: np.ndarray,
    contacts: Contacts,
) -> None:
    """All of a project but its volumes, which are in `draft` already."""
    require_countable(len(contacts.ends), _MOST_CONTACTS, "a project")
    voxel_size = placement.voxel_size or ASSUMED_VOXEL_SIZE
    ids, body = np.unique(source.ids, return_inverse=True)
    body = body.astype(np.int32)
    probabilities, own_probabilities = boundary_probabilities_of(
        contacts, sizes, voxel_size, source.evidence
    )
    base = {
        "ids": ids,
        "colour": colour_apart(body[contacts.ends], np.bincount(body, sizes, len(ids))),
        "body": body,
        "size": sizes,
        "box": boxes,
        **contacts._asdict(),
        "boundary_probability": probabilities,
        "own_boundary_probability": own_probabilities,
        "decisions": _decisions(source),
        **dict(source.extras),
    }
    folder.write_base(draft, placement, base, source.orientation)
    Journal.create(draft / folder.JOURNAL)


def _over_blocks(
    function: Callable[[Block], Any],
    shape: Sequence[int],
    stage: str,
    progress: Progress,
    stored: Sequence[Block] | None,
) -> list[Any]:
    return over_blocks(function, stored or blocks(shape, _BLOCK, (HALO,) * 3), stage, progress)


def over_blocks(
    function: Callable[[Block], Any], todo: Sequence[Block], stage: str, progress: Progress
) -> list[Any]:
    """The result for each block, from threads, with a report now and then."""
    results = []
    for first in range(0, len(todo), 2 * core_count()):
        progress(Report(stage, first / len(todo)))
        results += in_threads(function, todo[first : first + 2 * core_count()])
    return results


def _write_fragments(
    draft: Path, source: ProjectSource, voxel_size: Sequence[float], progress: Progress
) -> tuple[np.ndarray, np.ndarray, Contacts]:
    stored = create_array(draft / folder.FRAGMENTS, source.shape, np.uint32, source.stored)
    sizes, boxes = np.zeros(len(source.ids), np.int64), empty_boxes(len(source.ids))
    measuring = threading.Lock()

    def write(block: Block) -> Contacts:
        box = tuple(slice(o.start, c.stop) for o, c in zip(block.outer, block.core, strict=True))
        fragments = source.read(box)
        core = np.ascontiguousarray(fragments[block.core_in_outer])
        stored[block.core] = core
        with measuring:
            measure_fragments(core, corner_of(block.core), sizes, boxes)
        return find_contacts(fragments, corner_of(box), corner_of(block.core_in_outer), voxel_size)

    found = _over_blocks(write, source.shape, "Writing the project", progress, source.stored)
    if source.stored:
        sizes[0], boxes[0] = math.prod(source.shape) - sizes[1:].sum(), (0, 0, 0, *source.shape)
    return sizes, boxes, joined(found)


def _copy(path: Path, volume: Array, name: str, progress: Progress) -> None:
    only = chunks_to_store(volume)
    stored = create_array(path, volume.shape, volume.dtype, only)

    def write(block: Block) -> None:
        stored[block.core] = load(volume[block.core], name)

    _over_blocks(write, volume.shape, f"Copying {name}", progress, only)


def _decisions(source: ProjectSource) -> np.ndarray:
    def fragment_at(voxel: Sequence[int]) -> int:
        return int(source.read(box_at(voxel)).item())

    voxels, same = [one[:2] for one in source.constraints], [one[2] for one in source.constraints]
    fragments = [[*map(fragment_at, pair)] for pair in voxels]
    return table(DECISION, len(same), same=same, voxels=voxels, fragments=fragments)
