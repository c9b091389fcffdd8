"""Cutting another tool's labels into fragments, so that their false merges can be found."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
from bioimage_cpp import segmentation

from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Block, Box
from napari_emseg.core.lazy import Array, Cropped
from napari_emseg.core.volume import VoxelSize
from napari_emseg.fragments.make import STAGE, make_fragments
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.pipeline.blockwise.task_maps import task_progress
from napari_emseg.pipeline.chain import region_graph, rescored
from napari_emseg.pipeline.executor import Arrays
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.steps.boundaries import with_boundaries
from napari_emseg.pipeline.steps.fragments import with_pieces
from napari_emseg.proofread.contacts import Evidence, find_contacts
from napari_emseg.proofread.creation.writing import ProjectSource

_SLIVER = 0.25  # of a watershed basin: less is where a label's edge misses the membrane's ridge


def cut_along_membranes(
    source: ProjectSource, run: Run, job: Job, *, with_image: bool
) -> ProjectSource:
    """`source`, with the same neurons in finer fragments, and the classifiers' scores."""
    run = with_boundaries(run, job.model, job.options)
    affinities = run.volume("affinities")
    cut = partial(_cut, source.read, affinities, run.voxel_size, job.options.fragments)
    run, labels = with_pieces(run, cut, STAGE)
    measured = region_graph(run)
    # The classifiers also read the image. Without one, the map's own mean is all there is.
    forest = job.model.forest if with_image else None
    if with_image:
        measured = rescored(run, measured, job.model, job.options.merging.sure)
    keys, fragments = pair_keys(measured.graph.edges), run.volume("fragments")
    evidence = Evidence(run.volume("membranes"), keys, *measured.scores(forest, labels))
    return dataclasses.replace(
        source, read=fragments.__getitem__, ids=source.ids[labels], evidence=evidence
    )


def _cut(
    read: Callable[[Box], np.ndarray],
    affinities: Array,
    voxel_size: VoxelSize,
    options: FragmentOptions,
    block: Block,
) -> Arrays:
    """The parts that labels and watershed basins share in a block, and each part's label."""
    box = block.core
    labels = read(box)
    progress = task_progress()
    basins = make_fragments(Cropped(affinities, (slice(0, 3), *box)), voxel_size, options, progress)
    shared = numbered(np.where(labels, labels.astype(np.uint64) << np.uint64(32) | basins, 0))[1]
    pieces = segmentation.label(shared, connectivity=1).astype(np.uint32)
    label, basin = np.zeros((2, int(pieces.max()) + 1), np.uint32)
    label[pieces], basin[pieces] = labels, basins
    sliver = np.bincount(pieces.ravel()) < _SLIVER * np.bincount(basins.ravel())[basin]
    # A sliver joins the piece of its own label that it touches most.
    ends, area, _ = find_contacts(pieces, (0, 0, 0), (0, 0, 0), voxel_size)
    thin, solid = np.vstack([ends, ends[:, ::-1]])[np.argsort(np.r_[area, area])].T
    joins = sliver[thin] & ~sliver[solid] & (label[thin] == label[solid])
    owner = np.arange(len(label), dtype=np.uint32)
    owner[thin[joins]] = solid[joins]
    kept, number = np.unique(owner, return_inverse=True)
    return [number.astype(np.uint32)[pieces], label[kept]]
