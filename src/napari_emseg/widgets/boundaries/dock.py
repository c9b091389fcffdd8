"""The Boundaries dock: find membranes with a model, or train one on strokes, outlines or labels."""

from collections.abc import Container
from functools import partial
from typing import Any

from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QCheckBox, QWidget

import napari_emseg
from napari_emseg.agglomerate.methods import own_options
from napari_emseg.agglomerate.options import AgglomerationOptions, EdgeOptions
from napari_emseg.boundaries.method import LearningCurve, Prediction
from napari_emseg.boundaries.methods import METHODS
from napari_emseg.core.options import Options, declared_by
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import Volume
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.model.model import SUFFIX, Model
from napari_emseg.painting.options import LiveOptions
from napari_emseg.painting.strokes import Strokes
from napari_emseg.pipeline.options import PREDICT_OPTIONS, MapOptions, PresetOptions
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.running import (
    started_in_memory,
    with_network_chosen,
)
from napari_emseg.training.dictionary import Dictionary
from napari_emseg.training.options import TRAIN_OPTIONS
from napari_emseg.widgets.boundaries.outline_panel import OutlinePanel
from napari_emseg.widgets.boundaries.paint_panel import PaintPanel
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.chain.previews import ChainPreview
from napari_emseg.widgets.common.chain.training import start_training
from napari_emseg.widgets.common.controls.basic import Action, Tabs, column, form_on
from napari_emseg.widgets.common.controls.choices import as_truth
from napari_emseg.widgets.common.controls.plots import TrainingPreview
from napari_emseg.widgets.common.layers.own_layers import LayerRoles


