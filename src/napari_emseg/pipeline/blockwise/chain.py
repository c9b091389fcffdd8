"""The whole chain by blocks."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from napari_emseg.agglomerate.constraints import checked_constraints
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.progress import Progress, Spread
from napari_emseg.core.volume import VoxelSize, describe
from napari_emseg.model.contents import ModelContents
from napari_emseg.pipeline.blockwise.arrays import Fractions
from napari_emseg.pipeline.blockwise.graphing import GRAPH_CURE, Volumes, whole_graph
from napari_emseg.pipeline.blockwise.merging import celis_by_blocks, linked_by_blocks
from napari_emseg.pipeline.blockwise.predicting import boundary_maps, class_maps
from napari_emseg.pipeline.blockwise.rescoring import rescored
from napari_emseg.pipeline.blockwise.run import planned, running
from napari_emseg.pipeline.blockwise.scale import OUTLINE_HALO_NM, SHAPE_HALO_NM, Scale
from napari_emseg.pipeline.blockwise.sources import Sources
from napari_emseg.pipeline.blockwise.stitching import stitched_fragments
from napari_emseg.pipeline.chain import Segmentation, constrained
from napari_emseg.pipeline.energy import energies_for
from napari_emseg.pipeline.options import PREDICT_OPTIONS, SEGMENT_OPTIONS

_LEAST_GRAPH_BYTES_PER_CUBIC_NM = 1e-3
_SHARE_FOR_SHAPES = 1 / 8


@contextmanager
def segmented_by_blocks(
    sources: Sources,
    constraints: Any,
    voxel_size: VoxelSize,
    model: ModelContents,
    options: Mapping[str, Any],
    scale: Scale,
    folder: Path | None,
    progress: Progress,
) -> Iterator[tuple[Segmentation, Spread]]:
    """What `run_chain` gives. Its volumes lie in the work `folder`, and last as long as that."""
    shape, merging = sources.image.shape, model.agglomeration(AgglomerationOptions.pick(options))
    method, cutting = METHODS[str(merging.method)], model.fragments.updated(options)
    constraints = checked_constraints(() if constraints is None else constraints, shape)
    if sources.fragments is None:
        needed = math.prod(shape) * min(math.prod(voxel_size) * _LEAST_GRAPH_BYTES_PER_CUBIC_NM, 1)
        require_bytes(needed, f"the graph of {describe(shape)} voxels", GRAPH_CURE)
    chosen = [*(cls.pick(options) for cls in SEGMENT_OPTIONS), merging, cutting]
    share = _SHARE_FOR_SHAPES if method.shapes else 1
    halo = OUTLINE_HALO_NM if merging.method == "fusion" else SHAPE_HALO_NM
    plan, energies = planned(sources, voxel_size, model, chosen, scale, progress, share, halo), None
    if method.shapes:
        energies = energies_for(plan.outer_shape, voxel_size, model, merging, progress)
    job = {"command": "segment", "--constraints": constraints}
    with running(plan, job, folder, scale, progress) as run:
        maps, given = boundary_maps(run), run.sources.mitochondria
        fragments = stitched_fragments(run, maps, cutting, method.sections)
        fragments = fragments.cut_to_fit(maps.membranes, constraints)
        mitochondria = maps.mitochondria if given is None else given
        volumes = Volumes(fragments, *maps[:2], run.sources.image, mitochondria, voxel_size)
        graph, shares = whole_graph(run, volumes)
        graph = constrained(graph, fragments, constraints)
        if not method.sections:
            graph = rescored(run, volumes, graph, shares, merging.sure)
        if method.sections:
            history = linked_by_blocks(run, volumes, graph, shares, merging)
        elif energies is not None:
            history = celis_by_blocks(run, volumes, graph, shares, merging, energies)
        else:
            history = agglomerate(graph, model.forest, merging, progress)
        found = fragments, graph, model.forest, merging, history, maps.membranes
        yield Segmentation(*found, constraints, voxel_size, model, mitochondria), run.work.spread


@contextmanager
def predicted_by_blocks(
    sources: Sources,
    voxel_size: VoxelSize,
    model: ModelContents,
    options: Mapping[str, Any],
    scale: Scale,
    folder: Path | None,
    progress: Progress,
) -> Iterator[tuple[Any, Spread]]:
    """What `predict` gives, in the same way."""
    chosen = [cls.pick(options) for cls in PREDICT_OPTIONS]
    plan = planned(sources, voxel_size, model, chosen, scale, progress)
    with running(plan, {"command": "predict"}, folder, scale, progress) as run:
        found = class_maps(run) if model.classes else Fractions(boundary_maps(run).affinities)
        yield found, run.work.spread
