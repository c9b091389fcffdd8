import numpy as np
import pytest
from helpers import NM10, cells, membranes, quiet
from scipy import ndimage

from napari_emseg import Cancelled, InputError, Model, evaluate, segment, train
from napari_emseg.agglomerate.context import mitochondrion_shares

COMMON = {"voxel_size": NM10, "progress": quiet}


def test_a_trained_model_segments_other_tissue_and_survives_saving(raw, truth, tmp_path):
    model = train(raw[:24, :56], truth[:24, :56], steps=170, width=12, **COMMON)
    labels = segment(raw[:, 56:], model=model, **COMMON)
    assert evaluate(labels, truth[:, 56:]).vi < 1.0
    model.save(tmp_path / "m.emseg-model")
    assert np.array_equal(segment(raw[:, 56:], model=tmp_path / "m.emseg-model", **COMMON), labels)
    assert Model.load(tmp_path / "m.emseg-model").card == model.card


def misleading_map(seed):
    """Real borders are faint and false ones strong, so the mean fails and a classifier need not."""
    neurons = cells((20, 60, 120), 30, seed)
    fragments = neurons * 1000 + cells(neurons.shape, 25, seed + 50)
    boundaries = np.maximum(
        0.8 * membranes(fragments) * (1 - membranes(neurons)), 0.4 * membranes(neurons)
    )
    given = {"boundaries": boundaries, "fragments": fragments, "map_membranes": "high"}
    return -ndimage.gaussian_filter(membranes(neurons), 0.5), neurons, given


@pytest.fixture(scope="module")
def from_given():
    image, neurons, given = misleading_map(0)
    return train(image, neurons, method="standard", **given, **COMMON)


@pytest.mark.parametrize("method", ["standard", "delayed"])
def test_the_classifier_learns_what_the_mean_cannot(from_given, method):
    image, neurons, given = misleading_map(1)
    learned, mean = (
        evaluate(segment(image, model=from_given, method=name, **given, **COMMON), neurons).vi
        for name in (method, "mean")
    )
    assert learned < 0.15
    assert mean > 1


def test_given_mitochondria_reach_the_training_for_context(monkeypatch):
    image, neurons, given = misleading_map(0)
    organelles, shares = given["fragments"] % 5 == 0, []

    def tune(folds, *others):
        shares.extend(mitochondrion_shares(case.graph) for cases in folds for case in cases)
        raise Cancelled

    monkeypatch.setattr("napari_emseg.training.neurons.tune", tune)
    with pytest.raises(Cancelled):
        train(image, neurons, method="context", mitochondria=organelles, **given, **COMMON)
    assert np.mean(np.concatenate(shares) > 0.5) == pytest.approx(0.2, abs=0.1)
    with pytest.raises(InputError, match="drop `mitochondria`"):
        train(image, classes=neurons % 2 + 1, mitochondria=organelles, **COMMON)


def test_a_model_without_a_network_asks_for_boundaries(from_given, raw):
    assert from_given.method == "standard"
    with pytest.raises(InputError, match="give `boundaries`"):
        segment(raw, model=from_given, **COMMON)


def test_with_nothing_to_merge_the_model_falls_back_to_the_mean():
    neurons = cells((10, 30, 40), 8, 0)
    given = {"boundaries": membranes(neurons), "fragments": neurons, **COMMON}
    model = train(-membranes(neurons), neurons, threshold=0.25, **given)
    assert (model.method, model.threshold) == ("mean", 0.25)
    with pytest.raises(InputError, match="no edge classifier"):
        segment(-membranes(neurons), model=model, method="delayed", **given)
    with pytest.raises(InputError, match="use `method='mean'`"):
        train(-membranes(neurons), neurons, method="delayed", **given)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (np.zeros_like, "0 everywhere"),
        (np.ones_like, "one id only"),
        (lambda labels: labels[1:], "shapes differ"),
        (lambda labels: np.pad(labels[:8, :12, :12], [(0, 32), (0, 84), (0, 84)]), "span only"),
    ],
)
def test_labels_that_cannot_teach(raw, truth, spoil, message):
    with pytest.raises(InputError, match=message):
        train(raw, spoil(truth), **COMMON)
