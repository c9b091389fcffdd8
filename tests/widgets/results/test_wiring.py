"""From finding synapses and adding objects, through their review, to the diagrams."""

import csv
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import NM10
from qtpy.QtCore import QRectF
from qtpy.QtTest import QTest
from widgets.proofread.user import LEFT, User

from napari_emseg import InputError, Project, Volume
from napari_emseg.detection.synapses.found import FoundSynapses
from napari_emseg.pipeline import synapses as detection
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.handover import AddObjects, AddSynapses, hand_over
from napari_emseg.widgets.results import connections, diagrams, exports

LABELS = np.broadcast_to(np.repeat([3, 5, 7], 12), (4, 70, 36)).astype(np.uint8)
SITES = np.array([[(2, y, x - 2), (2, y, x + 1)] for y, x in ((5, 12), (60, 12), (30, 24))])
SCORES = np.array([0.9, 0.7, 0.55])


@pytest.fixture
def dock(viewer, open_dock, tmp_path, monkeypatch):
    found = FoundSynapses(SITES, LABELS[tuple(SITES.T)].T, SCORES, 1e5 * SCORES)
    monkeypatch.setattr(detection, "synapses_in", lambda *_, **__: found)
    raw = np.random.default_rng(0).integers(0, 255, LABELS.shape, np.uint8)
    given = {"raw": raw, "boundaries": raw, "voxel_size": NM10, "label_check": "skip"}
    Project.create(tmp_path / "p.emseg", LABELS, progress=lambda _: None, **given).close()
    viewer.open(tmp_path / "p.emseg", plugin="napari-emseg")
    dock = open_dock("Results")
    QTest.qWait(50)
    yield dock
    dock.neurons.layer.data.project.close()


@pytest.fixture
def project(dock):
    return dock.neurons.layer.data.project


def drawn(page):
    sheet = page.diagram.sheet
    names = [node.name for node in sheet.nodes]
    return [(names[a], names[b], n) for (a, b), n in zip(sheet.pairs, sheet.weights, strict=True)]


def click_connection(page, index):
    QTest.qWait(20)
    shape, canvas = page.diagram.sheet.shapes()[index], page.diagram.canvas
    point = shape.center() if isinstance(shape, QRectF) else shape.pointAtPercent(0.5)
    QTest.mouseClick(canvas.viewport(), LEFT, pos=canvas.mapFromScene(point))
    return page.dock.viewer.layers["ring"].data.tolist()


def test_found_synapses_are_drawn_visited_and_saved(
    dock, project, run, wait, tmp_path, monkeypatch
):
    dock.turn_to(page := dock.connections)
    run(dock, page.finder.button)
    assert str(dock.copy_button.command) == f"emseg synapses {project.folder}"
    assert (drawn(page), page.finder.button.isVisible()) == ([("3", "5", 2), ("5", "7", 1)], False)
    for kind in (diagrams.MATRIX, diagrams.GRAPH):
        page.kind.setCurrentText(kind)
        visited = [click_connection(page, index) for index in (0, 0, 0, 1)]
        assert visited == SITES[[0, 1, 0, 2]].tolist()
    page.which.setCurrentText(connections.CHOSEN)
    assert not page.diagram.isVisible()
    page.view.shown = [7]
    dock.refresh()
    assert drawn(page) == [("5", "7", 1)]
    page.which.setCurrentText(connections.ALL)
    page.grouping.setCurrentText(connections.TYPES)
    project.mark([3, 5], type="<b>&")
    wait(lambda: drawn(page) == [("<b>&", "<b>&", 2), ("<b>&", "no type", 1)])
    assert click_connection(page, 0) == SITES[0].tolist()
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "graph.svg"))
    page.save_button.click()
    assert "<b>&" in "".join(ElementTree.parse(tmp_path / "graph.svg").getroot().itertext())
    page.kind.setCurrentText(connections.TABLE)
    assert page.rows.texts(1) == ("<b>&", "no type", "1")


