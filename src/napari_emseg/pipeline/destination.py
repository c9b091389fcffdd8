"""Where the volume that a call makes goes: into a file, or back to the caller."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_bytes
from napari_emseg.core.options import require_boolean
from napari_emseg.core.progress import Progress, TaskMap
from napari_emseg.core.volume import Volume, describe
from napari_emseg.io.volumes.access import Name, check_output, read_volume, store_volume
from napari_emseg.io.volumes.registry import output_named

WORK_SUFFIX = ".emseg-work"


@dataclass(frozen=True)
class Destination:
    """The arguments of `store_volume`, with no `name` for a result in memory."""

    name: Name | None
    overwrite: bool
    dataset: str
    inputs: object = ()
    may_be_ids: bool = False

    def check(self, shape: Sequence[int] | None, bytes_per_voxel: int) -> None:
        """Raise `InputError` now if a result of this size could not be delivered."""
        require_boolean(overwrite=self.overwrite)
        if self.name is not None:
            check_output(self.name, **self._chosen)
        elif shape:
            what, cure = f"a result of {describe(shape)} voxels", "name an output, or crop it"
            require_bytes(np.prod(shape, dtype=float) * bytes_per_voxel, what, cure)

    @property
    def work_folder(self) -> Path | None:
        """Where a run by blocks keeps what it has finished."""
        if self.name is None:
            return None
        _, path, inner = output_named(self.name, self.dataset)
        return work_folder_of(path, inner)

    def deliver(self, volume: Volume, map_tasks: TaskMap, progress: Progress) -> Array:
        """The voxels: in memory, or written and then left unread in their file."""
        if self.name is None:
            return np.asarray(volume.data)
        labels = None if self.may_be_ids else self.dataset == "labels"
        store_volume(
            self.name, volume, **self._chosen, labels=labels, map_tasks=map_tasks, progress=progress
        )
        _, path, inner = output_named(self.name, self.dataset)
        return read_volume(f"{path}:{inner}" if inner else os.fspath(path), lazy=True).data

    @property
    def _chosen(self) -> dict[str, Any]:
        return {"overwrite": self.overwrite, "dataset": self.dataset, "inputs": self.inputs}


def work_folder_of(output: Path, inner: str | None = None) -> Path:
    """Beside the output, and apart for each volume within one file."""
    output = output.resolve()
    within = "".join(c if c.isalnum() else "-" for c in (inner or "").strip("/"))
    return output.with_name(f"{output.name}{'.' * bool(within)}{within}{WORK_SUFFIX}")
