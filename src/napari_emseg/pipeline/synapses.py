"""The public call that finds synapses between given neurons."""

import dataclasses
import os
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from napari_emseg.core.arrays import RAW, as_volume, lazy_labels, load, require_image
from napari_emseg.core.blocks import Block, Box, corner_of, middle_box
from napari_emseg.core.errors import InputError
from napari_emseg.core.intensity import Standardised
from napari_emseg.core.messages import Kind, Setting
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.placement import Extent, lined_up, part_of
from napari_emseg.core.progress import (
    CHECKING,
    Progress,
    Report,
    as_part,
    notify,
    silent,
    unwatched,
)
from napari_emseg.core.volume import Volume, describe
from napari_emseg.detection.synapses.candidates import candidates_among
from napari_emseg.detection.synapses.detector import (
    Likeness,
    SynapseDetector,
    statistics_of,
)
from napari_emseg.detection.synapses.found import FoundSynapses
from napari_emseg.detection.synapses.options import DetectorOptions
from napari_emseg.detection.synapses.patches import Patches
from napari_emseg.io.files.output import Output
from napari_emseg.io.tables.origins import first_voxel
from napari_emseg.io.tables.writing import write_csv
from napari_emseg.io.volumes.remote import is_remote
from napari_emseg.measure.labels.check import Reference, checked_truth
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.model.model import SYNAPSES, Model, contents_of
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.task_maps import here, readable_by_workers, task_map_for
from napari_emseg.pipeline.job import Job, placed, sized_by
from napari_emseg.pipeline.options import FIND_SYNAPSE_OPTIONS, RunOptions
from napari_emseg.pipeline.steps.preparing import lazy_image
from napari_emseg.pipeline.steps.synapses import NEURONS, Tissue

if TYPE_CHECKING:
    import pandas

ModelName = Model | str | os.PathLike[str] | None
NO_CONTACTS = f"no two neurons touch in {NEURONS}", "give a volume with an id for each neuron"
_TEACH = "mark a dozen of its synapses in the Annotate dock, or train on a table of them"
_COARSEST_NM, _SAMPLE_NM2 = 32, 3e8


class Opened(NamedTuple):
    """The `tissue` in the `box` of a checked raw volume that the neurons cover."""

    tissue: Tissue
    raw: Volume
    box: Box
    stored: bool
    """Whether other processes can read it for themselves."""


