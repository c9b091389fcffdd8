"""What the docks that merge fragments share: their inputs, and learning from labelled neurons."""

import dataclasses
from collections.abc import Sequence
from functools import partial

from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QWidget

import napari_emseg
from napari_emseg.boundaries.method import LearningCurve
from napari_emseg.core.options import Options, declared_by
from napari_emseg.measure.labels.options import TruthOptions
from napari_emseg.model.model import SUFFIX
from napari_emseg.training.options import TRAIN_OPTIONS
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.chain.result_controls import ResultButtons
from napari_emseg.widgets.common.chain.training import start_training
from napari_emseg.widgets.common.controls.basic import Action, form_on
from napari_emseg.widgets.common.controls.choices import (
    LayerChoice,
    as_boundaries,
    as_fragments,
    as_truth,
)
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.controls.plots import TrainingPreview
from napari_emseg.widgets.common.dock.handover import LearnFromNeurons, hand_over
from napari_emseg.widgets.common.layers.volumes import role_of, source_of


class MergingDock(ChainDock):
    """A dock that can start from a layer of boundaries, and from one of fragments."""

    def __init__(self, viewer: Viewer, fold_layers: bool = False) -> None:
        super().__init__(viewer)
        form = self.folded if fold_layers else self.inputs
        self.boundaries = self.add_layer_choice(
            "Boundaries",
            lambda layer: None if self.is_elsewhere(layer) else as_boundaries(layer),
            "A membrane map or affinities.",
            "Find with the model",
            form,
        )
        self.fragments = self.add_layer_choice(
            "Fragments",
            as_fragments,
            "Pieces that each lie in one neuron.",
            "Cut by watershed",
            form,
        )
        self.result_buttons = ResultButtons(self)
        self.learn_button = Action(
            "Learn from neurons…", "Train this method on neurons that are labelled.", self._learn
        )
        self.raw.chosen.connect(self.follow_layers)

    def refresh(self) -> None:
        super().refresh()
        self.result_buttons.refresh()

    def _learn(self) -> None:
        method = self.options.values().get("method") or "edges"
        hand_over(self.viewer, LearnFromNeurons(learn=method))

    def is_elsewhere(self, layer: Layer) -> bool:
        """What was found in another raw layer does not belong to this one."""
        return layer is self.raw.layer or source_of(layer) not in (None, self.raw.layer)


class TrainingPage(QWidget):
    """It learns merging with the dock's layers and options, and leaves the boundaries as they are.

    Args:
        kind, shown: The options of training, and those that are not folded away.
        labels: The dock's choice of true neurons, if it has one.
    """

    def __init__(
        self,
        dock: MergingDock,
        kind: type[Options],
        shown: Sequence[str],
        labels: LayerChoice | None = None,
    ) -> None:
        super().__init__()
        self._dock, form = dock, form_on(self)
        tooltip = "Labels to learn from, with an id for each neuron."
        self.labels = (
            dock.add_layer_choice("True neurons", as_truth, tooltip, form=form)
            if labels is None
            else labels
        )
        self.options = OptionFields([kind, TruthOptions], form, dock.folded, shown, ["label_check"])
        self.train_button = Action("Train", "Learn which fragments to merge.", self._train)
        self.losses = _Losses()
        for widget in (self.train_button, self.losses.curves):
            form.addRow(widget)
        self.losses.discard()

    def refresh(self) -> None:
        """Follow the dock."""
        needs = (self._dock.raw, NO_RAW), (self.labels, "open labelled neurons first")
        self.train_button.set_missing(self._dock.missing(*needs))

    def _train(self) -> None:
        dock, layer = self._dock, self._dock.boundaries.layer
        # Boundaries of our own are found again, so that the new model can find them too.
        foreign = layer if layer is not None and not role_of(layer) else None
        request = dock.request(foreign, dock.fragments.layer)
        labels = dock.volume(self.labels.required)
        options = declared_by(TRAIN_OPTIONS, request.options | self.options.values())
        options |= {"fragments": request.fragments, "mask": request.mask}
        options |= {"boundaries": request.boundaries} if foreign else {"model": dock.registry.model}
        train = partial(napari_emseg.train, request.raw, labels, **options)
        self.losses.discard()
        command = dataclasses.replace(request, options=options).command(
            "train", f"my{SUFFIX}", TRAIN_OPTIONS
        )
        sources = {key: options.get(key) for key in ("boundaries", "fragments", "model")}
        command = command.given(labels=labels, **sources)
        start_training(dock, "Merging trained", train, self.losses, command)


class _Losses:
    """Curves that appear if the training has any."""

    def __init__(self) -> None:
        self.curves = TrainingPreview()

    def show(self, preview: object) -> None:
        if isinstance(preview, LearningCurve):
            self.curves.add(preview)
            self.curves.show()

    def discard(self) -> None:
        self.curves.reset()
        self.curves.hide()
