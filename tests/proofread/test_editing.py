import dask.array
import numpy as np
import pytest
from helpers import NM10, cells, membranes, quiet

from napari_emseg import InputError, Project
from napari_emseg.core.errors import InputWarning
from napari_emseg.core.volume import Volume
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.proofread.creation.starting import source_of, start_from_segmentation
from napari_emseg.proofread.creation.writing import write_project
from napari_emseg.proofread.export.training_labels import training_labels
from napari_emseg.proofread.storage.folder import Placement

A, B, C, D = ((4, 6, x) for x in (5, 15, 25, 35))


def dumbbell(scale):
    """Two balls of unlike size, joined by a neck that is nearer the first seed than the second."""
    z, y, x = np.indices((20 * scale, 20 * scale, 44 * scale)) / scale
    across = np.hypot(z - 10, y - 10)
    return (
        (np.hypot(across, x - 8) < 7)
        | (np.hypot(across, x - 27) < 9)
        | ((across < 2) & (x > 8) & (x < 27))
    )


def test_touching_huge_ids_stay_apart_through_edits_and_reopening(make):
    ids = np.array([2**24 + 1, 2**32 + 1, 2**53 + 1, 2**53 + 2, 2**63 + 5, 2**64 - 1], np.uint64)
    project = make(np.broadcast_to(ids.repeat(6), (3, 6, 36)))
    project.merge((0, 0, 12), (0, 0, 0))
    project.split([(1, 1, 30)], [(1, 1, 35)])
    project.mark(2**53 + 2, status="unsure")
    project.close()
    with Project.open(project.folder) as again:
        found = again.labels[1, 1].tolist()
    assert found[:30:6] == ids[[2, 1, 2, 3, 4]].tolist()
    assert {found[30], found[35]} == {1, 2**64 - 1}


def test_a_split_in_a_full_uint8_widens_the_type(make, slabs):
    project = make(slabs)
    project.split([(4, 6, 20)], [(4, 6, 29)])
    assert {project.labels[4, 6, 20], project.labels[4, 6, 29]} == {255, 256}


@pytest.mark.parametrize(
    "stored",
    [np.float32, lambda a: a.astype(">u2"), lambda a: dask.array.from_array(a, 5), np.zeros_like],
)
def test_other_tools_labels_come_through_unchanged(make, slabs, stored):
    slabs.flags.writeable = False
    project = make(source := stored(slabs))
    before = np.array(source)
    assert np.array_equal(project.labels, before)
    project.paint([(0, 0, 0)], None)
    assert project.labels[0, 0, 0] != 0
    assert np.array_equal(np.array(source), before)


def test_one_image_is_one_section(make, slabs):
    project = make(slabs[0])
    project.merge(A[1:], B[1:])
    assert project.labels[0, 6, 5] == project.labels[0, 6, 15]


@pytest.mark.parametrize(
    "key",
    [
        3,
        -1,
        np.s_[..., 7],
        np.s_[::-2, 3:9:4],
        np.s_[2:2],
        ([1, 5], [2, 3], [0, 39]),
        np.s_[None, 2],
        np.s_[1, :, [4, 24]],
    ],
)
def test_labels_index_like_numpy(make, slabs, key):
    assert np.array_equal(make(slabs).labels[key], slabs[key])


@pytest.mark.parametrize("scale", [1, 4])  # the larger takes the coarse-to-fine path
def test_a_cut_through_voxels_parts_at_the_neck(make, scale):
    project = make(dumbbell(scale).astype(np.uint8))
    project.split([np.multiply((10, 10, 12), scale)], [np.multiply((10, 10, 34), scale)])
    labels = project.labels[...]
    assert np.unique(labels[..., : 14 * scale]).tolist() == [0, 2]
    assert np.unique(labels[..., 20 * scale :]).tolist() == [0, 1]


def test_a_block_with_no_neck_is_cut_between_the_seeds(make):
    project = make(np.ones((20, 20, 60), np.uint8))
    project.split([(10, 10, 10)], [(2, 3, 50)])
    assert 0.3 < np.mean(project.labels[...] == 2) <= 0.5


def test_a_cut_follows_the_boundary_map(make, slabs):
    project = make(np.ones_like(slabs), boundaries=membranes((slabs[:, [1] * 12] == 3) * 1))
    project.split([(4, 6, 1)], [(4, 6, 38)])
    assert np.all(project.labels[..., :9] == 2)
    assert np.all(project.labels[..., 11:] == 1)


def of_fragments(path, fragments, boundaries):
    """A project in which these are all one neuron."""
    given = {"boundaries": boundaries, "fragments": fragments, "method": "mean", "threshold": 1}
    result = segment_fully(-boundaries, model=None, voxel_size=NM10, progress=quiet, **given)
    table = result.table().clip(0, 1)
    write_project(path, source_of(result, table), None, Placement(NM10, (0, 0, 0)), quiet)
    return Project.open(path)


def test_a_cut_goes_through_a_fragment_that_crosses_the_membrane(tmp_path):
    truth = np.broadcast_to(np.repeat([1, 2], [15, 25]), (12, 24, 40))
    fragments = np.broadcast_to(np.repeat([1, 2, 3], [8, 20, 12]), truth.shape)
    with of_fragments(tmp_path / "p", fragments, 0.8 * membranes(truth)) as project:
        for x in (2, 11):  # outside that fragment, and within it
            project.split([(6, 12, x)], [(6, 12, 36)])
            assert np.all(project.labels[..., :14] == 2)
            assert np.all(project.labels[..., 16:] == 1)
            project.undo()


