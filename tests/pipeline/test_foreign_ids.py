"""Fragments and truths in the habits of other tools, and volumes that lie at offsets."""

import h5py
import numpy as np
import pytest
from helpers import NM10, CountingArray, cells, membranes, quiet, same_partition
from scipy import ndimage

import napari_emseg
from napari_emseg import InputError, Project, Volume, evaluate
from napari_emseg.cli import main
from napari_emseg.pipeline.assessment import assess
from napari_emseg.training.truth import through_sections

SHAPE = (16, 48, 56)
TRUTH = cells(SHAPE, 14, 0)
MAP = ndimage.gaussian_filter(membranes(TRUTH), 0.6)
RAW = (200 - 150 * MAP).astype(np.uint8)
FRAGMENTS = TRUTH * 10 + np.indices(SHAPE)[2] // 14
INNER, AT = np.s_[2:14, 5:40, 8:50], (20, 50, 80)
SCALES = pytest.mark.parametrize("scale", [{}, {"block": (8, 32, 32)}], ids=["memory", "blocks"])


def at(data, offset=(0, 0, 0), size=NM10):
    return Volume(data, size, offset)


def noted(call, *arguments, **keywords):
    notes = []
    result = call(*arguments, progress=lambda report: notes.append(report.notice), **keywords)
    return result, " ".join(notes)


def segment(raw=None, boundaries=MAP, **keywords):
    keywords |= {"method": "mean", "threshold": 0.5, "map_membranes": "high"}
    return noted(napari_emseg.segment, raw or at(RAW), boundaries=boundaries, **keywords)


def from_one_in_each_section(labels):
    rng, result = np.random.default_rng(0), np.empty_like(labels)
    for z, section in enumerate(labels):
        ids, places = np.unique(section, return_inverse=True)
        result[z] = rng.permutation(len(ids))[places] + 1
    return result


@SCALES
def test_fragments_merge_across_lines_of_0_which_stay_0(scale):
    lines = membranes(FRAGMENTS) > 0
    labels, notes = segment(fragments=np.where(lines, 0, FRAGMENTS), **scale)
    assert "lines of 0" in notes
    assert np.array_equal(labels == 0, lines)
    assert evaluate(labels, np.where(lines, 0, TRUTH), progress=quiet).vi < 0.02


def test_a_wide_hole_parts_fragments():
    fragments = np.zeros(SHAPE, np.uint8)
    fragments[..., :10], fragments[..., 11:20], fragments[..., 40:] = 1, 2, 3
    labels, _ = segment(boundaries=0 * MAP, fragments=fragments)
    assert labels[0, 0, 0] == labels[0, 0, 12] != labels[0, 0, 50]


@SCALES
def test_ids_that_start_again_in_each_section(scale):
    labels, notes = segment(fragments=from_one_in_each_section(FRAGMENTS), **scale)
    assert "start again" in notes
    own = FRAGMENTS + 1000 * np.indices(SHAPE)[0]
    expected, notes = segment(fragments=own, **scale)
    assert "start again" not in notes
    assert same_partition(labels, expected)


def test_ordinary_fragments_get_no_note():
    assert "fragment volume" not in segment(fragments=FRAGMENTS)[1]


@pytest.mark.parametrize(
    "traced", [from_one_in_each_section(TRUTH), TRUTH + 1000 * np.indices(SHAPE)[0]]
)
def test_profiles_traced_section_by_section_are_joined(traced):
    joined, notes = noted(through_sections, traced.astype(np.uint32))
    assert "joined by overlap" in notes
    assert evaluate(joined, TRUTH).vi < 0.25
    assert "do not carry over" in noted(evaluate, TRUTH, traced)[1]
    assert through_sections(TRUTH, quiet) is TRUTH


@SCALES
@pytest.mark.parametrize("outside", [2**64 - 1, 2**64 - 3])
def test_the_highest_ids_are_unlabelled(outside, scale):
    marked, plain = TRUTH.astype(np.uint64), TRUTH.copy()
    marked[..., 30:], plain[..., 30:] = outside, 0
    synapses = np.argwhere(np.ones(SHAPE))[::97]
    scores, notes = noted(evaluate, FRAGMENTS, marked, synapses=synapses, **scale)
    assert scores == evaluate(FRAGMENTS, plain, synapses=synapses, progress=quiet, **scale)
    assert f"in {16 * 48 * 26:,} voxels" in notes
    assert np.array_equal(segment(fragments=marked, **scale)[0] == 0, plain == 0)


@SCALES
def test_scores_are_those_of_the_shared_voxels(scale):
    first, second = at(FRAGMENTS[:12, :40], (100, 0, 0)), at(TRUTH[4:, 8:], (140, 80, 0))
    synapses = np.argwhere(np.ones((8, 32, 56)))[::97]
    scores, notes = noted(evaluate, first, second, synapses=synapses, **scale)
    both = np.s_[4:12, 8:40]
    assert scores == evaluate(FRAGMENTS[both], TRUTH[both], synapses=synapses, **scale)
    assert "share 8 x 32 x 56 voxels" in notes


