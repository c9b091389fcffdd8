import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import NM10, quiet, real_data, same_partition
from scipy import ndimage

import napari_emseg as emseg
from napari_emseg.core.intensity import standardise
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.steps.preparing import lazy_image, prepared_in_memory
from napari_emseg.restoration.poses import Moved, sources_of
from napari_emseg.restoration.stripes import without_stripes

QUICK = {"voxel_size": NM10, "sure": 0, "preset": "fast"}
DEPTH = 10


def prepared(stack, size=NM10, **given):
    reports = []
    run = prepared_in_memory(Job(emseg.Volume(stack, size), merging=True, **given), reports.append)
    return run, "\n".join(report.notice for report in reports if report.notice)


def error(image, clean):
    return (standardise(image) - standardise(clean)).std()


def striped(stack, degrees, strength=0.75):
    y, x = np.indices(stack.shape[1:])
    across = x * np.cos(np.radians(degrees)) - y * np.sin(np.radians(degrees))
    waves = np.random.default_rng(0).normal(size=(len(stack), 1000))
    waves = ndimage.gaussian_filter(waves, (2, 1.5))
    stripes = np.stack([np.interp(across + 500, np.arange(1000), wave) for wave in waves])
    return stack + stripes * (strength * stack.std() / waves.std())


def shaken(stack, pixels, degrees=0):
    poses = np.random.default_rng(0).integers(-pixels, pixels + 1, (len(stack), 3))
    sources = sources_of(poses * (1, 1, degrees / max(pixels, 1)), stack.shape[1:])
    return Moved(stack, sources, stack.shape[1:])[:, 12:-12, 12:-12]


@pytest.mark.parametrize(
    ("degrees", "said"), [(0, "curtaining"), (90, "along x"), (25, "at 25 degrees")]
)
def test_stripes_in_any_direction_are_removed(raw, degrees, said):
    stack = striped(raw[:DEPTH], degrees)
    run, notes = prepared(stack)
    assert said in notes
    assert error(run.image, raw[:DEPTH]) < 0.65 * error(stack, raw[:DEPTH])


def test_each_section_may_have_its_own_direction(raw):
    stack = np.stack([striped(raw[:6], 3 * z + 10, 1.5)[z] for z in range(6)])
    assert error(prepared(stack)[0].image, raw[:6]) < 0.65 * error(stack, raw[:6])


def test_deep_scan_lines_are_not_taken_for_a_lost_section(raw):
    stack = raw[:6].astype(float)
    stack[3] += np.random.default_rng(0).normal(0, 3 * raw.std(), (raw.shape[1], 1))
    assert "no tissue" not in prepared(stack)[1]


def test_a_section_with_no_stripes_hardly_changes(raw):
    image = standardise(raw[:4])
    assert error(without_stripes(image, np.ones(image.shape, bool), 0), image) < 0.15


def test_stripes_are_measured_on_the_tissue_alone(raw):
    stack, tissue = striped(raw[:DEPTH], 0), np.s_[:, 20:, :-10]
    padded = np.zeros_like(stack)
    padded[tissue] = stack[tissue] + 1000
    assert error(prepared(padded)[0].image[tissue], raw[:DEPTH][tissue]) < 0.4


@pytest.mark.parametrize("kind", ["slope", "own slopes", "vignette", "drift"])
def test_uneven_light_is_flattened(kind):
    stack = emseg.read_volume(f"{real_data('cortex-test.h5')}:raw").data[:8, :384, :384]
    stack = (stack - stack.mean((1, 2), keepdims=True)) + stack.mean()
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in stack.shape), indexing="ij", sparse=True)
    lit = {
        "slope": stack + 1.5 * stack.std() * y,
        "own slopes": stack + 3 * stack.std() * x * np.cos(9 * z),
        "vignette": stack * np.exp(-(x**2 + y**2) / 2),
        "drift": stack + 3 * stack.std() * z,
    }[kind]
    run, notes = prepared(lit, (30, 6, 6))
    assert "uneven light" in notes
    assert error(run.image, stack) < 0.45 * error(lit, stack)


def test_both_at_once_cost_little_and_blocks_change_nothing(raw, truth):
    stack = striped(raw[:DEPTH], 0) + 4 * raw.std() * np.linspace(-1, 1, raw.shape[1])[:, None]
    reports = []
    labels = emseg.segment(stack, progress=reports.append, **QUICK)
    assert any("uneven light and curtaining" in report.notice for report in reports)
    clean = emseg.segment(raw[:DEPTH], progress=quiet, **QUICK)
    assert emseg.evaluate(labels, truth[:DEPTH]).vi < emseg.evaluate(clean, truth[:DEPTH]).vi + 0.2
    whole, by_blocks = (
        emseg.predict(stack, voxel_size=NM10, preset="fast", progress=quiet, **scale)
        for scale in ({}, {"block": (DEPTH, 64, 64)})
    )
    assert np.abs(whole - by_blocks).max() < 0.02
    job = Job(emseg.Volume(stack, NM10))
    painted_on = lazy_image(job, job.options.run, NM10, quiet)[...]
    assert np.array_equal(painted_on, prepared(stack)[0].image)


