import dataclasses

import numpy as np
import pytest
from helpers import NM10

import napari_emseg
from napari_emseg import Model
from napari_emseg.core.messages import Kind
from napari_emseg.core.progress import notify
from napari_emseg.model.model import contents_of
from napari_emseg.training.comparison import worse_than_bundled
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.handover import LearnFromNeurons, hand_over
from napari_emseg.widgets.common.layers.volumes import remove_layers


def test_training_shows_its_loss_and_stop_keeps_a_model(
    truth_layer, open_dock, click, wait, tmp_path, monkeypatch
):
    dock, other = open_dock("Boundary classifiers"), open_dock("Segment")
    dock.learning.options.show({"minutes": 60, "width": 4})
    click(dock.learning.train_button)
    wait(
        lambda: (
            dock.learning.trainer.curves.held_out.xData is not None
            and len(dock.learning.trainer.curves.held_out.xData) >= 3
        )
    )
    assert len(dock.learning.trainer.curves.training.yData) > 10
    assert not dock.learning.trainer.curves.picture.pixmap().isNull()
    click(dock.learning.trainer.stop_button)
    wait(lambda: not dock.runner.busy)
    assert other.model.itemText(1).startswith("Trained on em")
    dock.registry.use(1)  # so short a training may measure worse
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "m"))
    click(dock.learning.trainer.save_button)
    assert Model.load(tmp_path / "m").card == other.registry.model.card != Model.bundled().card


@pytest.fixture
def trains(monkeypatch):
    """Makes training end at once, after it has reported through `tell`."""

    def set_up(tell=lambda progress, compare_with: None):
        def train(*_, progress, compare_with, **__):
            tell(progress, compare_with)
            return Model(dataclasses.replace(contents_of(None), general=None, card="new"))

        monkeypatch.setattr(napari_emseg, "train", train)

    return set_up


def test_a_model_that_measured_worse_is_only_offered(truth_layer, open_dock, run, trains):
    def measure(progress, compare_with):
        assert compare_with is Model.bundled()
        notify(progress, "it has a VI of 2", kind=Kind.WORSE_MODEL)
        worse_than_bundled("a VI of 2", "1").tell(progress)

    trains(measure)
    other, dock = open_dock("Segment"), open_dock("Boundary classifiers")
    run(dock, dock.learning.train_button)
    assert dock.registry.model is Model.bundled()
    assert other.model.currentText() == "Bundled"
    assert "go on using Bundled" in dock.status.text()
    assert "a VI of 2" in dock.notices.text()
    assert dock.warning.isHidden()
    assert "measured worse" in other.model.itemText(1)
    other.model.activated.emit(1)
    assert dock.registry.model.card == "new"


def test_a_trained_model_is_offered_again_on_its_image_alone(
    viewer, raw, truth_layer, open_dock, run, trains
):
    trains()
    dock = open_dock("Boundary classifiers")
    run(dock, dock.learning.train_button)
    assert dock.registry.model.card == "new"
    assert str(dock.registry.folder_of(dock.raw.layer).path) in dock.status.text()
    del dock.registry.models[1:]  # as a new window has it
    dock.registry.opened.clear()
    dock.registry.use(0)
    remove_layers(viewer, list(viewer.layers))
    viewer.add_image(raw[::-1])
    assert dock.model.count() == 2
    viewer.add_image(raw.copy(), name="again")
    assert dock.model.itemText(1).endswith("on again")
    assert "earlier models" in dock.model_note.text()
    dock.model.activated.emit(1)
    assert (dock.registry.model.card, dock.model.count()) == ("new", 3)


def test_a_model_that_cannot_be_kept_is_still_used(truth_layer, open_dock, run, trains, tmp_path):
    trains()
    (tmp_path / "strokes").touch()
    dock = open_dock("Boundary classifiers")
    run(dock, dock.learning.train_button)
    assert dock.registry.model.card == "new"
    assert "not kept" in dock.status.text()


@pytest.fixture
def asked(viewer, truth_layer, open_dock, run, monkeypatch):
    """The keywords that reach `train`, and the options on show, after a dock's request."""

    def keywords_after(learn, **options):
        calls, dock = [], open_dock("Boundary classifiers")
        bundled = dataclasses.replace(contents_of(None), general=None)
        monkeypatch.setattr(napari_emseg, "train", lambda _, **k: calls.append(k) or Model(bundled))
        dock.registry.use(0)
        hand_over(viewer, LearnFromNeurons(learn=learn))
        page = dock.learning
        page.options.show(options)
        shown = {name for name, x in page.options.fields.items() if not x.native.isHidden()}
        assert page.train_button.isVisible()
        run(dock, page.train_button)
        return {name: value for name, value in calls[0].items() if value is not None}, shown

    return keywords_after


def test_each_method_is_offered_its_own_options_and_no_others(asked):
    keywords, shown = asked("", boundary_method="zernike", background=7)
    assert {"minutes", "disk", "edge_features", "background", "label_check"} < shown
    assert not {"width", "window", "tracker_steps", "energy_rounds", "map_top"} & shown
    assert (keywords["boundary_method"], keywords["background"]) == ("zernike", 7)
    assert "model" not in keywords
    for method, own in (("celis", "energy_rounds"), ("3c", "tracker_steps")):
        keywords, shown = asked(method)
        assert {"energy_rounds", "tracker_steps", "minutes", "disk"} & shown == {own}
        assert (keywords["method"], keywords["model"]) == (method, Model.bundled())
        assert own in keywords
        assert "boundary_method" not in keywords


def test_layers_from_elsewhere_are_learnt_on(asked, viewer, raw, truth):
    placed = {"scale": NM10, "units": ("nm",) * 3}
    viewer.add_image(raw, name="mito", **placed)
    assert "mitochondria" not in asked("edges")[0]
    assert asked("context")[0]["mitochondria"].data is raw
    viewer.add_image(raw, name="boundaries", **placed)
    viewer.add_labels(truth, name="fragments", **placed)
    keywords, shown = asked("edges")
    assert {"boundaries", "fragments", "model"} & set(keywords) == {"boundaries", "fragments"}
    assert "map_top" in shown
    assert not {"boundaries", "fragments"} & set(asked("")[0])


def test_training_on_one_class_is_a_message(viewer, raw_layer, open_dock, run):
    dock = open_dock("Boundary classifiers")
    assert "open labelled neurons" in dock.learning.train_button.text()
    viewer.add_labels(np.ones(raw_layer.data.shape, int), scale=NM10, units=raw_layer.units)
    run(dock, dock.learning.train_button)
    assert "one id only" in dock.status.text()
