"""What the docks that merge fragments share: their inputs, and the buttons that lead on."""

from napari import Viewer
from napari.layers import Layer

from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.chain.result_controls import ResultButtons
from napari_emseg.widgets.common.controls.basic import Action
from napari_emseg.widgets.common.controls.choices import (
    as_boundaries,
    as_fragments,
)
from napari_emseg.widgets.common.dock.handover import LearnFromNeurons, hand_over
from napari_emseg.widgets.common.layers.volumes import source_of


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
