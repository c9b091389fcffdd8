"""Learn from neurons: everything that labelled neurons can teach, on one page."""

import dataclasses
from pkgutil import resolve_name
from typing import Any

from napari.layers import Layer
from qtpy.QtWidgets import QCheckBox

from napari_emseg.agglomerate import methods as merging
from napari_emseg.boundaries.methods import METHODS
from napari_emseg.core.options import Options
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.options import PREDICT_OPTIONS, MapOptions
from napari_emseg.training.neurons import DEFAULT_METHOD
from napari_emseg.training.options import TRAIN_OPTIONS, SeedOptions, TrainingOptions
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.chain.training import Trainer
from napari_emseg.widgets.common.controls.basic import Action, Choice
from napari_emseg.widgets.common.controls.choices import (
    Rank,
    as_boundaries,
    as_fragments,
    as_mitochondria,
    as_truth,
)
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.dock.handover import LearnFromNeurons
from napari_emseg.widgets.common.dock.page import DockPage
from napari_emseg.widgets.common.layers.volumes import role_of

BOTH, MERGING = "Membranes and merging", "Merging only"
_LEADING = ("boundary_method", "method")


class LearnPage(DockPage):
    """It offers the options that the chosen methods declare, and passes on only those."""

    dock: ChainDock

    def __init__(self, dock: ChainDock) -> None:
        super().__init__(dock)
        self.labels = dock.add_layer_choice(
            "True neurons", as_truth, "Labels with an id for each neuron.", form=self.form
        )
        self.learn = Choice(
            "Merging only keeps the chosen Model's way to find membranes, and is quicker."
        )
        self.learn.addItems([BOTH, MERGING])
        self.form.addRow("Learn", self.learn)
        self.boundaries = dock.add_layer_choice(
            "Membrane map",
            _if_foreign(as_boundaries),
            "A map from another tool. The new model will then need such a map.",
            "Find with the model",
            self.folded,
        )
        self.fragments = dock.add_layer_choice(
            "Fragments",
            as_fragments,
            "Pieces that each lie in one neuron.",
            "Cut by watershed",
            self.folded,
        )
        self.mitochondria = dock.add_layer_choice(
            "Mitochondria",
            _if_foreign(as_mitochondria),
            "A map or a mask of them.",
            "As the model finds them",
            self.folded,
        )
        self.use_dictionary = QCheckBox("Use the dictionary of K-means features", checked=True)
        self.use_dictionary.setToolTip("Otherwise, training learns patches of its own first.")
        self.folded.addRow(self.use_dictionary)
        self.options = OptionFields(
            [cls for cls in TRAIN_OPTIONS if cls not in PREDICT_OPTIONS],
            self.form,
            self.folded,
            shown=["boundary_method", "minutes", "method"],
            without=["guide"],
        )
        self.train_button = Action("Train", "Learn a new model from these layers.", self._train)
        self.trainer = Trainer(dock)
        for widget in (self.train_button, self.trainer):
            self.form.addRow(widget)
        self.more.describe("Training options", "Those of the chosen methods, and further layers.")
        dock.registry.changed.connect(self._follow_model)
        self._follow_model()
        self.use_dictionary.toggled.connect(self.refresh)
        for choice in (self.learn, *(self.options.fields[n].native for n in _LEADING)):
            choice.currentIndexChanged.connect(self.refresh)

    def get_ready(self, asked: LearnFromNeurons) -> None:
        """Set the controls as another dock asks."""
        if asked.labels is not None:
            self.labels.pick(asked.labels)
        self.learn.setCurrentText(MERGING if asked.learn else BOTH)
        self._follow_model()
        if asked.learn in merging.METHODS:
            self.options.show({"method": asked.learn})

    def refresh(self) -> None:
        dock = self.dock
        needs = (dock.raw, NO_RAW), (self.labels, "open labelled neurons first")
        self.train_button.set_missing(dock.missing(*needs))
        self.trainer.refresh()
        for cls, wanted in self._offers().items():
            self.options.offer(cls, wanted)
        for choice in (self.boundaries, self.fragments):
            self.folded.setRowVisible(choice, self._keeps)
        self.folded.setRowVisible(self.mitochondria, self._needs_mitochondria)
        self.use_dictionary.setVisible(self._dictionary_at_hand)

    @property
    def _keeps(self) -> bool:
        return self.learn.currentText() == MERGING

    @property
    def _needs_mitochondria(self) -> bool:
        return "mitochondrion_level" in merging.METHODS[self.options.fields["method"].value].heeds

    @property
    def _dictionary_at_hand(self) -> bool:
        takes_one = METHODS[self.options.fields["boundary_method"].value].dictionary
        dictionary = self.dock.registry.dictionary_for(self.dock.raw.layer)
        return bool(takes_one) and not self._keeps and dictionary is not None

    @property
    def _uses_dictionary(self) -> bool:
        return self._dictionary_at_hand and self.use_dictionary.isChecked()

    def _offers(self) -> dict[type[Options], bool]:
        """Whether each set of options applies. Of two that share an option, the later decides."""
        boundary = METHODS[self.options.fields["boundary_method"].value]
        own = merging.METHODS[self.options.fields["method"].value].training_options
        offers = {
            m.options: m.options is boundary.options and not self._keeps for m in METHODS.values()
        }
        if self._uses_dictionary and boundary.dictionary:
            offers[boundary.dictionary] = False
        offers |= dict.fromkeys(merging.own_options(training=True), False)
        return (
            offers
            | ({resolve_name(own): True} if own else {})
            | {
                TrainingOptions: not self._keeps,
                SeedOptions: True,
                FragmentOptions: self._keeps,  # the present model's suit only its own membranes
                MapOptions: self._keeps and self.boundaries.layer is not None,
            }
        )

    def _follow_model(self) -> None:
        model = contents_of(self.dock.registry.model)
        self.options.show({"method": model.method, **dataclasses.asdict(model.fragments)})

    def _train(self) -> None:
        dock, keeps, fields = self.dock, self._keeps, self.options.fields
        request = dock.request(
            self.boundaries.layer if keeps else None,
            self.fragments.layer if keeps else None,
            self.mitochondria.layer if self._needs_mitochondria else None,
        )
        own = {k: v for k, v in self.options.values().items() if not fields[k].native.isHidden()}
        if own["method"] == DEFAULT_METHOD:
            del own["method"]  # so that labels too few for an edge classifier still give a model
        sources: dict[str, Any] = {"labels": dock.volume(self.labels.required)}
        if keeps and request.boundaries is None:
            sources["model"] = dock.registry.model
        elif self._uses_dictionary:
            sources["dictionary"] = dock.registry.dictionary
        request = dataclasses.replace(request, options=request.options | own)
        self.trainer.train("Merging trained" if keeps else "Trained", request, **sources)


def _if_foreign(rank: Rank) -> Rank:
    """What a model of ours found is found again, so that the new model can find it too."""

    def ranked(layer: Layer) -> int | None:
        return None if role_of(layer) else rank(layer)

    return ranked
