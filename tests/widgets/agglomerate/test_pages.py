import numpy as np
import pytest
from helpers import NM10, cells, membranes, quiet, same_partition
from napari.utils._test_utils import read_only_mouse_event
from napari.utils.interactions import mouse_press_callbacks, mouse_release_callbacks
from qtpy.QtGui import QColor

from napari_emseg import segment
from napari_emseg.agglomerate.greedy import Edges, Standing
from napari_emseg.agglomerate.scores import scores_within
from napari_emseg.agglomerate.steering import Queues
from napari_emseg.core.blocks import whole
from napari_emseg.measure.colouring import touching_pairs
from napari_emseg.widgets.agglomerate.film import film_of
from napari_emseg.widgets.agglomerate.picture import WAITING, on_screen
from napari_emseg.widgets.agglomerate.section_graph import Cut, SectionGraph
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.docking import opened_dock
from napari_emseg.widgets.common.layers.volumes import remove_layers

NEURONS = cells((12, 36, 48), 8, 0)
FRAGMENTS = NEURONS * 100 + cells(NEURONS.shape, 8, 1)
IMAGE, MAP = -membranes(NEURONS), 0.6 * membranes(FRAGMENTS)


@pytest.fixture
def dock(viewer, open_dock, run):
    viewer.add_image(IMAGE, name="em", scale=NM10, units=("nm",) * 3)
    viewer.add_image(MAP, name="boundaries", scale=NM10, units=("nm",) * 3, visible=False)
    viewer.add_labels(FRAGMENTS, name="fragments", scale=NM10, units=("nm",) * 3, visible=False)
    dock = open_dock("Agglomeration")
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
    dock.tabs.bar.setCurrentIndex(2)
    page, opacity = dock.teaching, dock.neurons.layer.opacity
    run(dock, page.ask_button)
    assert sorted(viewer.layers["em question"].data[p] for p in page.question.points) == [1, 2]
    answers = [answer(dock) for _ in range(3)]
    assert dock.model.currentText() == "Taught on em"
    run(dock, page.undo_button)
    assert page.question.points == answers.pop()[:2]
    assert "so far: 2" in dock.status.text()
    dock.fragments.pick(None)
    run(dock)
    assert (page.question, dock.neurons.layer.opacity) == (None, opacity)
    labels = np.asarray(dock.neurons.layer.data)
    assert all((labels[a] == labels[b]) == same for a, b, same in answers)
    run(dock, page.ask_button)
    remove_layers(viewer, list(viewer.layers))
    assert "merge first" in page.ask_button.text()
    viewer.add_image(IMAGE[::-1])
    assert dock.constraints() == []
    viewer.add_image(IMAGE.copy())
    assert dock.constraints() == answers


def test_answers_are_shared_with_the_review_queue_both_ways(
    dock, open_dock, run, answer, monkeypatch, tmp_path
):
    dock.tabs.bar.setCurrentIndex(2)
    run(dock, dock.teaching.ask_button)
    first = answer(dock)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "p"))
    proofread = open_dock("Proofread")
    run(proofread, proofread.start_button)
    project = proofread.panel.session.project
    a, b = (question := project.next_question()).points
    project.answer(question, bool(NEURONS[a] == NEURONS[b]))
    assert dock.teaching.question is None  # behind a tab, its keys would be the queue's too
    run(open_dock("Agglomeration"), dock.teaching.ask_button)
    third = answer(dock)
    assert {first, third} < set(project.constraints)
    assert list(dock.neurons.segmentation.constraints) == project.constraints
    assert (project.labels[third[0]] == project.labels[third[1]]) == third[2]
    assert "in the project" in dock.status.text()


def click_on(viewer, sheet, path):
    graph = sheet.scene.graph
    at = on_screen(graph.paths[path, 1], sheet.mapping(graph.cut))
    where = {"position": viewer.dims.point, "pos": at}
    mouse_press_callbacks(viewer, read_only_mouse_event(type="mouse_press", **where))
    mouse_release_callbacks(viewer, read_only_mouse_event(type="mouse_release", **where))


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_the_graph_lies_on_its_regions(dock, viewer, wait, order):
    viewer.dims.order, viewer.scene.camera.orientation2d = order, ("up", "right")
    viewer.fit_to_view()
    dock.neurons.set_steps(5)
    page, labels = dock.watching, dock.neurons.layer.data[...]
    wait(lambda: page.settled)
    graph, canvas = page.sheet.scene.graph, viewer.window._qt_viewer.canvas
    section = labels.transpose(order)[viewer.dims.current_step[order[0]]]
    ends = graph.queues.edges.ends[graph.edges]
    assert {*map(frozenset, ends.tolist())} == {*map(frozenset, touching_pairs(section).tolist())}
    for path, pair in zip(on_screen(graph.paths, page.sheet.mapping(graph.cut)), ends, strict=True):
        world = np.tile(viewer.dims.point, (2, 1))
        world[:, order[1:]] = canvas.view.scene.node_transform(canvas.view.canvas.scene).imap(
            path[::2]
        )[:, 1::-1]
        assert {dock.neurons.layer.get_value(at, world=True) for at in world} == set(pair)
    viewer.dims.ndisplay = 3
    wait(lambda: page.settled)
    assert page.sheet.scene is None


