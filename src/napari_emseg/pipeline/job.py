"""A model's run on a volume: as one block if that fits in memory, and otherwise by blocks."""

import dataclasses
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from napari_emseg.agglomerate.celis.field import require_room
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.core.lazy import Array
from napari_emseg.core.memory import require_memory
from napari_emseg.core.placement import with_voxel_size
from napari_emseg.core.progress import Progress, silent
from napari_emseg.core.volume import VoxelSize, describe
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import Model, contents_of, digest_of, energies_of
from napari_emseg.pipeline.blockwise.arrays import chunks_dividing
from napari_emseg.pipeline.blockwise.run import Run
from napari_emseg.pipeline.blockwise.scale import (
    BLOCK_VOXELS,
    OUTLINE_HALO_NM,
    SHAPE_HALO_NM,
    Scale,
    halo_for,
)
from napari_emseg.pipeline.blockwise.work import as_flags, require_disk, working
from napari_emseg.pipeline.chain import run_chain
from napari_emseg.pipeline.choice import choose, likely_choice
from napari_emseg.pipeline.destination import Destination
from napari_emseg.pipeline.first_run import expect_merging
from napari_emseg.pipeline.inputs import BYTES_PER_VOXEL, checked_inputs, known_voxel_size, prepared
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import bytes_per_voxel, shape_seen
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.pipeline.sources import Sources
from napari_emseg.pipeline.steps.graph import require_room_for_graph
from napari_emseg.pipeline.steps.restoring import require_room_to_restore

_SHAPE_BYTES_PER_VOXEL, _SHARE_FOR_SHAPES = 90, 1 / 8
_DISK_BYTES_PER_VOXEL = 3
_MOST_NM3_PER_FRAGMENT, _MOST_VOXELS_PER_FRAGMENT = 12e6, 12_000


