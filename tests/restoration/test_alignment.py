import json

import numpy as np
import pytest
from helpers import NM10, ROOT, quiet, real_data
from scipy import ndimage

import napari_emseg as emseg
from napari_emseg.io.files.output import Output
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.restoration.jitter import poses_from
from napari_emseg.restoration.poses import Moved, sources_of, widened
from napari_emseg.restoration.registration import match_between, shift_between
from napari_emseg.restoration.slips import plain_slip
from napari_emseg.restoration.transforms import Transforms

MARGIN = 12


def shaken(stack, pixels, degrees, margin=MARGIN, order=3):
    """By scipy, which the alignment does not use to move sections."""
    moves = np.random.default_rng(0).uniform(-1, 1, (len(stack), 3)) * (pixels, pixels, degrees)
    how = {"order": order, "mode": "mirror"}
    sections = [
        ndimage.shift(ndimage.rotate(section, angle, reshape=False, **how), (y, x), **how)
        for section, (y, x, angle) in zip(stack.astype(float), moves, strict=True)
    ]
    return np.rint(sections).clip(0, 255).astype(stack.dtype)[:, margin:-margin, margin:-margin]


def correlation(stack):
    both = (stack[1:] > 0) & (stack[:-1] > 0)
    return np.mean([np.corrcoef(stack[z : z + 2, at])[0, 1] for z, at in enumerate(both)])


def aligned(stack, **keywords):
    reports = []
    result = emseg.align(stack, voxel_size=NM10, progress=reports.append, **keywords)
    return result, "\n".join(report.notice for report in reports if report.notice)


@pytest.fixture(scope="module")
def loose(raw):
    return shaken(raw[:8], 8, 4)


def test_a_slip_is_measured_and_unrelated_sections_have_none(raw):
    def slip(*sections):
        return plain_slip(shift_between(sections, np.ones((2, 80, 80), bool), 512)).tolist()

    assert slip(raw[5, 9:89, :80], raw[6, :80, 14:94]) == [9, -14]
    assert slip(*raw[5:7, :80, :80]) == [0, 0]
    assert slip(raw[0, :80, :80], raw[30, :80, :80].T) == [0, 0]


@pytest.mark.parametrize(("side", "radius"), [(80, 12), (200, 35)])
def test_a_few_round_things_that_match_by_chance_are_no_slip(side, radius):
    rng, grid, matches = np.random.default_rng(0), np.indices((side, side)), []
    for _ in range(20):
        centres = rng.uniform(0, side, (2, 2, 2, 1, 1))
        discs = (np.linalg.norm(grid - centres, axis=2) < radius).any(axis=1)
        sections = ndimage.gaussian_filter(rng.normal(0, 0.3, discs.shape), (0, 1, 1)) - discs
        matches.append(shift_between(sections, np.ones(discs.shape, bool), 512))
    assert sum(match.sure for match in matches) > 3
    assert not np.any(list(map(plain_slip, matches)))


def test_a_regular_pattern_is_no_sure_match():
    tile = np.random.default_rng(0).random((16, 16))
    sections = np.tile(tile, (2, 12, 12))
    assert not shift_between(sections, np.ones(sections.shape, bool), 512).sure


@pytest.mark.parametrize("pose", [(5.5, -9, 7.3), (-11, 2, -2.5), (0, 0, 0)])
def test_a_turn_and_a_shift_are_measured(raw, pose):
    sources = np.linalg.inv(sources_of(np.array([pose]), raw.shape[1:]))
    second = ndimage.affine_transform(raw[5].astype(float), sources[0])
    match = match_between([raw[5], second], [np.ones(second.shape, bool), second > 0])
    turn = np.linalg.inv(sources[0])[:2, :2]
    assert np.allclose(match[:3], [*turn @ pose[:2], pose[2]], atol=0.25)


def test_turned_sections_come_back_whole_and_any_box_is_that_of_the_whole():
    rng = np.random.default_rng(0)
    values = rng.random((2, 5, 30, 40)) + 5
    sources, plane = widened(sources_of(rng.uniform(-9, 9, (5, 3)), (30, 40)), (30, 40))
    assert Moved(Moved(values, sources, plane), np.linalg.inv(sources), (30, 40))[...].all()
    for blend in [False, True] * 6:
        moved = Moved(values, sources, plane, blend=blend)
        box = tuple(slice(*sorted(rng.choice(n + 1, 2, replace=False))) for n in moved.shape)
        assert np.allclose(moved[box], moved[...][box])


@pytest.mark.parametrize("jitter", [0, 4, 20])
def test_a_slant_is_kept_and_a_slip_is_not(jitter):
    places = np.random.default_rng(0).uniform(-jitter, jitter, (60, 3)) * (1, 1, 0)
    places[30:, 0] += 300
    poses = poses_from(np.diff(places, axis=0) + np.array([0, 3, 0]), (30, 6, 6), 200)
    assert np.abs(np.diff(poses - places, axis=0)).max() < 0.7


def test_errors_that_add_up_leave_little_shear():
    steps = np.random.default_rng(0).normal(0, 15, (30, 3)) * (1, 1, 0)
    assert np.abs(np.diff(poses_from(steps, (30, 6, 6), 200), axis=0) - steps).max() < 2


