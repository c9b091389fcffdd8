"""Finding, counting and correcting the objects of a class: one tab of the Annotate dock."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from napari.layers import Layer
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QCheckBox, QInputDialog, QWidget

from napari_emseg.boundaries.classes import USUAL_NAMES, checked_names
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, Volume
from napari_emseg.detection.objects import (
    class_named,
    means_mitochondria,
    same_class,
    with_usual_sizes,
)
from napari_emseg.detection.options import ObjectOptions
from napari_emseg.io.files.output import Output
from napari_emseg.io.tables.origins import first_voxel
from napari_emseg.io.tables.writing import write_csv
from napari_emseg.model.model import SUFFIX, Model, contents_of
from napari_emseg.painting.corrections import CorrectedObjects, History
from napari_emseg.painting.file import CorrectionFile
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.painting.lessons import second_opinion, taught_by
from napari_emseg.pipeline.finding import ClassMap
from napari_emseg.pipeline.prediction import taught_classes
from napari_emseg.pipeline.steps.objects import Objects
from napari_emseg.widgets.annotate.object_session import ROLES, ObjectSession
from napari_emseg.widgets.annotate.object_tools import ObjectTools
from napari_emseg.widgets.annotate.paint_session import PaintSession
from napari_emseg.widgets.annotate.tab import Tab
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import (
    Action,
    Choice,
    MessageLabel,
    Text,
    column,
    form_on,
    row,
)
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.dock.handover import AddObjects, hand_over
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.colours import prepare_colours
from napari_emseg.widgets.common.layers.volumes import place_of, remove_layers, volume_of

_INVITATION = "Or outline them one by one:"
_ANOTHER = "Another class…"
_SETTLE_MS = 100


class _Found(NamedTuple):
    """The latest probability, and the model of the corrections if it comes from one.

    Attributes:
        first: What the dock's model finds by itself, if it knows the class, under `settings`.
    """

    map: ClassMap
    taught: Model | None
    first: ClassMap | None
    settings: tuple[object, ...]

    def objects(self, options: ObjectOptions, progress: Progress) -> Objects:
        found = self.map.objects(options, progress)
        if self.taught is None or self.first is None:
            return found
        return second_opinion(self.first.objects(options, progress), found)


class ObjectsPanel(Tab):
    """Works on the dock's raw layer. `painting` gives the strokes' session, if there is one."""

    roles = ROLES

    def __init__(self, dock: ChainDock, painting: Callable[[], PaintSession | None]) -> None:
        super().__init__()
        self._dock, self._painting = dock, painting
        self.session: ObjectSession | None = None
        self._opened: tuple[Layer, ImageFolder, str] | None = None
        self._found: _Found | None = None
        self._chosen = ObjectOptions()  # only what the user has set, so that the rest stays auto
        self._picked, self._own_classes = "", list[str]()
        self._filling = self._covered = False
        self.runner = Runner(self)
        self.runner.failed.connect(dock.show_error)
        self.runner.busy_changed.connect(self._show_state)
        self._timer = QTimer(self, singleShot=True, interval=_SETTLE_MS)
        self._timer.timeout.connect(self._update)
        self._soon = QTimer(self, singleShot=True)  # not while napari changes its list of layers
        self._soon.timeout.connect(self._open)
        self.class_choice = Choice("The kind of object. Each has its own corrections.")
        self.class_choice.textActivated.connect(self.pick_class)
        self.find_button = Action(
            "Find objects",
            "In the whole stack. What you have corrected stays as it is, and is learnt from.",
            self._find,
        )
        self.find_button.emphasise()
        self.count, self.note = Text(), MessageLabel()
        self.tools = ObjectTools(dock, self)
        self.save_button = Action("Save objects…", "A volume of their ids.", self._save)
        self.table_button = Action(
            "Save table…", "Each one's volume, surface, length and place.", self._save_table
        )
        self.project_button = Action(
            "Add to the project", "Count and measure them for each neuron.", self._hand_over
        )
        self.learning = QCheckBox("Learn from my corrections", checked=True)
        self.learning.setToolTip("Without this, they are only laid over what the model finds.")
        self.learning.toggled.connect(self._show_state)
        self.model_button = Action(
            "Save what they taught…", "As a model, for emseg objects.", self._save_model
        )
        dock.covered.connect(partial(self._cover, True))
        dock.uncovered.connect(partial(self._cover, False))
        self._lay_out()

    @property
    def busy(self) -> bool:
        """Whether what is shown is about to change."""
        return self.runner.busy or self._timer.isActive() or self._soon.isActive()

    def refresh(self) -> None:
        raw, opened = self._dock.raw.layer, self._opened
        if opened and not (raw is opened[0] and self._dock.registry.folder_of(raw) is opened[1]):
            self.stop()
        if not self.isHidden():
            self._offer_classes()
            if raw is not None and (self._opened is None or self._opened[2] != self._name):
                self._soon.start()
        self._show_state()

    def bring_forward(self, in_front: bool) -> None:
        session = self.session
        self.tools.listen(in_front and session is not None and not self._covered)
        if session is not None and in_front and (session.objects.rows or session.layers):
            session.show()
        elif session is not None:
            for layer in session.layers:
                self._dock.own_layers.hide(layer)

    def stop(self) -> None:
        """Let go of the probabilities and of undo. The layer stays."""
        self.tools.attach(None)
        if self.session is not None:
            self.session.choose(None)
            self.session.close()
        self.session = self._opened = self._found = None
        self._chosen = ObjectOptions()
        for timer in (self._timer, self._soon):
            timer.stop()
        self.runner.cancel()

    def pick_class(self, name: str) -> None:
        """Turn to a class, which may be new."""
        if name == _ANOTHER:
            name, given = QInputDialog.getText(self, "Another class", "Its name, such as nucleus:")
            name = name if given else self._name
        try:
            (self._picked,) = checked_names([name])
            self._own_classes.append(self._picked)
        except InputError as error:
            self._dock.show_error(error)
        self.refresh()

    @property
    def _active(self) -> ObjectSession:
        assert self.session is not None
        return self.session

    @property
    def _name(self) -> str:
        return self._picked or USUAL_NAMES[2]

    @property
    def _model_classes(self) -> list[str]:
        model = contents_of(self._dock.own_model)
        return list(filter(None, taught_classes(model))) if model.classes else []

    @property
    def _name_in_model(self) -> str | None:
        at = class_named(names := self._model_classes, self._name)
        return None if at is None else names[at]

    @property
    def _teaches(self) -> bool:
        corrected = self.session and self.session.objects.history.file.labels.squares
        return self.learning.isChecked() and bool(corrected)

    def _cover(self, covered: bool) -> None:
        self._covered = covered
        self.tools.listen(not (covered or self.isHidden() or self.session is None))

    def _offer_classes(self) -> None:
        names: list[str] = []
        for name in (USUAL_NAMES[2], *self._model_classes, *self._own_classes, self._name):
            if not any(same_class(name, other) for other in names):
                names.append(name)
        choice = self.class_choice
        if [*names, _ANOTHER] != [choice.itemText(at) for at in range(choice.count())]:
            choice.clear()
            choice.addItems([*names, _ANOTHER])
        choice.setCurrentIndex(next(at for at, x in enumerate(names) if same_class(x, self._name)))

    def _open(self) -> None:
        """Bring back the corrections of this image and class."""
        dock, raw, name = self._dock, self._dock.raw.layer, self._name
        if raw is None or self.isHidden() or dock.parent() is None:
            return
        self.stop()
        folder, volume = dock.registry.folder_of(raw), volume_of(raw)
        self._opened = raw, folder, name

        def work(_: Progress) -> tuple[CorrectedObjects, list[str]]:
            prepare_colours()
            names = []
            for path in folder.all_corrections():
                with suppress(InputError):  # that is reported if its class is chosen
                    names.append(CorrectionFile.name_in(path))
            file = CorrectionFile.resume(folder.corrections(name), folder.shape, volume)
            file.name, size = file.name or name, volume.voxel_size or ASSUMED_VOXEL_SIZE
            return CorrectedObjects(History(file), None, size), names

        def take(result: tuple[CorrectedObjects, list[str]]) -> None:
            objects, names = result
            self._own_classes += [name for name in names if name not in self._own_classes]
            self.session = ObjectSession(dock.viewer, raw, objects)
            self.session.changed.connect(self._show_state)
            self.tools.attach(self.session)
            if not objects.rows:
                remove_layers(dock.viewer, self.session.layers)  # they are of another class
            self.bring_forward(not (self.isHidden() or self._covered))
            self.refresh()

        self.runner.start(work, take)

    def _settings(self) -> tuple[object, ...]:
        dock = self._dock
        size = place_of(dock.raw.required).voxel_size
        return dock.own_model, size, dock.mask_choice.layer, dock.options.values()

    def _find(self) -> None:
        dock, session, name = self._dock, self._active, self._name
        request, settings, history = dock.request(), self._settings(), session.objects.history
        known, teaches, last = self._name_in_model, self._teaches, self._found
        options, painting = with_usual_sizes(self._chosen, name), self._painting()
        strokes = None if painting is None else painting.strokes.snapshot()

        def found_by(model: Model | None, name: str | None, progress: Progress) -> ClassMap:
            job = dataclasses.replace(request, own_model=model).job(merging=False)
            return ClassMap(job, name, progress)

        def work(progress: Progress) -> _Found:
            # Each round starts from the dock's model, so the same corrections give the same result.
            first = last.first if last and last.settings == settings else None
            if first is None and (known or means_mitochondria(name)):
                first = found_by(request.own_model if known else None, known, progress)
            if first is not None and not teaches:
                return _Found(first, None, first, settings)
            size = first.voxel_size if first else request.raw.voxel_size or ASSUMED_VOXEL_SIZE
            so_far = CorrectedObjects(
                history, first.objects(options, progress) if first else None, size
            )
            taught = taught_by(so_far, strokes, known or name, request.job(merging=False), progress)
            return _Found(found_by(taught, known or name, progress), taught, first, settings)

        def take(found: _Found) -> None:
            if session is self.session:
                self._found = found
                self._update()

        self.tools.setFocus()  # or it would fall to a field, which takes the keys
        dock.start(work, take)

    def _choose(self, name: str, *_: object) -> None:
        if not self._filling:
            self._chosen = dataclasses.replace(self._chosen, **{name: self.options.values()[name]})
            self._timer.start()
            self._show_state()

    def _update(self) -> None:
        if self._found is None:
            return
        found, history = self._found, self._active.objects.history
        options = with_usual_sizes(self._chosen, self._name)

        def work(progress: Progress) -> CorrectedObjects:
            return CorrectedObjects(history, found.objects(options, progress), found.map.voxel_size)

        self.runner.start(work, partial(self._show, options))

    def _show(self, options: ObjectOptions, objects: CorrectedObjects) -> None:
        assert objects.found is not None
        if not self._timer.isActive():  # or it would undo what the user has just typed
            self._filling = True
            shown = vars(options) | {"min_probability": objects.found.threshold}
            auto = {name: self.options.fields[name].min for name in shown if shown[name] is None}
            self.options.show(shown | auto)
            self._filling = False
        self._active.replace(objects)
        self.bring_forward(not (self.isHidden() or self._covered))

    def _show_state(self) -> None:
        dock, session, found = self._dock, self.session, self._found
        rows = session.objects.rows if session else {}
        self._thresholds.setVisible(found is not None)
        self._ends.setVisible(bool(rows or found))
        self._folded.setVisible(not self.isHidden())
        self._settings_of_found.setVisible(found is not None)
        self.model_button.setVisible(bool(found and found.taught))
        self.find_button.retitle(
            "Learn and find again" if found and self._teaches else "Find objects"
        )
        findable = self._teaches or self._name_in_model or means_mitochondria(self._name)
        missing = dock.missing((dock.raw, NO_RAW)) if session or not dock.raw.layer else ""
        self.find_button.set_missing(
            missing if findable or missing else "outline or paint a few first"
        )
        count, checked = len(rows), sum(row.checked for row in rows.values())
        counted = f"{count:,} object{'s' * (count != 1)}, of which {checked:,} checked"
        if found is None:
            counted = f"{count:,} checked object{'s' * (count != 1)}" if rows else _INVITATION
        self.count.setText("Counting…" if found and self.busy else counted)
        outdated = bool(found and dock.raw.layer and found.settings != self._settings())
        self.note.setText("The model or a setting has changed, so find them again." * outdated)
        unready = "" if dock.runner.busy or self.busy or not (rows or found) else None
        for button in (self.save_button, self.table_button):
            button.set_missing(unready)
        no_project = rows and dock.project_view() is None
        self.project_button.set_missing("start one in Proofread" if no_project else unready)
        self.tools.refresh()

    def _volume(self) -> Volume:
        return dataclasses.replace(
            self._dock.volume(self._active.raw), data=self._active.objects.labels
        )

    def _save(self) -> None:
        if path := saving.ask_where_to_save(self, "Save objects", saving.VOLUME_KINDS, "objects"):
            self._dock.save_volume(path, self._volume(), "objects", labels=True)

    def _save_table(self) -> None:
        if path := saving.ask_where_to_save(self, "Save the table", {".csv": "Tables"}, "objects"):
            objects, volume = self._active.objects, self._volume()
            file = Output(Path(path), True, self._dock.input_files())
            table = objects.table(volume.voxel_size, first_voxel(volume.voxel_size, volume.offset))

            def write(progress: Progress) -> None:
                with file.writing() as draft:
                    write_csv(draft, table(progress))

            self._dock.start(write, lambda _: self._dock.status.setText(f"Saved {path}"))

    def _save_model(self) -> None:
        assert self._found is not None
        assert self._found.taught is not None
        write = partial(self._found.taught.save, overwrite=True)
        self._dock.save_with(write, "Save the model", {SUFFIX: "Models"}, "objects")

    def _hand_over(self) -> None:
        name = self.class_choice.currentText()
        hand_over(self._dock.viewer, AddObjects(self._active.raw, self._volume(), name))

    def _lay_out(self) -> None:
        self._thresholds, self._settings_of_found, self._folded = QWidget(), QWidget(), QWidget()
        forms = form_on(self._thresholds), form_on(self._settings_of_found)
        self.options = OptionFields([ObjectOptions], *forms, ["min_probability", "min_width"])
        for name, field in self.options.fields.items():
            field.native.setKeyboardTracking(False)
            field.changed.connect(partial(self._choose, name))
            field.native.lineEdit().returnPressed.connect(self.tools.setFocus)
        self.options.fields["min_width"].native.setSingleStep(10)
        form, folded = form_on(self), form_on(self._folded)
        form.addRow("Class", self.class_choice)
        self._ends = column(row(self.save_button, self.table_button), self.project_button)
        for widget in (self.find_button, self._thresholds, self.count, self.tools, self._ends):
            form.addRow(widget)
        form.addRow(self.note)
        for widget in (self._settings_of_found, self.learning, self.model_button):
            folded.addRow(widget)
        self._dock.folded.addRow(self._folded)
        self._show_state()
