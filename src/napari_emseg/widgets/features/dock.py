"""The K-means features dock: learn a dictionary of patches, see it on the tissue, and use it."""

import dataclasses
import weakref
from collections.abc import MutableSet
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog

from napari_emseg.boundaries.wide.dictionary import KMeansPreview
from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.options import declared_by
from napari_emseg.core.progress import Preview, Progress, Report
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.pipeline.options import RunOptions
from napari_emseg.training.dictionary import SUFFIX, Dictionary, inside_of, summary_of
from napari_emseg.training.options import DICTIONARY_OPTIONS
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.chain.training import Kept, keep
from napari_emseg.widgets.common.controls.basic import Action, MessageLabel, Tabs, Text, row
from napari_emseg.widgets.common.layers.camera import box_in_view
from napari_emseg.widgets.common.layers.own_layers import LayerRoles
from napari_emseg.widgets.common.layers.views import BoxView
from napari_emseg.widgets.common.layers.volumes import find_derived
from napari_emseg.widgets.features.centres_page import CentresPage
from napari_emseg.widgets.features.overlay import (
    ASSIGNMENT,
    MEMBRANES,
    OCCURRENCES,
    show_assignment,
)
from napari_emseg.widgets.features.use_page import UsePage

_WIDEST_PREVIEW = 384


class FeaturesDock(ChainDock):
    """Its dictionary is the window's, which painting and training can then use."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, with_model=False)
        self.add_options(DICTIONARY_OPTIONS)
        self.run_button = Action(
            "Learn the typical patches", "Cluster the image's patches by k-means.", self._learn
        )
        self.inputs.addRow(self.run_button)
        self._invitation = Text(
            "K-means sorts the image's small patches into groups that look alike. The middle of "
            "each group is a typical patch, or centre. This needs no labels."
        )
        self._recalled: MutableSet[ImageFolder] = weakref.WeakSet()
        self._soon = QTimer(self, singleShot=True)  # not while napari changes its list of layers
        self._soon.timeout.connect(self._recall)
        self.centres, self.uses = CentresPage(self, self._assign), UsePage(self)
        self.tabs = Tabs({"Centres": self.centres, "Use them": self.uses})
        for widget in (self._invitation, self.tabs):
            self.results.addRow(widget)
        self.open_button = Action("Open a dictionary…", "Use saved centres.", self._open)
        self.save_button = Action("Save dictionary…", "Write the centres to a file.", self._save)
        self.kept_in = MessageLabel()
        self.folded.addRow(row(self.open_button, self.save_button))
        self.folded.addRow(self.kept_in)
        self.folded.setRowVisible(self.mask_choice, False)  # a dictionary takes no mask
        self.show_dictionary()
        self.follow_layers()

    def refresh(self) -> None:
        super().refresh()
        self.run_button.set_missing(self.missing((self.raw, NO_RAW)))
        self.open_button.set_missing(self.missing())
        self.save_button.setVisible(self.registry.dictionary is not None)
        self.tabs.setVisible(not self.centres.empty)
        self._invitation.setVisible(self.centres.empty)
        self.centres.refresh()
        self.uses.refresh()
        self._soon.start()

    def layer_roles(self) -> LayerRoles:
        covered = ("neurons", "proofread", "boundaries", "mitochondria", "trial")
        return LayerRoles(own=(ASSIGNMENT, OCCURRENCES, MEMBRANES), covered=covered)

    def on_close(self) -> None:
        super().on_close()
        self.centres.picker.setChecked(False)

    def show_dictionary(self) -> None:
        """Show the window's dictionary, if it has one, with nothing of how it was learnt."""
        dictionary = self.registry.dictionary
        self.centres.show_finished(inside_of(dictionary) if dictionary else None)
        self.refresh()

    def remove_overlays(self) -> None:
        """Those of the last dictionary, on any image."""
        self.own_layers.remove(ASSIGNMENT, OCCURRENCES)

    def _recall(self) -> None:
        """Take up the latest dictionary of an image, when that is first chosen."""
        if self.raw.layer is None or self.runner.busy:
            return
        if (folder := self.registry.folder_of(self.raw.layer)) not in self._recalled:
            self._recalled.add(folder)
            if kept := list(folder.kept(SUFFIX)):
                self._open_file(kept[-1])

    def _learn(self) -> None:
        request, raw = self.request(), self.raw.required
        folder = self.registry.folder_of(raw)
        self._recalled.add(folder)
        box = box_in_view(self.viewer, raw, folder.shape, _WIDEST_PREVIEW)

        def work(progress: Progress) -> tuple[Dictionary, Kept]:
            def with_the_view(report: Report) -> None:
                if isinstance(state := report.preview, KMeansPreview):
                    seen = _Round.of(state, box, request.options["device"])
                    report = dataclasses.replace(report, preview=seen)
                progress(report)

            dictionary = Dictionary.learn(request.raw, progress=with_the_view, **request.options)
            return dictionary, keep(folder, dictionary, "Learnt", SUFFIX)

        def use(result: tuple[Dictionary, Kept]) -> None:
            self._use(result[0], result[1].said)
            if result[1].path is None:
                self.more.expand()  # which says that it must be saved
            self._assign()

        self.tabs.bar.setCurrentIndex(0)
        self.start(
            work,
            use,
            _RoundWatcher(self, raw),
            request.command("dictionary", f"my{SUFFIX}", DICTIONARY_OPTIONS).given(mask=None),
        )

    def _use(self, dictionary: Dictionary, kept_in: str) -> None:
        self.kept_in.setText(f"{summary_of(dictionary)}. {kept_in}")
        self.registry.use_dictionary(dictionary)

    def _assign(self) -> None:
        raw, dictionary = self.raw.layer, self.registry.dictionary
        if raw is None or dictionary is None:
            return
        request = self.request()
        options = declared_by([RunOptions], request.options)

        def show(ids: np.ndarray) -> None:
            if raw in self.viewer.layers:
                shaped = ids.reshape(ids.shape[-raw.ndim :])
                show_assignment(self.viewer, raw, shaped, inside_of(dictionary))
                self.centres.draw()

        self.start(
            lambda progress: dictionary.assign(request.raw, progress=progress, **options), show
        )

    def _open(self) -> None:
        kinds = f"Dictionaries (*{SUFFIX})"
        if path := QFileDialog.getOpenFileName(self, "Open a dictionary", "", kinds)[0]:
            self._open_file(Path(path))

    def _open_file(self, path: Path) -> None:
        try:
            self._use(Dictionary.load(path), f"It is kept in {path.parent}")
        except InputError as error:
            self.show_error(error)
            return
        self.remove_overlays()
        self.show_dictionary()
        self.status.setText(f"Opened {path.name}")

    def _save(self) -> None:
        if (dictionary := self.registry.dictionary) is not None:
            self.save_with(
                lambda path: dictionary.save(path, overwrite=True),
                "Save the dictionary",
                {SUFFIX: "Dictionaries"},
                "my",
            )


