"""`convnet` as a boundary method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from napari_emseg.boundaries.convnet.fit import fit
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.convnet.options import ConvnetOptions
from napari_emseg.boundaries.convnet.tiles import predict_in_tiles
from napari_emseg.boundaries.method import Budget, Example
from napari_emseg.core.device import choose_device
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize


@dataclass(frozen=True, eq=False)
class Convnet:
    """A trained affinity network; see `BoundaryPredictor` for the methods."""

    network: AffinityNet
    options: ConvnetOptions

    @classmethod
    def train(
        cls,
        training: Sequence[Example],
        held_out: Sequence[Example],
        voxel_size: VoxelSize,
        options: ConvnetOptions,
        *,
        seconds: float,
        seed: int,
        device: str,
        progress: Progress,
    ) -> Self:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            network = AffinityNet(voxel_size, options.width).to(choose_device(device))
        budget, rng = Budget(seconds, options.steps), np.random.default_rng(seed)
        fit(network, training, held_out, voxel_size, budget, rng, progress)
        # Rounding now to what the file keeps makes a saved model equal the one in memory.
        return cls(network.cpu().half().float(), options)

    def predict(self, image: np.ndarray, *, device: str, progress: Progress) -> np.ndarray:
        chosen = choose_device(device)
        return predict_in_tiles(self.network, image, self.options.views, chosen, progress)

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        weights = self.network.state_dict()
        arrays = {name: value.half().contiguous().numpy() for name, value in weights.items()}
        return {"width": self.options.width, "views": self.options.views}, arrays

    @classmethod
    def from_state(
        cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], voxel_size: VoxelSize
    ) -> Self:
        options = ConvnetOptions(**settings)
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise ValueError("the network has weights that are not finite")
        with torch.random.fork_rng(devices=[]):
            network = AffinityNet(voxel_size, options.width)
        try:
            network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
        except RuntimeError as error:
            raise ValueError("the weights do not fit the network") from error
        return cls(network, options)
