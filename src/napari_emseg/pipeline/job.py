"""What a user asks for, before any of it is read."""

import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np

from napari_emseg.agglomerate.constraints import checked_constraints
from napari_emseg.boundaries.given import BOUNDARIES, MITOCHONDRIA, as_channels
from napari_emseg.core.arrays import (
    RAW,
    as_volume,
    lazy_labels,
    lazy_stack,
    load,
    require_image,
)
from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.core.placement import (
    Extent,
    laid_over,
    lined_up,
    part_of,
    placed_like,
    with_voxel_size,
)
from napari_emseg.core.progress import Progress, unwatched
from napari_emseg.core.volume import Volume, VoxelSize, plausible_voxel_size
from napari_emseg.model.contents import ModelContents
from napari_emseg.model.model import Model, contents_of
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.options import ChainOptions

FRAGMENTS, MASK = "the fragment volume", "the mask"


@dataclass(frozen=True, eq=False)
class Job:
    """The raw volume with the voxel size to be used, and any later steps, in whatever form.

    Attributes:
        merging: Whether it ends in neurons. For those, the sections are aligned if they need it.
        aligning: Whether they are, even if it does not end in neurons.
        assumed_size: The voxel size to take if `raw` has none. By default, the model's.
    """

    raw: Volume
    _: KW_ONLY
    mask: Any = None
    boundaries: Any = None
    fragments: Any = None
    mitochondria: Any = None
    constraints: Sequence[Any] | None = None
    model: ModelContents = field(default_factory=lambda: contents_of(None))
    options: ChainOptions = field(default_factory=ChainOptions)
    scale: Scale = field(default_factory=Scale)
    merging: bool = False
    aligning: bool = False
    assumed_size: VoxelSize | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "raw", sized_by(self.raw, self.fragments, self.boundaries))
        if isinstance(self.constraints, Iterator):  # they are gone through more than once
            object.__setattr__(self, "constraints", tuple(self.constraints))

    @classmethod
    def of(
        cls,
        raw: Volume,
        model: Model | str | os.PathLike[str] | None,
        keywords: Mapping[str, object],
        *,
        merging: bool = True,
        **fields: Any,
    ) -> Self:
        """From a call's arguments. The model's own options hold where `keywords` name none."""
        contents = contents_of(model)
        own = ChainOptions(fragments=contents.fragments, restoration=contents.restoration)
        return cls(raw, model=contents, options=own.updated(keywords), merging=merging, **fields)

    @property
    def voxel_size(self) -> VoxelSize:
        """The known one, or else the assumed."""
        return self.raw.voxel_size or self.assumed_size or self.model.voxel_size

    @property
    def method(self) -> str | None:
        """How it merges, if it does."""
        return (self.options.merging.method or self.model.method) if self.merging else None

    def checked(self, progress: Progress = unwatched) -> Self:
        """As far as shapes and types tell. Each is laid over the raw volume, and seldom read."""
        image = _stack(self.raw, RAW)
        shape = tuple(image.shape)
        raw = Extent(self.raw, shape, RAW)
        return dataclasses.replace(
            self,
            raw=dataclasses.replace(self.raw, data=image),
            constraints=checked_constraints(
                () if self.constraints is None else self.constraints, shape
            ),
            mask=checked_mask(self.mask, raw, progress),
            fragments=_matching(self.fragments, FRAGMENTS, raw, progress),
            boundaries=_boundary_map(self.boundaries, raw, progress),
            mitochondria=_matching(self.mitochondria, MITOCHONDRIA, raw, progress),
        )

    def within(self, box: Box) -> Self:
        """A box of the checked job, which must have no constraints."""
        volumes = {
            name: part_of(data, box) for name, data in vars(self).items() if hasattr(data, "shape")
        }
        raw = dataclasses.replace(self.raw, data=part_of(self.raw.data, box))
        return dataclasses.replace(self, raw=raw, **volumes)  # type: ignore[arg-type]

    def volumes(self) -> dict[str, Array | None]:
        """Those of the checked job, under their names for users."""
        volumes = {RAW: self.raw.data, MASK: self.mask, BOUNDARIES: self.boundaries}
        return volumes | {FRAGMENTS: self.fragments, MITOCHONDRIA: self.mitochondria}


def placed(raw: object, voxel_size: Sequence[float] | None, *, any_order: bool = False) -> Volume:
    """A user's volume, with the voxel size that overrules its own. Either must be plausible.

    Args:
        any_order: No model will run, so its own size may be that of a resliced stack.
    """
    volume = as_volume(raw, RAW)
    if voxel_size is not None:
        return with_voxel_size(volume, plausible_voxel_size(voxel_size))
    if volume.voxel_size == (1, 1, 1):  # what many programs write when they know none
        return with_voxel_size(volume, None)
    if volume.voxel_size is not None:
        plausible_voxel_size(volume.voxel_size, any_order=any_order)
    return volume


def sized_by(raw: Volume, *others: object) -> Volume:
    """`raw`. If it has no voxel size, with the first plausible one of the volumes given with it."""
    for other in others if raw.voxel_size is None else ():
        with suppress(InputError):
            if (volume := placed(other, None)).voxel_size:
                return placed_like(raw, volume)
    return raw


def checked_mask(source: object, raw: Extent, progress: Progress) -> Array | None:
    """A mask, laid over the `raw` volume. That of one section holds for all."""
    if source is None:
        return None
    data = _stack(source, MASK)
    if tuple(data.shape) == (1, *raw.shape[1:]):
        return _Repeated(load(data, MASK)[0], raw.shape[0])
    return _matching(source, MASK, raw, progress)


class _Repeated(LazyArray):
    def __init__(self, section: np.ndarray, depth: int) -> None:
        super().__init__((depth, *section.shape), section.dtype)
        self._section = section

    def read(self, box: Box) -> np.ndarray:
        return np.broadcast_to(self._section, self.shape)[box].copy()


def _stack(source: object, name: str) -> Array:
    data = as_volume(source, name).data
    require_image(data, name)
    return (lazy_labels if name == FRAGMENTS else lazy_stack)(data, name)


def _matching(source: object, name: str, raw: Extent, progress: Progress) -> Array | None:
    if source is None:
        return None
    data = _stack(source, name)
    return laid_over(data, lined_up(Extent(source, data.shape, name), raw, progress), raw.shape)


def _boundary_map(source: object, raw: Extent, progress: Progress) -> Array | None:
    """It may keep its channels, in front."""
    if source is None:
        return None
    data = as_volume(source, BOUNDARIES).data
    require_image(data, BOUNDARIES)
    shape = tuple(raw.shape)
    if len(data.shape) == 3 and shape[0] > 1:
        data = lazy_stack(data, BOUNDARIES)
    elif tuple(data.shape[1:]) != shape:
        placed_apart = (
            tuple(as_volume(source, BOUNDARIES).offset) != as_volume(raw.source, RAW).offset
        )
        own = _voxels_of_map(data.shape, shape) if placed_apart else shape
        data = data if tuple(data.shape[1:]) == own else as_channels(data, own)
    shared = lined_up(Extent(source, data.shape[-3:], BOUNDARIES), raw, progress)
    return laid_over(data, shared, shape)


def _voxels_of_map(sides: Sequence[int], raw: tuple[int, ...]) -> tuple[int, ...]:
    """The (z, y, x) among a map's sides. Its channels are the shorter of the first and last."""
    if len(sides) == 4:
        return tuple(sides[1:] if sides[0] <= sides[3] else sides[:3])
    return (1, *sides[-2:]) if len(sides) < 4 else raw