def test_decisions_steer_the_run_are_undone_and_reach_the_project(
    dock, viewer, run, click, wait, open_dock, monkeypatch, tmp_path
):
    page, first = dock.watching, dock.neurons.history
    viewer.fit_to_view()
    dock.neurons.set_steps(4)
    wait(lambda: page.settled)
    run(dock, page.forbid_button)
    wait(lambda: page.settled)
    assert np.array_equal(dock.neurons.table, first.table(4))
    forbidden = dock.neurons.history
    graph = page.sheet.scene.graph
    path = np.flatnonzero(graph.queues.edges.standings[graph.edges] == Standing.BEYOND)[0]
    for undone in (True, False):
        click_on(viewer, page.sheet, path)
        wait(lambda: page.settled)
        assert page.state.edge == graph.edges[path]
        assert "above the threshold" in page.account.text()
        run(dock, page.accept_button)
        assert dock.neurons.steps == 5
        assert np.equal(*dock.neurons.table[graph.queues.edges.ends[graph.edges[path]]])
        if undone:
            click(page.undo_button)
            wait(lambda: page.settled)
            assert (dock.neurons.history, dock.neurons.steps) == (forbidden, 4)
    decisions = dock.constraints()
    assert [one.same for one in decisions] == [False, True]

    def obeyed(labels):
        return all((labels[a] == labels[b]) == same for a, b, same in decisions)

    for tick in (30, 80):
        dock.threshold.slider.setValue(tick)
        wait(lambda: dock.neurons.exact)
        assert obeyed(dock.neurons.layer.data)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "p"))
    click(dock.result_buttons.proofread)
    proofread = open_dock("Proofread")
    wait(lambda: proofread.panel)
    project = proofread.panel.session.project
    assert project.constraints == decisions
    assert obeyed(project.labels)
    open_dock("Agglomeration").neurons.set_steps(8)
    wait(lambda: page.settled and page.state)
    run(dock, page.forbid_button)
    assert len(project.constraints) == 3
    assert "in the project" in dock.status.text()


def test_the_film_has_the_graph_and_the_queues(dock, viewer, run, monkeypatch, tmp_path):
    dock.options.show({"updates": "eager"})
    run(dock)
    viewer.fit_to_view()
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "run.gif"))
    dock.movie_button.seconds = 0.4
    run(dock, dock.movie_button)
    assert "Saved" in dock.status.text()
    make = film_of(viewer, dock.raw.layer, dock.neurons, with_graph=True)
    film = make(dock.movie_button.page, 5, quiet)
    # Waiting edges show over the section and in the list, and only partway through the run.
    above_the_key = [film[at][:500] for at in (0, 2, 4)]
    orange = [(frame == QColor(WAITING).getRgb()[:3]).all(axis=2) for frame in above_the_key]
    assert [one.any() for one in orange] == [False, True, False]
    columns = np.flatnonzero(orange[1].any(axis=0)) / orange[1].shape[1]
    assert columns.min() < 0.5
    assert columns.max() > 0.8


def test_a_decision_outlasts_a_new_run_and_can_still_be_undone(dock, run, wait):
    page, before = dock.watching, dock.neurons.layer.data[...]
    dock.neurons.set_steps(0)
    wait(lambda: page.settled)
    run(dock, page.forbid_button)
    ((a, b, _),) = dock.constraints()
    run(dock)
    assert dock.neurons.layer.data[a] != dock.neurons.layer.data[b]
    run(dock, page.undo_button)
    assert dock.constraints() == []
    assert same_partition(dock.neurons.layer.data[...], before)


@pytest.mark.parametrize(
    ("row", "nodes", "contacts"),
    [([0, 0, 0, 0], 0, []), ([1, 1, 1, 1], 1, []), ([1, 1, 1, 0, 0, 2, 2, 2], 2, [3.5])],
)
def test_a_section_may_be_empty_or_have_lines_between_its_fragments(row, nodes, contacts):
    none = np.zeros(0, int)
    edges = Edges(np.array([[1, 2]]), *[np.zeros(1)] * 4)
    queues = Queues(0, 1, 0.5, np.arange(3), edges, none, none, -1)
    fragments = np.tile(row, (1, 5, 1))
    graph = SectionGraph.of(queues, fragments, Cut(whole(fragments.shape), (0, 1, 2)))
    assert len(graph.nodes) == nodes
    assert graph.paths[:, 1].tolist() == [[x, 2] for x in contacts]


def test_learning_from_neurons_is_handed_over(dock, viewer, click):
    dock.tabs.bar.setCurrentIndex(2)
    click(dock.learn_button)
    assert opened_dock(viewer, "Boundary classifiers").own_layers.in_front
