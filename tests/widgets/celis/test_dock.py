import numpy as np
import pytest
from helpers import NM10, cells, membranes, quiet, same_partition
from napari.utils._test_utils import read_only_mouse_event
from napari.utils.interactions import mouse_press_callbacks, mouse_release_callbacks
from qtpy.QtCore import QPointF, Qt
from qtpy.QtGui import QColor

from napari_emseg import evaluate, segment
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import BLUE
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.common.drawing import films as drawing
from napari_emseg.widgets.common.drawing.page import Page
from napari_emseg.widgets.common.layers.volumes import find_derived, remove_layers

NEURONS = cells((12, 36, 48), 8, 0)
FRAGMENTS = NEURONS * 100 + cells(NEURONS.shape, 8, 1)
IMAGE = -membranes(NEURONS)
MAP = 0.8 * membranes(NEURONS) + 0.15 * membranes(FRAGMENTS)


@pytest.fixture
def dock(viewer, open_dock):
    viewer.add_image(IMAGE, name="em", scale=NM10, units="nm")
    viewer.add_image(MAP, name="boundaries", scale=NM10, units="nm", visible=False)
    viewer.add_labels(FRAGMENTS, name="fragments", scale=NM10, units="nm", visible=False)
    viewer.add_labels(NEURONS, name="truth", scale=NM10, units="nm", visible=False)
    return open_dock("CELIS")


def shown(viewer):
    return np.asarray(viewer.layers["em neurons"].data)


@pytest.mark.parametrize("start", [None, "fragments"])
def test_step_run_and_drag_back(start, dock, viewer, run, wait, click, qtbot):
    if start:
        dock.alone.click()
    pieces = len(np.unique(FRAGMENTS))
    for count in (1, 2):
        run(dock, dock.step_button)
        assert len(np.unique(shown(viewer))) == pieces - count
        parts = viewer.layers["em latest merge by shape"].data[...]
        assert (parts.max(), len(np.unique(shown(viewer)[parts > 0]))) == (2, 1)
    assert "Paused" in dock.status.text()
    assert dock.neurons is None
    run(dock)
    expected = segment(
        IMAGE,
        boundaries=MAP,
        fragments=FRAGMENTS,
        method="celis",
        celis_start=start,
        progress=quiet,
    )
    assert same_partition(shown(viewer), expected)
    assert np.all(np.diff(dock.curve.energy.yData) < 0)
    wait(lambda: dock.curve.errors)
    assert dock.curve.error.yData[-1] == pytest.approx(evaluate(expected, NEURONS).vi, abs=1e-6)
    qtbot.wait(100)
    plot = dock.curve.plot
    at = plot.mapFromScene(plot.getViewBox().mapViewToScene(QPointF(5, dock.curve.energy.yData[5])))
    qtbot.mouseClick(plot.viewport(), Qt.MouseButton.LeftButton, pos=at)
    assert len(np.unique(shown(viewer))) == pieces - 5
    click(dock.player.forward)
    assert dock.merge_state.step == 6
    energies = dock.merge_state.record.energies
    assert dock.curve.readout.text() == f"Energy \N{MINUS SIGN}{energies[0] - energies[6]:,.0f}"
    assert dock.merge_state.joint == (start is None)
    assert plot.getViewBox().height() > 120


def test_pause_reset_and_a_deleted_layer(dock, viewer, run, wait, click):
    click(dock.run_button)
    click(dock.pause_button)
    wait(lambda: not dock.runner.busy)
    assert dock.merge_state.last == 0
    click(dock.reset_button)
    assert "em neurons" not in viewer.layers
    run(dock, dock.step_button)
    remove_layers(viewer, [viewer.layers["em neurons"]])
    assert dock.merge_state is None
    click(dock.run_button)
    click(dock.cancel_button)
    run(dock)
    assert dock.neurons.exact


