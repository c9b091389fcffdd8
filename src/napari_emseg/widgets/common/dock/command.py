"""What a dock has run, as an `emseg` command that gives the same result."""

import dataclasses
import os
import shlex
import subprocess
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from napari import Viewer
from napari.layers import Layer

from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import samples_of
from napari_emseg.core.messages import Setting, as_flag
from napari_emseg.core.options import Options
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import Volume
from napari_emseg.io.tables.writing import write_csv
from napari_emseg.io.volumes.access import open_part, write_volume
from napari_emseg.io.volumes.addresses import is_address
from napari_emseg.model import model as models
from napari_emseg.model.model import Model, contents_of, digest_of
from napari_emseg.painting import file as stroke_files
from napari_emseg.painting.strokes import Strokes
from napari_emseg.proofread import Project
from napari_emseg.training import dictionary as dictionaries
from napari_emseg.training.dictionary import Dictionary
from napari_emseg.widgets.common.controls.basic import Action
from napari_emseg.widgets.common.dock.model_registry import ModelRegistry
from napari_emseg.widgets.common.layers.project_view import ProjectView
from napari_emseg.widgets.common.layers.views import BoundaryView, NeuronView
from napari_emseg.widgets.common.layers.volumes import file_of, part_read, volume_of

_SUFFIXES = {
    Volume: ".zarr",
    Model: models.SUFFIX,
    Dictionary: dictionaries.SUFFIX,
    Strokes: stroke_files.SUFFIX,
    np.ndarray: ".csv",
}
_PLACES = ("project", "raw", "segmentation", "labels", "truth", "voxel")


class KnownFile(NamedTuple):
    """A name, and the `box` and `level` of it if only a part is meant."""

    name: str
    part: Mapping[str, Any] = {}


