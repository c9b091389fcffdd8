"""The network that carries letters from one section to its neighbour, and the words that it reads.

Random words over four letters turn any number of objects into a few classifications.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from napari_emseg.boundaries.convnet.inference import held_for_inference
from napari_emseg.boundaries.convnet.network import AffinityNet
from napari_emseg.boundaries.convnet.transfer import loaded
from napari_emseg.boundaries.devices import choose_device
from napari_emseg.core.blocks import Box, blocks_within
from napari_emseg.core.errors import damaged_model
from napari_emseg.linking.cross.declaration import SeededSection

LETTERS = 4
NEW, NONE = LETTERS, LETTERS + 1
"""The network's other classes: a cell that the source does not show, and no cell."""
BLANK = LETTERS
"""In the source, a pixel with no letter."""
NOBODY, NEWCOMER = 0, -1
"""What a pixel decodes to, if not to an object's number."""
REACH = 24
"""In the tracker's pixels: the farthest that a neurite is taught to jump."""

_WIDTH, _MAPS = 24, 3
_TILE_PIXELS = 4_000_000


def random_words(count: int, rng: np.random.Generator) -> np.ndarray:
    """(place, object): distinct words of the least length for objects from 1, and blanks."""
    length = max(((count - 1).bit_length() + 1) // 2, 1)
    numbers = rng.choice(LETTERS**length, count, replace=False)
    letters = numbers // LETTERS ** np.arange(length)[:, None] % LETTERS
    return np.pad(letters, ((0, 0), (1, 0)), constant_values=BLANK).astype(np.uint8)


def decode(letters: np.ndarray, classes: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Each pixel's object, or `NOBODY` or `NEWCOMER` where all places agree on that.

    Args:
        letters, classes: (place, y, x): the likeliest letter, and the likeliest of all classes.
    """
    powers = LETTERS ** np.arange(len(words))
    owners = np.full(
        LETTERS ** len(words), NEWCOMER
    )  # a word of no object's is no evidence for one
    owners[powers @ words[:, 1:]] = np.arange(1, words.shape[1])
    found = owners[np.tensordot(powers, letters, 1)]
    found[(classes == NEW).all(axis=0)] = NEWCOMER
    found[(classes == NONE).all(axis=0)] = NOBODY
    return found


class _Planar(nn.Module):
    """A convolution one section deep, run in 2D. In 3D, torch is far slower on few sections."""

    def __init__(self, layer: nn.Conv3d) -> None:
        super().__init__()
        self.weight, self.bias = layer.weight, layer.bias
        self._stride, self._padding = layer.stride[1:], layer.padding[1:]

    def forward(self, x: Tensor) -> Tensor:
        images = x[0].transpose(0, 1)
        found = functional.conv2d(
            images, self.weight[:, :, 0], self.bias, self._stride, self._padding
        )
        return found.permute(0, 2, 3, 1)[None].permute(0, 4, 1, 2, 3)


def new_network() -> AffinityNet:
    """The affinity network's layout, with no view along z: its sections are separate images."""
    network = AffinityNet((math.inf, 1, 1), _WIDTH, NONE + 1, LETTERS + _MAPS)
    for name, module in list(network.named_modules()):
        if isinstance(module, nn.Conv3d):
            network.set_submodule(name, _Planar(module))
    return network


def stored_network(arrays: Mapping[str, np.ndarray]) -> AffinityNet:
    """The network with a model's weights."""
    try:
        with torch.random.fork_rng(devices=[]):
            return loaded(new_network(), arrays)
    except ValueError as error:
        raise damaged_model(error) from error


class SectionStep(NamedTuple):
    """From a section to one beside it. `maps` has the membranes of each, and those between."""

    source: SeededSection
    target: SeededSection
    maps: np.ndarray

    @classmethod
    def both_ways(cls, earlier: SeededSection, later: SeededSection) -> tuple[Self, Self]:
        """Forwards, and backwards."""
        maps = np.stack([earlier.membranes, later.membranes, later.to_previous])
        return cls(earlier, later, maps), cls(later, earlier, maps[[1, 0, 2]])


def network_input(letters: np.ndarray, maps: np.ndarray) -> Tensor:
    """From (image, y, x) letters, and uint8 maps that broadcast to (3, image, y, x)."""
    channels = np.empty((LETTERS + _MAPS, *letters.shape), np.float32)
    channels[:LETTERS] = letters == np.arange(LETTERS).reshape(-1, 1, 1, 1)
    channels[LETTERS:] = maps * np.float32(2 / 255) - 1
    return torch.from_numpy(channels)[None]


class Tracker:
    """A trained network on its device."""

    def __init__(self, arrays: Mapping[str, np.ndarray], device: str) -> None:
        network = stored_network(arrays)
        self._network = held_for_inference(network, choose_device(device))

    def carry_all(
        self, objects: np.ndarray, maps: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Where the objects of the source, numbered from 1, lie in the target; see `decode`."""
        words = random_words(int(objects.max()), rng)
        return decode(*self.classify(words[:, objects], maps), words)

    def carry_one(self, mask: np.ndarray, maps: np.ndarray, box: Box) -> np.ndarray:
        """Mask extension: where in `box` of the target the one object of `mask` lies."""
        letters = np.where(mask[box], 0, LETTERS)[None]
        return self.classify(letters, maps[(slice(None), *box)])[1][0] == 0

    def classify(self, letters: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One pass for each image of `letters`: the likeliest letter, and the likeliest class."""
        found = self._network.run_in_tiles(
            lambda ready, share: _classes(*ready, letters, maps, share)
        )
        return found[0], found[1]


@torch.inference_mode()
def _classes(
    network: AffinityNet,
    dtype: torch.dtype,
    device: torch.device,
    letters: np.ndarray,
    maps: np.ndarray,
    share: float,
) -> np.ndarray:
    found = np.empty((2, *letters.shape), np.uint8)
    for tile in blocks_within(
        letters.shape, int(share * _TILE_PIXELS), network.reach, network.grid
    ):
        part = network_input(letters[tile.outer], maps[:, None, *tile.outer[1:]])
        logits = network(part.to(device, dtype))[0].permute(1, 2, 3, 0)
        scores = logits[tile.core_in_outer].float().cpu().numpy()
        found[0][tile.core] = scores[..., :LETTERS].argmax(-1)
        found[1][tile.core] = scores.argmax(-1)
    return found
