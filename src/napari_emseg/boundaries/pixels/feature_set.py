"""Which features a voxel classifier uses: what a model file keeps of them."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from napari_emseg.boundaries.method import Pretrained, TrainingSetup
from napari_emseg.boundaries.pixels.bank import Bank
from napari_emseg.boundaries.pixels.filters import FilterBank
from napari_emseg.boundaries.pixels.options import PixelOptions
from napari_emseg.core.arrays import arrays_under
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize, best_seen_flat, checked_voxel_size, flattened

_LARGEST_RADIUS = 128
_NETWORK = "network/"


@dataclass(frozen=True, eq=False)
class FeatureSet:
    """`method` is the boundary method's name. With `flat`, each section is seen on its own."""

    method: str
    voxel_size: VoxelSize
    flat: bool
    options: PixelOptions
    network: Pretrained | None

    @classmethod
    def chosen(
        cls, method: str, image: Array, setup: TrainingSetup[PixelOptions], progress: Progress
    ) -> Self:
        """The features for a standardised stack, which may be lazy."""
        flat = method == "zernike" or best_seen_flat(image.shape[0], setup.voxel_size)
        network = setup.start if setup.options.extra_features == "network" else None
        return cls(method, setup.voxel_size, flat, setup.options, network)

    def bank(self, device: str) -> Bank:
        """The bank. torch is loaded only if it needs it."""
        bank = self.own_bank(device)
        if self.network is None:
            return bank
        from napari_emseg.boundaries.convnet.transfer import adapted
        from napari_emseg.boundaries.devices import choose_device
        from napari_emseg.boundaries.pixels.network import WithNetwork

        size = flattened(self.voxel_size) if self.flat else self.voxel_size
        return WithNetwork(bank, adapted(self.network, size), choose_device(device))

    def own_bank(self, device: str) -> Bank:
        """The same, without the network's features."""
        if self.method == "filters":
            return FilterBank(self.voxel_size, self.flat)
        from napari_emseg.boundaries.devices import choose_device
        from napari_emseg.boundaries.pixels.zernike import ZernikeBank

        return ZernikeBank(self._radius(), self.options.bands, choose_device(device))

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The network is copied in, as a later release may bundle another."""
        settings = {"features": self.method, "flat": self.flat, **dataclasses.asdict(self.options)}
        if self.network is None:
            return settings, {}
        settings["network"] = {"width": self.network.width, "voxel_size": self.network.voxel_size}
        return settings, {_NETWORK + name: array for name, array in self.network.arrays.items()}

    @classmethod
    def from_state(
        cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], voxel_size: VoxelSize
    ) -> Self:
        """The inverse of `state`."""
        network = None
        if entry := settings.get("network"):
            weights = arrays_under(_NETWORK, arrays)
            network = Pretrained(checked_voxel_size(entry["voxel_size"]), entry["width"], weights)
        options = PixelOptions.pick(settings)
        return cls(settings["features"], voxel_size, bool(settings["flat"]), options, network)

    def _radius(self) -> int:
        """At least so large that the disk has pixels enough for its bands."""
        pixel = min(self.voxel_size[1:])
        radius = max(round(self.options.disk / 2 / pixel), 2 * self.options.bands // 3 + 1)
        if radius > _LARGEST_RADIUS:
            raise InputError(
                f"the disk would be {2 * radius} pixels wide",
                ("set ", Setting("disk"), f" to at most {int(2 * _LARGEST_RADIUS * pixel)}"),
            )
        return radius
