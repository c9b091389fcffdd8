import numpy as np
import pytest
from helpers import NM10, cells, membranes, quiet, same_partition
from scipy import ndimage, sparse

from napari_emseg import InputError, Project, Volume, evaluate, segment
from napari_emseg.pipeline import job
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.proofread.creation import leaks
from napari_emseg.proofread.creation.leaks import basins_within
from napari_emseg.proofread.creation.starting import start_from_segmentation
from napari_emseg.proofread.review.detector import MERGE, Corrections
from napari_emseg.proofread.review.queue import fragments_in
from napari_emseg.proofread.review.ranking import Ranking
from napari_emseg.proofread.review.spanning import REACHES_NM, spanning_forest, stretches_of


def ids_of(project, question):
    return {int(project.labels[point]) for point in question.points}


@pytest.mark.parametrize("gap", [0, 3])
@pytest.mark.parametrize("axis", [0, 2])
def test_a_neurite_cut_in_the_middle_comes_first(make, gap, axis):
    labels = np.broadcast_to(cells((40, 40), 25, 0), (60, 40, 40)).copy()
    tube = labels[0, 20, 20]
    labels[30:][labels[30:] == tube] = 99
    labels[30 : 30 + gap][labels[30 : 30 + gap] == 99] = 0
    project = make(np.moveaxis(labels, 0, axis))
    question = project.next_question()
    assert ids_of(project, question) == {tube, 99}
    assert question.axis != axis  # across the tube, only one part would show
    assert abs(question.centre[axis] - 30) <= gap


def test_each_pair_is_asked_once_and_undo_brings_a_question_back(make, slabs):
    project, asked = make(slabs), []
    while question := project.next_question():
        asked.append(ids_of(project, question))
        project.answer(question, same=False)
    assert sorted(map(sorted, asked)) == [[3, 5], [5, 255], [9, 255]]
    project.undo()
    assert ids_of(project, project.next_question()) == asked[-1]


def test_a_no_holds_for_whatever_a_neuron_is_merged_into(make):
    labels = np.ones((4, 12, 12), np.uint8)
    labels[:, :6, 6:], labels[:, 6:, 6:] = 2, 3
    project = make(labels)
    first = project.next_question()
    project.answer(first, same=False)
    project.answer(project.next_question(), same=True)
    assert project.next_question() is None


def test_one_of_several_candidates_is_chosen_or_none(make, monkeypatch):
    monkeypatch.setattr("napari_emseg.proofread.review.queue._LEAST_CHANCE", 1e-9)
    labels = np.ones((8, 20, 20), np.uint8)
    labels[:, 10:], labels[2:6, 7:13, 7:13] = 2, 3
    project = make(labels)
    question = project.next_question()
    first, second = question.candidates
    assert [labels[one.points[0]] for one in (first, second)] == [3, 3]
    assert {labels[one.points[1]] for one in (first, second)} == {1, 2}
    project.choose(question, second)
    assert (len(ids_of(project, second)), len(ids_of(project, first))) == (1, 2)
    assert project.tally()[:2] == (1, 1)
    project.undo()
    project.choose(question, None)
    assert project.tally()[:2] == (1, 0)
    other = project.next_question()
    assert ids_of(project, other) == {1, 2}
    with pytest.raises(InputError, match="candidates"):
        project.choose(question, other)


def columns():
    """Thick, parallel neurites: nothing about them suggests that two are one."""
    return np.broadcast_to(np.repeat([1, 2, 3, 4, 5], 20), (60, 20, 100)).astype(np.uint8)


@pytest.mark.parametrize("second_answer", [False, True])
def test_a_large_merge_against_the_signs_is_asked_again_once(make, second_answer):
    project = make(labels := columns(), voxel_size=NM10)
    slip = project.next_question()
    assert slip.probability < 0.2
    project.answer(slip, same=True)
    asked = []
    while question := project.next_question():
        asked.append(question.points == slip.points and bool(question.remark))
        project.answer(question, same=asked[-1] and second_answer)
    assert (sum(asked), asked[0]) == (1, False)
    assert same_partition(project.labels[...], labels) != second_answer


def test_a_second_look_outlasts_closing_and_can_be_skipped(make):
    project = make(columns()[..., :40], voxel_size=NM10)
    project.answer(project.next_question(), same=True)
    project.close()
    with Project.open(project.folder) as project:
        question = project.next_question()
        assert (question.kind, bool(question.remark)) == ("split", True)
        project.answer(question, same=None)
        assert project.next_question() is None


