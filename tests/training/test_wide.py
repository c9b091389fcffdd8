import json
import zipfile

import numpy as np
import pytest
from helpers import NM10, ROOT, SAMPLE, quiet, same_partition, turn
from safetensors import numpy as safetensors
from scipy.sparse import coo_matrix, csgraph

import napari_emseg
from napari_emseg import Dictionary, InputError, Model
from napari_emseg.boundaries.method import LearningCurve
from napari_emseg.boundaries.wide import nearest, regression
from napari_emseg.boundaries.wide.symmetry import Symmetry
from napari_emseg.cli import main
from napari_emseg.core.errors import StopTraining
from napari_emseg.fragments.make import make_fragments
from napari_emseg.fragments.options import FragmentOptions

SIZE = {"voxel_size": NM10, "progress": quiet}
SMALL = {
    "boundary_method": "wide",
    "centres": 384,
    "patch": 4,
    "rounds": 5,
    "window": 4,
    "pooled": 48,
    "selected": 200,
    "iterations": 10,
    "edge_features": "none",
}
CROP = np.s_[:24, :64, :80]
DATA = ROOT / "tests" / "data"


@pytest.fixture(scope="module")
def model(raw, truth):
    return napari_emseg.train(raw, truth, **SIZE, **SMALL)


@pytest.fixture(scope="module")
def dictionary(raw):
    return Dictionary.learn(raw, centres=200, patch=4, rounds=3, **SIZE)


def test_it_segments_and_survives_its_file(raw, truth, model, tmp_path):
    model.save(tmp_path / "m")
    found = napari_emseg.predict(raw, model=tmp_path / "m", **SIZE)
    np.testing.assert_array_equal(found, napari_emseg.predict(raw, model=model, **SIZE))
    for steps in {}, {"watershed": "components", "method": "mean", "threshold": 0}:
        assert (
            napari_emseg.evaluate(napari_emseg.segment(raw, model=model, **SIZE, **steps), truth).vi
            < 1
        )


@pytest.mark.parametrize("voxel_size", [NM10, (30, 10, 10)])
def test_turning_the_input_turns_the_output_exactly(raw, truth, model, voxel_size):
    size, image = (
        {"voxel_size": voxel_size, "progress": quiet, "membranes": "dark"},
        raw[:9, :12, :15],
    )
    if voxel_size != NM10:
        thick = np.s_[::3, :48, :48]
        model = napari_emseg.train(raw[thick], truth[thick], **size, **SMALL | {"centres": 128})

    def edges(volume):
        found = napari_emseg.predict(volume, model=model, **size)
        return [np.delete(channel, 0, axis) for axis, channel in enumerate(found)]

    original = edges(image)
    assert np.ptp(original[1]) > 0.8
    for matrix in Symmetry.of(voxel_size).matrices:
        for found, source in zip(
            edges(turn(image, matrix)), np.abs(matrix).argmax(axis=1), strict=True
        ):
            np.testing.assert_array_equal(found, turn(original[source], matrix))


def test_the_torch_path_predicts_the_same_and_trains(raw, truth, model, monkeypatch):
    expected = napari_emseg.predict(raw[:8, :20, :20], model=model, **SIZE)
    for module in (nearest, regression):
        monkeypatch.setattr(module, "plain_cpu", lambda _: False)
    np.testing.assert_array_equal(
        napari_emseg.predict(raw[:8, :20, :20], model=model, **SIZE), expected
    )
    crop, options = np.s_[:12, :40, :40], SMALL | {"centres": 96, "pooled": 0}
    by_torch = napari_emseg.train(raw[crop], truth[crop], **SIZE, **options)
    monkeypatch.undo()
    by_kernels = napari_emseg.train(raw[crop], truth[crop], **SIZE, **options)
    a, b = (napari_emseg.predict(raw[crop], model=m, **SIZE) for m in (by_torch, by_kernels))
    assert np.abs(a - b).max() < 0.03


def test_components_are_those_of_the_thresholded_edges():
    affinities = np.random.default_rng(0).random((3, 6, 9, 11), np.float32)
    options = FragmentOptions(watershed="components", component_level=0.7, min_size=1)
    index = np.arange(affinities[0].size).reshape(affinities.shape[1:])
    pairs = []
    for axis in range(3):
        ids, strong = np.moveaxis(index, axis, 0), np.moveaxis(affinities[axis], axis, 0)[1:] >= 0.7
        pairs.append([ids[1:][strong], ids[:-1][strong]])
    a, b = np.hstack(pairs)
    expected = csgraph.connected_components(coo_matrix((a * 0 + 1, (a, b)), (index.size,) * 2))[1]
    found, joined = make_fragments(affinities, NM10, options, quiet).ravel(), np.union1d(a, b)
    assert found.min() == 1
    assert same_partition(found[joined], expected[joined])


def test_the_loss_falls_and_stop_keeps_a_model(raw, truth, dictionary):
    curves = []

    def stop_early(report):
        if isinstance(report.preview, LearningCurve):
            curves.append(report.preview)
            if len(curves) == 6:
                raise StopTraining

    options = SMALL | {"pooled": 0, "iterations": 99}
    stopped = napari_emseg.train(
        raw[CROP],
        truth[CROP],
        dictionary=dictionary,
        voxel_size=NM10,
        progress=stop_early,
        **options,
    )
    assert len(curves) == 6
    assert np.all(np.diff([curve.loss for curve in curves]) < 0)
    assert curves[4].held_out_loss < 0.5
    assert napari_emseg.evaluate(napari_emseg.segment(raw, model=stopped, **SIZE), truth).vi < 1.5


