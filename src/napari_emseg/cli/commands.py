"""What each command does: read, make the Python call, write."""

import dataclasses
import json
import sys
from argparse import Namespace
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import napari_emseg
from napari_emseg.cli.annotating import annotations as annotations
from napari_emseg.cli.annotating import outline as outline
from napari_emseg.cli.convert import convert as convert
from napari_emseg.cli.doctor import doctor as doctor
from napari_emseg.cli.terminal import terminal_progress
from napari_emseg.cli.volumes import read, voxel_in_box
from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_memory
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import Options
from napari_emseg.core.placement import Cutout
from napari_emseg.core.volume import Volume, describe
from napari_emseg.detection.options import ObjectOptions
from napari_emseg.io.files.origins import loaded
from napari_emseg.io.files.output import Output
from napari_emseg.io.shapes.options import SkeletonOptions
from napari_emseg.io.volumes.access import (
    as_input,
    check_output,
    split_name,
    store_volume,
)
from napari_emseg.io.volumes.addresses import public_name
from napari_emseg.io.volumes.registry import PROJECT_SUFFIX
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.pipeline.options import (
    FIND_SYNAPSE_OPTIONS,
    FOLLOW_OPTIONS,
    OBJECT_OPTIONS,
    PREDICT_OPTIONS,
    RESTORE_OPTIONS,
    SEGMENT_OPTIONS,
    RunOptions,
    SynapseOptions,
)
from napari_emseg.training.options import DICTIONARY_OPTIONS, TEACHING_OPTIONS, TRAIN_OPTIONS

_GIVEN_STEPS = ("mask", "boundaries", "fragments", "mitochondria")
_VOLUME_INPUTS = ("raw", "volume", "labels", "neurons", "classes", *_GIVEN_STEPS)
_OTHER_INPUTS = ("model", "dictionary", "constraints")
_STROKES_SUFFIX = ".emseg-strokes"
_SCORE_NAMES = {
    "vi": "VI (bits)",
    "split": "  split",
    "merge": "  merge",
    "rand_index": "Rand index",
    "rand_error": "adapted Rand error",
    "precision": "  precision",
    "recall": "  recall",
    "boundary_error": "boundary error",
    "nri": "NRI",
    "nri_precision": "  precision",
    "nri_recall": "  recall",
    "run_length_um": "run length (um)",
    "best_run_length_um": "  at best",
    "run_length_share": "run length / best",
    "splits": "splits",
    "mergers": "mergers",
}


def segment(arguments: Namespace) -> None:
    """`emseg segment`."""
    # Imported here, as some commands need neither zarr nor the whole chain.
    from napari_emseg.pipeline.blockwise.scale import Scale
    from napari_emseg.pipeline.destination import Destination
    from napari_emseg.pipeline.job import Job, placed
    from napari_emseg.pipeline.running import segment_to

    path, scale = Path(arguments.output).expanduser(), Scale(**_scale(arguments))
    options, as_project = (
        _options(arguments, SEGMENT_OPTIONS),
        path.suffix.lower() == PROJECT_SUFFIX,
    )
    inputs = _inputs(arguments)
    destination = Destination(arguments.output, arguments.overwrite, "labels", inputs)
    if as_project:
        from napari_emseg.proofread import require_room

        inputs.pop("constraints", None)  # a project may be segmented again by its own decisions
        require_room(path, arguments.overwrite, inputs)
    else:
        destination.check(None, 0)
    steps = _given_steps(arguments)
    raw = inputs["volume"] = placed(read(arguments.raw, arguments), arguments.voxel_size)
    job = Job.of(raw, arguments.model, options, scale=scale, **steps)
    with terminal_progress() as progress:
        if as_project:
            from napari_emseg.proofread import segment_into_project

            earlier = Path(arguments.constraints).expanduser() if arguments.constraints else None
            count = segment_into_project(
                path, job, progress, overwrite=arguments.overwrite, work_from=earlier
            )
        else:
            count = segment_to(job, destination, progress)[1]
    print(f"wrote {count:,} neurons to {arguments.output}")