def test_stretches_are_sums_that_fade_along_the_tree(make, raw, truth):
    state = make(truth // 4 + 1, raw=raw, voxel_size=NM10)._store.state
    tree = spanning_forest(
        state.network, np.zeros((0, 3), np.int64), state.network.body_size.argmax()
    )
    sizes, boxes = state.size.rows[tree.members] * 1.0, state.box.rows[tree.members]
    around, beyond, _ = stretches_of(tree, sizes, boxes, np.array(NM10, float))
    middles, (child,) = (boxes[:, :3] + boxes[:, 3:]) * 5.0, np.nonzero(tree.parent >= 0)
    steps = np.linalg.norm(middles[child] - middles[tree.parent[child]], axis=1) + 1e-9
    graph = sparse.csr_array((steps, (tree.parent[child], child)), shape=(len(sizes),) * 2)
    assert len(child) > 2
    for found, downwards in ((around, False), (beyond, True)):
        away = sparse.csgraph.shortest_path(graph, directed=downwards)
        for reach, nm in enumerate(REACHES_NM):
            weights = np.exp(-away / nm) * sizes * 1000
            assert found[:, reach, 0] == pytest.approx(weights.sum(axis=1))
            assert found[:, reach, 1:4] == pytest.approx(weights @ middles / found[:, reach, :1])


def test_a_question_can_be_answered_after_other_edits(make, slabs):
    project = make(slabs)
    question = project.next_question()
    project.merge(*question.points)
    project.answer(question, same=False)
    assert len(ids_of(project, question)) == 2


def test_answers_are_counted_and_teach_until_they_are_undone(make):
    project = make(cells((10, 40, 40), 30, 0))
    start, first = project.tally(), project.next_question()
    assert start[:2] == (0, 0)
    state = project._store.state
    for _ in range(10):
        project.answer(project.next_question(), same=False)
    assert Corrections.of(state, []).kind[MERGE] < 0
    assert project.tally().remaining < start.remaining
    project.answer(project.next_question(), same=True)
    project.close()
    with Project.open(project.folder) as project:
        assert project.tally()[:2] == (11, 1)
        while project.undo():
            pass
        assert project.tally()[:2] == (0, 0)
        assert project.next_question().probability == pytest.approx(first.probability)


@pytest.mark.parametrize("by_blocks", [False, True])
def test_a_false_merge_in_plain_labels_is_found_and_cleaved(make, monkeypatch, by_blocks):
    if by_blocks:
        of, blocks = job.Job.of, Scale(block=(16, 16, 32))
        monkeypatch.setattr(job.Job, "of", lambda *a, **k: of(*a, **k, scale=blocks))
    truth = np.broadcast_to(np.repeat([1, 2, 3], 20), (16, 30, 60)).astype(np.uint32)
    labels = np.array([0, 2**40, 2**40, 9], np.uint64)[truth]
    labels[:, :2] = 0
    project = make(labels, boundaries=membranes(truth))
    assert np.array_equal(project.labels, labels)
    question = project.next_question()
    assert (question.kind, {truth[point] for point in question.points}) == ("split", {1, 2})
    project.answer(question, same=False)
    assert evaluate(project.labels, truth * (labels > 0)).vi < 0.05


@pytest.mark.parametrize("box", [np.s_[0], np.s_[:2, :3, :3], np.s_[:6, :30, :30]])
@pytest.mark.parametrize("fill", [None, 0, 5])
def test_cutting_keeps_any_labels_as_they_are(make, raw, truth, box, fill):
    labels = truth[box] if fill is None else np.full_like(truth[box], fill)
    project = make(labels, raw=raw[box])
    assert np.array_equal(project.labels[...].squeeze(), labels.squeeze())
    assert project.tally().remaining >= 0
    if question := project.next_question():
        project.answer(question, same=False)
        assert len(ids_of(project, question)) == 2


def test_no_cut_is_asked_about_twice(make, raw, truth):
    project, cuts = make(truth // 4 + 1, raw=raw), []
    for _ in range(30):
        question = project.next_question()
        cuts.append(frozenset(part.tobytes() for part in fragments_in(question)))
        project.answer(question, same=None)
    assert len(set(cuts)) == 30


def test_answers_from_the_truth_mend_a_real_looking_result(make, raw, truth):
    project = make(segment(raw, voxel_size=NM10, threshold=0.02), raw=raw)
    before = evaluate(project.labels, truth).vi
    for _ in range(25):
        question = project.next_question()
        project.answer(question, same=truth[question.points[0]] == truth[question.points[1]])
    assert evaluate(project.labels, truth).vi < before / 2


@pytest.mark.parametrize(
    "options",
    [{"method": "mean"}, {}, {"method": "delayed"}, {"method": "delayed", "updates": "eager"}],
)
@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_decisions_bind_any_later_fragments_and_method(make, options, threshold):
    neurons, rng = cells((10, 30, 30), 12, 0), np.random.default_rng(0)
    project = make(cells(neurons.shape, 20, 1))
    for _ in range(12):
        project.answer(project.next_question(), same=rng.random() < 0.4)
    project.merge((0, 0, 0), (9, 29, 29))
    project.split([(5, 5, 5)], [(5, 5, 6)])
    given = {"boundaries": membranes(neurons), "threshold": threshold, "progress": quiet, **options}
    free, bound = (
        segment(-membranes(neurons), constraints=c, **given) for c in (None, project.constraints)
    )
    assert min(np.bincount([same for _, _, same in project.constraints], minlength=2)) >= 3
    assert all((bound[a] == bound[b]) == same for a, b, same in project.constraints)
    assert not all((free[a] == free[b]) == same for a, b, same in project.constraints)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([((0, 0, 0), (0, 0, 99), True)], "outside"),
        ([((0, 0), (0, 1), True)], "a constraint is"),
        ([((0, 0, 0), (0, 0, 1), True), ((0, 0, 1), (0, 0, 0), False)], "both join and part"),
    ],
)
def test_unusable_constraints(raw, constraints, message):
    with pytest.raises(InputError, match=message):
        segment(raw, constraints=constraints, progress=quiet)