def test_the_worst_faults_are_located_in_the_segmentation():
    merged = np.where(TRUTH[8, 20, 30] == TRUTH, TRUTH[INNER][0, 0, 0], TRUTH)
    inner = assess(merged[INNER], TRUTH[INNER], None, quiet).faults
    placed = assess(at(merged), at(TRUTH[INNER], AT), None, quiet).faults
    assert placed[0][1] == tuple(np.add(inner[0][1], (2, 5, 8)))


def test_hdf5_datasets_bring_their_offset(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        truth = file.create_dataset("truth", data=TRUTH[INNER])
        truth.attrs.update(resolution=NM10, offset=AT)
        assert evaluate(TRUTH, truth, progress=quiet).vi == 0


@pytest.mark.parametrize("plain", [TRUTH, Volume(TRUTH), at(TRUTH)])
def test_a_volume_with_no_offset_of_the_same_shape_is_the_same_voxels(plain):
    assert evaluate(plain, at(TRUTH, (9000, 0, 0)), progress=quiet).vi == 0


def test_a_voxel_size_that_is_set_does_not_move_a_volume():
    labels, _ = segment(Volume(RAW), fragments=at(FRAGMENTS, AT), voxel_size=NM10)
    assert labels.all()
    labels, _ = segment(fragments=at(FRAGMENTS[INNER], AT), voxel_size=(8, 8, 8))
    assert labels[INNER].all()


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (at(TRUTH[INNER], (9000, 0, 0)), "share no voxel"),
        (at(TRUTH[INNER], AT, (20, 20, 20)), "resample"),
        (at(TRUTH[INNER]), "shapes differ"),
    ],
)
def test_what_cannot_be_lined_up_is_refused(truth, message):
    with pytest.raises(InputError, match=message):
        evaluate(at(TRUTH), truth)


@SCALES
@pytest.mark.parametrize("boundaries", [MAP, MAP[None], MAP[..., None]])
def test_larger_maps_and_fragments_are_cut_to_the_raw_volume(boundaries, scale):
    labels, _ = segment(at(RAW[INNER], AT), at(boundaries), fragments=at(FRAGMENTS), **scale)
    expected, _ = segment(at(RAW[INNER]), MAP[INNER], fragments=FRAGMENTS[INNER], **scale)
    assert np.array_equal(labels, expected)


@SCALES
def test_fragments_of_a_part_leave_the_rest_0(scale):
    labels, _ = segment(fragments=at(FRAGMENTS[INNER], AT), **scale)
    assert np.count_nonzero(labels) == labels[INNER].size
    assert evaluate(labels[INNER], TRUTH[INNER]).vi < 0.02


@SCALES
@pytest.mark.parametrize("boundaries", [MAP[INNER], MAP[INNER][None]])
def test_a_map_of_a_part_leaves_the_rest_0(boundaries, scale):
    labels, notes = segment(boundaries=at(boundaries, AT), **scale)
    assert "covers only part" in notes
    assert labels[INNER].all()
    assert np.count_nonzero(labels) == labels[INNER].size
    alone, _ = segment(at(RAW[INNER]), MAP[INNER])
    assert evaluate(labels[INNER], alone).vi < 0.1


def test_training_reads_only_the_labelled_part_of_a_huge_volume():
    raw = CountingArray((10_000,) * 3, RAW)
    ids = TRUTH * 7000
    colours = np.stack([ids >> 16, ids >> 8 & 255, ids & 255], -1).astype(np.uint8)
    place = tuple(10.0 * n for n in SHAPE)
    options = {"fragments": at(FRAGMENTS, place), "boundaries": at(MAP, place), "method": "mean"}
    with pytest.warns(napari_emseg.InputWarning, match="colour"):
        model = napari_emseg.train(
            at(raw), at(colours, place), edge_features="none", progress=quiet, **options
        )
    assert "14 neurons in 16 x 48 x 56 voxels" in model.card
    assert RAW.size <= raw.voxels_read < 4 * RAW.size  # the check of the labels reads a sample


def test_a_project_keeps_the_raw_voxels_under_its_labels(tmp_path):
    labels, path = Volume(TRUTH[INNER], None, AT), tmp_path / "a.emseg"
    given = {"raw": at(RAW), "boundaries": at(MAP), "progress": quiet}
    with Project.create(path, labels, **given) as project:
        store = project._store
        assert np.array_equal(store.raw[...], RAW[INNER])
        assert tuple(store.placement.offset) == AT
        project.merge((0, 0, 0), (11, 34, 41))
    for name, data in (("raw", RAW), ("map", MAP)):
        napari_emseg.write_volume(tmp_path / f"{name}.h5", at(data))
    files = [str(tmp_path / name) for name in ("raw.h5", "map.h5", "out.h5")]
    command = ["segment", files[0], "--boundaries", files[1], "-o", files[2], "--method", "mean"]
    assert main([*command, "--constraints", str(path)]) == 0
    result = napari_emseg.read_volume(files[2]).data
    assert result[2, 5, 8] == result[13, 39, 49]
