import dataclasses

import dask.array
import h5py
import numpy as np
import pytest
from helpers import NM10, SAMPLE, cells, membranes, quiet, real_data, same_partition
from scipy import ndimage

import napari_emseg
from napari_emseg import (
    Cancelled,
    InputError,
    InputWarning,
    Model,
    Volume,
    evaluate,
    predict,
    read_volume,
)
from napari_emseg.model.model import contents_of


def segment(raw, **options):
    return napari_emseg.segment(raw, **{"voxel_size": NM10, "progress": quiet} | options)


@pytest.fixture(scope="module")
def crop(raw):
    return raw[:24, :64, :64]


@pytest.fixture(scope="module")
def expected(crop):
    return segment(crop)


@pytest.mark.parametrize("method", ["mean", "standard", "delayed"])
def test_the_bundled_model_finds_the_synthetic_neurons(raw, truth, method):
    labels = segment(raw, method=method)
    assert evaluate(labels, truth).vi < 0.5
    assert np.array_equal(np.unique(labels), np.arange(1, labels.max() + 1))


@pytest.mark.parametrize(("name", "target"), [("medulla-test", 0.69), ("fib-small-test", 0.25)])
def test_accuracy_on_real_tissue(name, target):
    with h5py.File(real_data(f"{name}.h5")) as file:
        assert evaluate(napari_emseg.segment(file["raw"]), file["labels"]).vi <= target


@pytest.mark.parametrize(
    "stored",
    [
        lambda a: a.astype(np.uint16) * 257,
        lambda a: a.astype(np.int16) * 100 - 12_000,
        lambda a: (a / 255).astype(np.float32),
        lambda a: a.astype(">u2"),
        lambda a: np.stack([a] * 3, axis=-1),
        lambda a: np.asfortranarray(a)[None, None],
        lambda a: dask.array.from_array(a, chunks=16),
    ],
)
def test_the_same_stack_stored_another_way(crop, expected, stored):
    assert np.array_equal(segment(stored(crop)), expected)


def test_bright_membranes_are_noticed_and_the_guess_can_be_overruled(crop, expected):
    with pytest.warns(InputWarning, match="`membranes='dark'`"):
        assert np.array_equal(segment(255 - crop, progress=None), expected)
    assert not same_partition(segment(255 - crop, membranes="dark"), expected)


def test_a_missing_voxel_size_is_stated(crop, expected):
    with pytest.warns(InputWarning, match="10 x 10 x 10 nm is assumed"):
        assert np.array_equal(napari_emseg.segment(crop), expected)


def test_an_hdf5_dataset_brings_its_voxel_size(recwarn):
    with h5py.File(SAMPLE) as file:
        assert napari_emseg.segment(file["raw"]).shape == file["raw"].shape
    assert not [w for w in recwarn if w.category is InputWarning]


def test_finer_voxels_are_resampled(crop, truth):
    fine, fine_truth = (
        ndimage.zoom(crop, 2, order=1),
        ndimage.zoom(truth[:24, :64, :64], 2, order=0),
    )
    with pytest.warns(InputWarning, match="resampled"):
        labels = segment(fine, voxel_size=(5, 5, 5), progress=None)
    assert evaluate(labels, fine_truth).vi < 0.6


def test_predicted_affinities_fed_back_change_nothing(crop, expected):
    affinities = predict(crop, voxel_size=NM10)
    assert affinities.shape == (3, *crop.shape)
    assert np.array_equal(segment(crop, boundaries=affinities), expected)


def test_a_higher_threshold_merges_more(crop):
    counts = [segment(crop, threshold=threshold).max() for threshold in (0.02, 0.5, 1)]
    assert counts[0] > counts[1] > counts[2] == 1


@pytest.mark.parametrize("box", [np.s_[5], np.s_[:1], np.s_[:3], np.s_[:2, :3, :5], np.s_[:9, :1]])
def test_thin_and_tiny_volumes(crop, box):
    labels = segment(crop[box])
    assert labels.shape == crop[box].shape
    assert labels.min() == 1


def test_a_constant_image():
    assert np.all(segment(np.full((5, 20, 20), 7, np.uint8)) >= 1)


def test_given_fragments_with_huge_ids_and_a_zero():
    neurons = cells((10, 30, 30), 4, 0)
    ids = np.array([0, 2**24 + 1, 2**53 + 1, 2**53 + 2, 2**63 + 5], np.uint64)
    fragments = ids[neurons]
    fragments[5:] += np.uint64(10)
    fragments[0, 0, 0] = neurons[0, 0, 0] = 0
    boundaries = membranes(neurons)
    labels = segment(
        -boundaries, boundaries=boundaries, fragments=fragments, method="mean", threshold=0.7
    )
    assert same_partition(labels, neurons)
    assert labels[0, 0, 0] == 0


def test_given_steps_on_real_tissue():
    path = real_data("fib-small-test.h5")
    raw, boundaries, fragments, labels = (
        read_volume(f"{path}:{name}") for name in ("raw", "boundaries", "fragments", "labels")
    )
    found = segment(raw, boundaries=boundaries, fragments=fragments, method="delayed")
    assert evaluate(found, labels).vi <= 0.30


def test_a_terabyte_is_refused_without_a_read():
    class Unreadable:
        shape, dtype = (10_000,) * 3, np.dtype(np.uint8)

    with pytest.raises(InputError, match=r"needs about [\d,.]+ GB"):
        segment(Unreadable())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fragments": np.ones((2, 3, 5), int)}, InputError, "shapes differ"),
        ({"fragments": np.zeros((24, 64, 64), int)}, InputError, "0 everywhere"),
        ({"voxel_size": (0, 4, 4)}, InputError, "voxel size"),
        ({"boundaries": "map.h5"}, InputError, "read_volume"),
        ({"treshold": 0.5}, TypeError, "unknown option 'treshold'"),
    ],
)
def test_bad_arguments(crop, options, error, message):
    with pytest.raises(error, match=message):
        segment(crop, **options)


def test_every_stage_can_be_cancelled(crop):
    reports = []
    segment(crop, progress=reports.append)
    stages = {report.stage for report in reports}
    assert len(stages) >= 5
    for stage in stages:

        def cancel(report, stage=stage):
            if report.stage == stage:
                raise Cancelled

        with pytest.raises(Cancelled):
            segment(crop, progress=cancel)


@pytest.mark.parametrize(("preset", "views"), [("fast", 1), ("best", 8)])
def test_a_preset_is_the_model_with_other_views(raw, preset, views):
    contents, crop = contents_of(None), Volume(raw[:16, :24, :24], NM10)
    stored = contents.boundaries._replace(settings=contents.boundaries.settings | {"views": views})
    expected = predict(crop, model=Model(dataclasses.replace(contents, boundaries=stored)))
    assert not np.array_equal(predict(crop), expected)
    assert np.array_equal(predict(crop, preset=preset), expected)
    assert np.allclose(predict(crop, preset=preset, block=(16, 16, 24)), expected, atol=0.005)
    given = {"boundaries": expected, "map_membranes": "low"}
    assert np.array_equal(segment(crop, preset=preset), segment(crop, **given))