@dataclass(frozen=True, eq=False)
class _Round(Preview):
    """A round of k-means, and its assignment on screen, which is worked out by the worker."""

    adds_up = True

    state: KMeansPreview
    box: Box | None
    ids: np.ndarray | None

    @classmethod
    def of(cls, state: KMeansPreview, box: Box | None, device: str) -> "_Round":
        centres = state.centres
        ids = centres.ids_of(centres.assign_box(state.image, box, device)) if box else None
        return cls(state, box, ids)


class _RoundWatcher:
    """Sharpens the mosaic, draws the curve, and recolours the view."""

    def __init__(self, dock: FeaturesDock, raw: Layer) -> None:
        self._dock, self._raw, self._begun = dock, raw, False

    def show(self, seen: _Round) -> None:
        dock, raw, state = self._dock, self._raw, seen.state
        dock.centres.show_round(state)
        if not self._begun:
            self._begun = True
            dock.remove_overlays()
            dock.own_layers.hide(find_derived(dock.viewer, raw, MEMBRANES))
            dock.refresh()
        if seen.ids is not None and seen.box is not None and raw in dock.viewer.layers:
            view = BoxView(seen.ids, seen.box, state.image.shape, min(raw.ndim, 3))
            show_assignment(dock.viewer, raw, view, state.centres)

    def discard(self) -> None:
        if self._begun:
            self._dock.remove_overlays()
            self._dock.show_dictionary()
