"""Opening a run of a model by blocks: the checks, the work folder and the inputs."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from napari_emseg.core.blocks import Block, blocks
from napari_emseg.core.memory import require_memory
from napari_emseg.core.options import Options
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import digest_of
from napari_emseg.pipeline.blockwise.arrays import WorkArray, chunks_dividing
from napari_emseg.pipeline.blockwise.restoring import require_room_to_restore
from napari_emseg.pipeline.blockwise.scale import BLOCK_VOXELS, SHAPE_HALO_NM, Scale, halo_for
from napari_emseg.pipeline.blockwise.sources import Sources
from napari_emseg.pipeline.blockwise.work import Work, as_flags, working
from napari_emseg.pipeline.inputs import BYTES_PER_VOXEL, Inputs
from napari_emseg.pipeline.prediction import shape_seen
from napari_emseg.restoration.options import RestoreOptions

_DISK_BYTES_PER_VOXEL = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """What is to be run, and on which blocks. `options` are all that apply, and the `halo` is that
    of the methods that merge by blocks.
    """

    sources: Sources
    voxel_size: VoxelSize
    model: ModelContents
    options: Mapping[str, Any]
    sides: tuple[int, ...]
    halo: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The volume's."""
        return tuple(self.sources.image.shape)

    @property
    def outer_shape(self) -> tuple[int, ...]:
        """That of the largest block, with its halo."""
        return tuple(
            min(side + 2 * halo, n)
            for side, halo, n in zip(self.sides, self.halo, self.shape, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Run(Plan):
    """A plan whose sources lie in the work folder."""

    work: Work

    @cached_property
    def blocks(self) -> list[Block]:
        """All of them, in raster order."""
        return blocks(self.shape, self.sides, self.halo)

    @property
    def bare_model(self) -> ModelContents:
        """The model without its built network, to send to workers."""
        return dataclasses.replace(self.model)

    def array(self, name: str, dtype: Any, channels: int | None = None) -> WorkArray:
        """A volume that each block writes its own core of."""
        lead = () if channels is None else (channels,)
        return self.work.array(
            name, (*lead, *self.shape), dtype, (*(1,) * len(lead), *chunks_dividing(self.sides))
        )


def planned(
    sources: Sources,
    voxel_size: VoxelSize,
    model: ModelContents,
    options: Sequence[Options],
    scale: Scale,
    progress: Progress,
    share: float = 1.0,
    halo_nm: Any = SHAPE_HALO_NM,
) -> Plan:
    """Choose the blocks, by default of this `share` of the usual size, or refuse the job."""
    shape, voxels = sources.image.shape, BLOCK_VOXELS * share
    if sources.boundaries is None:
        seen = shape_seen(Inputs(sources.image, voxel_size), model, progress)
        voxels /= max(math.prod(seen) / math.prod(shape), len(model.classes) / 4, 1)
    values = {name: value for one in options for name, value in dataclasses.asdict(one).items()}
    halo = halo_for(voxel_size, halo_nm)
    plan = Plan(sources, voxel_size, model, values, scale.sides(shape, halo, voxels), halo)
    require_memory(plan.outer_shape, BYTES_PER_VOXEL, "working on a --block, with its halo, of")
    if (restoration := RestoreOptions.pick(values)).restore == "yes":
        require_room_to_restore(shape, restoration)
    return plan


@contextmanager
def running(
    plan: Plan, job: Mapping[str, Any], folder: Path | None, scale: Scale, progress: Progress
) -> Iterator[Run]:
    """Start the workers and stage the sources. `job` is what else the result depends on."""
    job = {
        **job,
        **plan.sources.described(),
        "model": digest_of(plan.model),
        "voxel size": plan.voxel_size,
        **as_flags(plan.options),
        "--block": plan.sides,
    }
    disk = _DISK_BYTES_PER_VOXEL * math.prod(plan.shape)
    with working(folder, job, disk, scale, progress) as work:
        sources = plan.sources.staged(work, chunks_dividing(plan.sides), plan.options)
        yield Run(**vars(dataclasses.replace(plan, sources=sources)), work=work)
