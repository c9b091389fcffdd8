"""What each command does: read, make the Python call, write."""

import dataclasses
import json
from argparse import Namespace
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

import napari_emseg
from napari_emseg.cli.convert import convert as convert
from napari_emseg.cli.terminal import terminal_progress
from napari_emseg.core.errors import InputError
from napari_emseg.core.options import Options
from napari_emseg.core.volume import Volume
from napari_emseg.io.atomic import require_new_file
from napari_emseg.io.volumes import check_output, read_volume, write_volume
from napari_emseg.pipeline.options import (
    DICTIONARY_OPTIONS,
    FOLLOW_OPTIONS,
    PREDICT_OPTIONS,
    RESTORE_OPTIONS,
    SEGMENT_OPTIONS,
    TRAIN_OPTIONS,
    RunOptions,
)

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
}


def segment(arguments: Namespace) -> None:
    """`emseg segment`."""
    if Path(arguments.output).suffix.lower() == ".emseg":
        count = _segment_into_project(arguments)
    else:
        count = _apply(napari_emseg.segment, arguments, SEGMENT_OPTIONS, "labels").max()
    print(f"wrote {count:,} neurons to {arguments.output}")


def export(arguments: Namespace) -> None:
    """`emseg export`. It only reads, so the project may be open in a window meanwhile."""
    with (
        napari_emseg.Project.open(arguments.project, read_only=True) as project,
        terminal_progress() as progress,
    ):
        chosen = {name: getattr(arguments, name) for name in ("neurons", "table", "overwrite")}
        project.export(arguments.output, progress=progress, **chosen)
    print(f"wrote {arguments.output}")


def predict(arguments: Namespace) -> None:
    """`emseg predict`."""
    model = napari_emseg.Model.load(arguments.model) if arguments.model else None
    names = model.classes if model else ()
    _apply(
        napari_emseg.predict, arguments, PREDICT_OPTIONS, "probabilities" if names else "affinities"
    )
    print(f"wrote {', '.join(names) or 'affinities'} to {arguments.output}")


def restore(arguments: Namespace) -> None:
    """`emseg restore`."""
    from napari_emseg.pipeline.restoring import quality_report

    def call(raw: Volume, *, voxel_size: Any, **keywords: Any) -> np.ndarray:
        restored = napari_emseg.restore(raw, **keywords)
        if arguments.measure:
            lines.append(quality_report(raw, restored, keywords["progress"]))
        return restored

    lines: list[str] = []
    _apply(call, arguments, RESTORE_OPTIONS, "restored")
    print(*lines, f"wrote the restored volume to {arguments.output}", sep="\n")


def follow(arguments: Namespace) -> None:
    """`emseg follow`."""

    def call(raw: Volume, **keywords: Any) -> np.ndarray:
        return napari_emseg.follow(raw, arguments.voxel, **keywords).view(np.uint8)

    sections = _apply(call, arguments, FOLLOW_OPTIONS, "neurite").any(axis=(1, 2)).sum()
    print(f"wrote a neurite in {sections:,} sections to {arguments.output}")


def train(arguments: Namespace) -> None:
    """`emseg train`."""
    from napari_emseg.pipeline.lessons import ONE_SOURCE

    require_new_file(Path(arguments.output).expanduser(), arguments.overwrite)
    keywords = _keywords(arguments, TRAIN_OPTIONS)
    if sum(map(bool, (arguments.labels, arguments.classes, arguments.constraints))) != 1:
        raise InputError(ONE_SOURCE)
    if arguments.labels:
        keywords["labels"] = _read(arguments.labels, arguments)
    elif Path(arguments.classes or "").suffix.lower() == ".emseg-strokes":
        from napari_emseg.painting.file import StrokeFile

        strokes = StrokeFile.open(Path(arguments.classes).expanduser()).strokes
        keywords |= {"classes": strokes, "class_names": strokes.names}
    elif arguments.classes:
        keywords["classes"] = _read(arguments.classes, arguments)
    if arguments.class_names is not None:
        keywords["class_names"] = arguments.class_names.split(",")
    raw = _read(arguments.raw, arguments)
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


