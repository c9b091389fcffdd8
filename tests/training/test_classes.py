import json
import threading
import zipfile

import numpy as np
import pytest
import torch
from helpers import NM10, ROOT, membranes, painted_on, quiet

import napari_emseg
from napari_emseg import Cancelled, InputError, Model
from napari_emseg.boundaries.classes import guided
from napari_emseg.cli import main
from napari_emseg.pipeline.apply import segment_fully

SIZE = {"voxel_size": NM10, "progress": quiet}
METHODS = {
    "pretrained": {},
    "filters": {"boundary_method": "filters"},
    "zernike": {"boundary_method": "zernike", "disk": 120, "bands": 8},
    "network": {"extra_features": "network"},
    "convnet": {"boundary_method": "convnet", "steps": 3},
}


@pytest.fixture(scope="module")
def strokes(truth):
    return painted_on(truth)


@pytest.fixture(scope="module")
def model(raw, strokes):
    return napari_emseg.train(raw, classes=strokes, **SIZE)


@pytest.mark.parametrize("method", METHODS)
def test_strokes_alone_give_a_model_that_segments_and_survives_its_file(
    raw, truth, strokes, method, tmp_path
):
    trained = napari_emseg.train(raw, classes=strokes, **SIZE, **METHODS[method])
    trained.save(tmp_path / "m.emseg-model")
    loaded = Model.load(tmp_path / "m.emseg-model")
    assert loaded.classes == ("membrane", "cytoplasm")
    found = napari_emseg.predict(raw, model=loaded, **SIZE)
    np.testing.assert_array_equal(found, napari_emseg.predict(raw, model=trained, **SIZE))
    assert (found.shape, found.dtype) == ((2, *raw.shape), np.float32)
    np.testing.assert_allclose(found.sum(axis=0), 1, atol=1e-5)
    assert np.corrcoef(found[0, 16:].ravel(), membranes(truth)[16:].ravel())[0, 1] > 0.6
    assert napari_emseg.evaluate(napari_emseg.segment(raw, model=loaded, **SIZE), truth).vi < 1


@pytest.mark.parametrize("method", ["pretrained", "filters", "zernike"])
def test_trees_learn_from_dense_neurons_too(raw, truth, method):
    options = {"boundary_method": method, "trees": 60, "examples": 8000, "disk": 120, "bands": 8}
    trained = napari_emseg.train(raw, truth, **SIZE, **options)
    assert trained.classes == ()
    assert method in trained.card
    assert napari_emseg.predict(raw, model=trained, **SIZE).shape == (3, *raw.shape)
    assert napari_emseg.evaluate(napari_emseg.segment(raw, model=trained, **SIZE), truth).vi < 1


def test_fine_tuning_learns_a_class_that_the_network_never_knew(raw, truth):
    image, strokes = raw[:16, :48, :48].copy(), painted_on(truth)[:16, :48, :48]
    image[:, 8:20, 8:20] = image[:, 28:40, 30:42] = 255
    strokes[:, 26:42, 28:44], strokes[:, 8:20, 8:20] = 0, 3
    options = {"boundary_method": "convnet", "steps": 50}
    found = napari_emseg.predict(
        image, model=napari_emseg.train(image, classes=strokes, **SIZE, **options), **SIZE
    )
    assert found[2, :, 31:37, 33:39].mean() > 0.5 > 5 * found[2, :, 30:, :20].mean()


def test_fine_tuning_avoids_the_depth_at_which_torch_spoils_gradients(raw, strokes):
    depths = set()

    def record(module, inputs):
        if isinstance(module, torch.nn.Conv3d) and torch.is_grad_enabled():
            depths.add(inputs[0].shape[2])

    with torch.nn.modules.module.register_module_forward_pre_hook(record):
        napari_emseg.train(raw[:16], classes=strokes[:16], **SIZE, **METHODS["convnet"])
    assert min(depths) >= 3