def export(arguments: Namespace) -> None:
    """`emseg export`. It only reads, so the project may be open in a window meanwhile."""
    with (
        napari_emseg.Project.open(arguments.project, read_only=True) as project,
        terminal_progress() as progress,
    ):
        names = ("neurons", "table", "synapses", "notes", "overwrite")
        chosen = {name: getattr(arguments, name) for name in names}
        chosen |= _options(arguments, [SynapseOptions])
        project.export(arguments.output, progress=progress, **chosen, **_scale(arguments))
    print(f"wrote {arguments.output}")


def calibrate(arguments: Namespace) -> None:
    """`emseg calibrate`."""
    with napari_emseg.Project.open(arguments.project) as project:
        project.voxel_size = arguments.voxel_size
    print(f"the voxels of {arguments.project} are now {describe(arguments.voxel_size)} nm")


def mark(arguments: Namespace) -> None:
    """`emseg mark`."""
    with napari_emseg.Project.open(arguments.project) as project, terminal_progress() as progress:
        change = project.mark_from(arguments.table, progress=progress)
    print(f"changed the type or colour of {len(change.neurons) if change else 0:,} neurons")


def add(arguments: Namespace) -> None:
    """`emseg add`."""
    with napari_emseg.Project.open(arguments.project) as project, terminal_progress() as progress:
        if arguments.objects is None:
            reading = _options(arguments, [SynapseOptions])
            project.add_synapses(arguments.synapses, progress=progress, **reading)
            held = f"{len(project.synapses):,} synapses"
        else:
            ids = read(arguments.objects, arguments, lazy=True)
            project.add_objects(ids, arguments.class_name, progress=progress)
            held = ", ".join(f"{n:,} objects of {name}" for name, n in project.objects.items())
    print(f"{arguments.project} now has {held}")


def combine(arguments: Namespace) -> None:
    """`emseg combine`."""
    with terminal_progress() as progress:
        napari_emseg.Project.combine(
            arguments.output, arguments.copies, overwrite=arguments.overwrite, progress=progress
        ).close()
    print(f"wrote {arguments.output}")


def predict(arguments: Namespace) -> None:
    """`emseg predict`."""
    model = napari_emseg.Model.load(arguments.model) if arguments.model else None
    names = model.classes if model else ()
    keywords = _keywords(arguments, PREDICT_OPTIONS) | _output(arguments) | _scale(arguments)
    raw = read(arguments.raw, arguments)
    with terminal_progress() as progress:
        napari_emseg.predict(raw, model=model, progress=progress, **keywords)
    print(f"wrote {', '.join(names) or 'affinities'} to {arguments.output}")


def objects(arguments: Namespace) -> None:
    """`emseg objects`."""
    from napari_emseg.pipeline.blockwise.scale import Scale
    from napari_emseg.pipeline.destination import Destination
    from napari_emseg.pipeline.finding import objects_to
    from napari_emseg.pipeline.job import Job, placed

    options, scale = _options(arguments, OBJECT_OPTIONS), Scale(**_scale(arguments))
    destination = Destination(arguments.output, arguments.overwrite, "labels", _inputs(arguments))
    raw = placed(read(arguments.raw, arguments), arguments.voxel_size)
    steps = _given_steps(arguments)
    job = Job.of(raw, arguments.model, options, scale=scale, merging=False, **steps)
    chosen = arguments.class_name, ObjectOptions.pick(options)
    with terminal_progress() as progress:
        _, count, name, threshold = objects_to(job, *chosen, destination, arguments.table, progress)
    print(
        f"wrote {count:,} object{'s' * (count != 1)} of the class {name}, "
        f"at probabilities above {threshold:g}, to {arguments.output}"
    )


def align(arguments: Namespace) -> None:
    """`emseg align`."""
    from napari_emseg.pipeline.restoring import transforms_beside

    keywords = _output(arguments) | _scale(arguments) | _given_steps(arguments)
    keywords |= {
        name: getattr(arguments, name) for name in ("voxel_size", "transforms", "save_transforms")
    }
    with terminal_progress() as progress:
        napari_emseg.align(read(arguments.raw, arguments), progress=progress, **keywords)
    print(f"wrote the aligned volume to {arguments.output}")
    if arguments.transforms is None:
        file = arguments.save_transforms or transforms_beside(arguments.output)
        print(f"wrote its transforms to {file}")


