import math

import numpy as np
import pytest

from napari_emseg.core.blocks import blocks, blocks_within


def test_one_voxel_past_a_block_gets_a_block_of_its_own():
    first, second = blocks((128, 128, 129), (128, 128, 128), (8, 8, 8))
    assert first.outer[2] == slice(0, 129)
    assert (second.core[2], second.outer[2]) == (slice(128, 129), slice(120, 129))


@pytest.mark.parametrize("seed", range(20))
def test_cores_cover_each_voxel_once_within_the_budget(seed):
    rng = np.random.default_rng(seed)
    shape, halo, grid = rng.integers(1, 70, 3).tolist(), (4, 8, 8), (2, 4, 4)
    budget, covered = int(rng.integers(10 * 20 * 20, 60_000)), np.zeros(shape, int)
    for block in blocks_within(shape, budget, halo, grid):
        covered[block.outer][block.core_in_outer] += 1
        assert math.prod(covered[block.outer].shape) <= budget
        assert all(side.start % step == 0 for side, step in zip(block.outer, grid, strict=True))
    assert np.all(covered == 1)