@pytest.mark.parametrize("moves", [(4, 0), (6, 4)])
def test_a_stack_that_was_never_aligned_gets_labels_on_its_own_grid(raw, truth, moves):
    stack, ids = (shaken(volume[:DEPTH], *moves) for volume in (raw, truth))
    reports = []
    labels = emseg.segment(stack, progress=reports.append, **QUICK)
    (note,) = [report.notice for report in reports if "never aligned" in report.notice]
    assert ("turned" in note) == bool(moves[1])
    assert labels.all()
    clean = shaken(emseg.segment(raw[:DEPTH], progress=quiet, **QUICK), *moves)
    assert emseg.evaluate(labels, ids).vi < emseg.evaluate(clean, ids).vi + 0.2


def test_predictions_and_blocks_are_aligned_alike(raw, truth):
    stack = shaken(raw[:DEPTH], 4)
    found = emseg.predict(stack, voxel_size=NM10, preset="fast", progress=quiet)
    assert found.shape == (3, *stack.shape)
    assert found[0].mean() > found[1].mean() - 0.1  # the sections are not taken for membranes
    given = {"boundaries": found, "fragments": shaken(truth[:DEPTH], 4), "progress": quiet}
    labels = emseg.segment(stack, **given, **QUICK)
    assert same_partition(labels, emseg.segment(stack, block=(8, 40, 40), **given, **QUICK))


def test_training_aligns_the_labels_with_the_stack(raw, truth):
    stack, ids = (shaken(volume[:16], 4) for volume in (raw, truth))
    how = {"boundary_method": "filters", "examples": 4000, "trees": 10, "edge_features": "none"}
    model = emseg.train(stack, ids, voxel_size=NM10, progress=quiet, **how)
    labels = emseg.segment(raw[16:32], model=model, voxel_size=NM10, progress=quiet)
    assert emseg.evaluate(labels, truth[16:32]).vi < 1


@pytest.mark.parametrize(
    "name", ["cortex-test", "medulla-test", "sbem-mito-train", "vnc-test", "white-matter-test"]
)
def test_a_sound_stack_is_untouched(name):
    volume = emseg.read_volume(f"{real_data(name + '.h5')}:raw")
    run, notes = prepared(volume.data, volume.voxel_size)
    assert not notes
    assert np.array_equal(run.image, standardise(volume.data))


def test_the_option_leaves_a_spoilt_stack_as_it_is(raw):
    stack = shaken(striped(raw[:DEPTH], 0), 4)
    options = Job(emseg.Volume(stack)).options.updated({"damage": "ignore"})
    assert np.array_equal(prepared(stack, options=options)[0].image, standardise(stack))


@pytest.mark.parametrize(
    ("name", "box"),
    [
        ("sbem-mito-train", np.s_[:4, 273:682, 225:560]),  # a nucleus beside neuropil
        ("sbem-mito-train", np.s_[4:5, 467:586, 35:134]),  # a band of myelin
        ("cortex-synapses-train", np.s_[5:11, 20:246, 800:1006]),  # ordinary flicker
        ("cortex-train", np.s_[2:5, 391:473, 356:420]),  # black myelin along the edge
        ("cortex-train", np.s_[:1, 1:300, 222:474]),  # membranes that happen to be parallel
    ],
)
def test_the_tissue_of_a_small_crop_is_not_taken_for_damage(name, box):
    volume = emseg.read_volume(f"{real_data(name + '.h5')}:raw")
    crop = volume.data[box]
    run, notes = prepared(crop, volume.voxel_size)
    assert not notes
    assert np.array_equal(run.image, standardise(crop))


def test_room_for_the_corrected_copies_is_checked_before_they_are_made(raw, monkeypatch):
    stack, stages = raw[:DEPTH], set()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=8 * stack.size))
    how = {"voxel_size": NM10, "preset": "fast", "block": (DEPTH, 64, 64)}
    with pytest.raises(emseg.InputError, match="working by blocks needs about"):
        emseg.predict(striped(stack, 0), progress=lambda report: stages.add(report.stage), **how)
    assert "Removing stripes" not in stages
    assert emseg.predict(stack, progress=quiet, **how).any()
