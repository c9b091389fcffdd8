import numpy as np
import pytest
from helpers import NM10, CountingArray, cells, membranes, quiet
from skimage.measure import label

from napari_emseg import InputError, Model, Volume, predict, train
from napari_emseg.boundaries.convnet import profile_tuning
from napari_emseg.boundaries.labels import UNKNOWN, looks_like_profiles, outlined
from napari_emseg.core.messages import Kind
from napari_emseg.training.profiles import best_overlaps

THICK = (40, 10, 10)


def profiles_in(truth, sections):
    """Ids start again at 1 in each section."""
    outlines = np.zeros(truth.shape, np.uint32)
    for z in sections:
        outlines[z] = label(truth[z], connectivity=1)
    return outlines


def trained(raw, labels, **keywords):
    reports = []
    model = train(raw, labels, progress=reports.append, **keywords)
    return model, [report.notice for report in reports if report.notice]


def test_profiles_are_told_from_neurons(truth):
    assert not looks_like_profiles(truth)
    assert not looks_like_profiles(truth * (np.arange(len(truth)) % 8 < 5)[:, None, None])
    assert looks_like_profiles(truth[:3])
    assert looks_like_profiles(truth * (np.arange(len(truth)) % 5 == 0)[:, None, None])
    assert looks_like_profiles(profiles_in(truth, range(len(truth))))


def test_a_lone_cell_shows_its_membrane_and_nothing_beyond():
    section = np.zeros((30, 30), np.uint32)
    section[10:20, 10:20] = 7
    row = outlined(section)[15].tolist()
    assert row == [UNKNOWN] * 9 + [0, 0] + [7] * 8 + [0, 0] + [UNKNOWN] * 9


def test_a_drawn_membrane_is_not_widened():
    section = np.repeat([[1] * 10 + [0] * 3 + [2] * 10], 20, axis=0).astype(np.uint32)
    assert np.array_equal(outlined(section), section)


def test_overlap_sees_a_merge_with_a_cell_that_is_not_outlined():
    outlines = np.array([[1, 1, 0, 0, 2, 2, 2, 2]])
    assert best_overlaps(np.array([[5, 5, 5, 5, 6, 6, 6, 7]]), outlines) == [0.5, 0.75]


def test_outlines_in_a_few_sections_mend_what_the_bundled_model_gets_wrong(raw, truth, tmp_path):
    raw, truth, how = raw[::4].copy(), truth[::4], {"voxel_size": THICK, "membranes": "dark"}
    raw[:, :, ::12] = raw[:, :, 1::12] = raw[:, :, ::12] // 3  # knife marks
    how["damage"] = "ignore"  # or they would be taken out beforehand
    model, notices = trained(raw, profiles_in(truth, (1, 2, 6)), steps=100, **how)
    assert "taken as profiles" in notices[0]
    assert "held-out ones" in notices[-1]
    model.save(tmp_path / "own")
    assert Model.load(tmp_path / "own").voxel_size == THICK
    marks = (membranes(truth[4]) == 0) & (np.arange(raw.shape[2]) % 12 == 1)
    before, after = (
        1 - predict(raw, model=one, progress=quiet, **how)[2, 4][marks].mean()
        for one in (None, tmp_path / "own")
    )
    assert after < 0.8 * before


def test_a_model_that_got_worse_says_so(raw, truth, monkeypatch):
    monkeypatch.setattr(profile_tuning, "_PEAK_RATE", 3.0)
    _, notices = trained(raw, profiles_in(truth, (8, 20)), steps=2, voxel_size=NM10)
    assert notices[-1].startswith("doubtful result: on held-out labels")


def test_so_does_one_from_neurons(raw, truth):
    how = {"steps": 2, "width": 8, "edge_features": "none", "voxel_size": NM10}
    model, notices = trained(raw[:16], truth[:16], **how)
    assert notices[-1].startswith("doubtful result: on held-out labels the new model has a VI")
    assert "| the bundled model |" in model.card


@pytest.mark.parametrize("labels_are", ["neurons", "profiles"])
def test_a_new_model_is_compared_with_the_one_in_use(raw, truth, monkeypatch, labels_are):
    monkeypatch.setattr(profile_tuning, "_PEAK_RATE", 3.0)
    how = {"steps": 2, "voxel_size": NM10, "labels_are": labels_are}
    if labels_are == "neurons":
        raw, truth, how = raw[:16], truth[:16], how | {"width": 8, "edge_features": "none"}
    else:
        truth = profiles_in(truth, (8, 20))

    def beside(in_use):
        reports = []
        model = train(raw, truth, compare_with=in_use, progress=reports.append, **how)
        return model, {report.message.kind for report in reports if report.message}

    poor, kinds = beside(Model.bundled())
    assert Kind.WORSE_MODEL in kinds
    kinds = beside(poor)[1]
    assert Kind.DOUBTFUL_RESULT in kinds
    assert Kind.WORSE_MODEL not in kinds


def test_only_the_sections_near_the_outlines_are_read_and_fine_pixels_are_resampled(raw):
    stack, outlines = CountingArray((400, 96, 96), raw), np.zeros((400, 96, 96), np.uint8)
    outlines[200] = cells((96, 96), 6, 0)
    model, notices = trained(Volume(stack, (50, 4, 4)), outlines, steps=1)
    assert stack.voxels_read < 30 * 96 * 96  # half of it by the check of the labels
    assert "too few cells" in notices[-1]
    assert predict(raw[:2], model=model, progress=quiet).shape == (3, *raw[:2].shape)


def test_what_cannot_learn_from_profiles(raw, truth):
    how = {"voxel_size": NM10, "labels_are": "profiles", "progress": quiet}
    with pytest.raises(InputError, match="only convnet"):
        train(raw, profiles_in(truth, [3]), boundary_method="filters", **how)
    with pytest.raises(InputError, match="only 2 cells"):
        train(raw[0], cells(raw.shape[1:], 2, 0), **how)
