import numpy as np
import pytest
from helpers import NM10, cells, membranes, quiet
from scipy import ndimage

from napari_emseg import InputError
from napari_emseg.boundaries.resample import Regridding, resample_image, shape_for_model
from napari_emseg.core.affinities import affinities_from_map
from napari_emseg.core.blocks import whole
from napari_emseg.core.volume import Volume
from napari_emseg.pipeline.executor import InMemory
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.options import MapOptions
from napari_emseg.pipeline.steps.given import given_affinities

BYTES = np.rint(255 * ndimage.gaussian_filter(membranes(cells((9, 30, 32), 5, 0)), 0.7))
P = (BYTES / 255).astype(np.float32)
IMAGE = P.mean() - P


def convert(data, membranes="auto", channel=None, progress=quiet):
    checked = Job(Volume(IMAGE), boundaries=data).checked().boundaries
    options = MapOptions(map_membranes=membranes, map_channel=channel)
    return given_affinities(InMemory(progress), checked, IMAGE, options)


@pytest.mark.parametrize(
    ("data", "guess"),
    [
        (P.astype(">f8"), "high"),
        (1 - P, "low"),
        (BYTES.astype(np.uint8), "high"),
        (255 - BYTES, "low"),
        ((BYTES * 257).astype(np.uint16), "high"),
        (np.stack([1 - P, P], axis=-1), "low"),
        (np.stack([BYTES] * 3, axis=-1), "high"),
        (affinities_from_map(P), "low"),
        (1 - affinities_from_map(P), "high"),
    ],
)
def test_every_convention_gives_the_same_affinities_and_says_so(data, guess):
    reports = []
    assert np.array_equal(convert(data, progress=reports.append), convert(P, "high"))
    assert f"{guess} values on membranes" in reports[0].notice


def test_the_guess_can_be_overruled():
    assert convert(P, "low").mean() < 0.5 < convert(P).mean()


def test_a_half_and_half_map_goes_by_the_dark_voxels():
    thick = (
        np.quantile(P + 1e-3 * np.random.default_rng(0).random(P.shape), 0.55) < P
    ) * 0.8 + 0.15
    assert np.array_equal(convert(thick), convert(thick, "high"))
    assert np.array_equal(convert(1 - thick), convert(thick, "high"))


def test_class_probabilities_need_their_channel():
    classes = np.stack([(1 - P) / 2, P, (1 - P) / 2])
    with pytest.raises(InputError, match="`map_channel`"):
        convert(classes)
    assert np.array_equal(convert(classes, channel=1), convert(P))


@pytest.mark.parametrize(
    ("data", "message"),
    [(P[1:], "shapes differ"), (P - 0.5, "runs from -0.5"), (np.where(P > 0.5, np.nan, P), "NaN")],
)
def test_bad_maps(data, message):
    with pytest.raises(InputError, match=message):
        convert(data)


@pytest.mark.parametrize(
    ("voxel_size", "shape", "notice"),
    [
        ((11, 9, 10), (10, 100, 100), None),
        ((30, 6, 6), (30, 60, 60), "resampled"),
        ((0.01, 0.01, 0.01), (10, 100, 100), "too far apart"),
    ],
)
def test_when_to_resample(voxel_size, shape, notice):
    reports = []
    assert shape_for_model((10, 100, 100), voxel_size, NM10, reports.append) == shape
    assert [notice in report.notice for report in reports] == [True] * bool(notice)


def test_resampling_keeps_places():
    ramp = np.broadcast_to(np.arange(30, dtype=np.float32), (2, 4, 30))
    assert resample_image(ramp, (6, 4, 10))[3, 1, 1:-1] == pytest.approx(np.arange(4, 28, 3))


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_a_coarse_edge_is_cut_by_any_fine_edge_along_it(factor):
    for cut in range(factor, 5 * factor):
        fine = np.ones((3, 6 * factor, 2, 2), np.float32)
        fine[0, cut] = 0
        coarse = Regridding(fine.shape[1:], (6, 2, 2), whole((6, 2, 2))).affinities(fine)[
            0, :, 0, 0
        ]
        # The cut lies at cut / factor coarse voxels; edge i spans i - 0.5 to i + 0.5.
        assert coarse[int(cut / factor + 0.5)] <= 0.5
        assert coarse.sum() == pytest.approx(5)


@pytest.mark.parametrize("top", [1, 10, 100, 1000, 4095])
def test_the_range_is_judged_from_the_bulk_and_stated(top):
    data, reports = P / P.max() * top, []
    data[4, 4, 4], data[5, 5, 5] = 40 * top, -top
    found = convert(data, "high", progress=reports.append)
    assert np.abs(found - convert(P / P.max())).mean() < 0.01
    assert "clipped" in reports[0].notice


def test_two_classes_are_a_map_and_more_are_refused():
    assert np.array_equal(convert(1 + (P > 0.5)), convert(P > 0.5))
    with pytest.raises(InputError, match="as classes would"):
        convert(np.rint(1 + 3 * P))


def test_a_stated_top_overrules_the_guess():
    options = MapOptions(map_membranes="high", map_top=200)
    found = given_affinities(InMemory(quiet), 100 * P, IMAGE, options)
    assert np.abs(found - convert(P / 2, "high")).max() < 0.005