def test_a_dictionary_assigns_the_nearest_centre_and_survives_its_file(raw, dictionary, tmp_path):
    dictionary.save(tmp_path / "d")
    loaded = Dictionary.load(tmp_path / "d")
    np.testing.assert_array_equal(loaded.centres, dictionary.centres)
    assert (loaded.centres.shape, loaded.voxel_size) == ((240, 4, 4, 4), NM10)
    ids = loaded.assign(raw, **SIZE)
    assert (ids.shape, ids.dtype) == (raw.shape, np.uint16)
    assert np.mean(ids[1:, 1:, 1:] == 0) < 0.05
    greys = 128 + 40 * (raw - raw.mean()) / raw.std()
    for z, y, x in np.random.default_rng(0).integers(2, 38, (20, 3)):
        distances = np.abs(loaded.centres - greys[z - 2 : z + 2, y - 2 : y + 2, x - 2 : x + 2]).sum(
            axis=(1, 2, 3)
        )
        assert ids[z, y, x] == 0 or distances[ids[z, y, x] - 1] < 1.05 * distances.min()


@pytest.mark.parametrize("shape", [(1, 40, 40), (3, 40, 17)])
def test_thin_stacks_and_constant_images_do_not_crash(raw, truth, model, shape):
    box = tuple(map(slice, shape))
    trained = napari_emseg.train(raw[box], truth[box], **SIZE, **SMALL | {"centres": 48})
    for chosen, image in (trained, raw[box]), (model, raw[box] * 0):
        assert napari_emseg.segment(image, model=chosen, **SIZE).shape == shape
    assert (
        not Dictionary.learn(raw[box] * 0, centres=48, rounds=2, **SIZE)
        .assign(raw[box] * 0, **SIZE)
        .any()
    )


def test_bad_input_is_named(raw, truth, dictionary, tmp_path):
    huge = {"centres": 40_000, "window": 16, "pooled": 12_000, "selected": 20_000}
    for keywords, message in (
        ({"classes": truth % 3, "boundary_method": "wide"}, "neurons only"),
        ({"labels": truth, "dictionary": dictionary, "boundary_method": "filters"}, "only wide"),
        (
            {"labels": truth, "dictionary": dictionary, "voxel_size": (40, 4, 4)},
            "the dictionary's 10",
        ),
        ({"labels": truth, "dictionary": tmp_path / "none"}, "does not exist"),
        ({"labels": truth, "dictionary": DATA / "format-1.emseg-model"}, "not a napari-emseg dict"),
        (
            {"labels": truth, "boundary_method": "wide", "voxel_size": (10, 11.4, 13), **huge},
            "lower `centres`",
        ),
    ):
        with pytest.raises(InputError, match=message):
            napari_emseg.train(raw, **SIZE | keywords)


@pytest.mark.parametrize(
    "damage",
    [
        lambda settings, arrays: settings.update(window=[4, 4, 6]),
        lambda settings, arrays: settings.update(symmetries=7),
        lambda settings, arrays: settings["pooling"].update(reach=[4, 4, 3]),
        lambda settings, arrays: arrays["boundaries/pooling/features"].fill(10**7),
        lambda settings, arrays: arrays.update(
            {"boundaries/centres": arrays["boundaries/centres"][1:]}
        ),
    ],
)
def test_a_damaged_model_is_named(raw, tmp_path, damage):
    with (
        zipfile.ZipFile(DATA / "format-2-wide.emseg-model") as good,
        zipfile.ZipFile(tmp_path / "bad", "w") as bad,
    ):
        manifest = json.loads(good.read("model.json"))
        arrays = {k: a.copy() for k, a in safetensors.load(good.read("arrays.safetensors")).items()}
        damage(manifest["boundaries"]["settings"], arrays)
        bad.writestr("model.json", json.dumps(manifest))
        bad.writestr("arrays.safetensors", safetensors.save(arrays))
        bad.writestr("card.md", "")
    with pytest.raises(InputError, match="damaged"):
        napari_emseg.predict(raw, model=tmp_path / "bad", **SIZE)


def test_released_files_give_what_they_did(raw):
    expected, image = np.load(DATA / "format-2-predictions.npz"), raw[:12, :32, :32]
    found = napari_emseg.predict(image, model=DATA / "format-2-wide.emseg-model", **SIZE)
    assert np.abs(255 * found[0, 6] - expected["wide"]).max() < 1.5
    ids = Dictionary.load(DATA / "format-1.emseg-dictionary").assign(image, **SIZE)
    np.testing.assert_array_equal(ids[6], expected["dictionary"])


def test_the_commands_learn_a_dictionary_and_train_on_it(raw, tmp_path):
    words, ids, made = (str(tmp_path / name) for name in ("d", "ids.h5", "m"))
    learn = ["dictionary", f"{SAMPLE}:raw", "-o", words, "--centres", "96", "--rounds", "2"]
    assert main([*learn, "--assignment", ids]) == 0
    assert main(learn) == 2
    assert napari_emseg.read_volume(ids).data.max() == 96
    small = ["--pooled", "0", "--iterations", "1", "--window", "2", "--edge-features", "none"]
    small += ["--penalties", "search", "--dropout", "0.5", "--membrane-faces", "2"]
    assert (
        main(
            [
                "train",
                f"{SAMPLE}:raw",
                f"{SAMPLE}:labels",
                "--dictionary",
                words,
                "-o",
                made,
                *small,
            ]
        )
        == 0
    )
    assert "Boundaries: wide" in Model.load(made).card
