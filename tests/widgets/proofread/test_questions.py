"""Questions, open ends and paths."""

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from widgets.proofread.user import LEFT, A, B, C

from napari_emseg.proofread.review import queue
from napari_emseg.widgets.common.drawing.questions import Glance


def test_a_question_is_shown_in_full_and_takes_one_answer(user, viewer, wait):
    project, reviewer = user.project, user.panel.review.reviewer
    user.click(C)
    user.layer.visible, viewer.canvas.grid.enabled = False, True
    QTest.mouseClick(user.panel.buttons["review"], LEFT)
    question = reviewer.question
    blue, orange = (int(project.labels[point]) for point in question.points)
    assert project.labels[C] not in (blue, orange)
    assert f"blue {blue} and orange {orange}" in user.panel.review.asking.text()
    assert (user.session.neuron, user.sides(*question.points)) == (blue, [1, 2])
    assert (viewer.dims.not_displayed, user.crosshair) == ((question.axis,), question.centre)
    assert user.session.marks["contact"].points.tolist() == [list(question.centre)]
    red, _, strong = user.colour(np.add(question.centre, (0, 8, -8 if blue == 3 else 8)))
    assert strong > red + 40  # though the neurons' layer is hidden
    user.layer.visible = True
    assert user.views.shapes.isVisible()
    for shape, point in zip(user.meshed(wait), question.points, strict=True):
        assert shape.surface.mask[point]
    user.press("3d", "unsure", "3d")
    assert user.said == f"Neuron {blue}: unsure."

    for focus in (user.panel.neurons.table.grid, user.canvas):
        focus.setFocus()
        for action, by in (("section_after", 1), ("section_before", 0)):
            user.press(action)
            assert user.crosshair[question.axis] == question.centre[question.axis] + by
    user.repeat(Qt.Key.Key_Left)
    assert user.crosshair[question.axis] == question.centre[question.axis] - 1

    QTest.qWait(round(1000 * Glance.SECONDS) + 20)
    QTest.keyPress(user.canvas, Qt.Key.Key_N)
    for _ in range(3):
        QTest.qWait(round(1000 * Glance.SECONDS) + 20)
        user.repeat(Qt.Key.Key_N)
    QTest.keyRelease(user.canvas, Qt.Key.Key_N)
    assert project.tally().answers == 1
    user.press("review", "yes", "yes")  # typed ahead, or held on a remote desktop
    assert (project.tally().answers, "not taken" in user.said) == (1, True)
    user.answer("yes")
    assert project.labels[A] != project.labels[B] == project.labels[C]

    user.press("clear", "merge")
    viewer.fit_to_view()
    user.click((user.crosshair[0], *A[1:]))
    user.click((user.crosshair[0], *C[1:]))
    assert "that these are two neurons" in user.said
    QTest.mouseDClick(user.canvas, LEFT, pos=user.pixel(C))
    assert project.labels[A] != project.labels[C]
    user.click(C)
    assert project.labels[A] == project.labels[C]


def test_one_neuron_from_end_to_end(viewer, start, wait):
    labels = np.ones((9, 40, 44), np.uint8)
    labels[3:6, 19:22, :14], labels[3:6, 19:22, 14:30] = 7, 8
    viewer.add_labels(labels, scale=(10, 10, 10), units=("nm",) * 3)
    user = start()
    reviewer, marks = user.panel.review.reviewer, user.session.marks
    user.press("four_views")
    user.click(A)
    wait(lambda: "open ends" in marks)
    assert marks["open ends"].points.tolist() == [list(end) for end in user.project.ends(7)]
    user.press("review_neuron")
    assert user.project.labels[reviewer.question.points[0]] == 7
    user.press("next_end")
    wait(lambda: reviewer.question is not None)
    assert user.project.labels[reviewer.question.points[1]] == 8
    user.answer("yes")
    assert not user.panel.buttons["true_end"].isEnabled()
    user.press("next_end")
    wait(lambda: reviewer.question is not None)
    assert user.crosshair[2] >= 27
    user.answer("no")
    assert "2 answered, 1 corrected" in user.panel.review.tally.text()
    user.panel.review.ends.glance.begin()  # as if the end had only just come up
    user.press("true_end")
    assert "not taken" in user.said
    user.answer("true_end")
    wait(lambda: "no open ends" in user.said)
    assert user.project.ends(8) == []

    viewer.dims.set_point(0, 40)
    viewer.fit_to_view()
    user.click(A)
    user.click((4, 20, 25))
    user.press("path")
    wait(lambda: "path" in marks)
    assert marks["path"].points[[0, -1]].tolist() == [list(A), [4, 20, 25]]
    assert marks["weakest link"].points[0, 2] == user.crosshair[2] == 14
    user.press("clear")
    assert not marks


def test_one_of_several_candidates_is_chosen(viewer, start, wait, monkeypatch):
    monkeypatch.setattr(queue, "_LEAST_CHANCE", 1e-9)
    labels = np.zeros((9, 40, 44), np.uint8)
    labels[:, 14:26, :8], labels[:, 8:20, 8:], labels[:, 20:32, 8:40] = 1, 2, 3
    viewer.add_labels(labels, scale=(10, 10, 10), units=("nm",) * 3)
    user = start()
    user.click((4, 20, 3))
    user.press("review_neuron")
    question, buttons = user.panel.review.reviewer.question, user.panel.buttons
    offered = [int(labels[one.points[1]]) for one in question.candidates]
    assert sorted(offered) == [2, 3]
    assert "Which continues blue 1? The chances: orange " in user.panel.review.asking.text()
    user.press("next_candidate")
    assert user.crosshair == question.alternatives[0].centre
    assert user.said == f"Here blue touches pink, neuron {offered[1]}."
    shown = [name for name in ("yes", "candidate_2", "candidate_3") if buttons[name].isVisible()]
    assert shown == ["candidate_2"]
    assert len({shape.rgb.tobytes() for shape in user.meshed(wait)}) == 3
    user.answer("candidate_3")
    user.answer("candidate_2")
    joined = [user.project.labels[one.points[1]] for one in question.candidates]
    assert joined[0] != joined[1] == user.project.labels[4, 20, 3]
    assert len(user.project.history()) == 1
