"""A segmentation to be made: whole if it fits in memory, and otherwise by blocks."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.arrays import RAW, as_volume
from napari_emseg.core.progress import Progress, Spread, one_by_one
from napari_emseg.core.volume import Volume, checked_voxel_size
from napari_emseg.model.contents import ModelContents
from napari_emseg.pipeline.blockwise.chain import segmented_by_blocks
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.sources import Sources
from napari_emseg.pipeline.chain import Segmentation, segment_fully
from napari_emseg.pipeline.destination import Destination
from napari_emseg.pipeline.inputs import known_voxel_size
from napari_emseg.pipeline.prediction import bytes_per_voxel

_SHAPE_BYTES_PER_VOXEL = 90
_STEPS = ("boundaries", "fragments", "mitochondria", "constraints")


@dataclass(frozen=True, eq=False)
class Job:
    """The arguments of `segment` that say what to do. `raw` has the voxel size to be used."""

    raw: Volume
    model: ModelContents
    options: Mapping[str, Any]
    scale: Scale = field(default_factory=Scale)
    boundaries: Any = None
    fragments: Any = None
    mitochondria: Any = None
    constraints: Sequence[Any] | None = None

    @property
    def by_blocks(self) -> bool:
        """Whether that was asked for, or the whole would not fit."""
        method = METHODS[AgglomerationOptions.pick(self.options).method or self.model.method]
        per_voxel = bytes_per_voxel(self.raw, self.model) + _SHAPE_BYTES_PER_VOXEL * method.shapes
        return self.scale.by_blocks(self.raw.data.shape, per_voxel)

    @contextmanager
    def segmented(
        self, folder: Path | None, progress: Progress
    ) -> Iterator[tuple[Segmentation, Spread]]:
        """The result, and the means to write it. By blocks, it lies in the work `folder`."""
        raw, model, options = self.raw, self.model, self.model.with_restoration(self.options)
        if not self.by_blocks:
            steps = {name: getattr(self, name) for name in _STEPS}
            whole = segment_fully(
                raw, model=model, voxel_size=None, progress=progress, **steps, **options
            )
            yield whole, one_by_one(progress)
            return
        sources = Sources.checked(raw, self.boundaries, self.fragments, self.mitochondria)
        size = known_voxel_size(raw.voxel_size, progress, model.voxel_size)
        with segmented_by_blocks(
            sources, self.constraints, size, model, options, self.scale, folder, progress
        ) as found:
            yield found

    def segment_to(self, destination: Destination, progress: Progress) -> tuple[Any, int]:
        """The labels, and how many neurons they hold."""
        destination.check(self.raw.data.shape, 4)
        with self.segmented(destination.work_folder, progress) as (result, spread):
            labels = dataclasses.replace(self.raw, data=result.labels())
            return destination.deliver(labels, spread, progress), int(result.table().max())


def placed(raw: Any, voxel_size: Sequence[float] | None) -> Volume:
    """The raw volume, with the voxel size that overrules its own."""
    volume = as_volume(raw, RAW)
    if voxel_size is None:
        return volume
    return dataclasses.replace(volume, voxel_size=checked_voxel_size(voxel_size))
