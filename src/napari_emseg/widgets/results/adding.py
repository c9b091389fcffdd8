"""Finding synapses for the project, and giving it synapses and objects. Each is one job."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari.layers import Labels, Layer
from qtpy.QtWidgets import QCheckBox, QFileDialog, QLineEdit

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress
from napari_emseg.detection.synapses.options import DetectorOptions
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.proofread import Project
from napari_emseg.widgets.common.controls.basic import Action, Choice, row
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.dock.handover import AddObjects, AddSynapses
from napari_emseg.widgets.common.dock.model_registry import MODEL_FILES
from napari_emseg.widgets.common.layers.project_view import ProjectView, project_on
from napari_emseg.widgets.common.layers.volumes import role_of, volume_of
from napari_emseg.widgets.results.pages import ProjectPage

_Work = Callable[[Progress], Any]


def _edit_after(
    page: ProjectPage,
    prepare: Callable[[Project], _Work],
    edit: Callable[[Project, Any], str],
    command: Command | None = None,
) -> None:
    """Do the slow part in the dock's worker, and then make the edit and say what `edit` returns."""
    dock = page.dock
    try:
        project = page.sized_view().project
        if not project.writable:
            raise InputError("the project is open read-only, so nothing can be added")
        work = prepare(project)
    except InputError as error:
        dock.show_error(error)
        return

    def finish(result: object) -> None:
        try:
            dock.status.setText(edit(project, result))
        except InputError as error:
            dock.show_error(error)

    dock.start(work, finish, command=command)


def _shows_project_of(page: ProjectPage, raw: Layer, what: str) -> bool:
    """Choose the project of an image, or say that there is none."""
    view, layers = project_on(page.dock.viewer, raw), page.dock.viewer.layers
    if view is None:
        page.dock.status.setText(f"Start a project of {raw.name} first, and add the {what} again.")
    elif page.view is not view:
        page.neurons.pick(next(layer for layer in layers if layer.data is view))
    return view is not None


def _why_not(page: ProjectPage) -> str | None:
    view = page.view
    return "read-only" if view is not None and view.read_only else page.dock.missing()


class SynapseFinder:
    """The buttons that find a project's synapses. Their options are in the page's fold."""

    def __init__(self, page: ProjectPage) -> None:
        self._page = page
        tooltip = "Judge every contact between the neurons. Ctrl+Z in Proofread takes it back."
        self.button = Action("Find synapses", tooltip, self.find)
        self.button.emphasise()
        tooltip = "Search between the neurons as they are now. Your decisions are kept."
        self.again_button = Action("Find again", tooltip, self.find)
        # Not the window's model, since a taught detector cannot segment.
        self.model = Choice("The bundled one knows mammalian cortex. Annotate teaches another.")
        self.model.addItems(["Bundled", "Open a model file…"])
        self.model.activated.connect(self._choose_model)
        self.learn = QCheckBox("Learn from my answers first")
        self.learn.setToolTip("Teach it with the synapses that are given, confirmed or rejected.")
        page.folded.addRow(self.learn)
        page.folded.addRow("Detector", self.model)
        self.options = OptionFields([DetectorOptions], page.folded, page.folded)

    def refresh(self) -> None:
        """Say what is missing."""
        view = self._page.view
        no_image = view is not None and view.project.raw is None
        for button in (self.button, self.again_button):
            button.set_missing("the project has no image" if no_image else _why_not(self._page))

    def find(self) -> None:
        """With the chosen detector."""
        view, options = self._page.view, self.options.values()
        assert view is not None
        model, learn = self.model.currentData(), self.learn.isChecked()
        folder, command = str(view.project.folder.resolve()), Command("synapses", None)
        command = command.given(project=folder, model=model, learn=learn or None)
        _edit_after(
            self._page,
            lambda project: project.synapse_finder(model, learn, **options),
            self._add,
            command.with_options(options, [DetectorOptions]),
        )

    def receive(self, request: AddSynapses) -> None:
        """Add those of a table that another dock has made."""
        if _shows_project_of(self._page, request.raw, "synapses"):
            reading = SynapseOptions(synapse_origin="dataset")
            _edit_after(self._page, lambda p: p.synapse_reader(request.table, reading), self._add)

    def _choose_model(self, index: int) -> None:
        if index == self.model.count() - 1:
            name = QFileDialog.getOpenFileName(self.model, "Open a model", "", MODEL_FILES)[0]
            if name:
                self.model.insertItem(index, Path(name).stem, name)
            self.model.setCurrentIndex(index if name else 0)

    def _add(self, project: Project, synapses: object) -> str:
        change = project.add_synapses(synapses, progress=self._page.dock.show_notice)
        count, question = len(project.synapses), project.next_synapse()
        unchecked = f" To check, with the unlikely ones: {question.left:,}." if question else ""
        return f"{'Nothing has changed. ' * (not change)}Synapses: {count:,}.{unchecked}"


def _as_objects(layer: Layer) -> int | None:
    if not isinstance(layer, Labels) or isinstance(layer.data, ProjectView):
        return None
    return {"objects": 2, None: int("mito" in layer.name.casefold())}.get(role_of(layer))


class ObjectFields:
    """The rows of a page's fold that give the project the objects in a layer, or delete them.

    Args:
        added: Called with the class's name.
    """

    def __init__(self, page: ProjectPage, added: Callable[[str], None]) -> None:
        self._page, self._added, form = page, added, page.folded
        tooltip = "Labels with an id for each object, from Annotate or any other tool."
        self.layer = page.dock.add_layer_choice("Objects", _as_objects, tooltip, "None", form)
        self.class_name = QLineEdit("mitochondrion", toolTip="What the objects are.")
        tooltip = "Each then belongs to the neuron that holds it. They replace the class's others."
        self.add_button = Action("Add", tooltip, self._add_layer)
        self.delete_button = Action("Delete", "All objects of this class.", self._delete)
        form.addRow("Class", self.class_name)
        form.addRow(row(self.add_button, self.delete_button))

    def refresh(self) -> None:
        """Say what is missing."""
        why_not, view = _why_not(self._page), self._page.view
        self.add_button.set_missing(why_not if self.layer.layer else "choose a layer")
        self.delete_button.set_missing(why_not if view and view.project.objects else "")

    def receive(self, request: AddObjects) -> None:
        """Add those that another dock has found."""
        if _shows_project_of(self._page, request.raw, "objects"):
            self.class_name.setText(request.class_name)
            self._add(request.ids.data)

    def _add_layer(self) -> None:
        self._page.dock.settle_sizes(self._page.neurons.layer, self.layer.required)
        self._add(volume_of(self.layer.required))

    def _add(self, ids: object) -> None:
        def add(project: Project, objects: object) -> str:
            project.add_objects(objects)
            self._added(name)
            held = "; ".join(f"{name}, {count:,}" for name, count in project.objects.items())
            return f"The project's objects: {held}. The Export page saves their sizes."

        name = self.class_name.text()
        _edit_after(self._page, lambda project: project.object_reader(ids, name), add)

    def _delete(self) -> None:
        assert self._page.view is not None
        try:
            self._page.view.project.delete_objects(self.class_name.text())
            self._page.dock.status.setText("Deleted. Ctrl+Z in Proofread brings them back.")
        except InputError as error:
            self._page.dock.show_error(error)
