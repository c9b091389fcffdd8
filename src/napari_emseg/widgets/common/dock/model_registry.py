"""The models, the dictionary and the answers that all docks of a window share."""

import weakref
from collections.abc import MutableMapping, MutableSet
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from napari import Viewer
from napari.layers import Layer
from napari.utils.notifications import show_warning
from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QFileDialog

from napari_emseg.agglomerate.constraints import Constraint
from napari_emseg.core.errors import InputError
from napari_emseg.model.model import SUFFIX, Model, contents_of
from napari_emseg.painting.answers import AnswerFile
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.training.dictionary import Dictionary, suits
from napari_emseg.widgets.common.controls.basic import Choice
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.layers.volumes import place_of, volume_of

MODEL_FILES = f"Models (*{SUFFIX})"


@dataclass(eq=False)
class _Work:
    """What is kept for a raw layer, for as long as that holds this `data`."""

    data: object
    folder: ImageFolder
    answers: AnswerFile | None = None


class ModelRegistry(QObject):
    """The models of one window. A model that is trained or opened in one dock serves them all."""

    changed = Signal()
    offered = Signal()
    """A model has been added, and the one in use stays."""
    dictionary_changed = Signal()
    _of_window: ClassVar[MutableMapping[Viewer, "ModelRegistry"]] = weakref.WeakKeyDictionary()

    def __init__(self) -> None:
        super().__init__()
        self.models = [("Bundled", Model.bundled())]
        self.index = 0
        self.dictionary: Dictionary | None = None
        self.files: MutableMapping[Model, str] = weakref.WeakKeyDictionary()
        self.opened: set[Path] = set()  # `files` follows a model to its latest copy
        self._work: MutableMapping[Layer, _Work] = weakref.WeakKeyDictionary()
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

    def add(self, name: str, model: Model, path: Path | None = None, use: bool = True) -> None:
        """Offer `model`, which may lie in a file at `path`, and unless told otherwise use it."""
        if path is not None:
            self.files[model] = str(path)
            self.opened.add(path)
        self.models.append((name, model))
        if use:
            self.use(len(self.models) - 1)
        else:
            self.offered.emit()

    def open(self, path: str | Path, name: str = "") -> None:
        """Add the model in a file, and use it."""
        self.add(name or Path(path).stem, Model.load(path), Path(path))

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

    def folder_of(self, raw: Layer) -> ImageFolder:
        """Where the work on a raw layer's present data is kept."""
        if raw not in self._work or self._work[raw].data is not raw.data:
            image = volume_of(raw).data
            shape = (1, *image.shape[: raw.ndim])[-3:]
            self._work[raw] = _Work(raw.data, ImageFolder(image, shape))
        return self._work[raw].folder

    def earlier_models(self, raw: Layer | None) -> dict[Path, str]:
        """The files and names of those that were trained on this image, and are not yet open."""
        if raw is None:
            return {}
        kept = self.folder_of(raw).kept(SUFFIX).items()
        return {path: f"{name}, on {raw.name}" for path, name in kept if path not in self.opened}

    def answer_file(self, raw: Layer) -> AnswerFile:
        """That of a raw layer's present data."""
        folder, work = self.folder_of(raw), self._work[raw]
        if work.answers is None:
            work.answers = AnswerFile(folder.answers, folder.shape)
            try:
                work.answers.read()
            except InputError as error:
                show_warning(f"Your earlier answers are left out. {for_the_window(error)}")
        return work.answers

    def answers_on(self, raw: Layer) -> list[Constraint]:
        """The constraints that were given on a raw layer's present data, outside any project."""
        none = not self.folder_of(raw).exists() and self._work[raw].answers is None
        return [] if none else list(self.answer_file(raw).answers)

    def dictionary_for(self, raw: Layer | None) -> Dictionary | None:
        """The window's dictionary, if it is known to be for voxels like those of `raw`."""
        size = raw and place_of(raw).voxel_size
        return (
            self.dictionary if self.dictionary and size and suits(self.dictionary, size) else None
        )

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
        self._earlier: dict[Path, str] = {}
        registry.changed.connect(self._follow)
        registry.offered.connect(self._follow)
        self.activated.connect(self._activate)
        self._follow()

    def follow_raw(self, raw: Layer | None) -> str:
        """Offer the models that are kept for this image too. Returns a note to show, or ""."""
        registry = self._registry
        if (earlier := registry.earlier_models(raw)) != self._earlier:
            self._earlier = earlier
            self._follow()
        if registry.painted_elsewhere(raw):
            return "This model was painted on another image."
        unused = bool(earlier) and registry.model is Model.bundled()
        return "Your earlier models are in the list." * unused

    def _follow(self) -> None:
        registry = self._registry
        self.clear()
        for name, model in registry.models:
            self._add(name, registry.files.get(model))
        for path, name in self._earlier.items():
            if path not in registry.opened:
                self._add(name, str(path))
        self.addItem("Open a model file…")
        self.setCurrentIndex(registry.index)

    def _add(self, name: str, path: str | None) -> None:
        self.addItem(name, path)
        self.setItemData(self.count() - 1, path, Qt.ItemDataRole.ToolTipRole)

    def _activate(self, index: int) -> None:
        self.touched.emit()
        if index < len(self._registry.models):
            self._registry.use(index)
            return
        kept, name = self.itemData(index), self.itemText(index)
        self._follow()
        if path := kept or QFileDialog.getOpenFileName(self, "Open a model", "", MODEL_FILES)[0]:
            try:
                self._registry.open(path, name if kept else "")
            except InputError as error:
                self.failed.emit(error)
