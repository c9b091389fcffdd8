import csv
import shlex
import xml.etree.ElementTree as ElementTree

import numpy as np
import pyqtgraph
import pytest
from helpers import NM10
from qtpy.QtCore import QPointF, Qt
from qtpy.QtTest import QTest

from napari_emseg import Project, Volume, read_volume, write_volume
from napari_emseg.cli import main
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.handover import ExportProject, hand_over
from napari_emseg.widgets.common.layers.volumes import remove_layers
from napari_emseg.widgets.results import connections, exports

LEFT = Qt.MouseButton.LeftButton
LENGTHS = {1: 20, 2: 40, 3: 42, 4: 100}


def rods():
    """Side by side along x, each 6 by 6 voxels across."""
    labels = np.zeros((10, 28, 104), np.uint8)
    for neuron, length in LENGTHS.items():
        labels[2:8, 6 * neuron - 4 : 6 * neuron + 2, 2 : 2 + length] = neuron
    return labels


def inside(neuron):
    return 5, 6 * neuron - 1, 10


@pytest.fixture
def dock(viewer, open_dock, tmp_path):
    Project.create(tmp_path / "rods.emseg", rods(), voxel_size=NM10).close()
    viewer.open(tmp_path / "rods.emseg", plugin="napari-emseg")
    dock = open_dock("Results")
    QTest.qWait(50)
    yield dock
    dock.neurons.layer.data.project.close()


@pytest.fixture
def project(dock):
    return dock.neurons.layer.data.project


@pytest.fixture
def saved(dock, click, wait, tmp_path, monkeypatch):
    def save(button, name):
        monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / name))
        click(button)
        wait(lambda: not dock.runner.busy)
        return tmp_path / name

    return save


def items(page, kind):
    return [item for item in page.plot.canvas.getPlotItem().items if isinstance(item, kind)]


def click_at(canvas, x, y):
    QTest.qWait(20)
    at = canvas.mapFromScene(canvas.getViewBox().mapViewToScene(QPointF(x, y)))
    QTest.mouseClick(canvas.viewport(), LEFT, pos=at)


def test_the_histogram_is_in_micrometres_and_follows_types_filters_and_edits(dock, project, wait):
    page = dock.measurements

    def heights():
        return [bars.opts["height"].tolist() for bars in items(page, pyqtgraph.BarGraphItem)]

    volumes = 36e-6 * np.array(list(LENGTHS.values()))
    assert "µm³" in page.across.currentText()
    assert heights() == [np.histogram(volumes, 5)[0].tolist()] == [[1, 2, 0, 0, 1]]
    visited = []
    for _ in range(3):
        click_at(page.plot.canvas, volumes[1], 1)
        visited.append(dock.neurons.layer.selected_label)
    assert visited == [2, 3, 2]
    assert [layer.name for layer in dock.viewer.layers] == ["rods proofread", "ring"]
    project.mark(3, type="<b>axon")
    wait(lambda: heights() == [[1, 1, 0, 0, 1], [0, 1, 0, 0, 0]])
    legend = page.plot.canvas.getPlotItem().legend.items
    assert [label.item.toPlainText() for _, label in legend] == ["no type", "<b>axon"]
    plot = page.plot.canvas.getPlotItem()
    page.draw()
    assert plot.legend.y() > plot.getViewBox().geometry().bottom()
    project.merge(inside(1), inside(2))
    wait(lambda: np.sum(heights()) == 3)
    page.table.condition.setText("axon")
    page.table.condition.editingFinished.emit()
    assert np.sum(heights()) == 1