def test_the_mitochondrion_channel_is_kept_and_an_unpainted_class_is_empty(raw, strokes):
    image, strokes = raw.copy(), strokes.copy()
    image[:, 8:20, 8:20] = image[:, 38:50, 30:42] = 255
    strokes[:, 36:52, 28:44], strokes[4, 8:20, 8:20] = 0, 4
    names = ["membrane", "cytoplasm", "glia", "Mitochondria"]
    trained = napari_emseg.train(image, classes=strokes, class_names=names, **SIZE)
    assert not napari_emseg.predict(image, model=trained, **SIZE)[2].any()
    kept = segment_fully(image, model=trained, **SIZE).mitochondria
    assert kept[:, 41:47, 33:39].mean() > 200 > 20 > kept[:, 25:, 50:].mean()


def test_a_painted_mitochondrion_joins_the_cell_around_it_and_a_bare_ring_does_not(tmp_path):
    y, x = np.mgrid[:64, :128]
    organelle, ring = np.hypot(y - 32, x - 30), np.hypot(y - 32, x - 96)
    walls = (abs(organelle - 14) < 2) | (abs(ring - 14) < 2) | (abs(x - 64) < 2)
    classes = np.broadcast_to(np.where(walls, 1, 2 + (organelle < 14)), (4, 64, 128))
    noise = np.random.default_rng(0).normal(0, 5, classes.shape)
    image = np.uint8(np.array([0, 30, 210, 130])[classes] + noise)
    how = {"voxel_size": (40, 10, 10), "progress": quiet}
    trained = napari_emseg.train(image, classes=classes, guide="none", trees=20, **how)
    result = segment_fully(image, model=trained, **how)
    places = 2, 32, [30, 5, 96, 122]
    assert len(set(result.history.table(len(result.history))[result.fragments[places]])) == 4
    by_blocks = {"block": (4, 64, 48), "output": tmp_path / "ids.zarr"}
    for labels in (result.labels(), napari_emseg.segment(image, model=trained, **how, **by_blocks)):
        mitochondrion, its_cell, *others = labels[...][places]
        assert mitochondrion == its_cell
        assert len({its_cell, *others}) == 3


def test_a_seed_repeats_and_contrast_and_type_do_not_matter(raw, strokes, model):
    other = napari_emseg.train(65535 - raw.astype(">u2") * 257, classes=strokes * 1.0, **SIZE)
    a, b = (napari_emseg.predict(raw[:8], model=m, **SIZE) for m in (model, other))
    np.testing.assert_array_equal(a, b)


def test_a_model_of_sections_ignores_their_thickness_and_resamples_the_plane(raw, strokes):
    flat = napari_emseg.train(raw[4], classes=strokes[4], **SIZE)
    same = napari_emseg.predict(raw[:3], model=flat, **SIZE)
    thick = napari_emseg.predict(raw[:3], model=flat, voxel_size=(40, 10, 10), progress=quiet)
    np.testing.assert_array_equal(same, thick)
    doubled = raw[:3].repeat(2, 1).repeat(2, 2)
    fine = napari_emseg.predict(doubled, model=flat, voxel_size=(40, 5, 5), progress=quiet)
    assert np.corrcoef(fine[0, :, ::2, ::2].ravel(), same[0].ravel())[0, 1] > 0.85


def test_a_constant_image_and_single_pixels_do_not_crash():
    image, strokes = np.zeros((3, 9, 11), np.uint8), np.zeros((3, 9, 11), np.uint8)
    strokes[0, 0, 0], strokes[2, 8, 10] = 1, 2
    for options in METHODS.values():
        trained = napari_emseg.train(image, classes=strokes, **SIZE, **options)
        assert napari_emseg.segment(image, model=trained, **SIZE).min() == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"classes": 0 * s}, "nothing is painted"),
        (lambda s: {"classes": s * (s == 2)}, "only cytoplasm is painted"),
        (lambda s: {"classes": s * 100}, "give neurons as LABELS"),
        (lambda s: {"classes": s[1:]}, "shapes differ"),
        (lambda s: {"classes": s, "labels": s}, "either labels or `classes`"),
        (lambda s: {}, "either labels or `classes`"),
        (lambda s: {"classes": s, "class_names": ["a"]}, "only 1 are named"),
        (lambda s: {"classes": s, "class_names": ["a", " A"]}, "two classes are named"),
        (lambda s: {"classes": s, "class_names": "ab"}, "not a list"),
        (lambda s: {"classes": s, "fragments": s}, "raw EM alone"),
        (lambda s: {"labels": s, "class_names": ["a", "b"]}, "no classes"),
        (lambda s: {"labels": s, "boundaries": s, "model": Model.bundled()}, "keeps its own"),
        (lambda s: {"classes": s, "boundary_method": "zernike", "disk": 4000}, "at most 2560"),
    ],
)
def test_bad_input_is_named(raw, strokes, change, message):
    with pytest.raises(InputError, match=message):
        napari_emseg.train(raw, **change(strokes), **SIZE)


