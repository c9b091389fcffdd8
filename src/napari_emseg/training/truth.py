"""The labels to learn from: where they lie in the raw volume, and what their ids mean."""

import dataclasses

import numpy as np

from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.core.arrays import (
    RAW,
    as_volume,
    dense_ids,
    lazy_labels,
    load_labels,
    require_image,
)
from napari_emseg.core.label_habits import section_ids, successors
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_memory
from napari_emseg.core.placement import Extent, lined_up, part_of
from napari_emseg.core.progress import Progress, notify
from napari_emseg.linking.stack import cut_into_sections
from napari_emseg.measure.labels.check import Reference, checked_truth
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.pipeline.job import Job, sized_by
from napari_emseg.pipeline.steps.given import matching_ids

LABELS = "the label volume"
_MOST_PAIRS, _BYTES_PER_VOXEL = 32, 16


def labelled_part(job: Job, labels: object, name: str, progress: Progress) -> tuple[Job, Array]:
    """The job's volumes and the labels, both cut to the voxels that they share. No more is read."""
    data = as_volume(labels, name).data
    require_image(data, name)
    job = dataclasses.replace(job, raw=sized_by(job.raw, labels))
    job, ids = job.checked(progress), lazy_labels(data, name)
    raw = Extent(job.raw, job.raw.data.shape, RAW)
    shared = lined_up(Extent(labels, ids.shape, name), raw, progress)
    return job.within(shared.in_second), part_of(ids, shared.in_first)


def true_ids(labels: Array, job: Job, options: TruthOptions, progress: Progress) -> np.ndarray:
    """The checked labels of `labelled_part`, with dense ids."""
    raw = job.raw.data
    require_memory(raw.shape, _BYTES_PER_VOXEL, "working on")
    image, blind = Reference(raw, RAW), job.boundaries is not None
    ids: Array = load_labels(labels, LABELS)
    ids = checked_truth(ids, LABELS, image, options, progress, must_fit=not blind)
    return matching_ids(ids, LABELS, Extent(raw, raw.shape, RAW), progress)


def through_sections(truth: np.ndarray, progress: Progress) -> np.ndarray:
    """Dense `truth`, with its profiles joined by overlap if each section has ids of its own."""
    labelled = truth.max(axis=(1, 2)) > 0
    firsts = np.flatnonzero(labelled[:-1] & labelled[1:])
    sampled = firsts[:: len(firsts) // _MOST_PAIRS + 1]
    if not section_ids(truth[z : z + 2] for z in sampled).unrelated:
        return truth
    profiles = cut_into_sections(truth)
    links = np.concatenate([_links(profiles[z], profiles[z + 1]) for z in firsts])
    joined = dense_ids(groups_of(int(profiles.max()) + 1, links).astype(np.uint32)[profiles])
    notify(progress, f"the ids of {LABELS} do not carry over from section to section, so its "
           f"{profiles.max():,} profiles were joined by overlap "
           f"into {joined.max():,} neurons")  # fmt: skip
    return joined


def _links(section: np.ndarray, following: np.ndarray) -> np.ndarray:
    """Pairs that are each other's best match. Any looser rule soon joins two neurons by a tip."""
    onward, back = successors(section, following), successors(following, section)
    mutual = back.following[np.searchsorted(back.ids, onward.following)] == onward.ids
    return np.column_stack([onward.ids, onward.following])[mutual].astype(np.int64)
