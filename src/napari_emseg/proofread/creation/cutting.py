"""Cutting another tool's labels into fragments, so that their false merges can be found."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
from bioimage_cpp import segmentation

from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Box
from napari_emseg.core.lazy import Array, Cropped
from napari_emseg.core.volume import VoxelSize
from napari_emseg.fragments.make import STAGE, make_fragments
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.blockwise.spreading import task_progress
from napari_emseg.pipeline.blockwise.stored_graph import both_doubts
from napari_emseg.pipeline.blockwise.work import Arrays
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.steps.boundaries import boundary_maps
from napari_emseg.pipeline.steps.fragments import numbered_by_blocks
from napari_emseg.pipeline.steps.graph import region_graph
from napari_emseg.pipeline.steps.rescoring import rescored
from napari_emseg.proofread.contacts import find_contacts
from napari_emseg.proofread.creation.writing import Source
from napari_emseg.proofread.evidence import Evidence

_SLIVER = 0.25  # of a watershed basin: less is where a label's edge misses the membrane's ridge


def cut_along_membranes(source: Source, run: Run, job: Job, *, with_image: bool) -> Source:
    """`source`, with the same neurons in finer fragments, and the classifiers' doubts."""
    maps = boundary_maps(run, job.model, job.options)
    cut = partial(_cut, source.read, maps.affinities, run.inputs.voxel_size, job.options.fragments)
    fragments, labels = numbered_by_blocks(run, cut, STAGE)
    found = region_graph(run, fragments, maps)
    # The classifiers also read the image. Without one, the map's own mean is all there is.
    forest = job.model.forest if with_image else None
    if with_image:
        found = rescored(run, found, job.model, job.options.merging.sure)
    doubts = both_doubts(found.graph, found.stored, forest, labels)
    evidence = Evidence(maps.membranes, pair_keys(found.graph.edges), *doubts)
    return dataclasses.replace(
        source, read=fragments.__getitem__, ids=source.ids[labels], evidence=evidence
    )


def _cut(
    read: Callable[[Box], np.ndarray],
    affinities: Array,
    voxel_size: VoxelSize,
    options: FragmentOptions,
    box: Box,
) -> Arrays:
    """The parts that labels and watershed basins share in a box, and each part's label."""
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
