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
    require_image,
    require_same_shape,
)
from napari_emseg.core.lazy import Array
from napari_emseg.core.volume import Volume, checked_voxel_size

FRAGMENTS = "the fragment volume"


@dataclass(frozen=True, eq=False)
class Sources:
    """The raw volume with the voxel size to be used, and any later steps, in whatever form."""

    raw: Volume
    _: KW_ONLY
    boundaries: Any = None
    fragments: Any = None
    mitochondria: Any = None
    constraints: Sequence[Any] | None = None

    def checked(self) -> Self:
        """As far as shapes and types tell. Each becomes (z, y, x), unread if it is that already."""
        image = _stack(self.raw, RAW)
        shape = tuple(image.shape)
        return dataclasses.replace(
            self,
            raw=dataclasses.replace(self.raw, data=image),
            constraints=checked_constraints(
                () if self.constraints is None else self.constraints, shape
            ),
            fragments=_matching(self.fragments, FRAGMENTS, shape),
            boundaries=_boundary_map(self.boundaries, shape),
            mitochondria=_matching(self.mitochondria, MITOCHONDRIA, shape),
        )

    def described(self) -> dict[str, object]:
        """The checked sources, for a run's manifest."""
        volumes = {RAW: self.raw.data, BOUNDARIES: self.boundaries}
        volumes |= {FRAGMENTS: self.fragments, MITOCHONDRIA: self.mitochondria}
        return {"voxel size": self.raw.voxel_size, "--constraints": self.constraints} | {
            name: None if data is None else [list(data.shape), np.dtype(data.dtype).name]
            for name, data in volumes.items()
        }


def placed(raw: object, voxel_size: Sequence[float] | None) -> Volume:
    """The raw volume, with the voxel size that overrules its own."""
    volume = as_volume(raw, RAW)
    if voxel_size is None:
        return volume
    return dataclasses.replace(volume, voxel_size=checked_voxel_size(voxel_size))


def _stack(source: object, name: str) -> Array:
    data = as_volume(source, name).data
    require_image(data, name)
    return (lazy_labels if name == FRAGMENTS else lazy_stack)(data, name)


def _matching(source: object, name: str, shape: tuple[int, ...]) -> Array | None:
    if source is None:
        return None
    data = _stack(source, name)
    require_same_shape(data.shape, name, shape, RAW)
    return data


def _boundary_map(source: object, shape: tuple[int, ...]) -> Array | None:
    """It may keep its channels, in front."""
    if source is None:
        return None
    data = as_volume(source, BOUNDARIES).data
    require_image(data, BOUNDARIES)
    if len(data.shape) == 3 and shape[0] > 1:
        return _matching(data, BOUNDARIES, shape)
    return data if tuple(data.shape[1:]) == shape else as_channels(data, shape)
