"""Training in a dock: the model is kept on disk, and is used unless it measured worse."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Kind
from napari_emseg.core.progress import Progress, Report
from napari_emseg.model.model import SUFFIX, Model
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.pipeline.quality import QualityWarning, Step
from napari_emseg.training.dictionary import Dictionary
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.dock.base import PreviewDisplay
from napari_emseg.widgets.common.dock.command import Command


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


def start_training(
    dock: ChainDock,
    how: str,
    train: Callable[..., Model],
    preview: PreviewDisplay,
    command: Command,
) -> None:
    """Run `train`, which is the public call with all but `compare_with` and `progress` given.

    Args:
        how: It begins the model's name, as "Trained" does.
    """
    registry, raw, in_use = dock.registry, dock.raw.required, dock.registry.model
    name, folder = f"{how} on {raw.name} ({len(registry.models)})", registry.folder_of(raw)
    worse = False

    def work(progress: Progress) -> tuple[Model, Kept]:
        def watch(report: Report) -> None:
            nonlocal worse
            worse |= report.message is not None and report.message.kind is Kind.WORSE_MODEL
            advice = report.preview.step if isinstance(report.preview, QualityWarning) else None
            if advice is not Step.USE_BUNDLED or in_use is not Model.bundled():  # else it stays so
                progress(report)

        model = train(compare_with=in_use, progress=watch)
        return model, keep(folder, model, how + " (measured worse)" * worse, SUFFIX)

    def finish(result: tuple[Model, Kept]) -> None:
        model, kept = result
        registry.add(name + ", measured worse" * worse, model, kept.path, use=not worse)
        verdict = (
            f"The new model measured worse, so the docks go on using {registry.name}. "
            "You can still choose it under Model."
            if worse
            else "Trained. Every dock now uses this model."
        )
        dock.status.setText(f"{verdict} {kept.said}")

    dock.start(work, finish, preview, command)
