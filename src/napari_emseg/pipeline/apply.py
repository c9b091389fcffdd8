"""The public calls that apply a model: `segment` and `predict`."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.progress import Progress, unwatched
from napari_emseg.model.model import Model
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.destination import Destination
from napari_emseg.pipeline.job import Job, placed
from napari_emseg.pipeline.options import PREDICT_OPTIONS, SEGMENT_OPTIONS
from napari_emseg.pipeline.running import (
    segment_in_memory,
    segment_to,
    started,
    with_network_chosen,
)
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.pipeline.steps.boundaries import predicted


def segment(
    raw: Any,
    *,
    model: Model | str | os.PathLike[str] | None = None,
    mask: Any = None,
    boundaries: Any = None,
    fragments: Any = None,
    mitochondria: Any = None,
    constraints: Sequence[Any] | None = None,
    voxel_size: Sequence[float] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    block: Sequence[int] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Any:
    """Segment raw EM into neurons.

    Args:
        raw: A (z, y, x) array or `Volume` of any numeric type, or one (y, x) section.
        model: A `Model` or its file. By default, the bundled one.
        mask: 0 where there is no tissue, which then stays 0; one section stands for all. By
            default, padding, seams, data bars and lost sections are found.
        boundaries: A boundary map or (3, z, y, x) affinities, to use instead of the model's.
        fragments: An over-segmentation, to use instead of a watershed. Its 0 stays 0.
        mitochondria: Their probability or a mask, for `context` to use instead of the model's.
        constraints: (voxel, voxel, same) triples that the result must obey, such as those of
            `Project.constraints`.
        voxel_size: (z, y, x) in nm. By default that of `raw`, and failing that the model's.
        output: A name for `write_volume`, to write the result to. A run by blocks that was
            interrupted then resumes, if it is called again.
        overwrite: Replace `output` if it exists. An input is never replaced.
        workers: Run by blocks, on this many processes of this machine.
        scheduler: Run by blocks, on the dask cluster at this address.
        block: Run by blocks of (z, y, x) voxels. Too large a job goes by blocks in any case.
        progress: Called with each `Report`. It may raise `Cancelled`.
        **options: Those of `emseg segment`, such as `method="mean"` and `threshold=0.4`.

    Returns:
        uint32 neuron ids from 1, in the shape of `raw`. With an `output` they are left in
        the file, in a type that its format has, and are read where they are indexed.
    """
    refuse_unknown(options, SEGMENT_OPTIONS)
    job = Job.of(
        placed(raw, voxel_size),
        model,
        options,
        scale=Scale(workers, scheduler, block),
        mask=mask,
        boundaries=boundaries,
        fragments=fragments,
        mitochondria=mitochondria,
        constraints=constraints,
    )
    inputs = raw, model, mask, boundaries, fragments, mitochondria
    destination = Destination(output, overwrite, "labels", inputs)
    labels, _ = segment_to(job, destination, progress or unwatched)
    return labels[0] if len(job.raw.data.shape) == 2 else labels


def predict(
    raw: Any,
    *,
    model: Model | str | os.PathLike[str] | None = None,
    mask: Any = None,
    voxel_size: Sequence[float] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    block: Sequence[int] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Any:
    """Predict affinities, or painted classes. The arguments are those of `segment`.

    Returns:
        (3, z, y, x) float32 from 0 to 1: how surely each voxel lies in one cell with the
        previous voxel along z, y and x. For a model with `classes`, their probabilities,
        (class, z, y, x).
    """
    refuse_unknown(options, PREDICT_OPTIONS)
    volume, progress = placed(raw, voxel_size), progress or unwatched
    scale = Scale(workers, scheduler, block)
    job = Job.of(volume, model, options, mask=mask, scale=scale, merging=False, aligning=True)
    classes = job.model.classes
    dataset = "probabilities" if classes else "affinities"
    destination = Destination(output, overwrite, dataset, (raw, model, mask))
    destination.check(volume.data.shape, 4 * (len(classes) or 3))
    job = with_network_chosen(job, progress, destination.work_folder)
    with started(job, destination.work_folder, progress) as run:
        values = predicted(run, job.model, job.options)
        found = dataclasses.replace(
            volume, data=run.damage.in_place(values) if run.damage else values
        )
        return destination.deliver(found, run.executor.map_tasks, progress)


def segment_fully(
    raw: object,
    *,
    model: Model | str | os.PathLike[str] | None,
    voxel_size: Sequence[float] | None,
    progress: Progress,
    **keywords: Any,
) -> Segmentation:
    """`segment` in memory, with its fragments, graph and history. It is not public."""
    given = {f.name: keywords[f.name] for f in dataclasses.fields(Job) if f.name in keywords}
    return segment_in_memory(Job.of(placed(raw, voxel_size), model, keywords, **given), progress)