class BoundariesDock(ChainDock):
    """Predicts a boundaries layer, and trains with a live loss curve."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.predict_button = Action("Find membranes", "Apply the model.", self._predict)
        self.inputs.addRow(self.predict_button)
        self.painting, from_neurons = PaintPanel(self, self._fine_tune), QWidget()
        form = form_on(from_neurons)
        self.labels = self.add_layer_choice(
            "True neurons", as_truth, "Labels to learn from, with an id for each neuron.", form=form
        )
        elsewhere = (
            MapOptions,
            FragmentOptions,
            AgglomerationOptions,
            EdgeOptions,
            *own_options(),
            *own_options(training=True),
        )
        classes = [cls for cls in TRAIN_OPTIONS if cls not in elsewhere]
        self.add_options(
            [PresetOptions, *classes, LiveOptions],
            shown=["boundary_method", "minutes"],
            form=form,
        )
        self._minutes = QWidget()
        minutes = form.takeRow(self.options.fields["minutes"].native)
        form_on(self._minutes).addRow(minutes.labelItem.widget(), minutes.fieldItem.widget())
        for field in self.options.fields.values():
            field.changed.connect(self.painting.follow_settings)
        self.voxel_size.editingFinished.connect(self.painting.follow_settings)
        self.train_button = Action("Train", "Learn a new model from these layers.", self._train)
        self.use_dictionary = QCheckBox("Use the Features dock's dictionary", checked=True)
        self.use_dictionary.setToolTip("Otherwise, training learns patches of its own first.")
        self.use_dictionary.toggled.connect(self.refresh)
        form.addRow(self.use_dictionary)
        self.train_row = column(self.train_button)
        form.addRow(self.train_row)
        self.outlining = OutlinePanel(self, self._tune_on_outlines)
        self.tabs = Tabs(
            {
                "Paint classes": self.painting,
                "Learn from neurons": from_neurons,
                "Outline cells": self.outlining,
            }
        )
        self.stop_button = Action(
            "Stop", "End training now, and keep the best model so far.", self._stop
        )
        self.save_button = Action(
            "Save model…", "A copy of the chosen model, to pass on.", self._save
        )
        self.curves = TrainingPreview()
        self.inputs.addRow(self.tabs)
        for widget in (self.stop_button, self.curves, self.save_button):
            self.results.addRow(widget)
        self.curves.hide()
        self.stop_button.hide()
        self.registry.changed.connect(self.refresh)
        self.registry.dictionary_changed.connect(self.refresh)
        self.tabs.bar.currentChanged.connect(self._turn_page)
        self.options.fields["boundary_method"].native.currentIndexChanged.connect(self.refresh)
        self._turn_page()
        self.follow_layers()

    def layer_roles(self) -> LayerRoles:
        own = ("classes", "uncertainty", "strokes", "guess", "outlines")
        covered = ("neurons", "proofread", "trial")
        if self.painting.session or self.outlining.ready:
            return LayerRoles(own, covered=covered)
        return LayerRoles(own, ("boundaries",), covered, self.raw.layer)

    def refresh(self) -> None:
        super().refresh()
        self.predict_button.set_missing(self.missing((self.raw, NO_RAW)))
        self.train_button.set_missing(
            self.missing((self.raw, NO_RAW), (self.labels, "open labelled neurons first"))
        )
        self.save_button.setVisible(self.registry.model is not Model.bundled())
        if not self.runner.busy:
            self.stop_button.hide()
        self.painting.refresh()
        self.outlining.refresh()
        self._offer_the_methods_options()

    def offer_training(self, labels: Layer, hint: str) -> None:
        """Get ready to learn from the neurons in `labels`."""
        self.labels.pick(labels)
        self.tabs.bar.setCurrentIndex(1)
        self.status.setText(hint)

    def offer_outlining(self, raw: Layer | None) -> None:
        """Start to outline cells in `raw`."""
        self.raw.pick(raw)
        self.tabs.bar.setCurrentIndex(2)
        self.outlining.guess_button.click()

    def run_again(self) -> None:
        self.status.setText(f"Every dock now uses this model: {self.registry.name}.")

    @property
    def demo_button(self) -> Action:
        return self.painting.start_button

    def end_demo(self, sample: Container[Layer]) -> None:
        """A model of two strokes gives way to the bundled one."""
        self.painting.stop()
        if self.registry.owner in sample:
            self.registry.use(0)
        self.refresh()

    def on_close(self) -> None:
        super().on_close()
        self.outlining.use("")
        self.painting.stop()

    def _turn_page(self) -> None:
        """Every page trains for the same Minutes, which stand over the button that does it."""
        page = (self.painting, self, self.outlining)[self.tabs.bar.currentIndex()]
        page.train_row.layout().insertWidget(0, self._minutes)
        self.refresh()

    def _predict(self) -> None:
        request = self.request()

        def work(progress: Progress) -> Prediction:
            job = with_network_chosen(request.job(merging=False), progress)
            run = started_in_memory(job, progress)
            return predict_boundaries(run, job.model, job.options, progress)

        self.start(
            work,
            lambda _: self.status.setText("Done. The Agglomerate dock takes it from here."),
            ChainPreview(self.viewer, self.raw.required),
            request.command("predict", "predicted.h5", PREDICT_OPTIONS).given(model=self.own_model),
        )

    def _train(self) -> None:
        self._learn(
            "Trained", labels=self.volume(self.labels.required), dictionary=self._dictionary()
        )

    def _dictionary(self) -> Dictionary | None:
        takes_one = METHODS[self.options.fields["boundary_method"].value].dictionary
        return self.registry.dictionary if takes_one and self.use_dictionary.isChecked() else None

    def _offer_the_methods_options(self) -> None:
        method = self.options.fields["boundary_method"].value
        self.use_dictionary.setVisible(
            bool(METHODS[method].dictionary) and self.registry.dictionary is not None
        )
        wanted: set[type[Options]] = {METHODS[method].options}
        every: set[type[Options]] = {LiveOptions, *(m.options for m in METHODS.values())}
        if self.tabs.bar.currentIndex() == 0:
            wanted = {LiveOptions, *(m.options for m in METHODS.values() if m.learns_classes)}
        elif self.tabs.bar.currentIndex() == 2:
            wanted = {METHODS["convnet"].options}
        for cls in every:
            self.options.offer(cls, cls in wanted)
        if self._dictionary() is not None and (learning := METHODS[method].dictionary):
            self.options.offer(learning, False)

    def _fine_tune(self, strokes: Strokes) -> None:
        self._learn(
            "Fine-tuned",
            classes=strokes,
            class_names=strokes.names,
            model=self.registry.latest_network,
            boundary_method="convnet",
        )

    def _tune_on_outlines(self, outlines: Volume) -> None:
        self._learn("Fine-tuned", labels=outlines, labels_are="profiles", boundary_method="convnet")

    def _learn(self, how: str, **sources: Any) -> None:
        request = self.request()
        options = declared_by(TRAIN_OPTIONS, request.options) | sources
        train = partial(napari_emseg.train, request.raw, mask=request.mask, **options)
        self.curves.reset()
        self.curves.hide()
        self.stop_button.set_missing(None)
        command = request.command("train", f"my{SUFFIX}", TRAIN_OPTIONS).given(**sources)
        if (strokes := sources.get("classes")) is not None:
            start = None if sources["model"] is Model.bundled() else sources["model"]
            command = command.given(classes=strokes.snapshot(), class_names=None, model=start)
        start_training(self, how, train, _TrainingWatcher(self), command)

    def _stop(self) -> None:
        self.stop_button.set_missing("finishing the model")
        self.runner.stop_training()

    def _save(self) -> None:
        model = self.registry.model

        def write(path: str) -> None:
            model.save(path, overwrite=True)
            self.registry.files[model] = path

        self.save_with(write, "Save the model", {SUFFIX: "Models"}, "my")


class _TrainingWatcher:
    """Feeds the curves, and offers Stop for as long as the network is learning."""

    def __init__(self, dock: BoundariesDock) -> None:
        self._dock = dock

    def show(self, preview: object) -> None:
        self._dock.stop_button.setVisible(isinstance(preview, LearningCurve))
        if isinstance(preview, LearningCurve):
            self._dock.curves.show()
            self._dock.curves.add(preview)

    def discard(self) -> None:
        self._dock.curves.hide()
