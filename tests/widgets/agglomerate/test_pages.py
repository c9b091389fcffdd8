import numpy as np
import pytest
from helpers import NM10, cells, membranes, quiet, same_partition

from napari_emseg import Model, segment
from napari_emseg.agglomerate.scores import scores_within
from napari_emseg.model.model import contents_of
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.layers.volumes import remove_layers

NEURONS = cells((12, 36, 48), 8, 0)
FRAGMENTS = NEURONS * 100 + cells(NEURONS.shape, 8, 1)
IMAGE, MAP = -membranes(NEURONS), 0.6 * membranes(FRAGMENTS)


@pytest.fixture
def dock(viewer, open_dock, run):
    viewer.add_image(IMAGE, name="em", scale=NM10, units=("nm",) * 3)
    viewer.add_image(MAP, name="boundaries", scale=NM10, units=("nm",) * 3, visible=False)
    viewer.add_labels(FRAGMENTS, name="fragments", scale=NM10, units=("nm",) * 3, visible=False)
    dock = open_dock("Agglomerate")
    run(dock)
    return dock


@pytest.fixture
def answer(run):
    def truthfully(dock):
        a, b = dock.teaching.question.points
        run(dock, dock.teaching.answer_buttons[int(NEURONS[a] != NEURONS[b])])
        return a, b, NEURONS[a] == NEURONS[b]

    return truthfully


def test_context_and_multicut_equal_the_headless_call(dock, viewer, run, wait):
    mask = (FRAGMENTS % 7 == 0).astype(np.uint8)
    viewer.add_labels(mask, name="mitochondria", scale=NM10, units=("nm",) * 3)
    given = {"boundaries": MAP, "fragments": FRAGMENTS, "mitochondria": mask, "progress": quiet}
    for method in ("multicut", "context"):
        dock.options.show({"method": method})
        assert dock.mitochondria.isHidden() == (method != "context")
        run(dock)
        dock.threshold.slider.setValue(72)
        wait(lambda: dock.neurons.exact)
        expected = segment(IMAGE, method=method, threshold=0.72, **given)
        assert same_partition(np.asarray(dock.neurons.layer.data), expected)
    assert "Mitochondria came from the given map" in dock.notices.text()


def test_boundaries_are_coloured_by_merge_probability(dock, viewer, wait):
    dock.colouring.setChecked(True)
    wait(lambda: "em merge probability" in viewer.layers)
    layer, result = viewer.layers["em merge probability"], dock.neurons.segmentation
    drawn, ids = layer.data[5], result.fragments[5]
    assert np.array_equal(drawn > 0, membranes(ids) > 0)
    y, x = np.argwhere(ids[:, 1:] != ids[:, :-1])[0]
    row = result.graph.rows_of(ids[None, y, x : x + 2])
    scores = scores_within(result.graph, result.forest, result.table())
    assert drawn[y, x] == pytest.approx(1 - scores[row][0], abs=0.011)
    dock.colouring.setChecked(False)
    assert not layer.visible


def test_answers_retrain_outlast_new_fragments_and_can_be_undone(dock, viewer, run, answer):
    dock.tabs.bar.setCurrentIndex(1)
    page, opacity = dock.teaching, dock.neurons.layer.opacity
    run(dock, page.ask_button)
    assert sorted(viewer.layers["em question"].data[p] for p in page.question.points) == [1, 2]
    answers = [answer(dock) for _ in range(3)]
    assert dock.model.currentText() == "Taught on em"
    run(dock, page.undo_button)
    assert page.question.points == answers.pop()[:2]
    assert "so far: 2" in page.text.text()
    dock.fragments.pick(None)
    run(dock)
    assert (page.question, dock.neurons.layer.opacity) == (None, opacity)
    labels = np.asarray(dock.neurons.layer.data)
    assert all((labels[a] == labels[b]) == same for a, b, same in answers)
    run(dock, page.ask_button)
    remove_layers(viewer, list(viewer.layers))
    assert "agglomerate first" in page.ask_button.text()
    viewer.add_image(IMAGE[::-1])
    assert dock.constraints() == []
    viewer.add_image(IMAGE.copy())
    assert dock.constraints() == answers


def test_answers_are_shared_with_the_review_queue_both_ways(
    dock, open_dock, run, answer, monkeypatch, tmp_path
):
    dock.tabs.bar.setCurrentIndex(1)
    run(dock, dock.teaching.ask_button)
    first = answer(dock)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "p"))
    proofread = open_dock("Proofread")
    run(proofread, proofread.start_button)
    project = proofread.panel.session.project
    a, b = (question := project.next_question()).points
    project.answer(question, bool(NEURONS[a] == NEURONS[b]))
    assert dock.teaching.question is None  # behind a tab, its keys would be the queue's too
    run(open_dock("Agglomerate"), dock.teaching.ask_button)
    third = answer(dock)
    assert {first, third} < set(project.constraints)
    assert list(dock.neurons.segmentation.constraints) == project.constraints
    assert (project.labels[third[0]] == project.labels[third[1]]) == third[2]
    assert "in the project" in dock.teaching.text.text()


def test_features_and_classifier_are_chosen_and_trained(dock, viewer, run):
    dock.tabs.bar.setCurrentIndex(2)
    assert "open labelled neurons" in dock.training.train_button.text()
    viewer.add_labels(NEURONS, name="truth", scale=NM10, units=("nm",) * 3)
    dock.training.options.show({"edge_features": ["size", "image"], "edge_classifier": "mlp"})
    run(dock, dock.training.train_button)
    assert dock.registry.model is not Model.bundled()
    second_classifier = contents_of(dock.registry.model).second_classifier
    assert (second_classifier.describer.groups, second_classifier.voters[0].kind) == (
        ("image", "size"),
        "mlp",
    )
