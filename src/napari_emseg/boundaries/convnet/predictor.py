"""`convnet` as a boundary method."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from napari_emseg.boundaries.classes import MOST_CLASSES, Painted
from napari_emseg.boundaries.convnet.fine_tuning import fine_tune
from napari_emseg.boundaries.convnet.fit import fit
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.convnet.options import ConvnetOptions
from napari_emseg.boundaries.convnet.profile_tuning import tune_on_profiles
from napari_emseg.boundaries.convnet.tiles import predict_in_tiles
from napari_emseg.boundaries.convnet.transfer import adapted, blank_network, loaded
from napari_emseg.boundaries.devices import choose_device
from napari_emseg.boundaries.method import Budget, Example, TrainingSetup
from napari_emseg.core.blocks import Box
from napari_emseg.core.device import run_on
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize, best_seen_flat, flattened, thick_sections


@dataclass(frozen=True, eq=False)
class Convnet:
    """A trained network; see `BoundaryPredictor` and `ClassPredictor` for the methods."""

    network: AffinityNet
    views: int
    taught: np.ndarray
    by_section: bool = False
    layout: VoxelSize | None = None  # the voxel size that shaped its layers, if not the model's

    @classmethod
    def train(
        cls,
        training: Sequence[Example],
        held_out: Sequence[Example],
        setup: TrainingSetup,
        progress: Progress,
    ) -> Self:
        options, size = setup.options, setup.voxel_size
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(setup.seed)
            network = AffinityNet(size, options.width)
        # A few dozen sections teach little about depth, so a head start pays there.
        if thick_sections(size) and options.width == setup.start.width:
            network = adapted(setup.start, size)

        def fitted(device: torch.device) -> AffinityNet:
            budget, rng = Budget(setup.seconds, options.steps), np.random.default_rng(setup.seed)
            own = copy.deepcopy(network).to(device)
            fit(own, training, held_out, size, budget, rng, progress)
            return _as_stored(own)

        trained = run_on(choose_device(setup.device), fitted, progress)
        return cls(trained, options.views, np.ones(0, bool))

    @classmethod
    def learn_classes(
        cls, image: np.ndarray, painted: Painted, setup: TrainingSetup, progress: Progress
    ) -> Self:
        flat = best_seen_flat(len(image), setup.voxel_size)

        def tuned(device: torch.device) -> AffinityNet:
            return _as_stored(fine_tune(image, painted, flat, setup, device, progress))

        network = run_on(choose_device(setup.device), tuned, progress)
        return cls(network, setup.options.views, painted.counts() > 0, flat)

    @classmethod
    def learn_profiles(
        cls, slabs: Sequence[Example], setup: TrainingSetup, progress: Progress
    ) -> Self:
        """Fine-tune the starting network; see `tune_on_profiles`."""

        def tuned(device: torch.device) -> AffinityNet:
            return _as_stored(tune_on_profiles(slabs, setup, device, progress))

        network = run_on(choose_device(setup.device), tuned, progress)
        return cls(network, setup.options.views, np.ones(0, bool), layout=setup.start.voxel_size)

    def predict(
        self, image: Any, *, device: str, progress: Progress, box: Box | None = None
    ) -> np.ndarray:
        where = choose_device(device)
        return predict_in_tiles(self.network, image, self.views, where, progress, box)

    classify = predict

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        weights = self.network.state_dict()
        arrays = {name: value.half().contiguous().numpy() for name, value in weights.items()}
        classes = (
            {"taught": self.taught.tolist(), "flat": self.by_section} if len(self.taught) else {}
        )
        layout = {"layout": list(self.layout)} if self.layout else {}
        return {"width": self.network.width, "views": self.views, **classes, **layout}, arrays

    @classmethod
    def from_state(
        cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], voxel_size: VoxelSize
    ) -> Self:
        options, flat = ConvnetOptions.pick(settings), bool(settings.get("flat"))
        taught = np.array(settings.get("taught", []), bool)[:MOST_CLASSES]
        layout = tuple(map(float, settings.get("layout", ()))) or None
        size = flattened(voxel_size) if flat else layout or voxel_size
        network = loaded(blank_network(size, options.width, len(taught)), arrays)
        return cls(network, options.views, taught, flat, layout)


def _as_stored(network: AffinityNet) -> AffinityNet:
    """Rounding now to what the file keeps makes a saved model equal the one in memory."""
    return network.cpu().half().float()
