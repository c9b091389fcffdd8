"""Combo boxes that follow the viewer's layers and the window's models."""

import re
import weakref
from collections.abc import Callable, MutableMapping
from pathlib import Path
from typing import Any, ClassVar

from napari.layers import Image, Labels, Points
from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QFileDialog

from napari_emseg.core.errors import InputError
from napari_emseg.pipeline.dictionary import Dictionary
from napari_emseg.pipeline.model import SUFFIX, Model, parts_of
from napari_emseg.widgets.controls import Choice
from napari_emseg.widgets.layers import role_of

Rank = Callable[[Any], int | None]
"""None for a layer that does not fit, 0 for one to offer, and more for one to pick unasked."""

_NOT_NEURONS = (
    "parts",
    "strokes",
    "classes",
    "centres",
    "occurrences",
    "question",
    "neurite",
    "trial",
)
MODEL_FILES = f"Models (*{SUFFIX})"


def _named(layer: Any, pattern: str) -> bool:
    return re.search(pattern, layer.name, re.IGNORECASE) is not None


def as_raw(layer: Any) -> int | None:
    """Best a restored image; or else one from elsewhere."""
    return 3 if role_of(layer) == "restored" else as_original(layer)


def as_original(layer: Any) -> int | None:
    """Any image that we did not make, and best one that is not named like a prediction."""
    if not isinstance(layer, Image) or role_of(layer):
        return None
    return 1 if _named(layer, "bound|prob|affin|pred|mito") else 2


def as_boundaries(layer: Any) -> int | None:
    """Our own boundaries, or an image named like a boundary map."""
    if not isinstance(layer, Image) or role_of(layer) not in (None, "boundaries"):
        return None
    return 2 if role_of(layer) else int(_named(layer, "^(?!.*mito).*(bound|prob|affin)"))


def as_mitochondria(layer: Any) -> int | None:
    """Those that a model of classes found, or any layer named like them."""
    if not isinstance(layer, Image | Labels) or role_of(layer) not in (None, "mitochondria"):
        return None
    return 2 if role_of(layer) else int(_named(layer, "mito"))


def as_fragments(layer: Any) -> int | None:
    """Labels from elsewhere. Ours are cut afresh, so that the watershed's options take effect."""
    if not isinstance(layer, Labels) or role_of(layer):
        return None
    return int(_named(layer, "fragment|supervoxel"))


def as_truth(layer: Any) -> int | None:
    """Labels from elsewhere, and best those named like a truth."""
    if not isinstance(layer, Labels) or role_of(layer):
        return None
    if _named(layer, r"truth|\bgt\b"):
        return 3
    return 0 if as_fragments(layer) else 1 + _named(layer, "label")


def as_segmentation(layer: Any) -> int | None:
    """Any labels, and best our neurons."""
    if not isinstance(layer, Labels) or role_of(layer) in _NOT_NEURONS:
        return None
    return {"proofread": 3, "neurons": 2}.get(role_of(layer) or "", int(as_truth(layer) == 1))


def as_synapses(layer: Any) -> int | None:
    """Points in a stack, and best those named like synapses."""
    if not isinstance(layer, Points) or role_of(layer) or layer.ndim > 3:
        return None
    return int(_named(layer, "synap|t-?bar|terminal"))


class LayerChoice(Choice):
    """Offers the layers that fit, and picks the likeliest until the user picks one.

    Args:
        none: What to call the choice of no layer, if that is allowed.
    """

    chosen = Signal()

    def __init__(self, viewer: Any, rank: Rank, tooltip: str, none: str | None = None) -> None:
        super().__init__(tooltip)
        self._viewer, self._rank, self._none = viewer, rank, none
        self._layers: list[Any] = []
        self._picked: list[Any] = []  # empty until the user picks, as None is a choice too
        self.activated.connect(lambda index: self.pick(self._layers[index]))

    @property
    def layer(self) -> Any:
        """The chosen layer, or None."""
        return self._layers[self.currentIndex()] if self.currentIndex() >= 0 else None

    def pick(self, layer: Any) -> None:
        """Choose `layer`, and stay with it while it exists."""
        self._picked = [layer]
        self.follow()
        self.chosen.emit()

    def follow(self) -> None:
        """Bring the list up to date with the viewer."""
        ranks = {x: rank for x in self._viewer.layers if (rank := self._rank(x)) is not None}
        self._layers = [None] * (self._none is not None) + list(ranks)
        self._picked = [layer for layer in self._picked if layer in self._layers]
        likely = sorted((layer for layer in ranks if ranks[layer]), key=ranks.__getitem__)
        best = (self._picked or likely or [None])[-1]
        self.clear()
        self.addItems([self._none if x is None else x.name for x in self._layers])
        self.setCurrentIndex(self._layers.index(best) if best in self._layers else -1)