def test_a_refusal_of_the_detector_is_told(dock, project, run, monkeypatch):
    def refuse(*_, **__):
        raise InputError("this tissue is unknown", "teach it")

    monkeypatch.setattr(detection, "synapses_in", refuse)
    dock.turn_to(dock.connections)
    run(dock, dock.connections.finder.button)
    assert ("teach it" in dock.status.text().lower(), project.history()) == (True, [])


def test_a_connection_is_checked_in_the_workspace(dock, project, viewer, open_dock, run):
    dock.turn_to(page := dock.connections)
    run(dock, page.finder.button)
    click_connection(page, 0)
    page.check_one_button.click()
    QTest.qWait(300)
    user = User(viewer, open_dock("Proofread"), fit=False)
    review = user.panel.review
    assert review.asking.text().endswith("from blue 3 to orange 5? The detector gives it 70%.")
    assert (user.crosshair, user.sides(*map(tuple, SITES[1]))) == ((2, 60, 11), [1, 2])
    user.answer("reverse")
    assert review.tally.text() == "Synapses of this connection left to check: 1"
    user.press("undo")
    assert "70%" in review.asking.text()
    user.answer("reverse")
    user.answer("no")
    assert (review.asks, user.panel.buttons["reverse"].isVisible()) == (False, False)
    user.click_button("check_synapses")
    user.answer("yes")
    table = project.synapse_table().sort_values("post_neuron")
    assert table.iloc[:, [6, 7, -1]].values.tolist() == [[5, 3, "confirmed"], [5, 7, "confirmed"]]


def test_annotate_s_objects_and_synapses_reach_the_project(
    dock, project, viewer, wait, run, tmp_path, monkeypatch
):
    ids = np.zeros(LABELS.shape, np.uint32)
    ids[1:3, 5:15, 2:8], ids[1:3, 30:40, 2:8] = 4, 9
    other = viewer.add_image(ids.astype(np.uint8), name="other")
    hand_over(viewer, AddObjects(other, Volume(ids), "<i>vesicle"))
    assert "Start a project of other" in dock.status.text()
    hand_over(viewer, AddObjects(viewer.layers["p"], Volume(ids), "<i>vesicle"))
    rows = dock.measurements.table.rows
    wait(lambda: "<i>vesicle_count" in rows.stems)
    row, column = rows.neurons.tolist().index(3), rows.stems.index("<i>vesicle_count")
    assert [rows.text(row, column), rows.text(row, column + 1)] == ["2", "0.0714"]
    assert dock.measurements.up.currentText() == "<i>vesicle, volume fraction"
    viewer.add_labels(ids * (ids == 9), name="mito")
    dock.measurements.objects.class_name.setText("mitochondrion")
    dock.measurements.more.expand()
    run(dock, dock.measurements.objects.add_button)
    assert project.objects == {"<i>vesicle": 2, "mitochondrion": 1}
    dock.measurements.objects.delete_button.click()
    dock.turn_to(dock.exports)
    dock.exports.what.setCurrentText(exports.OBJECTS)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "o.csv"))
    run(dock, dock.exports.run_button)
    lines = (tmp_path / "o.csv").read_text().splitlines()
    assert [(one["object"], one["neuron"]) for one in csv.DictReader(lines)] == [
        ("4", "3"),
        ("9", "3"),
    ]
    table = tmp_path / "s.csv"
    table.write_text("pre_z,pre_y,pre_x,post_z,post_y,post_x\n2,5,10,2,5,13\n")
    hand_over(viewer, AddSynapses(viewer.layers["p"], table))
    wait(lambda: drawn(dock.connections) == [("3", "5", 1)])


def test_a_diagram_keeps_the_strongest_connections_that_it_can_name():
    chain = np.column_stack([np.arange(100), np.arange(100) + 1])
    pairs = np.vstack([chain, [(3, 1)]])
    assert diagrams.strongest(pairs, diagrams.MATRIX).tolist() == [*range(25), 100]
    assert diagrams.strongest(pairs, diagrams.GRAPH).tolist() == [*range(39), 100]
