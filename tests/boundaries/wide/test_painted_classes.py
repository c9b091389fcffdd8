import dataclasses

import numpy as np
import pytest
from helpers import NM10, ROOT, painted_on, quiet
from numpy.lib.stride_tricks import sliding_window_view

import napari_emseg
from napari_emseg import Dictionary, InputError, Model
from napari_emseg.boundaries.pixels.bank import UNIT
from napari_emseg.boundaries.wide.classes import PictureBank
from napari_emseg.boundaries.wide.dictionary import as_greys
from napari_emseg.boundaries.wide.pictures import most_typical
from napari_emseg.cli import main
from napari_emseg.core.blocks import whole
from napari_emseg.model.model import contents_of

SIZE = {"voxel_size": NM10, "progress": quiet}
DATA = ROOT / "tests" / "data"
RNG = np.random.default_rng(0)
PICTURES = RNG.integers(90, 170, (3, 4, 4), np.uint8)
IMAGE = RNG.normal(size=(2, 21, 30)).astype(np.float32)


def test_the_fine_features_are_distances_to_the_nearest_turned_copy():
    greys = np.pad(as_greys(IMAGE)[1].astype(int), 2, "symmetric")
    patches = sliding_window_view(greys, (4, 4))
    turns = [[np.rot90(side, k) for side in (p, p.T) for k in range(4)] for p in PICTURES]
    corners = np.abs(np.array(turns)[:, :, None, None] - patches).mean((-2, -1)).min(1) / 40
    pixels = sliding_window_view(corners, (2, 2), (1, 2)).mean((-2, -1))
    found = PictureBank(PICTURES, None)(IMAGE, whole(IMAGE.shape))[:, 1] / UNIT
    np.testing.assert_allclose(found[:3], pixels - pixels.min(0), atol=1e-3)
    np.testing.assert_allclose(found[3:].reshape(3, 3, 21, 30).sum(1), 8, atol=1e-2)


def test_features_depend_on_neither_the_box_nor_the_direction():
    bank, box = PictureBank(PICTURES, None), np.s_[1:2, 5:6, 11:30]
    features = bank(IMAGE, whole(IMAGE.shape))
    np.testing.assert_allclose(bank(IMAGE, box), features[(..., *box)], atol=1)
    turned = np.rot90(IMAGE, axes=(1, 2))
    expected = np.rot90(features, axes=(2, 3))
    np.testing.assert_allclose(bank(turned, whole(turned.shape)), expected, atol=1)


def test_a_large_dictionary_is_thinned_to_one_picture_of_each_kind():
    greys = np.array([10, 11, 12, 100, 101, 102, 200, 201, 202], np.uint8)
    pictures = np.broadcast_to(greys[:, None, None], (9, 2, 2))
    assert (most_typical(pictures, 3) // 3).tolist() == [0, 1, 2]


def test_the_command_learns_classes_on_a_dictionary_and_the_model_holds_it(raw, truth, tmp_path):
    raw, painted = raw[:12, :64, :64], painted_on(truth[:12, :64, :64], [3, 8])
    names = [str(tmp_path / name) for name in ("raw.h5", "paint.h5", "d", "m")]
    for name, data in zip(names, (raw, painted), strict=False):
        napari_emseg.write_volume(name, napari_emseg.Volume(data, NM10))
    Dictionary.learn(raw, centres=480, patch=6, rounds=3, **SIZE).save(names[2])
    train = ["train", names[0], "--classes", names[1], "--dictionary", names[2], "-o", names[3]]
    assert main([*train, "--boundary-method", "kmeans"]) == 0
    model = Model.load(names[3])
    assert contents_of(model).boundaries.arrays["pictures"].shape == (10, 6, 6)
    unseen = painted_on(truth[:12, :64, :64], [5, 10])
    found = 1 + napari_emseg.predict(raw, model=model, **SIZE).argmax(axis=0)
    assert (found == unseen)[unseen > 0].mean() > 0.85


def test_neurons_teach_it_too_even_on_one_section(raw, truth):
    options = {"boundary_method": "filters+kmeans", "trees": 20, "edge_features": "none"}
    model = napari_emseg.train(raw[9:10], truth[9:10], **options, **SIZE)
    assert (
        napari_emseg.evaluate(napari_emseg.segment(raw[9:10], model=model, **SIZE), truth[9:10]).vi
        < 1
    )


def test_a_stored_model_predicts_what_it_did_and_a_damaged_one_is_refused(raw):
    model, image = Model.load(DATA / "format-3-kmeans.emseg-model"), raw[:4, :24, :24]
    found = napari_emseg.predict(image, model=model, **SIZE)
    np.testing.assert_allclose(found[0], np.load(DATA / "format-3-kmeans.npy"), atol=0.02)
    stored = contents_of(model).boundaries
    for pictures in (PICTURES[:, :3], PICTURES[:0], PICTURES.astype(float), PICTURES[:1]):
        damaged = stored._replace(arrays=stored.arrays | {"pictures": pictures})
        with pytest.raises(InputError, match="not sound"):
            _ = dataclasses.replace(contents_of(model), boundaries=damaged).predictor