def test_sections_correlate_as_before_and_labels_follow(raw, truth, loose, tmp_path):
    result, notes = aligned(loose, save_transforms=(file := tmp_path / "t.json"))
    assert (result.shape, result.dtype) == (loose.shape, loose.dtype)
    assert correlation(loose) + 0.3 < correlation(raw[:8]) - 0.03 < correlation(result)
    assert "turned by up to" in notes
    ids = shaken(truth[:8].astype(np.uint8), 8, 4, order=0).astype(np.uint64) + 2**63
    ids = emseg.align(ids, transforms=file)
    assert set(np.unique(ids[ids > 0] - 2**63)) <= set(np.unique(truth))
    assert np.mean((ids[1:] == ids[:-1])[(ids[1:] > 0) & (ids[:-1] > 0)]) > 0.8
    labels = emseg.segment(result, voxel_size=NM10, progress=quiet, preset="fast")
    clean = raw[:8, MARGIN:-MARGIN, MARGIN:-MARGIN], truth[:8, MARGIN:-MARGIN, MARGIN:-MARGIN]
    usual = emseg.segment(clean[0], voxel_size=NM10, progress=quiet, preset="fast")
    assert emseg.evaluate(labels, ids).vi < emseg.evaluate(usual, clean[1]).vi + 0.15


def test_thick_sections_of_cortex():
    stack = emseg.read_volume(f"{real_data('cortex-test.h5')}:raw").data[:4, :420, :420]
    result = emseg.align(shaken(stack, 30, 3, 50, 1), voxel_size=(30, 6, 6), progress=quiet)
    assert correlation(result) > correlation(stack[:, 50:-50, 50:-50]) - 0.03


def test_lost_and_strange_sections_are_passed_over(raw, loose):
    stack = loose.copy()
    stack[2], stack[5] = 255, raw[30, MARGIN:-MARGIN, MARGIN:-MARGIN][::-1]
    result, notes = aligned(stack)
    assert np.array_equal(result[[2, 5]], stack[[2, 5]])
    assert "no match for section 5" in notes
    kept = [0, 1, 3, 4, 6, 7]
    assert correlation(result[kept]) > correlation(raw[kept]) - 0.05


def test_stripes_that_stay_in_place_do_not_hold_the_sections(loose, tmp_path):
    stripes = np.random.default_rng(0).normal(0, 2 * loose.std(), loose.shape[2])
    aligned(loose + stripes, save_transforms=tmp_path / "t.json")
    assert correlation(emseg.align(loose, transforms=tmp_path / "t.json")) > 0.7


def test_the_command_streams_and_writes_the_transforms_beside(loose, tmp_path, monkeypatch):
    from napari_emseg.cli import main

    monkeypatch.chdir(tmp_path)
    expected = aligned(loose)[0]
    np.save("raw.npy", loose)
    monkeypatch.setattr(Scale, "by_blocks", lambda *_: True)
    assert not main(["align", "raw.npy", "-o", "a.zarr", "--voxel-size", "10,10,10"])
    assert np.array_equal(emseg.read_volume("a.zarr").data, expected)
    assert not main(["align", "raw.npy", "-o", "b.tif", "--transforms", "a.zarr.transforms.json"])
    assert np.array_equal(emseg.read_volume("b.tif").data == 0, expected == 0)


def test_refusals_write_nothing(loose, tmp_path):
    (tmp_path / "a.tif.transforms.json").write_text("mine")
    with pytest.raises(emseg.InputError, match="exists already"):
        aligned(loose, output=tmp_path / "a.tif")
    with pytest.raises(emseg.InputError, match="damaged"):
        aligned(loose, transforms=tmp_path / "a.tif.transforms.json")
    with pytest.raises(emseg.InputError, match="no section matches"):
        aligned(np.random.default_rng(0).random((3, 64, 64)), output=tmp_path / "b.tif")
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif.transforms.json"]
    assert np.array_equal(aligned(loose[0])[0], loose[0])


def test_a_stored_file_means_what_the_manual_says():
    path = ROOT / "tests" / "data" / "format-1.transforms.json"
    stack = np.arange(1, 61).reshape(2, 5, 6)
    result = emseg.align(stack, transforms=path)
    y, x = np.array(json.loads(path.read_text())["aligned_to_raw"][1], int) @ (1, 3, 1)
    assert (y, x) == (2, 1)
    assert result[1, 1, 3] == stack[1, y, x]
    with pytest.raises(emseg.InputError, match="are for 2 x 5 x 6"):
        Transforms.load(path).applied(stack[:1], blend=False)


def test_labels_that_are_moved_are_still_written_as_labels(tmp_path, truth):
    shifts = np.arange(len(truth))[:, None] % 3 * (1, 2, 0)
    Transforms.of(shifts, truth.shape).save(Output(tmp_path / "t.json", False, ()))
    emseg.align(truth, transforms=tmp_path / "t.json", output=tmp_path / "a.precomputed")
    assert json.loads((tmp_path / "a.precomputed/info").read_text())["type"] == "segmentation"
