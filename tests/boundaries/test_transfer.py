import numpy as np
import pytest
import torch
from helpers import NM10

from napari_emseg.boundaries.convnet.transfer import adapted, blank_network
from napari_emseg.boundaries.method import Pretrained
from napari_emseg.boundaries.pixels.bank import UNIT
from napari_emseg.boundaries.pixels.filters import FilterBank
from napari_emseg.boundaries.pixels.network import WithNetwork
from napari_emseg.core.intensity import standardise
from napari_emseg.model.model import contents_of


@torch.no_grad()
def test_a_network_made_flat_sees_a_section_as_the_original_sees_its_repeats(raw):
    start, section = contents_of(None).network, torch.from_numpy(standardise(raw)[10, :48, :48])
    flat = adapted(start, (np.inf, 10, 10))(section[None, None, None])[0, 1:3, 0]
    deep = adapted(start, NM10)(section.expand(1, 1, 104, -1, -1))[0, 1:3, 48:56].mean(1)
    assert np.corrcoef(flat.flatten(), deep.flatten())[0, 1] > 0.98


@pytest.mark.parametrize("sizes", [((40, 4, 4), NM10), (NM10, (30, 6, 6)), (NM10, (10, 25, 10))])
def test_weights_fit_any_other_voxel_size(sizes):
    weights = {
        name: value.numpy() for name, value in blank_network(sizes[0], 8).state_dict().items()
    }
    network = adapted(Pretrained(sizes[0], 8, weights), sizes[1])
    assert network.grid == blank_network(sizes[1], 8).grid
    assert network(torch.ones(1, 1, 5, 9, 9)).shape == (1, 6, 5, 9, 9)


def test_the_networks_features_hardly_depend_on_the_box(raw):
    image, filters = standardise(raw), FilterBank(NM10, flat=False)
    bank = WithNetwork(filters, adapted(contents_of(None).network, NM10), torch.device("cpu"))
    large, small = bank(image, np.s_[0:24, 0:56, 0:56]), bank(image, np.s_[11:12, 13:40, 21:42])
    expected = large[filters.count :, 11:12, 13:40, 21:42] / UNIT
    assert np.abs(small[filters.count :] / UNIT - expected).mean() < 0.05 * expected.std()
