"""What a user gives to a run, before any of it is read."""

import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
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
from napari_emseg.core.lazy import Array, LazyArray
from napari_emseg.core.placement import Extent, laid_over, lined_up, part_of, with_voxel_size
from napari_emseg.core.progress import Progress, unwatched
from napari_emseg.core.volume import Volume, plausible_voxel_size

FRAGMENTS, MASK = "the fragment volume", "the mask"


@dataclass(frozen=True, eq=False)
class Sources:
    """The raw volume with the voxel size to be used, and any later steps, in whatever form."""

    raw: Volume
    _: KW_ONLY
    mask: Any = None
    boundaries: Any = None
    fragments: Any = None
    mitochondria: Any = None
    constraints: Sequence[Any] | None = None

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
        """A box of the checked sources, which must have no constraints."""
        volumes = {
            field.name: part_of(data, box)
            for field in dataclasses.fields(self)
            if hasattr(data := getattr(self, field.name), "shape")
        }
        raw = dataclasses.replace(self.raw, data=part_of(self.raw.data, box))
        return dataclasses.replace(self, raw=raw, **volumes)  # type: ignore[arg-type]

    def described(self) -> dict[str, object]:
        """The checked sources, for a run's manifest."""
        volumes = {RAW: self.raw.data, MASK: self.mask, BOUNDARIES: self.boundaries}
        volumes |= {FRAGMENTS: self.fragments, MITOCHONDRIA: self.mitochondria}
        return {"voxel size": self.raw.voxel_size, "--constraints": self.constraints} | {
            name: None if data is None else [list(data.shape), np.dtype(data.dtype).name]
            for name, data in volumes.items()
        }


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
