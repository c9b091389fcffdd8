import dataclasses

import numpy as np
import pytest
from helpers import NM10, ROOT, cells, quiet, same_partition, serial_sections

from napari_emseg import InputError, Model, evaluate, follow, predict, segment, train
from napari_emseg.agglomerate.methods import LINKERS
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.apply import segment_fully

NEURONS, WALLS = serial_sections()
COMMON = {"voxel_size": (30, 12, 12), "progress": quiet, "map_membranes": "high"}
STORED = ROOT / "tests" / "data" / "format-2-sections.emseg-model"
linkers = pytest.mark.parametrize("method", LINKERS)


def linked(method, walls=WALLS, **options):
    return segment(-walls, boundaries=walls, method=method, **COMMON | options)


@linkers
def test_wandering_neurites_are_linked(method):
    assert evaluate(linked(method), NEURONS).vi < 0.05
    assert len(np.unique(linked(method, threshold=0))) > 30


@linkers
def test_a_replay_is_a_run(method):
    full = segment_fully(-WALLS, model=None, boundaries=WALLS, method=method, threshold=1, **COMMON)
    for threshold in (0.1, 0.25):
        replay = full.history.table_at(threshold)[full.fragments]
        assert same_partition(replay, linked(method, threshold=threshold))


@linkers
def test_constraints_hold(method):
    parted, joined = ((0, 12, 12), (5, 12, 12)), ((0, 36, 36), (3, 60, 60))
    found = linked(method, constraints=[(*parted, False), (*joined, True)])
    assert found[parted[0]] != found[parted[1]]
    assert found[joined[0]] == found[joined[1]]


@linkers
def test_given_fragments_may_span_sections_and_leave_gaps(method):
    fragments = (NEURONS * 100 + cells(NEURONS.shape, 5, 0)) * (WALLS < 0.8)
    fragments[3] = 0
    found = linked(method, fragments=fragments, threshold=0.6)
    assert np.array_equal(found == 0, fragments == 0)
    assert evaluate(found[:3], NEURONS[:3] * (fragments[:3] > 0)).vi < 0.1


@linkers
@pytest.mark.parametrize("walls", [WALLS[0], WALLS[:2, :5, :1], np.zeros((3, 20, 20))])
def test_small_and_empty_stacks(method, walls):
    found = linked(method, walls)
    assert found.shape == walls.shape
    assert found.min() == 1


def test_one_neurite_is_followed_both_ways():
    mask = follow(-WALLS, (3, 36, 36), boundaries=WALLS, **COMMON)
    assert np.mean(mask == (NEURONS == 5)) > 0.99
    for voxel in ((6, 0, 0), (0, -1, 0), (1, 2), (0.5, 1, 1)):
        with pytest.raises(InputError, match="not among the 6 x 72 x 72"):
            follow(-WALLS, voxel, boundaries=WALLS, **COMMON)
    with pytest.raises(InputError, match="no fragment"):
        follow(-WALLS, (0, 0, 0), boundaries=WALLS, fragments=NEURONS - 1, **COMMON)


def test_training_tunes_the_linkers_and_teaches_the_tracker(tmp_path):
    options = {"boundaries": WALLS, "edge_features": "none", **COMMON}
    plain = train(-WALLS, NEURONS, **options)
    assert "3c" not in contents_of(plain).learnt
    assert set(LINKERS) <= contents_of(plain).thresholds.keys()
    train(-WALLS, NEURONS, method="3c", tracker_steps=3, threshold=0.31, **options).save(
        tmp_path / "m"
    )
    model = Model.load(tmp_path / "m")
    assert (model.method, model.threshold) == ("3c", 0.31)
    own, bundled = (contents_of(one).learnt["3c"]["stem.weight"] for one in (model, None))
    assert 0 < np.abs(own - bundled).max() < 0.1
    assert evaluate(linked(None, model=model), NEURONS).vi < 0.05


def test_restoration_is_a_step_of_a_model(raw, truth, tmp_path):
    raw, truth = raw[:, :48, :48], truth[:, :48, :48]
    steady, size = raw[:12].astype(np.float32), {"voxel_size": NM10, "progress": quiet}
    flickering = steady + np.random.default_rng(0).normal(0, 30, (12, 1, 1))
    model = train(
        flickering, truth[:12], model=Model.bundled(), restore="yes", edge_features="none", **size
    )
    model.save(tmp_path / "m")
    expected = predict(steady, restore="yes", **size)
    assert np.abs(predict(flickering, model=tmp_path / "m", **size) - expected).mean() < 0.005
    assert np.abs(predict(flickering, model=model, restore="no", **size) - expected).mean() > 0.02


def test_a_stored_model_keeps_its_tracker_and_restoration():
    contents = contents_of(STORED)
    assert (contents.restoration.restore, contents.restoration.restore_block) == ("yes", 8)
    assert evaluate(linked(None, model=STORED), NEURONS).vi < 0.05
    damaged = Model(dataclasses.replace(contents, learnt={"3c": {"stem.weight": np.zeros(3)}}))
    with pytest.raises(InputError, match="damaged"):
        linked(None, model=damaged)