def test_without_membranes_a_model_classifies_but_does_not_segment(raw, strokes):
    trained = napari_emseg.train(raw, classes=strokes + (strokes > 0), **SIZE)
    assert napari_emseg.predict(raw[:2], model=trained, **SIZE).shape[0] == 3
    with pytest.raises(InputError, match="no class named membrane"):
        napari_emseg.segment(raw, model=trained, **SIZE)


def test_progress_comes_on_the_callers_thread_and_can_cancel(raw, strokes):
    threads = set()

    def cancel_the_trees(report):
        threads.add(threading.current_thread())
        if report.stage == "Fitting trees" and report.fraction > 0:
            raise Cancelled

    with pytest.raises(Cancelled):
        napari_emseg.train(raw, classes=strokes, voxel_size=NM10, progress=cancel_the_trees)
    assert threads == {threading.current_thread()}


@pytest.mark.parametrize(
    "damage",
    [
        lambda m: m["classes"].append("more"),
        lambda m: m["boundaries"]["settings"].pop("flat"),
        lambda m: m["boundaries"]["settings"].update(taught=[True] * 3),
        lambda m: m["boundaries"]["settings"].update(features="other"),
    ],
)
def test_a_damaged_model_is_named(raw, model, tmp_path, damage):
    model.save(tmp_path / "good")
    with zipfile.ZipFile(tmp_path / "good") as good, zipfile.ZipFile(tmp_path / "bad", "w") as bad:
        manifest = json.loads(good.read("model.json"))
        damage(manifest)
        for name in good.namelist():
            bad.writestr(name, json.dumps(manifest) if name == "model.json" else good.read(name))
    with pytest.raises(InputError, match="damaged"):
        napari_emseg.predict(raw, model=tmp_path / "bad", **SIZE)


@pytest.mark.parametrize("name", ["filters-2d", "filters-3d", "zernike", "network", "convnet"])
def test_released_models_of_format_2_predict_what_they_did(raw, name):
    data = ROOT / "tests" / "data"
    found = napari_emseg.predict(
        raw[:12, :32, :32], model=data / f"format-2-{name}.emseg-model", **SIZE
    )
    expected = np.load(data / "format-2-predictions.npz")[name] / 255
    assert np.abs(found[0, 6] - expected).mean() < 0.01 < 0.1 * np.ptp(expected)


def test_the_commands_train_predict_and_segment_with_classes(raw, strokes, tmp_path, capsys):
    for name, data in (("raw", raw), ("strokes", strokes)):
        napari_emseg.write_volume(tmp_path / f"{name}.h5", napari_emseg.Volume(data, NM10))
    image, painted, made, out = (str(tmp_path / n) for n in ("raw.h5", "strokes.h5", "m", "out.h5"))
    names = ["--class-names", "membrane, inside"]
    assert main(["train", image, "--classes", painted, *names, "-o", made]) == 0
    assert main(["predict", image, "--model", made, "-o", out]) == 0
    assert "wrote membrane, inside to" in capsys.readouterr().out
    assert napari_emseg.read_volume(out).data.shape == (2, *raw.shape)
    assert main(["segment", image, "--model", made, "-o", str(tmp_path / "p.emseg")]) == 0
    assert main(["train", image, "-o", made + "2"]) == 2
    assert main(["train", image, "-o", made + "2", "absent.h5"]) == 2
    assert "absent.h5 does not exist" in capsys.readouterr().err


def test_the_guide_has_the_larger_say_but_a_sure_painted_membrane_stands():
    painted, network = np.float32([[[0, 0, 0.5, 1]] * 2, [[1, 0.9, 0.9, 0]] * 2])
    along_z, in_plane = guided(painted, network.copy(), by_section=True)
    assert np.array_equal(along_z, network[0])
    np.testing.assert_allclose(in_plane, [1, 0, 0.78, 0.3], atol=1e-5)
