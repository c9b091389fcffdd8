import dataclasses

import numpy as np
import pytest
from helpers import NM10, ROOT, quiet
from sklearn.linear_model import LogisticRegression

import napari_emseg
from napari_emseg import InputError, Model
from napari_emseg.boundaries.convnet.layout import Layout
from napari_emseg.boundaries.convnet.on_cpu import CpuNetwork
from napari_emseg.boundaries.pixels import linear, organelles
from napari_emseg.boundaries.pixels.bank import UNIT
from napari_emseg.boundaries.pixels.filters import FilterBank
from napari_emseg.boundaries.pixels.trees import softmax
from napari_emseg.core.blocks import whole
from napari_emseg.core.intensity import standardise
from napari_emseg.model.mitochondria import bundled_detector
from napari_emseg.model.model import contents_of

STORED = ROOT / "tests" / "data" / "format-4-pretrained"


def bank_for(size):
    network = CpuNetwork(Layout((np.inf, 12, 12), 32, 24), organelles.bundled_weights())
    return organelles.OrganelleBank(FilterBank(size, True), network, size)


@pytest.mark.parametrize("pixel", [3.0, 12.0, 17.0, 200.0])
def test_the_features_of_a_box_are_those_of_the_whole(raw, pixel):
    image, bank = (
        np.tile(standardise(raw[:2]), (1, 4, 3))[:, :251, :187],
        bank_for((40, pixel, pixel)),
    )
    everything = bank(image, whole(image.shape)).astype(int)
    for box in (np.s_[1:2, 201:251, 13:60], np.s_[0:2, 130:131, 0:187]):
        assert np.abs(bank(image, box) - everything[(slice(None), *box)]).max() <= 1


def test_the_detector_is_the_first_of_the_features(raw):
    image, bank = standardise(raw[:2]), bank_for((40, 12, 12))
    logits = bank(image, whole(image.shape))[-48] * (4 / UNIT)
    found = bundled_detector().class_predictor.classify(image, device="cpu", progress=quiet)
    np.testing.assert_allclose(np.log(found[1] / found[0]), logits, atol=0.01)


def test_the_regression_is_scikit_learn_s():
    rng = np.random.default_rng(0)
    classes = rng.choice(3, 2500, p=[0.7, 0.2, 0.1])
    features = np.int16(300 * (rng.normal(size=(6, 2500)) + rng.normal(size=(6, 3))[:, classes]))
    logits = np.zeros((3, 2500), np.float32)
    linear.add_logits(linear.fitted(features, classes, features, 100), features, logits)
    rows = (features.T - features.mean(axis=1)) / (features.std(axis=1) + 1)
    peer = LogisticRegression(C=30 / 2500, class_weight="balanced", tol=1e-7).fit(rows, classes)
    np.testing.assert_allclose(softmax(logits).T, peer.predict_proba(rows), atol=0.005)


def test_a_stored_model_keeps_its_own_network_and_its_meaning(raw):
    found = napari_emseg.predict(
        raw[8, :32, :32], model=STORED.with_suffix(".emseg-model"), voxel_size=NM10, progress=quiet
    )
    np.testing.assert_allclose(found, np.load(STORED.with_suffix(".npy")), atol=0.02)


@pytest.mark.parametrize("name", ["regression", "organelles/stem.weight"])
@pytest.mark.parametrize("damage", [lambda a: a[1:], lambda a: a * np.nan])
def test_damaged_weights_are_refused(raw, name, damage):
    contents = contents_of(STORED.with_suffix(".emseg-model"))
    arrays = contents.boundaries.arrays
    stored = contents.boundaries._replace(arrays=arrays | {name: damage(arrays[name])})
    model = Model(dataclasses.replace(contents, boundaries=stored))
    with pytest.raises(InputError, match="damaged"):
        napari_emseg.predict(raw[8], model=model, voxel_size=NM10, progress=quiet)
