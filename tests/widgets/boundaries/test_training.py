import numpy as np
from helpers import NM10

from napari_emseg import Model
from napari_emseg.widgets.common.controls import saving


def test_training_shows_its_loss_and_stop_keeps_a_model(
    truth_layer, open_dock, click, wait, tmp_path, monkeypatch
):
    dock, other = open_dock("Boundaries"), open_dock("Segment")
    dock.options.show({"minutes": 60, "width": 4})
    click(dock.train_button)
    wait(lambda: dock.curves.held_out.xData is not None and len(dock.curves.held_out.xData) >= 3)
    assert len(dock.curves.training.yData) > 10
    assert not dock.curves.picture.pixmap().isNull()
    click(dock.stop_button)
    wait(lambda: not dock.runner.busy)
    assert other.model.currentText().startswith("Trained on em")
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "m"))
    click(dock.save_button)
    assert Model.load(tmp_path / "m").card == other.registry.model.card != Model.bundled().card


def test_training_on_one_class_is_a_message(viewer, raw_layer, open_dock, run):
    dock = open_dock("Boundaries")
    assert "open labelled neurons" in dock.train_button.text()
    viewer.add_labels(np.ones(raw_layer.data.shape, int), scale=NM10, units=raw_layer.units)
    run(dock, dock.train_button)
    assert "one id only" in dock.status.text()