def find_synapses(
    raw: Any,
    neurons: Any,
    *,
    model: ModelName = None,
    mask: Any = None,
    voxel_size: Sequence[float] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    block: Sequence[int] | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> "pandas.DataFrame":
    """Find the synapses between neurons. Other arguments are those of `segment`.

    Args:
        neurons: An id for each neuron, from any program. Thin gaps of 0 between them do no harm.
        model: A `Model` that was trained on synapses, or its file. The bundled detector knows
            mammalian cortex, and refuses tissue that is plainly another.
        output: A .csv file to write the table to.
        **options: Those of `emseg synapses`, such as `min_score=0.3`.

    Returns:
        A row for each pair of partners, the likeliest first: a voxel in each (`pre_z` to
        `post_x`), `pre_neuron`, `post_neuron`, the probability `score`, and `area_nm2`. Voxels
        count from the dataset's origin, so they index `raw` only if it has no offset.
    """
    import pandas

    file = None if output is None else table_file(output, overwrite, (raw, neurons, model, mask))
    options |= {"mask": mask, "workers": workers, "scheduler": scheduler, "block": block}
    raw = placed(raw, voxel_size)
    found = synapses_in(raw, neurons, model, progress or unwatched, **options)
    columns = columns_of(found, in_dataset(raw, neurons))
    if file is not None:
        write_table(file, columns)
    return pandas.DataFrame(columns)


def in_dataset(raw: Volume, neurons: Any) -> Volume:
    """`raw`, at the place that its neurons give it if it states none."""
    raw, ids = sized_by(raw, neurons), as_volume(neurons, NEURONS)
    if any(raw.offset) or not any(ids.offset):
        return raw
    ours, theirs = ((1, *volume.data.shape)[-3:] for volume in (raw, ids))
    shared = lined_up(Extent(ids, theirs, NEURONS), Extent(raw, ours, RAW), silent)
    first = first_voxel(ids.voxel_size, ids.offset)
    first += corner_of(shared.in_first) - corner_of(shared.in_second)
    return dataclasses.replace(raw, offset=tuple((first * (raw.voxel_size or 1)).tolist()))


def columns_of(found: FoundSynapses, place: Volume) -> dict[str, np.ndarray]:
    """The table of those in a volume, which `in_dataset` has placed."""
    return found.columns(first_voxel(place.voxel_size, place.offset))


def table_file(name: str | os.PathLike[str], overwrite: bool, inputs: object) -> Output:
    """Checked, before the work."""
    if Path(name).suffix.lower() != ".csv":
        raise InputError(f"{name} is not a table's name", "end it in .csv")
    file = Output(Path(name), overwrite, inputs)
    file.check()
    return file


def write_table(file: Output, columns: dict[str, np.ndarray]) -> None:
    """As CSV, under the columns' names."""
    with file.writing() as draft:
        write_csv(draft, [[*columns], *zip(*(c.tolist() for c in columns.values()), strict=True)])


def synapses_in(
    raw: Volume, neurons: Any, model: ModelName, progress: Progress, **keywords: Any
) -> FoundSynapses:
    """Read by blocks, so either volume may be lazy. `keywords` are those of `find_synapses`."""
    mask = keywords.pop("mask", None)
    scale = Scale(*(keywords.pop(name, None) for name in ("workers", "scheduler", "block")))
    refuse_unknown(keywords, FIND_SYNAPSE_OPTIONS)
    options, detector = DetectorOptions.pick(keywords), detector_of(model, progress)
    tissue, _, box, stored = opened(raw, neurons, mask, keywords, progress)
    usual, todo = tissue.blocks(), tissue.blocks(scale.block)
    with task_map_for(scale if stored else Scale(), None, progress) as map_tasks:
        tissue = tissue.evened(todo, map_tasks)
        sampled, sample = _sample(tissue, usual, progress)
        statistics = statistics_of(sample, detector.usual)
        if options.tissue_check == "check":
            _check(detector.likeness(sample, statistics), detector is _bundled(), progress)
        parts = []
        if todo == usual:
            parts, todo = (
                [detector.judged(sample, statistics)],
                [b for b in todo if b not in sampled],
            )
        del sample
        if todo:
            judged = partial(_judged, tissue, detector, statistics)
            parts += map_tasks(judged, todo, "Finding synapses")
    candidates = candidates_among(Patches.joined([part for part in parts if part is not None]))
    found = candidates.above(detector.scores(candidates), options.min_score)
    return dataclasses.replace(found, sites=found.sites + corner_of(box))


def detector_of(model: ModelName, progress: Progress) -> SynapseDetector:
    """A model's, or the bundled one if it has none."""
    own = None if model is None else contents_of(model).synapses
    if own is None and model is not None and model is not Model.bundled():
        notify(progress, "this model has not learnt synapses, so the bundled detector is used")
    return own or _bundled()


@cache
def _bundled() -> SynapseDetector:
    return cast(SynapseDetector, contents_of(SYNAPSES).synapses)


def opened(
    raw: Volume, neurons: Any, mask: Any, keywords: dict[str, Any], progress: Progress
) -> Opened:
    """Check the volumes, reading only samples of lazy ones. Neurons end where `mask` is 0."""
    progress(Report(CHECKING, 0.0))
    job = Job(sized_by(raw, neurons), mask=mask).checked(progress)
    raw, size = job.raw, job.raw.voxel_size
    if size is None:
        raise InputError(
            "synapses are told by their size, and no voxel size is known",
            ("set it with ", Setting("voxel_size")),
        )
    if max(size[1:]) > _COARSEST_NM:
        raise InputError(
            f"voxels of {describe(size)} nm are too coarse to show synapses",
            f"give pixels of at most {_COARSEST_NM} nm",
        )
    require_image(data := as_volume(neurons, NEURONS).data, NEURONS)
    ids = lazy_labels(data, NEURONS)
    shared = lined_up(
        Extent(neurons, ids.shape, NEURONS), Extent(raw, raw.data.shape, RAW), progress
    )
    job, ids = job.within(shared.in_second), part_of(ids, shared.in_first)
    stored = readable_by_workers(job.raw.data) and readable_by_workers(ids)
    reference = Reference(job.raw.data, RAW)
    ids = checked_truth(ids, NEURONS, reference, TruthOptions.pick(keywords), progress)
    _require_3d(load(ids[middle_box(ids.shape, (6, 512, 512))], NEURONS))
    image = lazy_image(job, RunOptions.pick(keywords), size, progress, all_read=True)
    # What has been corrected is in memory, and an address may hold credentials.
    is_plain = isinstance(image, Standardised) and image.raw is job.raw.data
    stored = stored and is_plain and not is_remote(job.mask)
    return Opened(Tissue(image, ids, size, job.mask), raw, shared.in_second, stored)


def _require_3d(ids: np.ndarray) -> None:
    both = (ids[1:] > 0) & (ids[:-1] > 0)
    if both.any() and (ids[1:] == ids[:-1])[both].mean() < 0.05:
        raise InputError(
            f"the ids of {NEURONS} change from each section to the next",
            "give neurons that are linked in 3D",
        )


def _sample(tissue: Tissue, todo: list[Block], progress: Progress) -> tuple[list[Block], Patches]:
    """Blocks from all over the volume, until they show what its contacts are like."""
    parts: list[Patches] = []
    sampled, area = [], 0.0
    for at in np.random.default_rng(0).permutation(len(todo)):
        sampled.append(todo[at])
        map_tasks = here(as_part(progress, "Looking at the contacts", len(parts), len(parts) + 1))
        if part := map_tasks(tissue.patches, sampled[-1:], "")[0]:
            parts.append(part)
            if (area := area + part.areas.sum()) > _SAMPLE_NM2:
                break
    if not parts:
        raise InputError(*NO_CONTACTS)
    return sampled, Patches.joined(parts)


def _check(likeness: Likeness, bundled: bool, progress: Progress) -> None:
    """The user has chosen any other detector for this tissue, so that is only doubted."""
    known = "mammalian cortex, which the bundled detector knows" if bundled else "what was taught"
    if bundled and likeness.foreign:
        raise InputError(
            f"this tissue shows no synapses like those of {known}",
            (f"{_TEACH}; to search it all the same, use ", Setting("tissue_check", "skip")),
        )
    if likeness.synapses < 1 or (not likeness.familiar if bundled else likeness.foreign):
        cause = f"little here looks like the synapses of {known}"
        notify(
            progress,
            cause,
            f"look at the finds, and if they are wrong, {_TEACH}",
            Kind.DOUBTFUL_RESULT,
        )


def _judged(
    tissue: Tissue, detector: SynapseDetector, statistics: np.ndarray, block: Block
) -> Patches | None:
    patches = tissue.patches(block)
    return None if patches is None else detector.judged(patches, statistics)
