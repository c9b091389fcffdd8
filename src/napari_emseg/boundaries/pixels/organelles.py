"""The bundled network for organelles, as a detector of mitochondria and as a bank of features.

It sees one section at a time. Its outputs are the logits of mitochondrion and of membrane, the
logarithm of the depth below the membrane, and then its imitation of DINOv2's main components.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np
from safetensors.numpy import load_file

from napari_emseg.boundaries.convnet.layout import Layout
from napari_emseg.boundaries.convnet.on_cpu import CpuNetwork
from napari_emseg.boundaries.convnet.tiles import predict_in_tiles
from napari_emseg.boundaries.method import TrainingSetup
from napari_emseg.boundaries.pixels.bank import Bank, store
from napari_emseg.boundaries.pixels.feature_set import FeatureSet
from napari_emseg.boundaries.pixels.filters import FilterBank
from napari_emseg.boundaries.pixels.options import PixelOptions
from napari_emseg.boundaries.pixels.predictor import PixelClassifier
from napari_emseg.boundaries.resample import Regridding, Resampled
from napari_emseg.core.arrays import arrays_under
from napari_emseg.core.blocks import Box, shape_of
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, silent
from napari_emseg.core.volume import VoxelSize, flattened

# Stored models depend on these numbers. Other ones need a method of another name.
PIXEL_NM, WIDTH = 12.0, 32
_LAYOUT = Layout(flattened((PIXEL_NM,) * 3), WIDTH, 24)
# At the coarser size it sees enough to tell a long mitochondrion from myelin, for example.
_VIEWS_AT_NM = {PIXEL_NM: 2, 2 * PIXEL_NM: 1}
_SCALE, _MOST_ZOOM = 1 / 4, 2.0
_STORED = "organelles/"


@cache
def bundled_weights() -> dict[str, np.ndarray]:
    """Those that scripts/train_organelle_network.py makes."""
    return load_file(Path(__file__).with_suffix(".safetensors"))


def detector_weights() -> dict[str, np.ndarray]:
    """Those of a network with two classes: anything else, and mitochondrion."""
    weights = dict(bundled_weights())
    for name in ("head.weight", "head.bias"):
        logit = weights[name][:: _LAYOUT.classes]
        weights[name] = np.stack([0 * logit, logit], axis=1).reshape(-1, *logit.shape[1:])
    return weights


class OrganelleBank:
    """The features of an `other` bank, then the network's outputs at two pixel sizes."""

    def __init__(self, other: Bank, network: CpuNetwork, voxel_size: VoxelSize) -> None:
        self._other, self._network = other, network
        self._pixel = np.minimum(voxel_size[1:], _MOST_ZOOM * PIXEL_NM)
        self.count = other.count + len(_VIEWS_AT_NM) * network.layout.classes
        # The network's halo would outweigh a narrow block.
        self.block = (min(other.block[0], 8), 256, 512)

    def __call__(self, image: Array, box: Box) -> np.ndarray:
        features = np.empty((self.count, *shape_of(box)), np.int16)
        features[: self._other.count] = self._other(image, box)
        outputs = (v for nm, n in _VIEWS_AT_NM.items() for v in self._outputs(image, box, nm, n))
        for values, feature in zip(outputs, features[self._other.count :], strict=True):
            store(values, feature)
        return features

    def _outputs(self, image: Array, box: Box, nm: float, views: int) -> Iterator[np.ndarray]:
        sides = np.maximum(np.rint(self._pixel * image.shape[1:] / nm), 1).astype(int).tolist()
        seen = Resampled(image, (image.shape[0], *sides))
        back = Regridding(seen.shape, image.shape, box)
        sums = predict_in_tiles(_LAYOUT, self._network.logits, seen, views, silent, back.needed)
        return map(back.image, sums * np.float32(_SCALE / views))


@dataclass(frozen=True, eq=False)
class OrganelleFeatures(FeatureSet):
    """The network is copied into the model, as a later release may bundle another."""

    organelles: CpuNetwork

    @classmethod
    def chosen(
        cls, method: str, image: Array, setup: TrainingSetup[PixelOptions], progress: Progress
    ) -> Self:
        plain = FeatureSet.chosen(method, image, setup, progress)
        return cls(**vars(plain), organelles=CpuNetwork(_LAYOUT, bundled_weights()))

    def own_bank(self, device: str) -> Bank:
        filters = FilterBank(self.voxel_size, self.flat)
        return OrganelleBank(filters, self.organelles, self.voxel_size)

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = super().state()
        return settings, arrays | {_STORED + k: v for k, v in self.organelles.arrays.items()}

    @classmethod
    def from_state(
        cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray], voxel_size: VoxelSize
    ) -> Self:
        weights = arrays_under(_STORED, arrays)
        _LAYOUT.check(weights)
        plain = FeatureSet.from_state(settings, arrays, voxel_size)
        return cls(**vars(plain), organelles=CpuNetwork(_LAYOUT, weights))


class FiltersAndOrganelles(PixelClassifier):
    """On the filter bank and the network's outputs."""

    method, features, regresses = "pretrained", OrganelleFeatures, True