def test_a_seed_on_high_ground_is_not_flooded_round(tmp_path):
    boundaries = np.zeros((12, 12, 60), np.float32)
    boundaries[..., 35:] = np.linspace(0.3, 1, 25)
    boundaries[..., :3] = 1
    with of_fragments(tmp_path / "p", np.ones(boundaries.shape, int), boundaries) as project:
        project.split([(6, 6, 10)], [(6, 6, 55)])
        assert np.mean(project.labels[...] == 2) > 0.3


def test_a_split_that_takes_off_a_speck_says_so(make):
    labels = np.ones((8, 8, 8), np.uint8)
    labels[4, 4, 4] = 2
    project = make(labels)
    project.merge((0, 0, 0), (4, 4, 4))
    with pytest.warns(InputWarning, match="only 1 of the 512 voxels"):
        project.split([(0, 0, 0)], [(4, 4, 4)])


@pytest.fixture
def falsely_merged(tmp_path):
    """Two true neurons of many fragments, merged into one across a membrane."""
    truth = np.broadcast_to(np.repeat([1, 2], [14, 26]), (12, 24, 40))
    fragments, boundaries = truth * 100 + cells(truth.shape, 14, 0), 0.6 * membranes(truth)
    given = {"boundaries": boundaries, "fragments": fragments, "method": "mean", "threshold": 1}
    result = segment_fully(-boundaries, model=None, voxel_size=NM10, progress=quiet, **given)
    start_from_segmentation(tmp_path / "p", result, result.table(), Volume(None, NM10), quiet)
    with Project.open(tmp_path / "p") as project:
        yield project, truth, fragments


def test_a_split_runs_along_the_membrane(falsely_merged):
    project, truth, _ = falsely_merged
    project.split([(1, 1, 1)], [(10, 22, 38)])
    assert np.array_equal(project.labels, 3 - truth)


def test_the_false_merge_is_the_first_question_and_no_mends_it(falsely_merged):
    project, truth, _ = falsely_merged
    question = project.next_question()
    assert (question.kind, question.centre[2]) == ("split", 14)
    assert truth[question.points[0]] != truth[question.points[1]]
    project.answer(question, same=False)
    assert np.array_equal(project.labels, 3 - truth)


def test_detach_takes_out_one_fragment(falsely_merged):
    project, _, fragments = falsely_merged
    project.detach((6, 12, 30))
    assert np.array_equal(project.labels[...] == 2, fragments == fragments[6, 12, 30])
    with pytest.raises(InputError, match="is one fragment"):
        project.detach((6, 12, 30))


def test_a_done_neuron_is_locked(make, slabs):
    project = make(slabs)
    project.mark(5, status="done")
    for edit in (
        lambda: project.merge(A, B),
        lambda: project.split([B], [(0, 1, 10)]),
        lambda: project.paint([A], 5),
    ):
        with pytest.raises(InputError, match="5 is marked done"):
            edit()
    project.paint([A, B, C], 0)
    assert [project.labels[voxel] for voxel in (A, B, C)] == [0, 5, 0]
    while question := project.next_question():
        assert 5 not in [project.labels[point] for point in question.points]
        project.answer(question, same=None)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda p: p.merge(A, (0, 0, 0)), "no neuron at"),
        (lambda p: p.merge(A, (8, 0, 0)), "outside"),
        (lambda p: p.merge(A, (-1, 5, 5)), "outside"),
        (lambda p: p.merge(A, (1, 2)), "three numbers"),
        (lambda p: p.split([A], [B]), "different neurons"),
        (lambda p: p.split([A], [A]), "both colours"),
        (lambda p: p.split([A], []), "at least one"),
        (lambda p: p.paint([A], 77), "no neuron with the id"),
        (lambda p: p.answer(None, True), "no question"),
        (lambda p: p.export("a.ply", neurons=[]), "at least one"),
        (lambda p: p.export("a.h5", table="edits"), "name a .csv"),
        (lambda p: Project.create(p.folder / "inner", p.labels), "inside the project"),
        (lambda p: p.mark(3, status="fine"), "choose to do"),
    ],
)
def test_a_refused_edit_changes_nothing(make, slabs, edit, message):
    project = make(slabs)
    with pytest.raises(InputError, match=message):
        edit(project)
    assert not project.undo()


def test_training_labels_are_the_done_neurons_and_their_rim(make, slabs):
    project = make(slabs)
    with pytest.raises(InputError, match="no neuron is marked done"):
        training_labels(project.snapshot())
    project.mark(5, status="done")
    line = training_labels(project.snapshot())[4, 6]
    assert line.tolist() == [0] * 6 + [1] * 4 + [2] * 10 + [4] * 4 + [0] * 16


def test_a_stroke_within_one_neuron_leaves_the_others(make, slabs):
    project, line = make(slabs), [(4, 6, x) for x in range(5, 25)]
    assert project.paint(line, 0, within=9) is None
    project.paint(line, 0, within=5)
    assert project.labels[4, 6, 5:25].tolist() == [3] * 5 + [0] * 10 + [255] * 5
    project.mark(3, status="done")
    with pytest.raises(InputError, match="locked"):
        project.paint(line, 0, within=3)