@dataclass(frozen=True, eq=False)
class Job:
    """The arguments of `segment` that say what to do, read. One of `predict` is not `merging`."""

    sources: Sources
    model: ModelContents
    options: ChainOptions
    scale: Scale
    merging: bool
    assumed_size: VoxelSize

    @classmethod
    def of(
        cls,
        sources: Sources,
        model: Model | str | os.PathLike[str] | None,
        keywords: Mapping[str, object],
        scale: Scale | None = None,
        *,
        merging: bool = True,
    ) -> Self:
        """The model's own options hold where `keywords` name none. It must be `fitted` to run."""
        contents = contents_of(model)
        own = ChainOptions(fragments=contents.fragments, restoration=contents.restoration)
        options = own.updated(keywords)
        return cls(sources, contents, options, scale or Scale(), merging, contents.voxel_size)

    def fitted(self, progress: Progress, folder: Path | None = None) -> Self:
        """With the network that suits the volume, where the model has two.

        That reads a sample, so a job that has no room for its work `folder` is refused first.
        """
        if self.merging:
            expect_merging()
        if self.model.general is None:
            return self
        sources = self.sources.checked(silent)
        raw, predicting = sources.raw, sources.boundaries is None
        if folder is not None and not folder.exists() and self.by_blocks:
            require_disk(folder, _DISK_BYTES_PER_VOXEL * math.prod(raw.data.shape))
        model, size = choose(
            self.model,
            raw.data,
            raw.voxel_size,
            self.options.run,
            progress,
            predicting=predicting,
            mask=sources.mask,
        )
        return dataclasses.replace(self, model=model, assumed_size=size)

    @property
    def by_blocks(self) -> bool:
        """Whether that was asked for, or the whole would not fit."""
        size = self.sources.raw.voxel_size or self.assumed_size
        raw = with_voxel_size(self.sources.raw, size)
        depth = (1, 1, 1, *(raw.data.shape or ()))[-3]
        model = likely_choice(self.model, depth, size, self.options.run)
        per_voxel = bytes_per_voxel(raw, model) + _SHAPE_BYTES_PER_VOXEL * self._uses_shapes
        return self.scale.by_blocks(raw.data.shape, per_voxel)

    def in_memory(self, progress: Progress) -> Run:
        """The run as one block, whatever the scale, or `InputError` if it does not fit."""
        assert self.model.general is None
        size = self.assumed_size
        inputs = checked_inputs(self.sources, self.options, size, progress, align=self.merging)
        self._require_room_to_merge(inputs.image.shape, inputs.voxel_size)
        return Run.whole(inputs, progress)

    @contextmanager
    def started(self, folder: Path | None, progress: Progress) -> Iterator[Run]:
        """The run. By blocks, its volumes lie in the work `folder`, and last as long as that."""
        if not self.by_blocks:
            yield self.in_memory(progress)
            return
        assert self.model.general is None
        sources = self.sources.checked(progress)
        size = known_voxel_size(sources.raw.voxel_size, progress, self.assumed_size)
        sources = dataclasses.replace(sources, raw=with_voxel_size(sources.raw, size))
        sides, halo = self._blocks(sources, size, progress)
        manifest = {
            "command": "segment" if self.merging else "predict",
            **sources.described(),
            "model": digest_of(self.model),
            **as_flags(self._settled_options().values()),
            "--block": sides,
        }
        disk = _DISK_BYTES_PER_VOXEL * math.prod(sources.raw.data.shape)
        with working(folder, manifest, disk, self.scale, progress) as work:
            work = dataclasses.replace(work, chunks=chunks_dividing(sides))
            inputs = prepared(work, sources, self.options, size, align=self.merging)
            yield Run(inputs, work, sides, halo)

    def segment_in_memory(self, progress: Progress, *, merge: bool = True) -> Segmentation:
        """A result that can be agglomerated again, as the docks need."""
        job = self.fitted(progress)
        return run_chain(job.in_memory(progress), job.model, job.options, merge=merge)

    def segment_to(self, destination: Destination, progress: Progress) -> tuple[Array, int]:
        """The labels, and how many neurons they hold."""
        destination.check(self.sources.raw.data.shape, 4)
        job = self.fitted(progress, destination.work_folder)
        with job.started(destination.work_folder, progress) as run:
            result = run_chain(run, job.model, job.options)
            labels = dataclasses.replace(self.sources.raw, data=result.labels())
            return destination.deliver(labels, run.work.spread, progress), int(result.table().max())

    @property
    def _method(self) -> str | None:
        return (self.options.merging.method or self.model.method) if self.merging else None

    @property
    def _uses_shapes(self) -> bool:
        return self._method is not None and METHODS[self._method].shapes

    def _settled_options(self) -> ChainOptions:
        """With the model's thresholds, or `InputError` if it cannot run the method."""
        if not self.merging:
            return self.options
        merging = self.model.agglomeration(self.options.merging)
        return dataclasses.replace(self.options, merging=merging)

    def _require_room_to_merge(self, shape: Sequence[int], size: VoxelSize) -> None:
        stride = self._settled_options().merging.celis_stride
        if self._uses_shapes:
            energies = energies_of(self.model)
            require_room(shape, size, energies.cell, energies.kinds, stride)

    def _blocks(
        self, sources: Sources, size: VoxelSize, progress: Progress
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Their sides and their halo, or `InputError` if the job is too large even so."""
        shape = sources.raw.data.shape
        if self.merging and sources.fragments is None:
            each = max(_MOST_NM3_PER_FRAGMENT / math.prod(size), _MOST_VOXELS_PER_FRAGMENT)
            what = f"{describe(shape)} voxels"
            require_room_for_graph(math.prod(shape) / each, what, self._method)
        voxels = BLOCK_VOXELS * (_SHARE_FOR_SHAPES if self._uses_shapes else 1)
        if sources.boundaries is None:
            seen = shape_seen(shape, size, self.model, progress)
            voxels /= max(math.prod(seen) / math.prod(shape), len(self.model.classes) / 4, 1)
        halo = halo_for(size, OUTLINE_HALO_NM if self._method == "fusion" else SHAPE_HALO_NM)
        sides = self.scale.sides(shape, halo, voxels)
        outer = np.minimum(np.add(sides, np.multiply(2, halo)), shape).tolist()
        require_memory(outer, BYTES_PER_VOXEL, "working on a block, with its halo, of")
        if self.options.restoration.restore == "yes":
            require_room_to_restore(shape, self.options.restoration)
        self._require_room_to_merge(outer, size)
        return sides, halo