def dictionary(arguments: Namespace) -> None:
    """`emseg dictionary`."""
    require_new_file(Path(arguments.output).expanduser(), arguments.overwrite)
    writing = {"overwrite": arguments.overwrite, "dataset": "centres"}
    if arguments.assignment:
        check_output(arguments.assignment, **writing)
    keywords, raw = _keywords(arguments, DICTIONARY_OPTIONS), _read(arguments.raw, arguments)
    with terminal_progress() as progress:
        learnt = napari_emseg.Dictionary.learn(raw, progress=progress, **keywords)
        learnt.save(arguments.output, overwrite=arguments.overwrite)
        if arguments.assignment:
            ids = learnt.assign(raw, progress=progress, **_keywords(arguments, [RunOptions]))
            placed = Volume(ids, arguments.voxel_size or raw.voxel_size, raw.offset)
            write_volume(arguments.assignment, placed, **writing)
    print(f"wrote {len(learnt.centres):,} centres to {arguments.output}")


def evaluate(arguments: Namespace) -> None:
    """`emseg evaluate`."""
    labels, truth = (_read(name, arguments) for name in (arguments.segmentation, arguments.truth))
    chosen = {name: getattr(arguments, name) for name in ("keep_borders", "synapses", "synapse_y")}
    with terminal_progress() as progress:
        scores = dataclasses.asdict(
            napari_emseg.evaluate(labels, truth, progress=progress, **chosen)
        )
    if arguments.json:
        print(json.dumps(scores))
        return
    for field, score in scores.items():
        print(f"{_SCORE_NAMES[field]:20}{score:.4f}")


def demo(arguments: Namespace) -> None:
    """`emseg demo`."""
    screenshot = Path(arguments.screenshot).expanduser() if arguments.screenshot else None
    if screenshot is not None:
        if screenshot.suffix.lower() != ".png":
            raise InputError(f"{screenshot} is not a PNG's name; end it in .png")
        require_new_file(screenshot, overwrite=True)
    volume = _read(arguments.volume, arguments) if arguments.volume else None
    if find_spec("napari") is None:
        raise InputError('the demo needs napari; run pip install "napari[pyqt6]"')
    from napari_emseg.widgets.demo import run_demo

    run_demo(volume, arguments.volume, screenshot)
    if screenshot is not None:
        print(f"saved the screenshot to {screenshot.resolve()}")


def _segment_into_project(arguments: Namespace) -> int:
    # Imported here, as the other commands need neither zarr nor the whole chain.
    from napari_emseg.pipeline.apply import segment_fully
    from napari_emseg.proofread.folder import require_room
    from napari_emseg.proofread.starting import start_from_segmentation

    path = Path(arguments.output).expanduser()
    require_room(path, arguments.overwrite)
    keywords, raw = _keywords(arguments, SEGMENT_OPTIONS), _read(arguments.raw, arguments)
    placed = dataclasses.replace(raw, voxel_size=arguments.voxel_size or raw.voxel_size)
    with terminal_progress() as progress:
        result = segment_fully(raw, model=arguments.model, progress=progress, **keywords)
        table = result.table()
        start_from_segmentation(path, result, table, placed, progress)
    return int(table.max())


def _apply(
    call: Any, arguments: Namespace, classes: Sequence[type[Options]], dataset: str
) -> np.ndarray:
    """Make a call on the raw volume, and write the result where the raw volume lies."""
    check_output(arguments.output, overwrite=arguments.overwrite, dataset=dataset)
    keywords = _keywords(arguments, classes)
    if "model" in arguments:
        keywords["model"] = arguments.model
    raw = _read(arguments.raw, arguments)
    with terminal_progress() as progress:
        result = call(raw, progress=progress, **keywords)
    placed = Volume(result, arguments.voxel_size or raw.voxel_size, raw.offset)
    write_volume(arguments.output, placed, overwrite=arguments.overwrite, dataset=dataset)
    return result


def _keywords(arguments: Namespace, classes: Sequence[type[Options]]) -> dict[str, Any]:
    """The call's keywords. Options are checked first, as reading the volumes may take long."""
    keywords = {"voxel_size": arguments.voxel_size}
    for cls in classes:
        chosen = {option.name: getattr(arguments, option.name) for option in cls.describe()}
        cls.pick(chosen)
        keywords |= chosen
    for step in ("boundaries", "fragments", "mitochondria"):
        if name := getattr(arguments, step, None):
            keywords[step] = _read(name, arguments)
    if name := getattr(arguments, "constraints", None):
        with napari_emseg.Project.open(name, read_only=True) as project:
            keywords["constraints"] = project.constraints
    return keywords


def _read(name: str, arguments: Namespace) -> Volume:
    return read_volume(name, axes=arguments.axes)