class Shelf(QObject):
    """The models of one window. A model that is trained or opened in one dock serves them all."""

    changed = Signal()
    dictionary_changed = Signal()
    _of_window: ClassVar[MutableMapping[Any, "Shelf"]] = weakref.WeakKeyDictionary()

    def __init__(self) -> None:
        super().__init__()
        self.models = [("Bundled: fly, 10 nm", Model.bundled())]
        self.index = 0
        self.dictionary: Dictionary | None = None
        self._answers: MutableMapping[Any, tuple[Any, list[Any]]] = weakref.WeakKeyDictionary()
        self._kept: MutableMapping[Any, Model] = weakref.WeakKeyDictionary()

    @classmethod
    def of(cls, viewer: Any) -> "Shelf":
        """The shelf of `viewer`."""
        if viewer not in cls._of_window:
            cls._of_window[viewer] = cls()
        return cls._of_window[viewer]

    @property
    def model(self) -> Model:
        """The model in use."""
        return self.models[self.index][1]

    def add(self, name: str, model: Model) -> None:
        """Put `model` on the shelf, and use it."""
        self.models.append((name, model))
        self.use(len(self.models) - 1)

    @property
    def latest_network(self) -> Model:
        """The model in use if it has an affinity network, or else the newest that has."""
        models = [model for _, model in self.models] + [self.model]
        return next(model for model in reversed(models) if parts_of(model).network is not None)

    def keep(self, owner: Any, name: str, model: Model | None) -> None:
        """Use `model` in the place of the last one from `owner`. None only removes that."""
        models, last = [kept for _, kept in self.models], self._kept.pop(owner, None)
        at, in_use = models.index(last) if last else len(models), self.model
        if model is not None:
            self._kept[owner], self.models[at : at + 1] = model, [(name, model)]
            if in_use is not last:  # announcing it would reset every dock's options at each stroke
                self.use(at)
        elif last is not None:
            del self.models[at]
            self.use(0 if in_use is last else self.index - (at < self.index))

    def answers_on(self, raw: Any) -> list[Any]:
        """The constraints that were given on a raw layer's present data, outside any project."""
        if raw not in self._answers or self._answers[raw][0] is not raw.data:
            self._answers[raw] = (raw.data, [])
        return self._answers[raw][1]

    def use_dictionary(self, dictionary: Dictionary) -> None:
        """Make `dictionary` the window's."""
        self.dictionary = dictionary
        self.dictionary_changed.emit()

    def use(self, index: int) -> None:
        """Use the model at `index`."""
        self.index = index
        self.changed.emit()


class ModelChoice(Choice):
    """Chooses the window's model, or opens a file."""

    failed = Signal(object)

    def __init__(self, shelf: Shelf) -> None:
        super().__init__("What finds the membranes and judges the merges.")
        self._shelf = shelf
        shelf.changed.connect(self._follow)
        self.activated.connect(self._activate)
        self._follow()

    def _follow(self) -> None:
        self.clear()
        self.addItems([name for name, _ in self._shelf.models] + ["Open a model file…"])
        self.setCurrentIndex(self._shelf.index)

    def _activate(self, index: int) -> None:
        if index < len(self._shelf.models):
            self._shelf.use(index)
            return
        self._follow()
        if path := QFileDialog.getOpenFileName(self, "Open a model", "", MODEL_FILES)[0]:
            try:
                self._shelf.add(Path(path).stem, Model.load(path))
            except InputError as error:
                self.failed.emit(error)
