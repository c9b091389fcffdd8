"""The bundled model on what is not plain neuropil."""

import numpy as np
import pytest
from helpers import NM10, quiet, real_data

from napari_emseg import evaluate, read_volume, segment


def crop(file, box, *names):
    return [read_volume(f"{real_data(f'{file}.h5')}:{name}").data[box] for name in names]


def main_id(labels):
    return np.bincount(labels.ravel()).argmax()


@pytest.mark.parametrize(("percentile", "noise"), [(85, 8), (99, 2), (70, 15)])
def test_resin_joins_no_neurons(percentile, noise):
    raw, truth = crop("fib-small-test", np.s_[:32, :, :128], "raw", "labels")
    _, y, x = np.indices(raw.shape)
    resin = x + y / 4 > 100
    blank = np.random.default_rng(0).normal(np.percentile(raw, percentile), noise, raw.shape)
    embedded = np.where(resin, blank.clip(0, 255), raw).astype(np.uint8)
    clean, found = (segment(image, voxel_size=NM10, progress=quiet) for image in (raw, embedded))
    truth = np.where(resin, 0, truth)
    assert evaluate(found, truth).merge < evaluate(clean, truth).merge + 0.15
    assert np.mean(found[~resin] == main_id(found[resin])) < 0.03


def test_myelinated_axons_stay_apart():
    raw, axons = crop("white-matter-test", np.s_[:], "raw", "labels")
    scores = evaluate(segment(raw, voxel_size=(50, 8, 8), progress=quiet), axons)
    assert scores.merge < 0.1
    assert scores.vi < 0.3


def test_a_sheath_parts_its_axon_from_the_neuropil():
    raw, truth = crop("cortex-synapses-test", np.s_[:12, 290:610, 130:450], "raw", "labels")
    found, axon = segment(raw, voxel_size=(30, 6, 6), progress=quiet), truth == 55
    held = truth[(found == main_id(found[axon])) & (truth > 0)]
    assert np.mean(held == 55) > 0.95


def test_nuclei_that_touch_are_apart_and_each_with_its_cytoplasm():
    """The boxes are model-labelled."""
    (raw,) = crop("sbem-mito-train", np.s_[:, :320, 384:], "raw")
    found = segment(raw, voxel_size=(60, 12, 12), progress=quiet)
    large, small = found[:, 180:310, 140:310], found[4:7, :30, 200:280]
    assert np.mean(large == main_id(large)) > 0.98
    assert np.mean(small == main_id(small)) > 0.9
    assert main_id(large) != main_id(small)
    assert found[5, 290, 24] == main_id(large)
    assert main_id(found[4:7, 70:90, 70:130]) == main_id(small)
