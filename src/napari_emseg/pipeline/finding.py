"""The public call that finds objects, such as mitochondria."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from napari_emseg.boundaries.methods import METHODS
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.progress import Progress, silent, unwatched
from napari_emseg.detection.objects import (
    chosen_class,
    means_mitochondria,
    usual_blur,
    with_usual_sizes,
)
from napari_emseg.detection.options import ObjectOptions
from napari_emseg.io.files.output import Output
from napari_emseg.io.tables.origins import first_voxel
from napari_emseg.io.tables.writing import write_csv
from napari_emseg.model.mitochondria import bundled_detector
from napari_emseg.model.model import Model
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.choice import guessed_size
from napari_emseg.pipeline.destination import Destination
from napari_emseg.pipeline.job import Job, placed
from napari_emseg.pipeline.options import OBJECT_OPTIONS
from napari_emseg.pipeline.prediction import taught_classes
from napari_emseg.pipeline.run import Run
from napari_emseg.pipeline.running import started, started_in_memory
from napari_emseg.pipeline.steps.objects import (
    Objects,
    class_probability,
    objects_in,
    with_smoothing,
)

# Where the bundled detector is seldom sure there are few mitochondria, so its bar does not sink.
_TYPICAL_OF_DETECTOR = 0.8


class Found(NamedTuple):
    """The ids that were delivered, how many, of which class, and at which threshold."""

    labels: Array
    objects: int
    class_name: str
    threshold: float


class _Search(NamedTuple):
    """A job whose model has the wanted class, and the options that suit the two."""

    job: Job
    channel: int
    name: str
    usual: ObjectOptions
    least_typical: float

    @classmethod
    def of(cls, job: Job, class_name: str | None) -> "_Search":
        """A model with no classes gives way to the bundled detector."""
        job, typical = dataclasses.replace(job, aligning=True), 0.0
        if not job.model.classes:
            job, typical = _with_detector(job, class_name), _TYPICAL_OF_DETECTOR
        assert job.model.boundaries is not None
        channel = chosen_class(taught_classes(job.model), class_name)
        name, method = job.model.classes[channel], METHODS[job.model.boundaries.method]
        blur = usual_blur(name, speckled=method.speckled)
        return cls(job, channel, name, with_usual_sizes(ObjectOptions(blur=blur), name), typical)

    def smoothed(self, run: Run, probability: Array, blur: float | None) -> tuple[Array, float]:
        """The smoothed probability, and the value that is typical of the class."""
        values, typical = with_smoothing(run, probability, blur or 0)
        return values, max(typical, self.least_typical)


class ClassMap:
    """One class's probability in memory, for trying one set of options after another."""

    def __init__(self, job: Job, class_name: str | None, progress: Progress) -> None:
        search = _Search.of(job, class_name)
        job, run = search.job, started_in_memory(search.job, progress)
        self.name, self.voxel_size, self._search = search.name, run.voxel_size, search
        self.size_known = job.raw.voxel_size is not None
        self._probability = class_probability(run, job.model, job.options, search.channel)
        self._run = run.replace(image=self._probability)  # only the image's shape is still needed
        self._smoothed: tuple[float | None, tuple[Array, float]] | None = None
        self._objects: tuple[ObjectOptions, Objects] | None = None

    def objects(self, options: ObjectOptions, progress: Progress) -> Objects:
        """What the last call has done already is not done again."""
        run, smoothed, last = self._run.watched_by(progress), self._smoothed, self._objects
        options = self._search.usual.updated(vars(options))
        if smoothed is None or smoothed[0] != options.blur:
            found = self._search.smoothed(run, self._probability, options.blur)
            smoothed = self._smoothed = options.blur, found
        if last is None or last[0] != options:
            last = self._objects = options, objects_in(run, *smoothed[1], options)
        return last[1]


def find_objects(
    raw: Any,
    *,
    model: Model | str | os.PathLike[str] | None = None,
    class_name: str | None = None,
    table: str | os.PathLike[str] | None = None,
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
    """Give an id to each mitochondrion, or other object. Other arguments are those of `segment`.

    Args:
        model: A `Model` that was trained on painted classes, or its file. By default, the
            bundled detector of mitochondria.
        class_name: One of its `classes`. By default, the mitochondria.
        table: A .csv file to write, with each object's sizes, place and doubt.
        **options: Those of `emseg objects`, such as `min_probability=0.4` and `min_width=100`.

    Returns:
        uint32 ids in the shape of `raw`, from 1 to the count of objects, and 0 between them.
    """
    refuse_unknown(options, OBJECT_OPTIONS)
    scale = Scale(workers, scheduler, block)
    job = Job.of(placed(raw, voxel_size), model, options, mask=mask, scale=scale, merging=False)
    destination = Destination(output, overwrite, "labels", (raw, model, mask))
    chosen = class_name, ObjectOptions.pick(options)
    labels = objects_to(job, *chosen, destination, table, progress or unwatched).labels
    return labels[0] if len(job.raw.data.shape) == 2 else labels


def objects_to(
    job: Job,
    class_name: str | None,
    options: ObjectOptions,
    destination: Destination,
    table: str | os.PathLike[str] | None,
    progress: Progress,
) -> Found:
    """Find them, and write them and any `table`."""
    search = _Search.of(job, class_name)
    job, name, options = search.job, search.name, search.usual.updated(vars(options))
    destination.check(job.raw.data.shape, 4)
    file = None if table is None else _table_file(Path(table), destination)
    with started(
        job, destination.work_folder, progress, vars(options) | {"class_name": name}
    ) as run:
        probability = class_probability(run, job.model, job.options, search.channel)
        objects = objects_in(run, *search.smoothed(run, probability, options.blur), options)
        volume = dataclasses.replace(job.raw, data=objects.labels)
        first = first_voxel(volume.voxel_size, volume.offset)
        rows = (
            objects.rows(run.voxel_size, bool(volume.voxel_size), first, progress) if file else []
        )
        labels = destination.deliver(volume, run.executor.map_tasks, progress)
        if file:
            with file.writing() as draft:
                write_csv(draft, rows)
    return Found(labels, len(objects), name, objects.threshold)


def _with_detector(job: Job, class_name: str | None) -> Job:
    if class_name is not None and not means_mitochondria(class_name):
        raise InputError(
            f"the bundled detector finds only mitochondria, and not {class_name!r}",
            ("paint that class in the Annotate dock, and give the result as ", Setting("model")),
        )
    raw = job.checked(silent).raw
    size = raw.voxel_size or job.assumed_size or guessed_size(raw.data, job.model)
    return dataclasses.replace(job, model=bundled_detector(), assumed_size=size)


def _table_file(path: Path, destination: Destination) -> Output:
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path} is not a table's name", "end it in .csv")
    file = Output(path, destination.overwrite, (destination.inputs, destination.name))
    file.check()
    return file
