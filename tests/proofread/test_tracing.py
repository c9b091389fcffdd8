import numpy as np
import pytest

from napari_emseg import InputError
from napari_emseg.proofread.review.tracing import weakest_link


@pytest.fixture
def bent(make):
    """Neuron 7 enters at x = 0, turns back, and stops at x = 20, where neuron 8 goes on."""
    labels = np.full((15, 50, 70), 1, np.uint8)
    labels[5:10, 8:13, :60] = labels[5:10, 8:41, 55:60] = labels[5:10, 36:41, 20:60] = 7
    labels[5:10, 36:41, :20] = 8
    return make(labels)


def test_an_end_is_open_until_it_is_continued_or_marked(bent):
    (end,) = bent.ends(7)
    assert bent.labels[end] == 7
    assert end[1] >= 36
    assert end[2] <= 22
    bent.mark_end(end)
    assert (bent.ends(7), len(bent.ends(8))) == ([], 1)
    bent.undo()
    assert bent.ends(7) == [end]
    first, second = bent.continuations(end)
    assert [bent.labels[question.points[1]] for question in (first, second)] == [8, 1]
    assert first.centre == end
    bent.answer(first, same=True)
    assert bent.ends(7) == []


def test_a_path_goes_round_the_bend_and_stays_inside(bent):
    a, b = (7, 10, 25), (7, 38, 25)
    path = bent.path(a, b)
    assert (path[0], path[-1]) == (a, b)
    assert {bent.labels[voxel] for voxel in path} == {7}
    assert np.abs(np.diff(path, axis=0)).max() <= 2
    assert bent.path(a, a) == [a]
    with pytest.raises(InputError, match="neurons 7 and 8"):
        bent.path(a, (7, 38, 5))


def test_a_path_leaps_a_gap(bent):
    bent.paint(np.argwhere(np.ones((5, 3, 5))) + np.array([5, 22, 55]), 0)
    path = bent.path((7, 10, 25), (7, 38, 25))
    assert {bent.labels[voxel] for voxel in path} == {7}
    assert 4 <= np.abs(np.diff(path, axis=0)).max() <= 6


def test_questions_about_one_neuron(make, slabs):
    project, others = make(slabs), []
    while question := project.next_question(neuron=5):
        others.append({int(project.labels[point]) for point in question.points})
        project.answer(question, same=False)
    assert sorted(map(sorted, others)) == [[3, 5], [5, 255]]
    assert project.next_question() is not None
    for call in (project.next_question, project.ends):
        with pytest.raises(InputError, match="no neuron with the id 4"):
            call(4)


def test_the_weakest_link_is_the_clearest_membrane_or_a_gap(make):
    labels, membranes = np.ones((9, 15, 60), np.uint8), np.zeros((9, 15, 60), np.float32)
    labels[2:7, 5:10] = np.repeat([5, 6, 7], 20)
    membranes[..., 19:21], membranes[..., 39:41] = 0.4, 1
    project, a, b = make(labels, boundaries=membranes), (4, 7, 3), (4, 7, 56)
    state = project._store.state
    assert weakest_link(state, [a, (4, 7, 4)]) is None
    project.merge(a, (4, 7, 30))
    project.merge(a, b)
    for ends in ((a, b), (b, a)):
        link = weakest_link(state, project.path(*ends))
        assert {link.before[2], link.after[2]} == {39, 40}
    project.paint(np.argwhere(np.ones((5, 5, 12))) + np.array([2, 5, 14]), 0)
    before, after, doubt = weakest_link(state, project.path(a, b))
    assert (before[2] < 14, after[2] > 25, doubt) == (True, True, None)


@pytest.mark.parametrize("flip", [1, -1])
def test_a_tip_just_inside_a_face_is_open_only_if_the_neuron_reaches_the_face(make, flip):
    for first, count in ((0, 0), (1, 2)):
        labels = np.zeros((20, 30, 90), np.uint8)
        labels[first:9, 10:19, 10:80] = 1
        assert len(make(labels[::flip]).ends(1)) == count
