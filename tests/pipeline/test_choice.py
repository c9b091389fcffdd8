import numpy as np
import pytest
from helpers import NM10, quiet, real_data, same_partition
from scipy import ndimage

from napari_emseg import Model, evaluate, predict, read_volume, segment
from napari_emseg.core.intensity import section_step
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.choice import choose
from napari_emseg.pipeline.options import RunOptions

THICK = (40, 10, 10)


def notices_of(call, raw, **keywords):
    reports = []
    result = call(raw, progress=reports.append, **keywords)
    return result, [report.notice for report in reports if report.notice]


@pytest.fixture(scope="module")
def cortex():
    path, box = real_data("cortex-train-3.h5"), np.s_[:10, :224, 600:824]
    return [read_volume(f"{path}:{name}").data[box] for name in ("raw", "labels")]


@pytest.mark.parametrize(
    ("part", "size", "reason"),
    [
        (np.s_[::4], THICK, "the sections are thick"),
        (np.s_[:3], NM10, "the sections are few"),
        (np.s_[5], NM10, "this is a single section"),
    ],
)
def test_the_general_network_is_chosen_and_named(raw, part, size, reason):
    found, notices = notices_of(predict, raw[part], voxel_size=size)
    said = "so the general-purpose model is used; to change that, use `network`"
    assert notices == [f"{reason}, {said}"]
    for network, same in (("general", True), ("fly", False)):
        forced = predict(raw[part], voxel_size=size, network=network, progress=quiet)
        assert np.array_equal(found, forced) == same


def test_tissue_like_the_fly_keeps_its_network_without_a_word(raw):
    found, notices = notices_of(predict, raw[:16], voxel_size=NM10)
    assert not notices
    assert np.array_equal(found, predict(raw[:16], voxel_size=NM10, network="fly"))


def test_blocks_and_a_saved_copy_choose_alike(raw, truth, tmp_path):
    Model.bundled().save(tmp_path / "copy")
    how = {"voxel_size": THICK, "progress": quiet}
    whole = segment(raw[::4], **how)
    assert same_partition(whole, segment(raw[::4], model=tmp_path / "copy", **how))
    assert evaluate(segment(raw[::4], block=(8, 64, 64), **how), whole).vi < 0.1


@pytest.mark.parametrize("step", [1, 3, 6])
def test_how_far_apart_sections_are(step):
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random((40, 128, 128)), 3)
    stack = texture[::step][:7] * np.linspace(1, 3, 7)[:, None, None]
    assert section_step(stack) == pytest.approx(step, rel=0.2)
    stack[3] = 0
    assert section_step(stack) == pytest.approx(step, rel=0.25)


def test_noise_says_nothing_of_its_sections():
    assert section_step(np.random.default_rng(0).random((6, 64, 64))) == 1


def test_mouse_cortex_with_no_option_and_with_no_voxel_size(cortex):
    raw, truth = cortex
    assert evaluate(segment(raw, voxel_size=(30, 6, 6), progress=quiet), truth).vi < 0.6
    found, notices = notices_of(segment, raw)
    assert any(notice.startswith("no voxel size is known, so 40 x ") for notice in notices)
    assert evaluate(found, truth).vi < 0.7


def test_cubic_voxels_of_another_animal_get_the_general_network(cortex):
    cubic = ndimage.zoom(cortex[0], (3, 0.6, 0.6), order=1)
    assert "misses membranes" in notices_of(predict, cubic, voxel_size=NM10)[1][0]


def test_noisy_cortex_with_a_large_cell_in_the_middle_does_not_clear_the_fly_network():
    raw = read_volume(f"{real_data('cortex-train-3.h5')}:raw").data[14:20, 512:, 512:]
    cubic = ndimage.zoom(raw.astype(np.float32), (3, 0.6, 0.6), order=1)
    cubic += np.random.default_rng(0).normal(0, 0.6 * cubic.std(), cubic.shape)
    model = contents_of(None)
    chosen = choose(model, cubic, NM10, RunOptions(), quiet).model
    assert chosen is model.with_network(general=True)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda raw: ndimage.gaussian_filter(raw, 1),
        lambda raw: ndimage.gaussian_filter(raw, 2),
        lambda raw: raw**2,
        lambda raw: raw + np.random.default_rng(0).normal(0, 0.6 * raw.std(), raw.shape),
    ],
    ids=["blur", "more blur", "gamma", "noise"],
)
def test_spoilt_fly_tissue_keeps_its_network(spoil):
    raw = read_volume(f"{real_data('medulla-test.h5')}:raw").data.astype(np.float32)
    model = contents_of(None)
    chosen = choose(model, spoil(raw[21:53]), NM10, RunOptions(), quiet).model
    assert chosen is model.with_network(general=False)