@dataclass(frozen=True, eq=False)
class Command:
    """One of `emseg`'s, with its arguments under the names that they have in Python.

    A volume, a model, a dictionary, strokes, synapses or constraints stand for a file of them.
    """

    name: str
    output: str | None
    arguments: Mapping[str, Any] = field(default_factory=dict)
    revise: "Callable[[Command], Command] | None" = None
    """Adds what the user has done to the result since, such as moving its threshold."""

    def as_of_now(self) -> "Command":
        """The command for the result as it is shown."""
        return self if self.revise is None else self.revise(self)

    def given(self, **arguments: Any) -> Self:
        """A copy with these too. None drops one."""
        merged = {**self.arguments, **arguments}
        return dataclasses.replace(
            self, arguments={k: v for k, v in merged.items() if v is not None}
        )

    def with_options(
        self, values: Mapping[str, Any], classes: list[type[Options]], *kept: Options
    ) -> Self:
        """A copy with the `values` of `classes`, but for defaults that no `kept` option changes."""
        usual = {option.name: {option.default} for cls in classes for option in cls.describe()}
        for options in kept:
            for name in usual.keys() & vars(options):
                usual[name].add(getattr(options, name))
        return self.given(**{k: v for k, v in values.items() if k in usual and usual[k] != {v}})

    @property
    def unnamed(self) -> dict[str, Any]:
        """The arguments that still need a file."""
        return {k: v for k, v in self.arguments.items() if isinstance(v, (*_SUFFIXES, list))}

    def with_known_files(self, candidates: Mapping[str, KnownFile | None]) -> Self:
        """A copy that names each argument's candidate file, if that holds the same."""
        found: dict[str, Any] = {}
        for key, file in candidates.items():
            # A command's one box counts in its raw volume.
            if file and (key == "raw" or not file.part) and _holds(file, self.unnamed[key]):
                found |= {key: file.name, **file.part}
        if "constraints" in self.unnamed.keys() - found.keys():
            raise InputError(
                "a command takes your decisions from a project that has just those",
                "start a project, run this again, and then copy it",
            )
        return self.given(**found)

    def with_new_files(self, folder: Path, progress: Progress) -> Self:
        """A copy that names new files in `folder`, for all that had none."""
        names = {}
        for key, value in self.unnamed.items():
            path = _unused(folder, key, _SUFFIXES[type(value)])
            if isinstance(value, Volume):
                write_volume(path, value, progress=progress)
            elif isinstance(value, Strokes):
                stroke_files.StrokeFile(path, Volume(value)).save_copy(path)
            elif isinstance(value, np.ndarray):
                write_csv(path, [("z", "y", "x"), *value.tolist()])
            else:
                value.save(path)
            names[key] = str(path)
        return self.given(**names)

    def __str__(self) -> str:
        """Quoted for this system's shell."""
        texts = {key: _text(value) for key, value in self.arguments.items()}
        words = ["emseg", self.name, *(texts.pop(key) for key in _PLACES if key in texts)]
        words += ["-o", self.output] if self.output else []
        for key, text in texts.items():
            words.append(as_flag(Setting(key)))
            if isinstance(value := self.arguments[key], frozenset):  # a flag with several values
                words += map(_text, sorted(value))
            elif value is not True:
                words.append(text)
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def likely_file(viewer: Viewer, argument: object) -> KnownFile | None:
    """The file or the address that an argument of a command came from, if one is known."""
    if isinstance(argument, Volume):
        for layer in viewer.layers:
            if (name := file_of(layer)) and volume_of(layer).data is argument.data:
                return KnownFile(name, part_read(layer))
    name = None
    if isinstance(argument, Model):
        name = ModelRegistry.of(viewer).files.get(argument)
    elif isinstance(argument, list):  # only constraints are, and they come from the open project
        views = [x.data for x in viewer.layers if isinstance(x.data, ProjectView)]
        name = next((str(view.project.folder.resolve()) for view in views if view.is_open), None)
    return KnownFile(name) if name else None


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_text, value))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _holds(file: KnownFile, value: Any) -> bool:
    """A layer may have been painted on since it was read, and a file may have been replaced."""
    if is_address(name := file.name):  # its credentials are gone, and it is not asked again
        return True
    try:
        if isinstance(value, Model):
            return digest_of(contents_of(name)) == digest_of(contents_of(value))
        if isinstance(value, list):
            with Project.open(name, read_only=True) as project:
                return list(project.constraints) == value
        volume = open_part(name, **file.part).volume
        stored, data = volume.data, value.data
        if volume.voxel_size and not value.voxel_size:  # another reader has dropped it
            return False
        if not np.allclose(volume.offset, value.offset):  # the layer has been moved
            return False
        if tuple(stored.shape) not in (tuple(data.shape), (1, *data.shape)):
            return False
        if isinstance(data, np.ndarray) or len(data.shape) < 3:
            return np.array_equal(np.asarray(stored).reshape(data.shape), data)
        return all(map(np.array_equal, samples_of(stored), samples_of(data)))
    except InputError:
        return False


def _unused(folder: Path, stem: str, suffix: str) -> Path:
    path, number = folder.resolve() / f"{stem}{suffix}", 1
    while path.exists():
        path = path.with_name(f"{stem}-{(number := number + 1)}{suffix}")
    return path


class CopyButton(Action):
    """It shows once a job has a command."""

    def __init__(self, viewer: Viewer, on_click: Callable[[], None]) -> None:
        tooltip = "Copy the last run as an emseg command, for a script, a cluster or a paper."
        super().__init__("Copy as command", tooltip, on_click)
        self._viewer = viewer
        self.offer(None)

    def offer(self, command: Command | None) -> None:
        """Stand for `command` from now on."""
        self.command = command
        self.setVisible(command is not None)

    def forget(self, layer: Layer) -> None:
        """Let go of a removed layer's voxels, which may be gigabytes."""
        volumes = self.command.unnamed.values() if self.command else ()
        gone = _voxels_of(layer.data)
        if any(_voxels_of(other.data) is gone for other in self._viewer.layers):
            return
        if any(isinstance(one, Volume) and _voxels_of(one.data) is gone for one in volumes):
            self.offer(None)


def _voxels_of(data: object) -> object:
    if isinstance(data, NeuronView):
        return data.fragments
    return data.snapshot() if isinstance(data, BoundaryView) else data
