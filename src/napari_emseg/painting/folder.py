"""Where the work on an image is kept: a folder that goes by its content, whatever its name."""

import hashlib
import itertools
import os
import time
import uuid
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import platformdirs

from napari_emseg.boundaries.classes import USUAL_NAMES
from napari_emseg.core.arrays import RAW, lazy_stack
from napari_emseg.core.errors import InputError, one_line
from napari_emseg.core.intensity import SAMPLE_SIDE, middle_sample
from napari_emseg.core.lazy import Array
from napari_emseg.detection.objects import means_mitochondria
from napari_emseg.model.model import Model
from napari_emseg.painting.file import SUFFIX
from napari_emseg.training.dictionary import Dictionary

_CORRECTIONS = ".emseg-corrections"


def fingerprint(stack: Array) -> str:
    """A hash of the shape, and of parts of a few sections. Stored work is found by it."""
    sample = middle_sample(stack).astype("<f8")
    digest = hashlib.sha256(repr(tuple(map(int, stack.shape))).encode() + sample.tobytes())
    if not (sample != sample[:, :1, :1]).any() or np.isnan(sample).all():
        # Blank middles, as a mask or padding leaves, would make different images alike.
        starts = (np.linspace(0, max(n - SAMPLE_SIDE, 0), 4).astype(int) for n in stack.shape[1:])
        for corner in dict.fromkeys(itertools.product(*starts)):
            window = tuple(slice(int(at), int(at) + SAMPLE_SIDE) for at in corner)
            digest.update(middle_sample(stack, window=window).astype("<f8").tobytes())
    return digest.hexdigest()[:16]


class ImageFolder:
    """The files of one image. It is read only once something is kept, or may have been.

    Args:
        shape: (z, y, x), if `image` has other axes.
    """

    def __init__(self, image: Array, shape: Sequence[int] | None = None) -> None:
        self._image, self.shape = image, tuple(map(int, shape or image.shape))
        self._prefix = "x".join(map(str, self.shape)) + "-"
        chosen = os.environ.get("EMSEG_STROKES")
        self._root = Path(chosen) if chosen else platformdirs.user_data_path("napari-emseg", False)

    @cached_property
    def _fingerprint(self) -> str:
        return fingerprint(lazy_stack(self._image, RAW))

    @property
    def path(self) -> Path:
        """The folder, which need not exist yet."""
        return self._root / f"{self._prefix}{self._fingerprint}"

    def exists(self) -> bool:
        """Whether anything has been kept in it."""
        try:
            return any(self._root.glob(f"{self._prefix}*")) and self.path.is_dir()
        except (InputError, OSError):  # a job on this image will say what is wrong with it
            return False

    @property
    def strokes(self) -> Path:
        """The file of strokes. One that an earlier release put beside the folder stays there."""
        beside = self._root / f"{self._fingerprint}{SUFFIX}"
        return beside if beside.exists() else self.path / f"painted{SUFFIX}"

    @property
    def outlines(self) -> Path:
        """The file of outlined cells."""
        return self.path / "kept.emseg-outlines"

    @property
    def answers(self) -> Path:
        """The file of answers."""
        return self.path / "given.emseg-answers"

    def corrections(self, class_name: str) -> Path:
        """The file of one class's corrected objects. Mitochondria have one, under any name."""
        name = USUAL_NAMES[2] if means_mitochondria(class_name) else class_name.casefold()
        return self.path / f"{hashlib.sha256(name.encode()).hexdigest()[:12]}{_CORRECTIONS}"

    def all_corrections(self) -> list[Path]:
        """Those files, of every class that has one."""
        return sorted(self.path.glob(f"[!.]*{_CORRECTIONS}")) if self.exists() else []

    @property
    def synapses(self) -> Path:
        """The file of marked and judged synapses."""
        return self.path / "marked.emseg-synapses"

    def keep(self, learnt: Model | Dictionary, title: str, suffix: str) -> Path:
        """Write a new file, under a name that no other window takes."""
        name = f"{title} {time.strftime('%Y-%m-%d %H.%M')}.{uuid.uuid4().hex[:6]}{suffix}"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self.path} could not be made ({one_line(error)})", "save a copy elsewhere"
            ) from error
        learnt.save(self.path / name)
        return self.path / name

    def kept(self, suffix: str) -> dict[Path, str]:
        """The files that `keep` wrote, the newest last, each with its title and time."""
        paths = self.path.glob(f"[!.]*{suffix}") if self.exists() else ()
        return {path: Path(path.stem).stem for path in sorted(paths, key=os.path.getmtime)}
