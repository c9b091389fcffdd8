"""Disjoint sets, for kernels."""

import numpy as np

from napari_emseg.core.kernels import kernel


@kernel(inline="always")
def find_root(parent: np.ndarray, node: int) -> int:
    """The set that `node` is in. Paths are halved on the way."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node