def synapses(arguments: Namespace) -> None:
    """`emseg synapses`."""
    from napari_emseg.pipeline.job import placed
    from napari_emseg.pipeline.synapses import (
        columns_of,
        in_dataset,
        synapses_in,
        table_file,
        write_table,
    )

    keywords = _set(_options(arguments, FIND_SYNAPSE_OPTIONS) | _scale(arguments))
    if arguments.neurons is None:
        _synapses_of_project(arguments, keywords)
        return
    if arguments.learn:
        raise InputError((Setting("learn"), " is for a project"), "train on a table instead")
    if arguments.output is None:
        raise InputError("no table is named", ("give one with ", Setting("output")))
    file = table_file(arguments.output, arguments.overwrite, _inputs(arguments))
    raw = placed(read(arguments.raw, arguments), arguments.voxel_size)
    neurons, steps = read(arguments.neurons, arguments), _given_steps(arguments)
    with terminal_progress() as progress:
        found = synapses_in(raw, neurons, arguments.model, progress, **keywords, **steps)
    write_table(file, columns_of(found, in_dataset(raw, neurons)))
    print(f"wrote {len(found):,} synapse{'s' * (len(found) != 1)} to {arguments.output}")


def _synapses_of_project(arguments: Namespace, keywords: dict[str, Any]) -> None:
    if Path(arguments.raw).suffix.lower() != PROJECT_SUFFIX:
        raise InputError("synapses lie between neurons", "give RAW and NEURONS, or a project")
    for name in ("output", "mask", "voxel_size", "box", "level", "axes"):
        if getattr(arguments, name) is not None:
            raise InputError((Setting(name), " is not for a project"), "leave it out")
    with napari_emseg.Project.open(arguments.raw) as project, terminal_progress() as progress:
        keywords |= {"model": arguments.model, "learn": arguments.learn}
        project.find_synapses(progress=progress, **keywords)
        count = len(project.synapses)
    print(f"{arguments.raw} now has {count:,} synapse{'s' * (count != 1)}")


def restore(arguments: Namespace) -> None:
    """`emseg restore`."""
    from napari_emseg.pipeline.job import placed
    from napari_emseg.pipeline.restoring import quality_report

    keywords = _options(arguments, RESTORE_OPTIONS) | _output(arguments) | _scale(arguments)
    keywords |= _given_steps(arguments)
    raw = placed(read(arguments.raw, arguments), arguments.voxel_size)
    if arguments.measure:
        require_memory(raw.data.shape, 2 * raw.data.dtype.itemsize + 4, "measuring flicker in")
        raw = dataclasses.replace(raw, data=loaded(raw.data))
    with terminal_progress() as progress:
        restored = napari_emseg.restore(raw, progress=progress, **keywords)
        lines = [quality_report(raw, restored, progress)] if arguments.measure else []
    print(*lines, f"wrote the restored volume to {arguments.output}", sep="\n")


def follow(arguments: Namespace) -> None:
    """`emseg follow`."""
    writing = {"overwrite": arguments.overwrite, "dataset": "neurite", "inputs": _inputs(arguments)}
    check_output(arguments.output, **writing)
    keywords, raw = _keywords(arguments, FOLLOW_OPTIONS), read(arguments.raw, arguments)
    with terminal_progress() as progress:
        mask = napari_emseg.follow(
            raw,
            voxel_in_box(arguments.voxel, arguments),
            model=arguments.model,
            progress=progress,
            **keywords,
        )
    store_volume(arguments.output, _lying_on(raw, mask.view(np.uint8), arguments), **writing)
    sections = mask.any(axis=(1, 2)).sum()
    print(f"wrote a neurite in {sections:,} sections to {arguments.output}")


def train(arguments: Namespace) -> None:
    """`emseg train`."""
    from napari_emseg.model.archive import MODEL
    from napari_emseg.training.boundaries import ONE_SOURCE

    keywords = _keywords(arguments, TRAIN_OPTIONS)
    if sum(map(bool, (arguments.labels, arguments.classes, arguments.constraints))) != 1:
        raise InputError(*ONE_SOURCE)
    inputs, teaching = _inputs(arguments), _set(_options(arguments, TEACHING_OPTIONS))
    raw = read(arguments.raw, arguments, lazy=True)  # labels may cover a part
    if arguments.synapses:
        taught, inputs["synapses"] = _marked_synapses(arguments, raw)
        keywords |= taught | teaching
    elif teaching:
        raise InputError(
            (Setting(next(iter(teaching))), " needs ", Setting("synapses")), "give both"
        )
    MODEL.output(arguments.output, arguments.overwrite, inputs).check()
    if arguments.labels:
        keywords["labels"] = read(arguments.labels, arguments, lazy=bool(arguments.synapses))
    elif Path(arguments.classes or "").suffix.lower() == _STROKES_SUFFIX:
        keywords["classes"], keywords["class_names"] = _strokes_on(raw, arguments.classes)
    elif arguments.classes:
        keywords["classes"] = read(arguments.classes, arguments)
    if arguments.class_names is not None:
        keywords["class_names"] = arguments.class_names.split(",")
    with terminal_progress() as progress:
        model = napari_emseg.train(
            raw,
            model=arguments.model,
            dictionary=arguments.dictionary,
            progress=progress,
            **keywords,
        )
    model.save(arguments.output, overwrite=arguments.overwrite)
    print(f"{model.card}\nwrote the model to {arguments.output}")


def _strokes_on(raw: Volume, name: str) -> tuple[object, tuple[str, ...]]:
    """A file's strokes, and their names. They keep their place if either may be only a box."""
    from napari_emseg.painting.file import StrokeFile

    file = StrokeFile.open(Path(name).expanduser())
    strokes, size, offset = file.strokes, file.volume.voxel_size, file.volume.offset
    is_whole = strokes.shape == raw.data.shape and not isinstance(raw, Cutout)
    placed = strokes if is_whole or not any(offset) else Cutout(strokes, size, offset, None, size)
    return placed, strokes.names


def _marked_synapses(arguments: Namespace, raw: Volume) -> tuple[dict[str, Any], object]:
    """The keywords of `train`, and what no output may replace."""
    from napari_emseg.io.tables.synapses import lists_synapses

    name = arguments.synapses
    if name.lower().endswith(_STROKES_SUFFIX):
        strokes, names = _strokes_on(raw, name)
        return {"synapses": strokes, "class_names": names}, name
    if lists_synapses(name):
        return {"synapses": name}, name
    return {"synapses": read(name, arguments)}, as_input(name, arguments.axes)


def dictionary(arguments: Namespace) -> None:
    """`emseg dictionary`."""
    from napari_emseg.training.dictionary import FORMAT

    inputs = _inputs(arguments)
    FORMAT.output(arguments.output, arguments.overwrite, inputs).check()
    writing = {"overwrite": arguments.overwrite, "dataset": "centres", "inputs": inputs}
    if arguments.assignment:
        if len({split_name(n)[0].resolve() for n in (arguments.output, arguments.assignment)}) == 1:
            raise InputError(f"both outputs are {arguments.output}", "give each a file of its own")
        check_output(arguments.assignment, **writing)
    keywords, raw = _keywords(arguments, DICTIONARY_OPTIONS), read(arguments.raw, arguments)
    with terminal_progress() as progress:
        learnt = napari_emseg.Dictionary.learn(raw, progress=progress, **keywords)
        learnt.save(arguments.output, overwrite=arguments.overwrite)
        if arguments.assignment:
            ids = learnt.assign(raw, progress=progress, **_keywords(arguments, [RunOptions]))
            store_volume(arguments.assignment, _lying_on(raw, ids, arguments), **writing)
    print(f"wrote {len(learnt.centres):,} centres to {arguments.output}")


