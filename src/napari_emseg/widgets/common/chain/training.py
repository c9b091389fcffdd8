"""Training in a dock: the model is kept on disk, and is used unless it measured worse."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

import napari_emseg
from napari_emseg.boundaries.method import LearningCurve
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Kind
from napari_emseg.core.options import declared_by
from napari_emseg.core.progress import Progress, Report
from napari_emseg.model.model import SUFFIX, Model
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.pipeline.quality import QualityWarning, Remedy
from napari_emseg.training.dictionary import Dictionary
from napari_emseg.training.options import TRAIN_OPTIONS
from napari_emseg.widgets.common.chain.chain_dock import ChainDock, Request
from napari_emseg.widgets.common.controls.basic import Action, form_on
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.controls.plots import TrainingPreview
from napari_emseg.widgets.common.dock.command import Command

_GIVEN = ("mask", "boundaries", "fragments", "mitochondria")


class Kept(NamedTuple):
    """The file of something learnt, if one could be written, and a sentence that says so."""

    path: Path | None
    said: str


def keep(folder: ImageFolder, learnt: Model | Dictionary, title: str, suffix: str) -> Kept:
    """For the worker that learnt it. A full disk must not cost the result."""
    try:
        path = folder.keep(learnt, title, suffix)
    except InputError as error:
        return Kept(None, f"It is not kept, so save it yourself. {for_the_window(error)}")
    return Kept(path, f"It is kept in {path.parent}")


class Trainer(QWidget):
    """Trains for a dock, with the loss as it falls, and buttons to stop and to save."""

    trained = Signal(object)

    def __init__(self, dock: ChainDock) -> None:
        super().__init__()
        self._dock, self.curves = dock, TrainingPreview()
        self.stop_button = Action(
            "Stop", "End training now, and keep the best model so far.", self._stop
        )
        self.save_button = Action(
            "Save model…", "A copy of the model in use, to pass on.", self._save
        )
        form = form_on(self)
        for widget in (self.stop_button, self.curves, self.save_button):
            form.addRow(widget)
            widget.hide()

    def refresh(self) -> None:
        """Bring the buttons up to date with the dock."""
        self.save_button.setVisible(self._dock.own_model is not None)
        if not self._dock.runner.busy:
            self.stop_button.hide()

    def train(self, how: str, request: Request, **sources: Any) -> None:
        """Call `train` with the request's volumes and options, and these further keywords.

        Args:
            how: It begins the model's name, as "Trained" does.
        """
        sources |= {name: getattr(request, name) for name in _GIVEN}
        command = request.command("train", f"my{SUFFIX}", TRAIN_OPTIONS).given(**sources)
        if (strokes := sources.get("classes")) is not None:
            sources["class_names"] = strokes.names  # a command finds them in the file
        keywords = declared_by(TRAIN_OPTIONS, request.options) | sources
        train = partial(napari_emseg.train, request.raw, **keywords)
        self.curves.reset()
        self.curves.hide()
        self.stop_button.set_missing(None)
        self._start(how, train, command)

    def _start(self, how: str, train: Callable[..., Model], command: Command) -> None:
        dock = self._dock
        registry, raw, in_use = dock.registry, dock.raw.required, dock.registry.model
        name, folder = f"{how} on {raw.name} ({len(registry.models)})", registry.folder_of(raw)
        worse = False

        def work(progress: Progress) -> tuple[Model, Kept]:
            def watch(report: Report) -> None:
                nonlocal worse
                worse |= report.message is not None and report.message.kind is Kind.WORSE_MODEL
                advice = report.preview.step if isinstance(report.preview, QualityWarning) else None
                if (
                    advice is not Remedy.USE_BUNDLED or in_use is not Model.bundled()
                ):  # else it stays so
                    progress(report)

            model = train(compare_with=in_use, progress=watch)
            return model, keep(folder, model, how + " (measured worse)" * worse, SUFFIX)

        def finish(result: tuple[Model, Kept]) -> None:
            model, kept = result
            registry.add(name + ", measured worse" * worse, model, kept.path, use=not worse)
            verdict = (
                f"The new model measured worse, so the docks go on using {registry.name}. "
                "You can still choose it in any Model list."
                if worse
                else "Trained. Every dock now uses this model."
            )
            dock.status.setText(f"{verdict} {kept.said}")
            self.trained.emit(model)

        dock.start(work, finish, _Watcher(self), command)

    def _stop(self) -> None:
        self.stop_button.set_missing("finishing the model")
        self._dock.runner.stop_training()

    def _save(self) -> None:
        registry, model = self._dock.registry, self._dock.registry.model

        def write(path: str) -> None:
            model.save(path, overwrite=True)
            registry.files[model] = path

        self._dock.save_with(write, "Save the model", {SUFFIX: "Models"}, "my")


class _Watcher:
    """Feeds the curves, and offers Stop for as long as there are any."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer

    def show(self, preview: object) -> None:
        self._trainer.stop_button.setVisible(isinstance(preview, LearningCurve))
        if isinstance(preview, LearningCurve):
            self._trainer.curves.show()
            self._trainer.curves.add(preview)

    def discard(self) -> None:
        self._trainer.curves.hide()
