"""Telling labels from an image, where neither the file nor the user says."""

import re
from typing import Any

import numpy as np

from napari_emseg.core.lazy import samples_of

_LABEL_NAMES = re.compile(
    r"(?<!un)label|truth|(?<![a-z])(gt|seg)(?![a-z])|fragment|neuron|supervoxel|segmentation|mask",
    re.I,
)
_ENOUGH_PAIRS = 100


def looks_like_labels(data: Any, name: str) -> bool:
    """By the type, then by whether neighbours tend to be equal, and last by the name."""
    dtype = np.dtype(data.dtype)
    if dtype.kind == "f" or len(data.shape) != 3:
        return False
    samples = np.concatenate(list(samples_of(data)))
    if samples.min() < 0:
        return False
    if dtype.kind == "b" or dtype.itemsize >= 4:
        return True
    # Padding, and the flat parts of a saturated map, are equal in an image too.
    telling = (samples > 0) & (samples < np.iinfo(dtype).max)
    equal = (samples[..., 1:] == samples[..., :-1])[telling[..., 1:] & telling[..., :-1]]
    if equal.size >= _ENOUGH_PAIRS and not 0.3 < equal.mean() < 0.7:
        return bool(equal.mean() >= 0.7)
    is_mask = not telling.any() and samples.min() < samples.max()
    return bool(is_mask or _LABEL_NAMES.search(name))
