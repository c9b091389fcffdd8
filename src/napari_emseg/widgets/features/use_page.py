"""What a dictionary leads to: painted classes, and membranes by `wide`."""

import dataclasses
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_emseg.boundaries.methods import dictionary_users
from napari_emseg.boundaries.wide.options import DictionaryOptions, WideOptions
from napari_emseg.core.progress import Progress
from napari_emseg.model.model import Model
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.running import started_in_memory
from napari_emseg.training.options import TrainingOptions
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock, Request
from napari_emseg.widgets.common.chain.training import Trainer
from napari_emseg.widgets.common.controls.basic import Action, Text
from napari_emseg.widgets.common.controls.choices import as_truth
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.dock.handover import CompareClassifiers, PaintClasses, hand_over
from napari_emseg.widgets.common.dock.page import DockPage
from napari_emseg.widgets.common.layers.views import BoundaryView
from napari_emseg.widgets.common.layers.volumes import find_derived, role_of, show_derived
from napari_emseg.widgets.features.overlay import ASSIGNMENT, MEMBRANES, OCCURRENCES

_LOOK: dict[str, Any] = {
    "colormap": "magenta",
    "blending": "additive",
    "contrast_limits": (0, 1),
    "opacity": 0.7,
}
_TO_WATCH = {"minutes": 1, "pooled": 0}
_WITHOUT = {"edge_features": "none"}
"""The pooling layer and the second edge classifier would take most of the time."""


class UsePage(DockPage):
    """The model is offered to all docks, and is used by them unless it measured worse."""

    dock: ChainDock

    def __init__(self, dock: ChainDock) -> None:
        super().__init__(dock)
        self._model: Model | None = None
        self.paint_button = Action(
            "Paint classes with these features",
            "Open Annotate, whose prediction then follows your brush with their help.",
            self._paint,
        )
        self.form.addRow(self.paint_button)
        self.form.addRow(Text("Or train wide, which finds membranes with them:"))
        self.labels = dock.add_layer_choice(
            "Learn from", _as_neurons, "Labels with an id for each neuron.", form=self.form
        )
        settled = [option.name for option in DictionaryOptions.describe()]
        settled += [
            option.name for option in TrainingOptions.describe() if option.name != "minutes"
        ]
        classes = [TrainingOptions, WideOptions]
        self.options = OptionFields(classes, self.form, self.folded, ["minutes"], settled)
        self.options.show(_TO_WATCH)
        self.train_button = Action(
            "Train and apply wide", "Train on these centres, and show the membranes.", self._train
        )
        self.compare_button = Action(
            "Compare it with the network", "Open Boundary classifiers.", self._compare
        )
        self.trainer = Trainer(dock)
        self.trainer.curves.picture.hide()  # there is no room, and the view will show the same
        self.trainer.trained.connect(self._apply)
        for widget in (self.train_button, self.compare_button, self.trainer):
            self.form.addRow(widget)
        self.more.describe("Options of wide", "Its pooling layer, window and penalties.")

    def refresh(self) -> None:
        dock, needs = self.dock, (self.dock.raw, NO_RAW)
        self.paint_button.set_missing(dock.missing(needs))
        self.train_button.set_missing(dock.missing(needs, (self.labels, "segment first")))
        self.compare_button.set_missing(dock.missing(needs))
        self.compare_button.setVisible(self._model is not None)
        self.trainer.refresh()

    def _paint(self) -> None:
        features = dictionary_users(painted=True)[0]
        hand_over(self.dock.viewer, PaintClasses(self.dock.raw.layer, features))

    def _compare(self) -> None:
        assert self._model is not None
        hand_over(self.dock.viewer, CompareClassifiers(self._model))

    def _request(self) -> Request:
        request = self.dock.request()
        own = {k: v for k, v in request.options.items() if not hasattr(DictionaryOptions, k)}
        return dataclasses.replace(request, options=own | self.options.values() | _WITHOUT)

    def _train(self) -> None:
        dock = self.dock
        sources = {"labels": dock.volume(self.labels.required)}
        self.trainer.train("Wide", self._request(), dictionary=dock.registry.dictionary, **sources)

    def _apply(self, model: Model) -> None:
        dock, raw, self._model = self.dock, self.dock.raw.layer, model
        if raw is None:
            return
        request = dataclasses.replace(self._request(), own_model=model)
        verdict, notices = dock.status.text(), dock.notices.text()

        def work(progress: Progress) -> np.ndarray:
            job = request.job(merging=False)
            run = started_in_memory(job, progress)
            return predict_boundaries(run, job.model, job.options, progress).affinities

        def show(affinities: np.ndarray) -> None:
            dock.status.setText(verdict)
            if raw in dock.viewer.layers:
                for role in (ASSIGNMENT, OCCURRENCES):
                    dock.own_layers.hide(find_derived(dock.viewer, raw, role))
                view = BoundaryView(affinities, min(raw.ndim, 3))
                show_derived(dock.viewer, raw, MEMBRANES, view, Image, **_LOOK)
                dock.refresh()

        dock.start(work, show)
        dock.notices.setText(notices)


def _as_neurons(layer: Layer) -> int | None:
    """A truth, or failing that what Segment or Proofread has made."""
    return (
        1 if role_of(layer) in ("neurons", "proofread") else (rank := as_truth(layer)) and rank + 1
    )
