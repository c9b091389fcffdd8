"""The file that says how each section of a stack was moved to align it. It is JSON."""

import json
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from napari_emseg.core.errors import InputError, absent
from napari_emseg.core.lazy import Array
from napari_emseg.core.volume import describe
from napari_emseg.io.files.output import Output
from napari_emseg.io.files.soundness import damage_named, require_known_version
from napari_emseg.restoration.poses import Moved, sources_of

SUFFIX, _FORMAT, _VERSION = ".transforms.json", "napari-emseg alignment", 1


class Transforms(NamedTuple):
    """The `shape` of a stack, and for each section the matrix that `sources_of` describes."""

    shape: tuple[int, ...]
    sources: np.ndarray

    @classmethod
    def of(cls, poses: np.ndarray, shape: tuple[int, ...]) -> Self:
        """Rounded as in the file, so that both give the same voxels."""
        return cls(tuple(shape), sources_of(poses, shape[1:]).round(9) + 0.0)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Or `InputError`."""
        if not path.is_file():
            raise absent(f"the file of transforms {path}")
        with damage_named(path):
            stored = json.loads(path.read_bytes())
            require_known_version(path, stored, _FORMAT, _VERSION)
            depth, height, width = map(int, stored["shape"])
            sources = np.tile(np.eye(3), (len(stored["aligned_to_raw"]), 1, 1))
            sources[:, :2] = np.reshape(stored["aligned_to_raw"], (depth, 2, 3))
            if not np.all(np.abs(sources) < 2**31):
                raise ValueError("it holds numbers that are no places")
        return cls((depth, height, width), sources)

    def save(self, output: Output) -> None:
        """With a line for each section."""
        head = json.dumps({"format": _FORMAT, "version": _VERSION, "shape": self.shape})
        rows = ",\n".join(map(json.dumps, self.sources[:, :2].tolist()))
        with output.writing() as draft:
            draft.write_text(f'{head[:-1]}, "aligned_to_raw": [\n{rows}\n]}}\n', "utf-8")

    def applied(self, volume: Array, *, blend: bool) -> Array:
        """Another stack on the same grid, moved alike. Ids must not `blend`."""
        if tuple(volume.shape) != self.shape:
            raise InputError(
                f"the transforms are for {describe(self.shape)} voxels, and the volume has "
                f"{describe(volume.shape)}",
                "give a volume that lies on the stack that was aligned",
            )
        return Moved(volume, self.sources, self.shape[1:], blend=blend)