def evaluate(arguments: Namespace) -> None:
    """`emseg evaluate`."""
    from napari_emseg.pipeline.job import placed

    labels = read(arguments.segmentation, arguments)
    if arguments.voxel_size:
        labels = placed(labels, arguments.voxel_size)
    truth = None if arguments.truth is None else read(arguments.truth, arguments)
    chosen = {name: getattr(arguments, name) for name in ("keep_borders", "synapses", "skeletons")}
    chosen |= _options(arguments, [TruthOptions, SynapseOptions, SkeletonOptions])
    with terminal_progress() as progress:
        scores = dataclasses.asdict(
            napari_emseg.evaluate(labels, truth, progress=progress, **chosen, **_scale(arguments))
        )
    if arguments.json:
        print(json.dumps(scores))
        return
    for field, score in scores.items():
        if score is not None:
            print(f"{_SCORE_NAMES[field]:20}{score:{'d' if isinstance(score, int) else '.4f'}}")


def demo(arguments: Namespace) -> None:
    """`emseg demo`."""
    screenshot = Path(arguments.screenshot).expanduser() if arguments.screenshot else None
    if screenshot is not None:
        if screenshot.suffix.lower() != ".png":
            raise InputError(f"{screenshot} is not a PNG's name", "end it in .png")
        Output(screenshot, overwrite=True, inputs=_inputs(arguments)).check()
    volume = read(arguments.volume, arguments) if arguments.volume else None
    if find_spec("napari") is None:
        raise InputError("the demo needs napari", 'run pip install "napari[pyqt6]"')
    if sys.platform == "win32":  # PyQt brings an older C++ runtime, after which torch cannot load
        import torch  # noqa: F401
    from napari_emseg.widgets.demo.window import run_demo

    run_demo(volume, public_name(arguments.volume or ""), screenshot)
    if screenshot is not None:
        print(f"saved the screenshot to {screenshot.resolve()}")


def _keywords(arguments: Namespace, classes: Sequence[type[Options]]) -> dict[str, Any]:
    options = _options(arguments, classes)
    return {"voxel_size": arguments.voxel_size, **options, **_given_steps(arguments)}


def _options(arguments: Namespace, classes: Sequence[type[Options]]) -> dict[str, Any]:
    """The values of these options, checked."""
    options: dict[str, Any] = {}
    for cls in classes:
        chosen = {option.name: getattr(arguments, option.name, None) for option in cls.describe()}
        cls.pick(chosen)
        options |= chosen
    return options


def _set(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _given_steps(arguments: Namespace) -> dict[str, Any]:
    steps: dict[str, Any] = {}
    for step in _GIVEN_STEPS:
        if name := getattr(arguments, step, None):
            steps[step] = read(name, arguments)
    if name := getattr(arguments, "constraints", None):
        from napari_emseg.proofread import decisions_for

        raw = read(arguments.raw, arguments, lazy=True)
        steps["constraints"] = decisions_for(raw, Path(name).expanduser())
    return steps


def _inputs(arguments: Namespace) -> dict[str, object]:
    """All that a command reads, by its argument's name."""
    given = {key: name for key, name in vars(arguments).items() if name}
    inputs: dict[str, object] = {key: given[key] for key in _OTHER_INPUTS if key in given}
    for key in filter(given.get, _VOLUME_INPUTS):
        is_strokes = given[key].lower().endswith(_STROKES_SUFFIX)
        inputs[key] = given[key] if is_strokes else as_input(given[key], arguments.axes)
    return inputs


def _lying_on(raw: Volume, data: Any, arguments: Namespace) -> Volume:
    return dataclasses.replace(raw, data=data, voxel_size=arguments.voxel_size or raw.voxel_size)


def _output(arguments: Namespace) -> dict[str, Any]:
    return {"output": arguments.output, "overwrite": arguments.overwrite}


def _scale(arguments: Namespace) -> dict[str, Any]:
    names = ("workers", "scheduler", "block")
    return {name: getattr(arguments, name) for name in names if name in arguments}
