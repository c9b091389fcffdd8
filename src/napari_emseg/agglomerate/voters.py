"""The voters of the second edge classifier, as plain arrays: boosted trees, or a network."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from napari_emseg.agglomerate.examples import EdgeExamples
from napari_emseg.boundaries.pixels.trees import Trees, boost, checked_trees
from napari_emseg.core.progress import Progress

_TREES, _ENSEMBLES = 320, 8
_FIXED_POINT = 2048
_SUREST = 7.0  # in log odds


class Voter(NamedTuple):
    """`arrays` has each feature's `centre` and `scale`, and those of its `kind`."""

    kind: str
    arrays: Mapping[str, np.ndarray]

    def log_odds(self, features: np.ndarray) -> np.ndarray:
        """That each boundary is real."""
        arrays, seen = self.arrays, _squashed(features, self.arrays)
        if self.kind == "mlp":
            hidden = np.maximum(seen @ arrays["hidden"] + arrays["hidden_bias"], 0)
            found = hidden @ arrays["output"] + arrays["output_bias"]
        else:
            trees = Trees(*(arrays[name] for name in Trees._fields))
            false, real = np.log(trees.probabilities(_fixed(seen)) + 1e-9)
            found = real - false
        return np.clip(found, -_SUREST, _SUREST)


def train_voter(
    kind: str,
    examples: EdgeExamples,
    seed: int,
    device: str,
    progress: Progress,
    updates: int | None = None,
) -> Voter:
    """`kind` is a choice of `edge_classifier`. By default, more examples get more `updates`."""
    features, is_real, weights = examples
    sample = features[:: len(features) // 4000 + 1]
    low, centre, high = np.quantile(sample, [0.16, 0.5, 0.84], axis=0)
    scale = np.maximum(np.maximum((high - low) / 2, sample.std(axis=0) / 4), 1e-4)
    arrays = {"centre": centre.astype(np.float32), "scale": scale.astype(np.float32)}
    seen = _squashed(features, arrays)
    if kind == "mlp":
        from napari_emseg.agglomerate.mlp import train_network

        layers = train_network(seen, is_real, weights, seed, device, progress, updates)
        return Voter(kind, arrays | layers)
    rng, classes = np.random.default_rng(seed), is_real.astype(np.uint8)
    trees = boost(_fixed(seen), classes, weights, _TREES, rng, progress, _ENSEMBLES)
    return Voter(kind, arrays | trees._asdict())


def checked_voter(kind: str, arrays: Mapping[str, np.ndarray], width: int) -> Voter:
    """A voter from a file, or `ValueError`."""
    shapes: dict[str, tuple[int, ...]] = {"centre": (width,), "scale": (width,)}
    if kind == "mlp":
        units = arrays["output"].size
        shapes |= {"hidden": (width, units), "hidden_bias": (units,), "output": (units,)}
        shapes["output_bias"] = (1,)
    elif kind == "boosting":
        arrays = {**arrays, **checked_trees(arrays, width, 2)._asdict()}
    else:
        raise ValueError("its edge classifier is of no known kind")
    sound = (
        arrays[n].shape == shape and np.isfinite(arrays[n]).all() for n, shape in shapes.items()
    )
    if not (all(sound) and arrays["scale"].min() > 0):
        raise ValueError("its edge classifier is not sound")
    return Voter(kind, arrays)


def _squashed(features: np.ndarray, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Standardised, with the long tails of sizes drawn in."""
    seen = features - arrays["centre"]
    seen /= arrays["scale"]
    return np.arcsinh(seen, out=seen)


def _fixed(seen: np.ndarray) -> np.ndarray:
    return np.clip(seen.T * _FIXED_POINT, -32767, 32767).astype(np.int16, order="C")
