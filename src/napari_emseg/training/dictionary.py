"""The public face of the k-means dictionary, and its file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.boundaries.resample import NEAR_ENOUGH
from napari_emseg.boundaries.wide.dictionary import Centres, learn_centres
from napari_emseg.boundaries.wide.options import DictionaryOptions
from napari_emseg.core.errors import InputError, absent
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import refuse_unknown
from napari_emseg.core.progress import Progress, unwatched
from napari_emseg.core.volume import (
    ASSUMED_VOXEL_SIZE,
    Volume,
    VoxelSize,
    checked_voxel_size,
    describe,
)
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.model.archive import Archive, ArchiveFormat, read_archive, write_archive
from napari_emseg.pipeline.job import Job, placed
from napari_emseg.pipeline.options import ChainOptions, RunOptions
from napari_emseg.pipeline.steps.preparing import prepared_in_memory
from napari_emseg.training.options import DICTIONARY_OPTIONS, SeedOptions

SUFFIX = ".emseg-dictionary"
FORMAT = ArchiveFormat("napari-emseg dictionary", 1)


class Dictionary:
    """Typical patches of raw EM, to train on. Get one from `learn` or `load`."""

    def __init__(self, centres: Centres, voxel_size: VoxelSize) -> None:
        self._centres, self._voxel_size = centres, voxel_size

    @property
    def centres(self) -> np.ndarray:
        """(centre, z, y, x) uint8, with dark membranes. Turned copies stand next to each other."""
        return self._centres.all()

    @property
    def voxel_size(self) -> VoxelSize:
        """The (z, y, x) size in nm of the voxels that it was learnt on."""
        return self._voxel_size

    @staticmethod
    def learn(
        raw: Any,
        *,
        voxel_size: Sequence[float] | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> "Dictionary":
        """Learn from raw EM alone. The options are those of `emseg dictionary`."""
        refuse_unknown(options, DICTIONARY_OPTIONS)
        chosen, progress = DictionaryOptions.pick(options), progress or unwatched
        rng, run = np.random.default_rng(SeedOptions.pick(options).seed), RunOptions.pick(options)
        image, size = _image(placed(raw, voxel_size), run, ASSUMED_VOXEL_SIZE, progress)
        return Dictionary(learn_centres(image, size, chosen, rng, run.device, progress), size)

    def assign(
        self,
        raw: Any,
        *,
        voxel_size: Sequence[float] | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> np.ndarray:
        """The nearest centre to the patch around each voxel's first corner.

        Returns:
            (z, y, x) uint16: 1 for `centres[0]`, and 0 where two turned copies are equally near.
        """
        refuse_unknown(options, [RunOptions])
        run, progress = RunOptions.pick(options), progress or unwatched
        image, size = _image(placed(raw, voxel_size), run, self.voxel_size, progress)
        centres = centres_for(self, size)
        return centres.ids_of(centres.assign(image, run.device, progress)[:-1, :-1, :-1])

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Dictionary":
        """Open a dictionary file. This runs no code from it."""
        path = Path(path).expanduser()
        if not path.is_file():
            raise absent(f"the dictionary {path}")
        with damage_named(path):
            manifest, arrays, _ = read_archive(path, FORMAT)
            return Dictionary(
                Centres.from_state(manifest, arrays), checked_voxel_size(manifest["voxel_size"])
            )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a dictionary file, by custom named `*.emseg-dictionary`."""
        settings, arrays = self._centres.state()
        archive = Archive(settings | {"voxel_size": self.voxel_size}, arrays, summary_of(self))
        write_archive(Path(path), archive, FORMAT, overwrite)


def _image(
    raw: Volume, options: RunOptions, fallback_size: VoxelSize, progress: Progress
) -> tuple[np.ndarray, VoxelSize]:
    run = prepared_in_memory(
        Job(raw, options=ChainOptions(run=options), assumed_size=fallback_size), progress
    )
    return run.image[...], run.voxel_size


def inside_of(dictionary: Dictionary) -> Centres:
    """The orbits, which are not public."""
    return dictionary._centres


def summary_of(dictionary: Dictionary) -> str:
    """One line on its size."""
    centres = inside_of(dictionary)
    orbits, copies = len(centres.firsts), centres.symmetry.count
    return (
        f"{orbits * copies:,} centres of {describe(centres.sides)} voxels: "
        f"{orbits:,} patches, each turned {copies} ways"
    )


def suits(dictionary: Dictionary, voxel_size: VoxelSize) -> bool:
    """Whether it was learnt on voxels of about this size."""
    ratios = np.divide(voxel_size, dictionary.voxel_size)
    return bool(np.abs(np.log(ratios)).max() <= np.log(NEAR_ENOUGH))


def centres_for(dictionary: Dictionary | str | os.PathLike[str], voxel_size: VoxelSize) -> Centres:
    """The centres of a dictionary or its file, or `InputError` if they are for other voxels."""
    if not isinstance(dictionary, Dictionary):
        dictionary = Dictionary.load(dictionary)
    if not suits(dictionary, voxel_size):
        raise InputError(
            f"voxels are {describe(voxel_size)} nm and the dictionary's "
            f"{describe(dictionary.voxel_size)} nm",
            ("check ", Setting("voxel_size"), ", or learn another dictionary"),
        )
    return inside_of(dictionary)