def test_a_scatter_plot_measures_shapes_goes_to_a_neuron_and_is_saved(dock, project, wait, saved):
    page = dock.measurements
    page.up.setCurrentIndex(page.up.findData("cable_length"))
    page.up.activated.emit(0)
    assert not page.save_button.isEnabled()
    wait(page.save_button.isEnabled)
    table = project.measure()
    x, y = items(page, pyqtgraph.ScatterPlotItem)[0].getData()
    assert np.allclose([x, y], [table.volume_nm3 / 1e9, table.cable_length_nm / 1e3])
    click_at(page.plot.canvas, x[3], y[3])
    assert page.table.chosen == [dock.neurons.layer.selected_label] == [4]
    drawing = ElementTree.parse(saved(page.save_button, "plot.svg")).getroot()
    assert "Cable length, µm" in "".join(drawing.itertext())
    assert not drawing.findall(".//{*}image")
    assert saved(page.save_button, "plot.pdf").read_bytes().startswith(b"%PDF")
    for index in range(page.across.count()):
        page.across.setCurrentIndex(index)
        page.draw()
        assert len(items(page, pyqtgraph.ScatterPlotItem)[0].data) == 4


def test_connections_and_contacts_are_listed(dock, project, run, wait):
    dock.turn_to(page := dock.connections)
    assert "no synapses" in page.summary.text()

    def listed():
        return [[page.rows.text(row, c) for c in range(3)] for row in range(page.rows.rowCount())]

    pairs = [(inside(1), inside(2)), (inside(4), inside(3)), ((5, 23, 30), (5, 17, 30))]
    page.kind.setCurrentText(connections.TABLE)
    project.add_synapses(pairs)
    wait(lambda: listed() == [["4", "3", "2"], ["1", "2", "1"]])
    page.table.visited.emit(0)
    assert tuple(dock.viewer.layers["ring"].data[0]) in (pairs[1][0], pairs[2][0])
    page.kind.setCurrentText(connections.CONTACTS)
    run(dock, page.run_button)
    assert [row[:2] for row in listed()] == [["3", "4"], ["2", "3"], ["1", "2"]]
    assert float(listed()[0][2]) == pytest.approx(42 * 6 * 1e-4, rel=0.2)
    project.merge(inside(3), inside(4))
    wait(page.table.isHidden)


def test_an_export_holds_the_chosen_neurons_and_its_command_gives_the_same(dock, saved):
    hand_over(dock.viewer, ExportProject())
    page = dock.exports
    assert page.isVisible()
    page.what.setCurrentText("Meshes")
    page.which.setCurrentText(exports.CHOSEN)
    assert "no neuron is chosen" in page.run_button.text()
    dock.neurons.layer.data.shown = [4, 2]
    dock.refresh()
    written = (path := saved(page.run_button, "two.obj")).read_text()
    assert f"\n{written}".count("\no ") == 2
    assert main(shlex.split(str(dock.copy_button.command))[1:]) == 0
    assert path.read_text() == written
    page.what.setCurrentText("Contact areas")
    page.which.setCurrentText(exports.ALL)
    assert len(list(csv.DictReader(saved(page.run_button, "c.csv").read_text().splitlines()))) == 3
    page.what.setCurrentText(exports.CONNECTIONS)
    assert not page.run_button.isEnabled()


def test_exported_labels_leave_the_other_datasets_of_a_file(dock, saved, tmp_path):
    write_volume(f"{tmp_path}/data.h5:labels", Volume(rods() * 2, NM10))
    dock.turn_to(dock.exports)
    path = saved(dock.exports.run_button, "data.h5")
    assert np.array_equal(read_volume(f"{path}:labels").data, rods() * 2)
    assert np.array_equal(read_volume(f"{path}:proofread").data, rods())


def test_plain_labels_are_offered_a_project_which_is_then_measured(viewer, open_dock, click, wait):
    viewer.add_labels(rods(), name="result", scale=NM10, units="nm")
    page = (dock := open_dock("Results")).measurements
    QTest.qWait(50)
    assert not page.plot.isVisible()
    click(page.start_button)
    wait(lambda: page.view is not None)
    open_dock("Results")
    wait(page.plot.isVisible)
    assert page.table.rows.rowCount() == 4
    remove_layers(viewer, [dock.neurons.layer])
    assert page.table is None