@pytest.mark.parametrize("voxel_size", [NM10, (40, 8, 8)])
@pytest.mark.parametrize("block", [10**6, 40 * 40 * 12])
def test_a_fragment_that_crosses_a_membrane_is_asked_about_and_cut(
    tmp_path, monkeypatch, voxel_size, block
):
    monkeypatch.setattr(leaks, "_BLOCK_VOXELS", block)
    truth = np.ones((12, 40, 80), np.uint32)
    truth[:, 20:], truth[:, :20, 62:] = 2, 3
    given = np.where(truth == 3, 1, truth)
    walls = ndimage.gaussian_filter(membranes(truth), 0.7)
    raw = Volume((200 - 150 * walls).astype(np.uint8), voxel_size)
    result = segment_fully(
        raw, model=None, voxel_size=None, progress=quiet, boundaries=walls, fragments=given,
        method="mean", threshold=0.1,
    )  # fmt: skip
    start_from_segmentation(tmp_path / "p", result, result.table(), raw, quiet)
    with Project.open(tmp_path / "p") as project:
        assert same_partition(project.labels[...], given)
        question = project.next_question()
        assert (question.kind, {truth[point] for point in question.points}) == ("split", {1, 3})
        project.answer(question, same=False)
        clear = membranes(truth) == 0
        assert same_partition(project.labels[...][clear], truth[clear])


def test_a_basin_at_the_edge_of_a_block_or_without_depth_is_left_alone():
    heights, fragments = np.zeros((8, 10, 40), np.uint8), np.ones((8, 10, 40), np.uint32)
    at_edge = np.zeros(heights.shape, bool)
    assert not basins_within(fragments, heights, NM10, at_edge)[0].any()
    heights[..., 29:31] = 40
    basins, parents = basins_within(fragments, heights, NM10, at_edge)
    assert (parents.tolist(), basins[..., :29].max(), basins[..., 31:].min()) == ([1], 0, 1)
    at_edge[..., -1] = True
    assert not basins_within(fragments, heights, NM10, at_edge)[0].any()


def test_a_large_project_opens_with_the_ranking_that_it_kept(make, monkeypatch):
    def three_answers(project):
        asked = []
        for _ in range(3):
            asked.append(project.next_question())
            project.answer(asked[-1], same=True)
        project.close()
        return [(question.points, question.probability) for question in asked]

    labels, surveyed, splits = cells((8, 30, 30), 40, 0), [], Ranking.splits
    usual = three_answers(make(labels))
    monkeypatch.setattr("napari_emseg.proofread.creation.writing.FEWEST_FRAGMENTS", 10)
    project = make(labels)
    assert three_answers(project) == usual
    monkeypatch.setattr(Ranking, "splits", lambda *a: surveyed.append(len(a[1])) or splits(*a))
    path, questions = project.folder, []
    for _ in range(2):
        with Project.open(path) as project:
            questions.append(project.next_question().points)
        (path / "ranking.safetensors").write_bytes(b"damaged")
    assert questions[0] == questions[1]
    assert surveyed[0] <= 6  # those that the answers touched
    assert max(surveyed) > 40
