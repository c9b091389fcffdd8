"""The Annotate dock: show a model what this tissue looks like, and find its objects."""

import time
from collections.abc import Container
from pathlib import Path
from typing import Any

from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QWidget

from napari_emseg.boundaries.convnet.options import ConvnetOptions
from napari_emseg.boundaries.pixels.options import PixelOptions
from napari_emseg.core.volume import Volume
from napari_emseg.model.model import Model
from napari_emseg.painting.export import export_annotations
from napari_emseg.painting.options import LiveOptions
from napari_emseg.painting.strokes import Strokes
from napari_emseg.pipeline.options import PREDICT_OPTIONS
from napari_emseg.training.options import TrainingOptions
from napari_emseg.widgets.annotate.objects_panel import ObjectsPanel
from napari_emseg.widgets.annotate.outline_panel import OutlinePanel
from napari_emseg.widgets.annotate.paint_panel import PaintPanel
from napari_emseg.widgets.annotate.synapses_panel import SynapsesPanel
from napari_emseg.widgets.annotate.tab import Tab
from napari_emseg.widgets.common.chain.chain_dock import ChainDock
from napari_emseg.widgets.common.chain.training import Trainer
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import Action, Tabs, form_on
from napari_emseg.widgets.common.dock.docking import raised_dock
from napari_emseg.widgets.common.dock.handover import OutlineCells, PaintClasses, ProofreadNeurons
from napari_emseg.widgets.common.layers.own_layers import LayerRoles


class AnnotateDock(ChainDock):
    """Each tab is a `Tab`."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.painting = PaintPanel(self, self._tune_on_strokes)
        self.outlining = OutlinePanel(self, self._tune_on_outlines)
        self.objects = ObjectsPanel(self, lambda: self.painting.session)
        self.synapses = SynapsesPanel(self, lambda: self.painting.session)
        tabs: dict[str, Tab] = {
            "Paint classes": self.painting,
            "Outline cells": self.outlining,
            "Objects": self.objects,
            "Synapses": self.synapses,
        }
        self._pages = tuple(tabs.values())
        self._minutes = QWidget()
        self.add_options(
            [TrainingOptions, PixelOptions, LiveOptions, ConvnetOptions, *PREDICT_OPTIONS],
            shown=["minutes"],
            without=["boundary_method", "labels_are"],
            form=form_on(self._minutes),
        )
        for field in self.options.fields.values():
            field.changed.connect(self.painting.follow_settings)
        self.voxel_size.editingFinished.connect(self.painting.follow_settings)
        self.tabs = Tabs(dict(tabs))
        self.inputs.addRow(self.tabs)
        self.trainer = Trainer(self)
        self.results.addRow(self.trainer)
        self.export_button = Action(
            "Export for training…",
            "The image with your strokes, cells and checked objects, as TIFFs for other programs.",
            self._export,
        )
        self.results.addRow(self.export_button)
        self.segment_button = Action(
            "Next: Segment",
            "Find the neurons with the chosen model.",
            lambda: raised_dock(self.viewer, "Segment"),
        )
        last_row = self.add_next_step(self._neurons_to_proofread).parentWidget().layout()
        last_row.addWidget(self.segment_button, 1)
        self.receive(OutlineCells, self._outline)
        self.receive(PaintClasses, self._paint)
        self.registry.changed.connect(self.refresh)
        self.registry.changed.connect(self.painting.follow_settings)
        self.registry.dictionary_changed.connect(self.painting.follow_settings)
        self.tabs.bar.currentChanged.connect(self._turn_page)
        self.uncovered.connect(self.refresh)
        self._turn_page()
        self.follow_layers()

    def layer_roles(self) -> LayerRoles:
        own = tuple(role for page in self._pages for role in page.roles)
        return LayerRoles(
            own, covered=("neurons", "proofread", "boundaries", "trial"), own_stay=True
        )

    def refresh(self) -> None:
        super().refresh()
        for page in self._pages:
            page.refresh()
        self.trainer.refresh()
        for cls in (PixelOptions, LiveOptions):
            self.options.offer(cls, not self.painting.isHidden())
        self.export_button.set_missing(None if self.missing((self.raw, "")) is None else "")
        self.next_button.setVisible(self._segmented)
        self.segment_button.setVisible(not self._segmented)

    def run_again(self) -> None:
        self.status.setText(f"Every dock now uses this model: {self.registry.name}.")

    @property
    def demo_button(self) -> Action:
        return self.painting.example_button

    def end_demo(self, sample: Container[Layer]) -> None:
        """A model of two strokes gives way to the bundled one."""
        self.painting.stop()
        if self.registry.owner in sample:
            self.registry.use(0)
        self.refresh()

    def on_close(self) -> None:
        super().on_close()
        for page in reversed(self._pages):
            page.stop()

    @property
    def _segmented(self) -> bool:
        """Whether there are neurons to proofread, and no other model has been chosen since."""
        if (neurons := self.neurons) is None or neurons.command is None:
            return neurons is not None or self.project_view() is not None
        return neurons.command.arguments.get("model") is self.own_model

    def _neurons_to_proofread(self) -> ProofreadNeurons | None:
        neurons = None if self.project_view() else self.neurons
        return neurons and ProofreadNeurons(neurons.layer)

    def _turn_page(self) -> None:
        """Every page trains for the same minutes, which stand over the button that does it."""
        page = self._pages[self.tabs.bar.currentIndex()]
        if page.train_row is not None:
            page.train_row.layout().insertWidget(0, self._minutes)
        for other in sorted(self._pages, key=lambda other: other is page):
            other.bring_forward(other is page)
        self.refresh()

    def _outline(self, asked: OutlineCells) -> None:
        self.raw.pick(asked.raw)
        self.tabs.bar.setCurrentIndex(self._pages.index(self.outlining))
        self.outlining.guess_button.click()

    def _paint(self, asked: PaintClasses) -> None:
        self.raw.pick(asked.raw)
        self.tabs.bar.setCurrentIndex(self._pages.index(self.painting))
        self.painting.start_with(asked.features)

    def _export(self) -> None:
        """Each export is a new folder, so that none replaces what has been edited elsewhere."""
        if parent := saving.ask_for_folder(self, "Where to make the folder of annotations"):
            path = Path(parent, time.strftime("annotations-%Y-%m-%d-%H%M%S"))
            raw, session = self.volume(self.raw.required), self.painting.session
            strokes = session.file.path if session and session.file.path.exists() else None

            def say(files: list[Path]) -> None:
                self.status.setText(f"Saved {', '.join(file.name for file in files)} in {path}")

            self.start(
                lambda progress: export_annotations(raw, path, strokes=strokes, progress=progress),
                say,
            )

    def _tune_on_strokes(self, strokes: Strokes) -> None:
        start = self.registry.latest_network
        self._tune(classes=strokes, model=None if start is Model.bundled() else start)

    def _tune_on_outlines(self, outlines: Volume) -> None:
        self._tune(labels=outlines, labels_are="profiles")

    def _tune(self, **sources: Any) -> None:
        self.trainer.train("Fine-tuned", self.request(), boundary_method="convnet", **sources)
