"""Where a job runs, and in which blocks."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_emseg.core.blocks import core_within
from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import fits_comfortably
from napari_emseg.core.messages import Setting
from napari_emseg.core.volume import VoxelSize

BLOCK_VOXELS = 256**3
"""With these, a worker stays within 2 GB."""
MOST_WORKERS = 256
SHORTEST_SIDE = 4
WATERSHED_HALO_NM = 120
_MOST_HALO, _LEAST_HALO = 128, 4
_GRID = (16, 16, 16)


@dataclass(frozen=True)
class Scale:
    """The caller's `workers`, `scheduler` and `block`, checked."""

    workers: int | None = None
    scheduler: str | None = None
    block: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError(
                (Setting("workers"), " starts a cluster and ", Setting("scheduler"), " names one"),
                "give only one",
            )
        if self.workers is not None and not (
            _whole(self.workers, 1) and self.workers <= MOST_WORKERS
        ):
            raise InputError(
                (Setting("workers"), f" is {self.workers!r}"), f"give 1 to {MOST_WORKERS}"
            )
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler):
            raise InputError(
                (Setting("scheduler"), " is no address"), "give one such as tcp://127.0.0.1:8786"
            )
        if self.block is not None:
            sides = tuple(self.block) if hasattr(self.block, "__len__") else ()
            if len(sides) != 3 or not all(_whole(side, SHORTEST_SIDE) for side in sides):
                raise InputError(
                    (Setting("block"), f" is {self.block!r}"),
                    f"give z,y,x in voxels, each {SHORTEST_SIDE} or more",
                )
            object.__setattr__(self, "block", tuple(map(int, sides)))

    @property
    def clustered(self) -> bool:
        """Whether other processes do the work."""
        return self.workers is not None or self.scheduler is not None

    def by_blocks(self, shape: Sequence[int] | None, bytes_per_voxel: float) -> bool:
        """Whether that was asked for, or the job would be too large otherwise."""
        asked = self.clustered or self.block is not None
        return asked or not fits_comfortably(shape or (), bytes_per_voxel)

    def sides(self, shape: Sequence[int], halo: Sequence[int], voxels: float) -> tuple[int, ...]:
        """The block that was asked for, or else even ones of at most `voxels`.

        They do not depend on the workers, so neither does the result.
        """
        sides, with_halo = self.block, 2 * voxels
        while sides is None:
            core = core_within(shape, with_halo, halo, _GRID)
            if math.prod(map(min, core, shape)) <= max(voxels, math.prod(_GRID)):
                sides = core
            with_halo *= 0.9
        return tuple(map(min, sides, shape))


def halo_for(voxel_size: VoxelSize, nm: float | Sequence[float]) -> tuple[int, ...]:
    """How many voxels beyond a block a step gets to look."""
    return tuple(
        np.rint(np.divide(nm, voxel_size)).clip(_LEAST_HALO, _MOST_HALO).astype(int).tolist()
    )


def _whole(value: object, least: int) -> bool:
    return isinstance(value, numbers.Integral) and int(value) >= least
