"""Patches of a volume, as the CPU and torch both take them to match with centres."""

from typing import NamedTuple

import numpy as np

STAGE = "Matching patches"


class Patches(NamedTuple):
    """Patch i is `source[starts[i] + offsets]`. Entries that are alike should come in eights."""

    source: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray
