"""What all docks share: commands, tooltips and the tour. Also the movie."""

import shlex
from operator import attrgetter

import imageio.v3 as imageio
import numpy as np
import pytest
from helpers import NM10, same_partition
from napari._app_model import get_app_model
from qtpy.QtCore import QPoint, QPointF, Qt
from qtpy.QtGui import QWheelEvent
from qtpy.QtWidgets import (
    QAbstractItemView,
    QAbstractSpinBox,
    QApplication,
    QCheckBox,
    QComboBox,
    QLineEdit,
    QPushButton,
    QSlider,
)

from napari_emseg import InputError, Model, Volume, read_volume, write_volume
from napari_emseg.cli import main
from napari_emseg.painting.options import LiveOptions
from napari_emseg.pipeline.options import RESTORE_OPTIONS, SEGMENT_OPTIONS, SynapseOptions
from napari_emseg.training.options import TRAIN_OPTIONS
from napari_emseg.widgets import saving
from napari_emseg.widgets.demo import DOCKS, add_tour, open_docks
from napari_emseg.widgets.docking import raised_dock
from napari_emseg.widgets.option_words import LABELS, ONLY_WITH
from napari_emseg.widgets.tour import STOPS

CROP = np.s_[:16, :56, :56]


@pytest.fixture
def from_file(viewer, raw, truth, tmp_path, monkeypatch):
    """Layers from a file whose name a shell would misread."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(saving, "ask_for_folder", lambda *_: str(tmp_path))
    for name, data in {"raw": raw, "truth": truth}.items():
        write_volume(f"it's $HOME; em.h5:{name}", Volume(data[CROP], NM10))
    return viewer.open("it's $HOME; em.h5", plugin="napari-emseg")


@pytest.fixture
def copied(click, wait, qtbot):
    """Copy a dock's command, run it, and return its words."""

    def run_copied(dock):
        qtbot.wait(20)
        click(dock.copy_button)
        wait(lambda: not dock.runner.busy)
        assert dock.status.text().startswith("Copied")
        words = shlex.split(QApplication.clipboard().text())
        assert main([*words[1:], *["--overwrite"] * ("-o" in words)]) == 0
        return words

    return run_copied


def test_a_copied_command_gives_what_is_shown(from_file, open_dock, run, wait, copied, tmp_path):
    dock = open_dock("Segment")
    assert dock.copy_button.isHidden()
    dock.options.show({"method": "delayed", "min_size": 12})
    run(dock)
    dock.options.show({"min_size": 500})  # not what was clicked
    dock.threshold.slider.setValue(7)
    wait(lambda: dock.neurons.exact)
    words = copied(dock)
    assert words[:3] == ["emseg", "segment", f"{tmp_path}/it's $HOME; em.h5:raw"]
    assert set(words[5::2]) == {"--voxel-size", "--method", "--min-size", "--threshold"}
    assert same_partition(read_volume("neurons.h5").data, np.asarray(dock.neurons.layer.data))
    assert not list(tmp_path.glob("*.zarr"))
    dock.neurons.set_steps(0)
    dock.copy_button.click()
    assert "cannot stop partway" in dock.status.text()


def test_what_is_in_no_file_is_saved_for_the_command(from_file, open_dock, run, copied, capsys):
    boundaries, merging = open_dock("Boundaries"), open_dock("Agglomerate")
    run(boundaries, boundaries.predict_button)
    copied(boundaries)
    shown = merging.boundaries.layer.data.snapshot()
    assert np.array_equal(read_volume("predicted.h5").data, shown)
    merging.shelf.add("mine", Model(Model.bundled()._parts))
    run(merging)
    assert {"--model", "--boundaries"} < set(copied(merging))
    assert same_partition(read_volume("neurons.h5").data, np.asarray(merging.neurons.layer.data))
    from_file[1].data[:8] = 5  # the file's truth is no longer the layer's
    scoring = open_dock("Evaluate")
    run(scoring)
    copied(scoring)
    assert f"VI (bits)           {scoring.assessment.scores.vi:.4f}" in capsys.readouterr().out


def test_restoring_and_training_are_copied_too(from_file, open_dock, run, copied):
    dock = open_dock("Restore")
    dock.options.show({"restore_block": 8})
    run(dock)
    copied(dock)
    assert np.array_equal(read_volume("restored.h5").data, dock.restored.data)
    dock = open_dock("Agglomerate")
    dock.raw.pick(from_file[0])
    dock.tabs.bar.setCurrentIndex(2)
    dock.training.options.show({"edge_features": []})
    run(dock, dock.training.train_button)
    copied(dock)
    ours, theirs = (m._parts.forest for m in (dock.shelf.model, Model.load("my.emseg-model")))
    assert all(map(np.array_equal, ours, theirs))


def test_a_movie_goes_from_fragments_to_neurons(
    from_file, open_dock, run, click, wait, monkeypatch, qtbot
):
    dock = open_dock("Agglomerate")
    run(dock)
    dock.threshold.slider.setValue(1)
    wait(lambda: dock.neurons.exact)
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: "merges.gif")
    monkeypatch.setattr("napari_emseg.widgets.movie._MOST_FRAMES", 5)
    dock.neurons.set_steps(1)
    qtbot.wait(20)
    click(dock.movie_button)
    wait(lambda: dock.status.text().startswith("Saved"))
    frames = imageio.imread("merges.gif", index=None)
    assert 2 <= len(frames) <= 5
    assert np.mean(frames[0] != frames[-1]) > 0.005
    assert dock.neurons.steps == 1


def test_the_tour_visits_every_dock_and_every_control_has_a_tooltip(viewer, from_file, click, wait):
    docks = open_docks(viewer)
    tour = add_tour(viewer, docks)
    assert sorted(stop.dock for stop in STOPS) == sorted(DOCKS)
    for index, stop in enumerate(STOPS):
        click(tour.forward)
        wait(lambda stop=stop: not docks[stop.dock].visibleRegion().isEmpty())
        assert stop.dock in tour.text.text()
        if stop.dock == "Proofread":  # the replay that was started has been brought to its end
            assert docks["Segment"].neurons.steps == docks["Segment"].neurons.last_step
        if index < 3:
            click(tour.show_me)
            wait(lambda stop=stop: not docks[stop.dock].runner.busy)
        assert isinstance(attrgetter(stop.button)(docks[stop.dock]), QPushButton)
    assert docks["Evaluate"].assessment is not None
    kinds = (
        QPushButton,
        QCheckBox,
        QComboBox,
        QSlider,
        QAbstractSpinBox,
        QLineEdit,
        QAbstractItemView,
    )
    bare = [
        (name, type(control).__name__, getattr(control, "text", str)())
        for name, dock in docks.items()
        for control in dock.findChildren(kinds)
        if not _explained(control, dock)
    ]
    assert not bare
    own = viewer.add_image(np.zeros((4, 8, 8)))
    click(tour.forward)
    click(tour.clear)
    assert list(viewer.layers) == [own]


def _explained(control, dock):
    """Qt asks a control's parents for a tooltip too."""
    return control is not dock and (control.toolTip() or _explained(control.parent(), dock))


def test_the_windows_words_are_for_options_that_exist():
    declared = {
        option.name: option
        for cls in (*TRAIN_OPTIONS, *SEGMENT_OPTIONS, *RESTORE_OPTIONS, LiveOptions, SynapseOptions)
        for option in cls.describe()
    }
    assert LABELS.keys() | ONLY_WITH.keys() <= declared.keys()
    assert all(set(values) <= set(declared[other].choices) for other, values in ONLY_WITH.values())


def test_only_the_options_of_the_chosen_method_are_shown(open_dock):
    options = open_dock("Segment").options

    def shown():
        return {name for name, field in options.fields.items() if not field.native.isHidden()}

    usual = shown()
    assert {"preset", "method", "seed_level"} < usual
    assert not {"heights", "celis_start", "affinity_low", "restore_block"} & usual
    options.show({"method": "context", "restore": "yes"})
    assert shown() - usual == {
        *("updates", "mitochondrion_level", "overlap"),
        *("restore_block", "restore_smoothness"),
    }


def test_the_menu_opens_each_dock_once_and_as_a_tab(viewer, wait):
    proofread = raised_dock(viewer, "Proofread")
    for title in ("Segment", "Proofread", "Proofread"):  # the menu hides and shows one that is open
        get_app_model().commands.execute_command(f"napari-emseg.{title.lower()}").result()
    segment = raised_dock(viewer, "Segment")
    assert list(viewer.window.dock_widgets.values()) == [proofread, segment]
    wait(lambda: viewer.window._qt_window.tabifiedDockWidgets(segment.parent()))


def test_the_wheel_passes_over_a_field_that_was_not_clicked(open_dock):
    field = open_dock("Segment").options.fields["min_size"]
    before, plain = field.value, (Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier)
    turn = QPointF(5, 5), QPointF(5, 5), QPoint(), QPoint(0, 120)
    QApplication.sendEvent(
        field.native, QWheelEvent(*turn, *plain, Qt.ScrollPhase.NoScrollPhase, False)
    )
    assert field.value == before


def test_a_dropped_model_file_serves_the_docks_and_a_damaged_one_changes_nothing(
    viewer, open_dock, tmp_path
):
    dock, path = open_dock("Segment"), tmp_path / "mouse.emseg-model"
    path.write_text("not a model")
    with pytest.raises(InputError, match="model"):
        viewer.open(path, plugin="napari-emseg")
    assert dock.shelf.model is Model.bundled()

    Model.bundled().save(path, overwrite=True)
    viewer.open(path, plugin="napari-emseg")

    assert dock.shelf.name == "mouse"
    assert dock.shelf.files[dock.shelf.model] == str(path)
    assert not viewer.layers
