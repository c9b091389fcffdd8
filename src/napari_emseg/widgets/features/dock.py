"""The Features dock: learn a dictionary of patches, and see where each one occurs."""

import weakref
from collections.abc import MutableSet
from pathlib import Path

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer
from napari.utils import DirectLabelColormap
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog

from napari_emseg.boundaries.wide.dictionary import Centres, KMeansPreview
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.training.dictionary import SUFFIX, Dictionary, inside_of, summary_of
from napari_emseg.training.options import DICTIONARY_OPTIONS
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.chain.training import Kept, keep
from napari_emseg.widgets.common.controls.basic import BLUE, Action, MessageLabel, row
from napari_emseg.widgets.common.controls.plots import new_plot
from napari_emseg.widgets.common.layers.own_layers import LayerRoles
from napari_emseg.widgets.common.layers.views import NeuronView
from napari_emseg.widgets.common.layers.volumes import (
    find_derived,
    remove_layers,
    role_of,
    show_derived,
)
from napari_emseg.widgets.features.mosaic import LIT, Mosaic

_ASSIGNMENT, _OCCURRENCES = "centres", "occurrences"


class FeaturesDock(ChainDock):
    """Its dictionary is the window's, and the Boundaries dock can train `wide` on it."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, with_model=False)
        self.add_options(DICTIONARY_OPTIONS, shown=["centres"])
        self.run_button = Action("Learn a dictionary", "Cluster the image's patches.", self._learn)
        self.inputs.addRow(self.run_button)
        self.summary, self.kept_in = MessageLabel(), MessageLabel()
        self._recalled: MutableSet[ImageFolder] = weakref.WeakSet()
        self._soon = QTimer(self, singleShot=True)  # not while napari changes its list of layers
        self._soon.timeout.connect(self._recall)
        self.mosaic = Mosaic(170, "Each patch's middle plane. Click one to see where it occurs.")
        self.copies = Mosaic(60, "The patch turned every way. Click one to see that one alone.")
        self.mosaic.picked.connect(self._pick_orbit)
        self.copies.picked.connect(self._pick_copy)
        self.plot = new_plot("round", "distance")
        self.plot.setFixedHeight(120)
        self.plot.setToolTip("How far a voxel lies from its patch's centre, in deviations of grey.")
        self.objective = self.plot.plot(pen=BLUE)
        self.assign_button = Action(
            "Show the assignment", "Label each voxel with its nearest centre.", self._assign
        )
        self.open_button = Action("Open a dictionary…", "Use a saved dictionary.", self._open)
        self.save_button = Action("Save dictionary…", "Write the dictionary to a file.", self._save)
        for widget in (self.summary, self.mosaic, self.copies, self.plot, self.assign_button):
            self.results.addRow(widget)
        self.results.addRow(row(self.open_button, self.save_button))
        self.results.addRow(self.kept_in)
        self.plot.hide()
        self.show_dictionary()
        self.folded.setRowVisible(self.mask_choice, False)  # a dictionary takes no mask
        self.follow_layers()

    def refresh(self) -> None:
        super().refresh()
        missing, have = self.missing((self.raw, NO_RAW)), self.registry.dictionary is not None
        self.run_button.set_missing(missing)
        self.assign_button.set_missing(missing)
        self.assign_button.setVisible(have and self._assignment() is None)
        self.open_button.set_missing(self.missing())
        self.save_button.setVisible(have)
        for mosaic in (self.mosaic, self.copies):
            mosaic.setEnabled(missing is None)
        self._soon.start()

    def layer_roles(self) -> LayerRoles:
        covered = ("neurons", "proofread", "boundaries", "mitochondria", "trial")
        return LayerRoles(own=(_ASSIGNMENT, _OCCURRENCES), covered=covered)

    def show_dictionary(self) -> None:
        """Show the window's dictionary, if it has one."""
        dictionary = self.registry.dictionary
        self.show_centres(inside_of(dictionary) if dictionary else None)
        self.summary.setText(f"{summary_of(dictionary)}." if dictionary else "")

    def show_centres(self, centres: Centres | None) -> None:
        """Show each orbit, turned so that its middle plane shows the most."""
        planes = _middle_planes(centres) if centres else np.empty((0, 1, 1, 1), np.uint8)
        self.mosaic.show_patches(
            planes[np.arange(len(planes)), planes.std(axis=(2, 3)).argmax(axis=1)]
        )
        self.copies.show_patches(planes[:0, 0])

    def _assignment(self) -> Layer | None:
        return find_derived(self.viewer, self.raw.layer, _ASSIGNMENT)

    def _recall(self) -> None:
        """Take up the latest dictionary of an image, when that is first chosen."""
        if self.raw.layer is None or self.runner.busy:
            return
        if (folder := self.registry.folder_of(self.raw.layer)) not in self._recalled:
            self._recalled.add(folder)
            if kept := list(folder.kept(SUFFIX)):
                self._open_file(kept[-1])

    def _learn(self) -> None:
        request, folder = self.request(), self.registry.folder_of(self.raw.required)
        self._recalled.add(folder)

        def work(progress: Progress) -> tuple[Dictionary, Kept]:
            dictionary = Dictionary.learn(request.raw, progress=progress, **request.options)
            return dictionary, keep(folder, dictionary, "Learnt", SUFFIX)

        def use(result: tuple[Dictionary, Kept]) -> None:
            self._use(result[0], result[1].said)
            self._assign()

        self.start(
            work,
            use,
            _RoundWatcher(self),
            request.command("dictionary", f"my{SUFFIX}", DICTIONARY_OPTIONS).given(mask=None),
        )

    def _use(self, dictionary: Dictionary, kept_in: str) -> None:
        self.kept_in.setText(kept_in)
        stale = [x for x in self.viewer.layers if role_of(x) in (_ASSIGNMENT, _OCCURRENCES)]
        remove_layers(self.viewer, stale)
        self.registry.use_dictionary(dictionary)
        self.show_dictionary()
        self.refresh()

    def _assign(self) -> None:
        raw, dictionary = self.raw.layer, self.registry.dictionary
        if raw is None or dictionary is None:
            return
        request = self.request()
        options = {name: request.options[name] for name in ("membranes", "damage", "device")}

        def show(ids: np.ndarray) -> None:
            if raw not in self.viewer.layers:
                return
            show_derived(
                self.viewer,
                raw,
                _ASSIGNMENT,
                ids.reshape(ids.shape[-raw.ndim :]),
                Labels,
                opacity=0.4,
            )
            self.status.setText(
                "Click a patch to see where it occurs. Boundaries can train wide on these."
            )
            if self.mosaic.current >= 0 and raw is self.raw.layer:
                self._light_up()

        self.start(
            lambda progress: dictionary.assign(request.raw, progress=progress, **options),
            show,
        )

    def _pick_orbit(self, orbit: int) -> None:
        self.copies.show_patches(_middle_planes(inside_of(self._dictionary))[orbit])
        self._light_up()

    def _pick_copy(self, _: int) -> None:
        self._light_up()

    @property
    def _dictionary(self) -> Dictionary:
        assert self.registry.dictionary is not None
        return self.registry.dictionary

    def _light_up(self) -> None:
        if (assignment := self._assignment()) is None:
            self._assign()
            return
        lit = np.zeros((len(self.mosaic.patches), len(self.copies.patches)), np.uint8)
        lit[
            self.mosaic.current, slice(None) if self.copies.current < 0 else self.copies.current
        ] = 1
        view = NeuronView(assignment.data, np.insert(lit.ravel(), 0, 0))
        colours = DirectLabelColormap(color_dict={0: "transparent", None: LIT})
        assignment.visible = False
        show_derived(self.viewer, self.raw.required, _OCCURRENCES, view, Labels, colormap=colours)

    def _open(self) -> None:
        kinds = f"Dictionaries (*{SUFFIX})"
        if path := QFileDialog.getOpenFileName(self, "Open a dictionary", "", kinds)[0]:
            self._open_file(Path(path))

    def _open_file(self, path: Path) -> None:
        try:
            self._use(Dictionary.load(path), f"It is kept in {path.parent}")
            self.plot.hide()
            self.status.setText(f"Opened {path.name}")
        except InputError as error:
            self.show_error(error)

    def _save(self) -> None:
        self.save_with(
            lambda path: self._dictionary.save(path, overwrite=True),
            "Save the dictionary",
            {SUFFIX: "Dictionaries"},
            "my",
        )


class _RoundWatcher:
    """Sharpens the mosaic, and draws the objective."""

    def __init__(self, dock: FeaturesDock) -> None:
        self._dock = dock
        self._points: list[tuple[int, float]] = []

    def show(self, preview: KMeansPreview) -> None:
        self._points.append((preview.round, preview.distance))
        self._dock.objective.setData(np.array(self._points))
        self._dock.plot.show()
        self._dock.summary.setText("")
        self._dock.show_centres(preview.centres)

    def discard(self) -> None:
        self._dock.plot.hide()
        self._dock.show_dictionary()


def _middle_planes(centres: Centres) -> np.ndarray:
    """(orbit, copy, y, x)."""
    planes = centres.all()[:, centres.sides[0] // 2]
    return planes.reshape(len(centres.firsts), -1, *planes.shape[1:])