def test_the_heat_map_points_at_splits_and_cools(dock, viewer, run):
    run(dock, dock.demo_button)
    assert 0 < dock.merge_state.step < dock.merge_state.last / 2
    dock.end_demo(viewer.layers)
    assert dock.merge_state.step == dock.merge_state.last
    last, opacity = dock.merge_state.last, viewer.layers["em neurons"].opacity
    maps = []
    for step in (0, last // 2, last):
        dock.go(step)
        maps.append(np.asarray(viewer.layers["em energy"].data))
        assert (viewer.layers["em neurons"].opacity < opacity) == (step < last)
    assert maps[0].sum() > maps[1].sum() > maps[2].sum() == 0
    dock.go(0)
    state, owners = dock.merge_state, np.zeros(FRAGMENTS.size, int)
    owners[state.result.fragments] = NEURONS
    split = np.equal(*owners[state.result.graph.edges.T])
    assert state.falls()[split].sum() > 0.95 * state.falls().sum()
    dock.heat.switch.setChecked(False)
    assert not viewer.layers["em energy"].visible
    assert viewer.layers["em neurons"].opacity == opacity


def test_the_best_candidate_is_merged_next_and_a_click_goes_there(dock, viewer, run, wait, qtbot):
    choices = []
    for _ in range(2):
        run(dock, dock.step_button)
        wait(lambda: not dock.choice.runner.busy)
        choices.append(dock.choice.choice)
    best, made = choices[0].candidates[0], choices[1].made
    assert np.array_equal(best.edges, made.edges)
    assert (best.change, best.by_shape) == pytest.approx((made.change, made.by_shape), rel=0.01)
    assert len(dock.choice.scene.solids) == 2
    rows = dock.choice.candidates
    qtbot.mouseClick(rows, Qt.MouseButton.LeftButton, pos=rows.rect().center())
    wait(lambda: find_derived(viewer, viewer.layers["em energy"], "marker"))
    voxel = find_derived(viewer, viewer.layers["em energy"], "marker").data[0].astype(int)
    result = dock.merge_state.result
    assert result.fragments[tuple(voxel)] in result.graph.edges[choices[1].candidates[1].edges]


def test_the_film_has_the_curve_the_pair_and_the_heat(dock, run, tmp_path, monkeypatch):
    run(dock)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "celis.gif"))
    dock.film_button.page, dock.film_button.seconds = Page(width=640, height=360), 0.3
    films = []
    monkeypatch.setattr(drawing, "write_movie", lambda _, film, *__: films.append(film))
    run(dock, dock.film_button)
    (film,) = films

    def count(picture, colour):
        return (np.abs(picture - np.array(QColor(colour).getRgb()[:3])).max(axis=2) < 30).sum()

    assert "CELIS" in film.page.caption
    first, last = film[0], film[-1]
    assert count(last[:180, 360:], BLUE) > count(first[:180, 360:], BLUE) + 100
    assert count(first[180:, 360:520], "#d0ab19") > 20
    assert count(first[:, :350], "#ff9a14") > 20 + count(last[:, :350], "#ff9a14")


def test_what_a_merge_would_do(dock, viewer, run, wait, click):
    run(dock, dock.step_button)
    click(dock.trial.pick)
    z, y, x = np.argwhere(NEURONS[..., 1:] != NEURONS[..., :-1])[500]
    for voxel in ((z, y, -9), (z, y, x), (z, y, x + 1)):
        where = {"position": np.multiply(voxel, 10.0), "pos": np.zeros(2)}
        mouse_press_callbacks(viewer, read_only_mouse_event(type="mouse_press", **where))
        mouse_release_callbacks(viewer, read_only_mouse_event(type="mouse_release", **where))
        assert ("no neuron" in dock.trial.text.text()) == (voxel[2] < 0)
    wait(lambda: "would raise the energy" in dock.trial.text.text())
    viewer.window.resize(1366, 600)
    text = dock.trial.text
    wait(lambda: text.visibleRegion().boundingRect().height() >= text.heightForWidth(text.width()))
    assert np.asarray(viewer.layers["em energy change"].data).sum() > 0
    dock.go(0)
    assert not viewer.layers["em energy change"].visible


def test_a_picture_and_a_result_from_another_dock(viewer, open_dock, run, wait):
    viewer.add_image(IMAGE[3], name="em", scale=NM10[1:], units="nm")
    viewer.add_image(MAP[3], name="boundaries", scale=NM10[1:], units="nm")
    dock, other = open_dock("CELIS"), open_dock("Agglomeration")
    other.options.show({"method": "celis"})
    run(other)
    assert dock.merge_state.record is other.neurons.history
    open_dock("CELIS")
    wait(lambda: "em energy" in viewer.layers)
    assert np.asarray(viewer.layers["em energy"].data).shape == IMAGE.shape[1:]
    other.options.show({"method": "mean"})
    run(other)
    assert dock.merge_state is None
    assert not viewer.layers["em energy"].visible


def test_the_neurons_get_their_opacity_back_after_two_docks_have_faded_them(
    dock, viewer, run, open_dock, qtbot
):
    open_dock("Agglomeration")
    raised_dock(viewer, "CELIS")
    run(dock, dock.run_button)
    layer = viewer.layers["em neurons"]
    usual = layer.opacity
    dock.go(1)
    for title in ("Agglomeration", "CELIS"):
        raised_dock(viewer, title)
        qtbot.wait(50)
        assert layer.opacity < usual
    dock.go(dock.merge_state.last)
    assert layer.opacity == usual
