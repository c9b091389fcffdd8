"""The public calls that apply a model: `segment` and `predict`."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_emseg.core.arrays import as_volume
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.progress import Progress, unwatched
from napari_emseg.pipeline.chain import Segmentation, run_chain
from napari_emseg.pipeline.finding import find_boundaries, find_classes
from napari_emseg.pipeline.inputs import checked_inputs
from napari_emseg.pipeline.model import Model, parts_of
from napari_emseg.pipeline.options import PREDICT_OPTIONS, SEGMENT_OPTIONS, RunOptions


def segment(
    raw: Any,
    *,
    model: Model | str | os.PathLike[str] | None = None,
    boundaries: Any = None,
    fragments: Any = None,
    mitochondria: Any = None,
    constraints: Sequence[Any] | None = None,
    voxel_size: Sequence[float] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> np.ndarray:
    """Segment raw EM into neurons.

    Args:
        raw: A (z, y, x) array or `Volume` of any numeric type, or one (y, x) section.
        model: A `Model` or its file. By default, the bundled one.
        boundaries: A boundary map or (3, z, y, x) affinities, to use instead of the model's.
        fragments: An over-segmentation, to use instead of a watershed. Its 0 stays 0.
        mitochondria: Their probability or a mask, for `context` to use instead of the model's.
        constraints: (voxel, voxel, same) triples that the result must obey, such as those of
            `Project.constraints`.
        voxel_size: (z, y, x) in nm. By default that of `raw`, and failing that the model's.
        progress: Called with each `Report`. It may raise `Cancelled`.
        **options: Those of `emseg segment`, such as `method="mean"` and `threshold=0.4`.

    Returns:
        uint32 neuron ids from 1, in the shape of `raw`.
    """
    steps = {"boundaries": boundaries, "fragments": fragments, "constraints": constraints}
    steps["mitochondria"] = mitochondria
    result = segment_fully(
        raw, model=model, voxel_size=voxel_size, progress=progress or unwatched, **steps, **options
    )
    labels = result.labels()
    return labels[0] if len(as_volume(raw, "raw").data.shape) == 2 else labels


def segment_fully(
    raw: Any,
    *,
    model: Model | str | os.PathLike[str] | None,
    boundaries: Any = None,
    fragments: Any = None,
    mitochondria: Any = None,
    constraints: Sequence[Any] | None = None,
    voxel_size: Sequence[float] | None,
    progress: Progress,
    **options: Any,
) -> Segmentation:
    """`segment`, with the fragments, graph and history that a project needs."""
    refuse_unknown(options, SEGMENT_OPTIONS)
    parts = parts_of(model)
    inputs = checked_inputs(
        raw,
        boundaries,
        fragments,
        voxel_size,
        parts.voxel_size,
        parts.with_restoration(options),
        progress,
        constraints,
        mitochondria,
    )
    return run_chain(inputs, parts, options, progress)


def predict(
    raw: Any,
    *,
    model: Model | str | os.PathLike[str] | None = None,
    voxel_size: Sequence[float] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> np.ndarray:
    """Predict affinities, or painted classes. The arguments are those of `segment`.

    Returns:
        (3, z, y, x) float32 from 0 to 1: how surely each voxel lies in one cell with the
        previous voxel along z, y and x. For a model with `classes`, their probabilities,
        (class, z, y, x).
    """
    refuse_unknown(options, PREDICT_OPTIONS)
    parts, progress = parts_of(model), progress or unwatched
    options = parts.with_restoration(options)
    inputs = checked_inputs(raw, None, None, voxel_size, parts.voxel_size, options, progress)
    device = RunOptions.pick(options).device
    if parts.classes:
        return find_classes(inputs, parts, device, progress)
    return find_boundaries(inputs, parts, device, progress).affinities
