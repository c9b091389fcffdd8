"""Finding, counting and checking the objects of a class, which is one tab of the Annotate dock."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from napari.layers import Layer, Points
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from napari_emseg.boundaries.classes import USUAL_NAMES, mitochondrion_channels
from napari_emseg.core.progress import Progress
from napari_emseg.detection.objects import with_usual_sizes
from napari_emseg.detection.options import ObjectOptions
from napari_emseg.io.files.output import Output
from napari_emseg.io.tables.writing import write_csv
from napari_emseg.model.model import Model, contents_of
from napari_emseg.painting.strokes import Strokes
from napari_emseg.painting.verdicts import dots_on, verdicts_on
from napari_emseg.pipeline.finding import ClassMap
from napari_emseg.pipeline.prediction import taught_classes
from napari_emseg.pipeline.steps.objects import Objects
from napari_emseg.widgets.annotate.paint_session import PaintSession
from napari_emseg.widgets.annotate.tab import Tab
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.chain.neurons import show_neurons
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import (
    Action,
    Choice,
    MessageLabel,
    Text,
    form_on,
    row,
)
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.layers.camera import go_to
from napari_emseg.widgets.common.layers.colours import NeuronColours, colours_of_labels
from napari_emseg.widgets.common.layers.volumes import find_derived, mark, volume_of

_INVITATION = "Paint some mitochondria, or another class, and count them here in the whole stack."
_SETTLE_MS = 100
_NARROWEST_VIEW_NM, _WIDTHS_IN_VIEW = 1500, 5


class _Source(NamedTuple):
    """What the objects are found in, and the layer, data and model that it came from."""

    map: ClassMap
    raw: Layer
    data: object
    model: Model | None


class _Shown(NamedTuple):
    """The objects that were not rejected, and whether each has been accepted."""

    options: ObjectOptions
    objects: Objects
    accepted: np.ndarray
    rejected: int
    colours: NeuronColours


class _ClassChoice(Choice):
    """It keeps a class that the user has picked, and otherwise takes the likeliest."""

    def __init__(self, tooltip: str) -> None:
        super().__init__(tooltip)
        self._picked = ""
        self.textActivated.connect(lambda name: setattr(self, "_picked", name))

    def offer(self, names: list[str], likely: list[str]) -> None:
        if names != [self.itemText(at) for at in range(self.count())]:
            self.clear()
            self.addItems(names)
            self.setCurrentText(next((n for n in (self._picked, *likely) if n in names), ""))


class ObjectsPanel(Tab):
    """Applies the dock's model to its raw layer. `session` gives the painting, if there is one."""

    roles = ("objects",)

    def __init__(self, dock: ChainDock, session: Callable[[], PaintSession | None]) -> None:
        super().__init__()
        self._dock, self._session = dock, session
        self._source: _Source | None = None
        self.shown: _Shown | None = None
        self._chosen = ObjectOptions()  # only what the user has set, so that the rest stays auto
        self._strokes: Strokes | None = None
        self._current: int | None = None
        self._visited: set[int] = set()
        self._filling = self._prediction_hidden = False
        self.runner = Runner(self)
        self.runner.failed.connect(dock.show_error)
        self.runner.busy_changed.connect(self._show_state)
        self._timer = QTimer(self, singleShot=True, interval=_SETTLE_MS)
        self._timer.timeout.connect(self._update)
        self.class_choice = _ClassChoice("The painted class whose objects you want.")
        self.find_button = Action(
            "Find objects", "Apply the painted classes to the whole stack.", self._find
        )
        self.count, self.note = Text(), MessageLabel()
        self.next_button = Action(
            "Check the next", "Go to the most doubtful object that is not checked.", self._go_on
        )
        self.accept_button = Action(
            "Right", "Paint dots of its class on the ringed object.", partial(self._judge, True)
        )
        self.reject_button = Action(
            "Wrong",
            "Leave the ringed object out, by dots of the class below. Ctrl+Z takes it back.",
            partial(self._judge, False),
        )
        self.other_choice = _ClassChoice("The class that a wrong object is painted as.")
        self.save_button = Action("Save objects…", "A volume of their ids.", self._save)
        self.table_button = Action(
            "Save table…", "Each one's volume, surface, length and place.", self._save_table
        )
        self._lay_out()

    @property
    def layer(self) -> Layer | None:
        """That of the objects."""
        return find_derived(self._dock.viewer, self._source and self._source.raw, "objects")

    @property
    def busy(self) -> bool:
        """Whether what is shown is about to change."""
        return self.runner.busy or self._timer.isActive()

    def refresh(self) -> None:
        """Bring the controls up to date with the dock, and the objects with the strokes."""
        dock, source = self._dock, self._source
        if source and not (source.raw is dock.raw.layer and source.raw.data is source.data):
            self.stop()
        if self.isHidden():
            self._folded.hide()
            return
        model = contents_of(dock.own_model)
        names = list(filter(None, taught_classes(model))) if model.classes else []
        self.class_choice.offer(
            names, [names[k] for k in mitochondrion_channels(names)] + names[::-1]
        )
        missing = dock.missing((dock.raw, NO_RAW))
        unpainted = missing is None and not names
        self.find_button.set_missing("paint two classes first" if unpainted else missing)
        now, before = self._painted(), self._strokes
        same = now is before if now is None or before is None else now.same_as(before)
        if self._source and not same:
            self._timer.start()
        self._show_state()

    def bring_forward(self, in_front: bool) -> None:
        """The objects take the place of the predicted classes while this page is in front."""
        layer, session = self.layer, self._session()
        if layer is None:
            return
        layer.visible = in_front
        if ring := find_derived(self._dock.viewer, layer, "marker"):
            ring.visible = in_front and self._current is not None
        if session is not None:
            self._dock.viewer.layers.selection.active = session.layer  # so that undo reaches it
            if in_front and session.prediction.visible:
                session.prediction.visible, self._prediction_hidden = False, True
                session.layer.mode = "pan_zoom"  # no class is shown here, so a drag must not paint
            elif self._prediction_hidden and not in_front:
                session.prediction.visible, self._prediction_hidden = True, False
                session.layer.mode = "paint"

    def stop(self) -> None:
        """Let go of the probabilities. The layer stays."""
        self._source = self.shown = self._current = None
        self._timer.stop()
        self.runner.cancel()

    @property
    def _result(self) -> tuple[_Source, Objects]:
        assert self._source is not None
        assert self.shown is not None
        return self._source, self.shown.objects

    def _painted(self) -> Strokes | None:
        """The strokes, if they have the objects' class."""
        session, source = self._session(), self._source
        known = session and source and source.map.name in session.strokes.names
        return session.strokes if session and known else None

    def _find(self) -> None:
        dock, name = self._dock, self.class_choice.currentText()
        request, raw = dock.request(), dock.raw.required
        data = raw.data

        def take(found: ClassMap) -> None:
            if self._source is None or self._source.map.name != name:
                self._chosen = ObjectOptions()
            self.stop()
            self._source = _Source(found, raw, data, request.own_model)
            self._update()
            self.refresh()

        dock.start(lambda progress: ClassMap(request.job(merging=False), name, progress), take)

    def _choose(self, name: str, *_: object) -> None:
        if not self._filling:
            self._chosen = dataclasses.replace(self._chosen, **{name: self.options.values()[name]})
            self._timer.start()
            self._show_state()

    def _update(self) -> None:
        if self._source is None:
            return
        found, painted = self._source.map, self._painted()
        strokes = self._strokes = None if painted is None else painted.snapshot()
        options = with_usual_sizes(self._chosen, found.name)

        def work(progress: Progress) -> _Shown:
            objects = found.objects(options, progress)
            right = wrong = np.zeros(len(objects), bool)
            if strokes is not None:
                right, wrong = verdicts_on(objects, strokes, found.name, found.voxel_size)
            colours, left = colours_of_labels(objects.labels[...]), objects.only(~wrong)
            left = dataclasses.replace(left, labels=left.labels[...])
            return _Shown(options, left, right[~wrong], len(objects) - len(left), colours)

        self.runner.start(work, self._show)

    def _show(self, shown: _Shown) -> None:
        assert self._source is not None
        if self.shown is None or self.shown.options != shown.options:  # the ids are others
            self._current = None
            self._visited.clear()
        self.shown, raw, labels = shown, self._source.raw, shown.objects.labels
        data = labels[0] if raw.ndim == 2 else labels
        show_neurons(self._dock.viewer, raw, "objects", data, shown.colours)
        if not self._timer.isActive():  # or it would undo what the user has just typed
            self._filling = True
            self.options.show(vars(shown.options) | {"min_probability": shown.objects.threshold})
            self._filling = False
        self.bring_forward(not self.isHidden())
        self._show_state()

    def _show_state(self) -> None:
        source, shown, strokes = self._source, self.shown, self._painted()
        self._results.setVisible(shown is not None)
        self._folded.setVisible(shown is not None and not self.isHidden())
        if source is None or shown is None:
            self.count.setText("Counting…" if source else _INVITATION)
            return
        count, right = len(shown.objects), shown.accepted.sum()
        counted = f"{count:,} object{'s' * (count != 1)}: {source.map.name}"
        self.count.setText("Counting…" if self.busy else counted)
        verdicts = f"By your paint, {right:,} right and {shown.rejected:,} left out. "
        outdated = "The model has changed; find the objects again to use it."
        self.note.setText(
            verdicts * bool(right or shown.rejected)
            + outdated * (source.model is not self._dock.own_model)
        )
        others = [name for name in (strokes.names if strokes else ()) if name != source.map.name]
        self.other_choice.offer(others, [USUAL_NAMES[1]])
        unready = "" if self._dock.runner.busy or self.busy else None
        done = "all are checked" if shown.accepted.all() else None
        self.next_button.set_missing("start painting first" if strokes is None else done)
        for button in (self.accept_button, self.reject_button):
            button.setEnabled(strokes is not None and self._current in shown.objects.ids)
        for button in (self.save_button, self.table_button):
            button.set_missing(unready)

    def _go_on(self) -> None:
        """Objects that were passed over come again once all have been seen."""
        if (strokes := self._painted()) is None or (layer := self.layer) is None:
            return
        (found, *_), objects = self._result
        judged = np.any(verdicts_on(objects, strokes, found.name, found.voxel_size), axis=0)
        rows = np.argsort(-objects.doubts, kind="stable")
        rows = rows[~judged[rows]]
        if self._visited.issuperset(objects.ids[rows].tolist()):
            self._visited.clear()
        at = next((at for at in rows if objects.ids[at] not in self._visited), None)
        self._current = None if at is None else int(objects.ids[at])
        if at is not None:
            self._visited.add(int(objects.ids[at]))
            voxel, nm = tuple(objects.places[at].tolist()), found.voxel_size[2]
            ring = cast(Points, mark(self._dock.viewer, layer, voxel, "object to check"))
            ring.size = 1.5 * objects.widths[at] / nm
            span = max(_NARROWEST_VIEW_NM, _WIDTHS_IN_VIEW * objects.widths[at]) / nm
            go_to(self._dock.viewer, layer, voxel, round(span))
        self.bring_forward(True)
        self._show_state()

    def _judge(self, right: bool) -> None:
        session, (source, objects) = self._session(), self._result
        assert session is not None
        strokes = session.strokes
        at = objects.ids.tolist().index(self._current)
        name = source.map.name if right else self.other_choice.currentText()
        dots = dots_on(objects, at, right, strokes, source.map.voxel_size)
        session.layer.data_setitem(dots[-session.layer.ndim :], strokes.names.index(name) + 1)
        self._timer.start()
        self._go_on()

    def _save(self) -> None:
        if path := saving.ask_where_to_save(self, "Save objects", saving.VOLUME_KINDS, "objects"):
            source, objects = self._result
            volume = dataclasses.replace(volume_of(source.raw), data=objects.labels)
            self._dock.save_volume(path, volume, "objects", labels=True)

    def _save_table(self) -> None:
        if path := saving.ask_where_to_save(self, "Save the table", {".csv": "Tables"}, "objects"):
            (found, *_), objects = self._result
            file = Output(Path(path), True, self._dock.input_files())

            def write(progress: Progress) -> None:
                with file.writing() as draft:
                    write_csv(draft, objects.rows(found.voxel_size, found.size_known, progress))

            self._dock.start(write, lambda _: self._dock.status.setText(f"Saved {path}"))

    def _lay_out(self) -> None:
        self._results, self._folded = QWidget(), QWidget()
        form, results = form_on(self), form_on(self._results)
        form.addRow("Class", self.class_choice)
        for widget in (self.find_button, self.count, self._results):
            form.addRow(widget)
        shown = ["min_probability", "min_width"]
        self.options = OptionFields([ObjectOptions], results, form_on(self._folded), shown)
        for name, field in self.options.fields.items():
            field.native.setKeyboardTracking(False)
            field.changed.connect(partial(self._choose, name))
        self.options.fields["min_width"].native.setSingleStep(10)
        results.addRow(self.next_button)
        results.addRow(row(self.accept_button, self.reject_button))
        results.addRow("Wrong ones are", self.other_choice)
        results.addRow(row(self.save_button, self.table_button))
        results.addRow(self.note)  # last, so that its growing moves no button under the mouse
        self._dock.folded.addRow(self._folded)
        self._show_state()
