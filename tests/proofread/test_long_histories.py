"""Opening a project takes all its edits at once, which must give what one at a time gives."""

import numpy as np
import pytest

from napari_emseg.proofread.edits.columns import SYNAPSE, table
from napari_emseg.proofread.edits.edit import Patch
from napari_emseg.proofread.positions import fragments_under
from napari_emseg.proofread.synapses import Synapses


@pytest.mark.parametrize("seed", range(4))
def test_synapses_come_and_go_in_turn(seed):
    rng, kept, steps = np.random.default_rng(seed), {}, []

    def rows(numbers, score):
        return table(SYNAPSE, len(numbers), sites=np.reshape(numbers, (-1, 1, 1)), score=score)

    for turn in range(30):
        gone = [number for number in kept if rng.random() < 0.2]
        kept = {number: score for number, score in kept.items() if number not in gone}
        new = sorted({*rng.integers(0, 12, 3).tolist()} - kept.keys())
        kept |= dict.fromkeys(new, turn)
        steps.append((rows(new, turn), rows(gone, 0)))
    synapses = Synapses()
    synapses.change(steps[:5])
    synapses.change(steps[5:])
    assert synapses.sites[:, 0, 0].tolist() == [*kept]
    assert synapses.rows["score"].tolist() == [*kept.values()]


@pytest.mark.parametrize("seed", range(4))
def test_each_voxel_has_the_fragment_of_the_last_patch_over_it(seed):
    rng, volume, patches = np.random.default_rng(seed), np.full((9, 14, 17), 99), []
    for fragment in rng.permutation(12).tolist():  # 0 erases
        mask = rng.random(rng.integers(1, (5, 8, 9))) < 0.7
        patches.append(Patch.of(rng.integers(0, (5, 7, 9)), mask, fragment))
        volume[patches[-1].box][mask] = fragment
    voxels = [rng.integers(0, volume.shape, (*sides, 3)) for sides in ((200, 2), (0, 2), (9, 15))]
    tables = [(some, np.full(some.shape[:2], 99)) for some in voxels]
    for (some, before), after in zip(tables, fragments_under(patches, tables), strict=True):
        assert np.array_equal(after, volume[*np.moveaxis(some, 2, 0)])
        assert np.all(before == 99)
