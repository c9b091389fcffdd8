"""What training learns, and segmenting needs."""

import dataclasses
import hashlib
import json
import os
from functools import cache
from pathlib import Path

from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.voxel_method import VoxelMethod, voxel_method_class
from napari_emseg.core.errors import absent
from napari_emseg.core.options import OptionGroups
from napari_emseg.core.volume import VoxelSize
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.model.archive import read_archive, write_archive
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.packing import packed, unpacked

SUFFIX = ".emseg-model"
BUNDLED, GENERAL = (Path(__file__).parent / f"{name}{SUFFIX}" for name in ("bundled", "general"))
"""The bundled model's halves lie in two files, so that either can be trained anew alone."""
SYNAPSES = BUNDLED.with_stem("synapses")
"""The detector of synapses in mammalian cortex."""


class Model:
    """A trained model. Get one from `train`, `Model.load` or `Model.bundled`."""

    def __init__(self, contents: ModelContents) -> None:
        self._contents = contents

    @property
    def voxel_size(self) -> VoxelSize:
        """The (z, y, x) size in nm of the voxels that it was trained on."""
        return self._contents.voxel_size

    @property
    def method(self) -> str:
        """The agglomeration method that `segment` uses unless told otherwise."""
        return self._contents.method

    @property
    def threshold(self) -> float:
        """The threshold that was tuned for `method`."""
        return self._contents.thresholds[self.method]

    @property
    def classes(self) -> tuple[str, ...]:
        """The names of the channels that `predict` gives, if it was trained on painted classes."""
        return self._contents.classes

    @property
    def card(self) -> str:
        """A description, in Markdown, of how it was trained."""
        return self._contents.card

    @staticmethod
    @cache
    def bundled() -> "Model":
        """The model that ships with the package.

        It has one network for fly FIB-SEM and a general one, and chooses for each volume.
        """
        fly, general = contents_of(BUNDLED), contents_of(GENERAL)
        card = f"{fly.card}\n{general.card}"
        return Model(dataclasses.replace(fly, general=general, card=card))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Model":
        """Open a model file. This runs no code from it, so it is safe on files from others."""
        path = Path(path).expanduser()
        if not path.is_file():
            raise absent(f"the model {path}")
        with damage_named(path):
            return Model(unpacked(read_archive(path), path))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a model file, by custom named `*.emseg-model`."""
        write_archive(Path(path), packed(self._contents), overwrite=overwrite)


def contents_of(model: Model | str | os.PathLike[str] | None) -> ModelContents:
    """The inside of a model, of the model in a file, or for None of the bundled one."""
    if not isinstance(model, Model):
        model = Model.bundled() if model is None else Model.load(model)
    return model._contents


def voxel_method(
    model: ModelContents, name: str, options: OptionGroups, device: str
) -> VoxelMethod | None:
    """That of a merge method that looks at voxels, with the model's state or the bundled one's."""
    if not METHODS[name].voxels:
        return None
    learnt = model.learnt.get(name) or contents_of(None).learnt.get(name)
    return voxel_method_class(name)(options, learnt, model.usable_thresholds, device)


def digest_of(model: ModelContents) -> str:
    """A hash of all that the model does. Its card has no part in that."""
    manifest, arrays, _ = packed(model)
    digest = hashlib.sha256(json.dumps(manifest, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()
