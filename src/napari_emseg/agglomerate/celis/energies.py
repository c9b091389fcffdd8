"""What CELIS learns, as plain arrays: for each type of descriptor, its pairs and its network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from napari_emseg.agglomerate.celis.descriptors import BITS, TALLIES
from napari_emseg.agglomerate.celis.options import KINDS
from napari_emseg.agglomerate.methods import PAIRWISE
from napari_emseg.boundaries.convnet.options import ConvnetOptions
from napari_emseg.boundaries.method import Pretrained
from napari_emseg.boundaries.resample import VoxelRange
from napari_emseg.core.arrays import arrays_under
from napari_emseg.core.errors import later_release
from napari_emseg.core.volume import checked_voxel_size


def cell_of(voxel_size: Sequence[float]) -> float:
    """The side of a cube with the volume of a voxel."""
    return float(np.cbrt(np.prod(voxel_size)))


def layer_shapes(features: int, width: int) -> dict[str, tuple[int, ...]]:
    """The weights of one local energy, if the affinity network gives so many `features`."""
    return {
        "first": (BITS + TALLIES + features, width),
        "first_bias": (width,),
        "second": (width, width),
        "second_bias": (width,),
        "output": (width,),
        "output_bias": (1,),
    }


@dataclass(frozen=True, eq=False)
class EnergyModel:
    """`kinds` has each type's `pairs` and `layer_shapes`.

    Attributes:
        cell: The descriptors' unit of length, in nm.
        network: The affinity network whose features they were trained on.
        voxel_range: The voxel sizes at which that network saw the image, if not just at its own.
        start: What shape alone goes on from by default: `fragments`, or a method at its own
            threshold. With `standard`, that method's classifier is a term of the energy instead.
    """

    kinds: Mapping[str, Mapping[str, np.ndarray]]
    cell: float
    network: Pretrained
    voxel_range: VoxelRange | None = None
    start: str = "fragments"

    def state(self, stored: Pretrained | None) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What a model file keeps, if it has the network `stored` already."""
        settings: dict[str, Any] = {"descriptors": list(self.kinds), "cell": self.cell}
        settings["start"] = self.start
        if self.voxel_range is not None:
            settings["voxel_range"] = self.voxel_range
        parts = dict(self.kinds)
        if stored is None or stored.arrays is not self.network.arrays:
            settings["network"] = {
                "voxel_size": self.network.voxel_size,
                "width": self.network.width,
            }
            parts["network"] = self.network.arrays
        return settings, {f"{p}/{name}": a for p, own in parts.items() for name, a in own.items()}

    @classmethod
    def from_state(
        cls,
        settings: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        stored: Pretrained | None,
    ) -> Self:
        """The inverse of `state`, or `ValueError`. The kernels check no offset, so this must."""
        if own := settings.get("network"):
            size, width = checked_voxel_size(own["voxel_size"]), ConvnetOptions.pick(own).width
            stored = Pretrained(size, width, arrays_under("network/", arrays))
        if unknown := [name for name in settings["descriptors"] if name not in KINDS]:
            raise later_release("the model", unknown[0])
        kinds = {name: arrays_under(f"{name}/", arrays) for name in settings["descriptors"]}
        if stored is None or not kinds:
            raise ValueError("a part of its shape energy is missing")
        for name, own in kinds.items():
            shapes = layer_shapes(stored.width, own["output"].size) | {"pairs": (BITS, 2, 3)}
            pairs, kind = own["pairs"].astype(float), KINDS[name]
            if not (
                all(own[n].shape == s and np.isfinite(own[n]).all() for n, s in shapes.items())
                and np.abs(pairs).max() <= kind.side // 2
                and not (kind.centred and pairs[:, 0].any())
            ):
                raise ValueError("its shape energy is not sound")
        sizes = [checked_voxel_size(size) for size in settings.get("voxel_range", ())]
        cell = checked_voxel_size([settings["cell"]] * 3)[0]
        if (start := settings.get("start", "fragments")) not in ("fragments", *PAIRWISE):
            raise ValueError("the start of its shape energy is unknown")
        return cls(kinds, cell, stored, VoxelRange(*sizes) if sizes else None, start)
