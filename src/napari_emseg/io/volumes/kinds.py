"""Telling labels from an image, where neither the file nor the user says."""

import re
from typing import Any

import numpy as np

from napari_emseg.core.label_codes import ColourIds, is_coloured
from napari_emseg.core.lazy import samples_of

_LABEL_NAMES = re.compile(
    r"(?<!un)label|truth|(?<![a-z])(gt|seg)(?![a-z])|fragment|neuron|supervoxel|segmentation|mask",
    re.I,
)
_MAP_NAMES = re.compile(r"bound|prob(?!e|l)|affin|membrane", re.I)
_SURE_NAMES = re.compile(r"(?<![a-z])(labels|(ground)?truth|fragments|supervoxels)$", re.I)
_ENOUGH_PAIRS = 100


def looks_like_labels(data: Any, name: str) -> bool:
    """By the type or a plain name, then by whether neighbours are equal, last by any hint."""
    dtype = np.dtype(data.dtype)
    if len(data.shape) != 3:
        return False
    samples = np.concatenate(list(samples_of(data)))
    if dtype == np.int8:  # as Java and MRC hold bytes
        samples, dtype = samples.view(np.uint8), np.dtype(np.uint8)
    if samples.min() < 0:
        return False
    if dtype.kind == "f":  # as MRC and ImageJ hold large ids; a map of 0 and 1 is not labels
        if not (1 < samples.max() < 2**64 and np.array_equal(samples, np.floor(samples))):
            return False
    elif dtype.kind == "b" or dtype.itemsize >= 4 or _SURE_NAMES.search(name):
        return True
    if _MAP_NAMES.search(name) and not _LABEL_NAMES.search(name):
        return False
    # Padding, and the flat parts of a saturated map, are equal in an image too.
    telling = (samples > 0) & (
        samples != 255 if dtype.kind == "f" else samples < np.iinfo(dtype).max
    )
    equal = (samples[..., 1:] == samples[..., :-1])[telling[..., 1:] & telling[..., :-1]]
    if equal.size >= _ENOUGH_PAIRS and not 0.3 < equal.mean() < 0.7:
        return bool(equal.mean() >= 0.7)
    is_mask = not telling.any() and samples.min() < samples.max()
    return bool(is_mask or _LABEL_NAMES.search(name))


def looks_like_coloured_labels(data: Any, name: str) -> bool:
    """Whether a colour picture is made of flat patches, as no micrograph is."""
    if not is_coloured(data) or _MAP_NAMES.search(name):
        return False
    ids = np.concatenate(list(samples_of(ColourIds(data))))
    equal = (ids[..., 1:] == ids[..., :-1])[(ids[..., 1:] > 0) & (ids[..., 1:] != 0xFFFFFF)]
    return bool(equal.size and equal.mean() >= 0.7)
