"""Teaching a class by the corrections to its objects."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from napari_emseg.core.arrays import values_at
from napari_emseg.core.blocks import grown
from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_memory
from napari_emseg.core.progress import Progress, Report, as_part
from napari_emseg.detection.objects import class_named
from napari_emseg.model.model import Model
from napari_emseg.painting.corrections import CorrectedObjects
from napari_emseg.painting.file import REJECTED
from napari_emseg.painting.regions import Region
from napari_emseg.painting.strokes import Strokes
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.steps.objects import Objects
from napari_emseg.pipeline.steps.preparing import BYTES_PER_VOXEL
from napari_emseg.training.train import train

LEARNING = "Learning from your corrections"
_OTHER, _OWN = 1, 2
_SAMPLE, _SURE_OBJECTS = 2000, 100
_NM3_PER_SAMPLE, _FEWER_UNSEARCHED = 160**3, 20
_AGREEMENT = 0.25
_RIM_NM, _AROUND_NM = 15, 90


def lesson_of(objects: CorrectedObjects, strokes: Strokes | None, name: str) -> np.ndarray:
    """A sample of voxels, with 2 in the class `name` and 1 outside it.

    It is drawn from the checked objects and their surroundings, the rejected ones, and the strokes.
    So that what the model had right is not forgotten, it is also drawn from the less doubtful half
    of the unchecked objects, and from where there is no object.
    """
    rng, labels, size = np.random.default_rng(0), objects.labels, objects.size
    lesson = np.zeros(labels.shape, np.uint8)

    def draw(value: int, regions: Iterable[Region], count: int) -> None:
        """About as many voxels of each of `count` regions."""
        for box, mask in regions:
            places = np.flatnonzero(mask)
            places = rng.choice(places, min(len(places), _SAMPLE // count + 1), replace=False)
            lesson[box][np.unravel_index(places, mask.shape)] = value

    def inside(id: int) -> Region:
        region = objects.region(id)
        depths = region.depths(size)
        return Region(region.box, depths > min(_RIM_NM, depths.max() / 2))

    def around(id: int) -> Region:
        reach, rim = ([0, *(int(by / nm) for nm in size[1:])] for by in (_AROUND_NM, _RIM_NM))
        ids = labels[box := grown(objects.rows[id].box, reach, labels.shape)]
        near = ndimage.maximum_filter(ids == id, 2 * np.array(reach) + 1)
        return Region(box, near & ~ndimage.maximum_filter(ids > 0, 2 * np.array(rim) + 1))

    # Missed objects lie here too. Were the sample denser, each would be learnt as no object.
    count = min(2 * _SAMPLE, int(labels.size * np.prod(size) / _NM3_PER_SAMPLE))
    count //= 1 if objects.found is not None else _FEWER_UNSEARCHED  # then nearly all are missed
    anywhere = rng.integers(labels.shape, size=(count, 3))
    lesson[tuple(anywhere[values_at(labels, anywhere) == 0].T)] = _OTHER
    unchecked = objects.unchecked()
    sure = rng.permutation(unchecked[len(unchecked) // 2 :])[:_SURE_OBJECTS].tolist()
    draw(_OWN, map(inside, sure), len(sure))
    if strokes is not None:
        painted = strokes.painted()
        counts = zip(painted.names, painted.counts().tolist(), strict=True)
        own = painted.classes == class_named([x if count else "" for x, count in counts], name)
        for value, voxels in ((_OTHER, painted.voxels[~own]), (_OWN, painted.voxels[own])):
            lesson.ravel()[rng.permutation(voxels)[:_SAMPLE]] = value
    checked = [id for id, row in objects.rows.items() if row.checked]
    draw(_OTHER, map(around, checked), len(checked))
    squares = sorted(at for at, square in labels.marks.squares.items() if REJECTED in square)
    boxes = (labels.marks.box_around([at]) for at in squares)
    draw(_OTHER, (Region(box, labels.marks[box] == REJECTED) for box in boxes), len(squares))
    draw(_OWN, map(inside, checked), len(checked))
    return lesson


def taught_by(
    objects: CorrectedObjects, strokes: Strokes | None, name: str, job: Job, progress: Progress
) -> Model:
    """A model of the class `name` in a job's raw volume, from the `lesson_of` the others."""
    require_memory(objects.labels.shape, BYTES_PER_VOXEL, "working on")
    progress(Report(LEARNING, 0.0))
    lesson = lesson_of(objects, strokes, name)
    if lesson.max() < _OWN:
        raise InputError(f"there is no {name} to learn from", "outline or accept a few")
    return train(
        job.raw,
        classes=lesson,
        class_names=("other" if name.casefold() == "background" else "background", name),
        mask=job.mask,
        progress=as_part(progress, LEARNING, 0, 1, notices=False),
        label_check="skip",
        **vars(job.options.run),
    )


def second_opinion(first: Objects, taught: Objects) -> Objects:
    """The `first` objects that the `taught` ones bear out, and any that only those have.

    A model of a few corrections knows better what is an object, but draws no better outlines.
    """
    ours, theirs = np.asarray(first.labels), np.asarray(taught.labels)
    both = (ours > 0) & (theirs > 0)
    shares = np.bincount(ours[both], minlength=len(first) + 1)[1:] / first.voxels
    borne_out = shares >= _AGREEMENT
    kept = dataclasses.replace(first, doubts=(first.doubts + 1 - shares) / 2).only(borne_out)
    both[both] = borne_out[ours[both] - 1]
    new = taught.only(~np.isin(taught.ids, theirs[both]))
    labels, added = kept.labels[...], new.labels[...]
    labels[added > 0] = added[added > 0] + len(first)
    new = dataclasses.replace(new, ids=new.ids + len(first), doubts=(new.doubts + 1) / 2)
    columns = ("ids", "voxels", "places", "widths", "boxes", "doubts")
    rows = {name: np.concatenate([getattr(x, name) for x in (kept, new)]) for name in columns}
    return Objects(labels, first.threshold, **rows)
