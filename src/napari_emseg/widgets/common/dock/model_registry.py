"""The models, the dictionary and the answers that all docks of a window share."""

import weakref
from collections.abc import MutableMapping, MutableSet
from pathlib import Path
from typing import ClassVar

from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QFileDialog

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.errors import InputError
from napari_emseg.model.model import SUFFIX, Model, contents_of
from napari_emseg.training.dictionary import Dictionary
from napari_emseg.widgets.common.controls.basic import Choice

MODEL_FILES = f"Models (*{SUFFIX})"


class ModelRegistry(QObject):
    """The models of one window. A model that is trained or opened in one dock serves them all."""

    changed = Signal()
    dictionary_changed = Signal()
    _of_window: ClassVar[MutableMapping[Viewer, "ModelRegistry"]] = weakref.WeakKeyDictionary()

    def __init__(self) -> None:
        super().__init__()
        self.models = [("Bundled", Model.bundled())]
        self.index = 0
        self.dictionary: Dictionary | None = None
        self.files: MutableMapping[Model, str] = weakref.WeakKeyDictionary()
        self._answers: MutableMapping[Layer, tuple[object, list[Constraint]]] = (
            weakref.WeakKeyDictionary()
        )
        self._kept: MutableMapping[object, Model] = weakref.WeakKeyDictionary()
        self._painted: MutableSet[Model] = weakref.WeakSet()

    @classmethod
    def of(cls, viewer: Viewer) -> "ModelRegistry":
        """The registry of `viewer`."""
        if viewer not in cls._of_window:
            cls._of_window[viewer] = cls()
        return cls._of_window[viewer]

    @property
    def model(self) -> Model:
        """The model in use."""
        return self.models[self.index][1]

    def add(self, name: str, model: Model) -> None:
        """Add `model`, and use it."""
        self.models.append((name, model))
        self.use(len(self.models) - 1)

    def open(self, path: str) -> None:
        """Add the model in a file, and use it."""
        model = Model.load(path)
        self.files[model] = path
        self.add(Path(path).stem, model)

    @property
    def name(self) -> str:
        """That of the model in use."""
        return self.models[self.index][0]

    @property
    def owner(self) -> object:
        """The layer that the model in use is kept for, if it still exists."""
        return next((owner for owner, model in self._kept.items() if model is self.model), None)

    @property
    def latest_network(self) -> Model:
        """The model in use if it has an affinity network, or else the newest that has."""
        models = [model for _, model in self.models] + [self.model]
        return next(model for model in reversed(models) if contents_of(model).network is not None)

    def keep(self, owner: object, name: str, model: Model | None) -> None:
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

    def keep_painted(self, raw: Layer, model: Model | None) -> None:
        """`keep` the model that the strokes on `raw` have taught."""
        if model is not None:
            self._painted.add(model)
        self.keep(raw, f"Painted on {raw.name}", model)

    def painted_elsewhere(self, raw: Layer | None) -> bool:
        """Whether the model in use comes from strokes on another layer than `raw`."""
        return raw is not None and self.model in self._painted and self.owner is not raw

    def answers_on(self, raw: Layer) -> list[Constraint]:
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

    touched = Signal()
    failed = Signal(object)

    def __init__(self, registry: ModelRegistry) -> None:
        super().__init__("What finds the membranes and judges the merges.")
        self._registry = registry
        registry.changed.connect(self._follow)
        self.activated.connect(self._activate)
        self._follow()

    def _follow(self) -> None:
        self.clear()
        self.addItems([name for name, _ in self._registry.models] + ["Open a model file…"])
        self.setCurrentIndex(self._registry.index)

    def _activate(self, index: int) -> None:
        self.touched.emit()
        if index < len(self._registry.models):
            self._registry.use(index)
            return
        self._follow()
        if path := QFileDialog.getOpenFileName(self, "Open a model", "", MODEL_FILES)[0]:
            try:
                self._registry.open(path)
            except InputError as error:
                self.failed.emit(error)
