"""Finding synapses and teaching their detector, which is one tab of the Annotate dock."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from napari.layers import Layer, Points
from qtpy.QtWidgets import QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, silent
from napari_emseg.detection.synapses.found import FoundSynapses
from napari_emseg.detection.synapses.learning import FEWEST_SYNAPSES
from napari_emseg.detection.synapses.options import DetectorOptions, TeachingOptions
from napari_emseg.model.model import SUFFIX, Model, contents_of
from napari_emseg.painting.synapse_marks import Pair, SynapseMarks
from napari_emseg.pipeline.synapses import detector_of, synapses_in, table_file, write_table
from napari_emseg.training.synapses import (
    Examples,
    Taught,
    Teacher,
    most_instructive,
    synapse_class,
)
from napari_emseg.widgets.annotate.paint_session import PaintSession
from napari_emseg.widgets.annotate.tab import Tab
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import Action, Key, Text, form_on, row
from napari_emseg.widgets.common.controls.choices import as_segmentation
from napari_emseg.widgets.common.controls.option_fields import OptionFields
from napari_emseg.widgets.common.controls.voxel_picker import VoxelPicker
from napari_emseg.widgets.common.dock.handover import AddSynapses, hand_over
from napari_emseg.widgets.common.dock.jobs import Runner
from napari_emseg.widgets.common.drawing.questions import ANSWER_KEYS, POST, PRE, Glance
from napari_emseg.widgets.common.layers.camera import go_to, go_to_section
from napari_emseg.widgets.common.layers.volumes import find_derived, mark, place_of

_ANSWERS_TO_LEARN, _LEAST_ASKED = 5, 0.05
_SITE_NM, _RING_NM, _VIEW_NM, _LONGEST_NM = 45, 420, 1500, 700


@dataclasses.dataclass(eq=False)
class _Work:
    """All that belongs to one raw layer's present data.

    Attributes:
        teacher: With the state of the neurons that it was made for.
        found: The last search's candidates, and `searched_by` the model if that was taught here.
        questions: Those that are still to be asked. The first is on screen while `asking`.
        first_click: The presynaptic voxel of a mark that is half made.
    """

    raw: Layer
    data: object
    marks: SynapseMarks
    teacher: tuple[object, Teacher] | None = None
    model: Model | None = None
    found: FoundSynapses | None = None
    searched_by: Model | None = None
    questions: list[Pair] = dataclasses.field(default_factory=list)
    skipped: list[Pair] = dataclasses.field(default_factory=list)
    asking: bool = False
    unlearnt: int = 0
    first_click: tuple[int, ...] = ()

    def ask_about(self, candidates: FoundSynapses) -> None:
        """From now on. A question that is on screen stays, since its answer may be on its way."""
        old = self.questions[: self.asking]
        new = map(tuple, candidates.sites.reshape(-1, 6).tolist())
        done = {*old, *self.marks.verdicts, *self.skipped}
        self.questions = old + [pair for pair in new if pair not in done]


class SynapsesPanel(Tab):
    """`session` gives the painting, whose class of synapses teaches too."""

    roles = ("synapses",)

    def __init__(self, dock: ChainDock, session: Callable[[], PaintSession | None]) -> None:
        super().__init__()
        self._dock, self._session, self._glance = dock, session, Glance()
        self.work: _Work | None = None
        self.runner = Runner(self)  # it learns while the user goes on answering
        self.runner.failed.connect(dock.show_error)
        self.runner.busy_changed.connect(self._show_state)
        self.count, self.prompt = Text(), Text()
        self.find_button = Action(
            "Find synapses", "Search the whole stack, with what you have taught.", self._find
        )
        self.mark_button = VoxelPicker(
            "Mark synapses",
            "Click in the presynaptic neuron, and then in its partner. A click on a turquoise dot "
            "removes that mark.",
            dock.viewer,
            dock.raw,
        )
        self.mark_button.picked.connect(self._click)
        self.mark_button.refused.connect(dock.status.setText)
        self.mark_button.toggled.connect(self._start_marking)
        self.undo_button = Action("Undo", "Take back your last mark or answer.", self._undo)
        self.ask_button = Action(
            "Check candidates", "It learns from your marks, and then from your answers.", self._ask
        )
        tips = {
            "Yes": "A synapse, from the red site to the turquoise one.",
            "No": "No synapse between these two.",
            "Reverse": "A synapse, but from the turquoise site to the red one.",
            "Skip": "You cannot tell.",
        }
        self.answers = {
            word: Action(word, tips[word], partial(self._answer, word)) for word in tips
        }
        self.table_button = Action("Save table…", "The finds and your decisions.", self._save_table)
        self.model_button = Action("Save model…", "The detector that you taught.", self._save_model)
        self.project_button = Action(
            "Add to the project", "The finds and your decisions, as one edit.", self._hand_over
        )
        self._lay_out()

    @property
    def layer(self) -> Points | None:
        """That of the sites."""
        raw = self.work.raw if self.work else None
        return cast(Points | None, find_derived(self._dock.viewer, raw, "synapses"))

    def refresh(self) -> None:
        raw, work = self._dock.raw.layer, self.work
        if work and not (work.raw is raw and raw.data is work.data):
            self._dock.own_layers.hide(self.layer)
            self.stop()
        self._folded.setHidden(self.isHidden())
        if self.isHidden():
            return
        if self.work is None and raw is not None:
            self._take_up(raw)
        self._show_state()

    def bring_forward(self, in_front: bool) -> None:
        if not in_front:
            self.mark_button.setChecked(False)
        if (layer := self.layer) is not None:
            layer.visible = in_front
            if ring := find_derived(self._dock.viewer, layer, "marker"):
                ring.visible = in_front and bool(self.work and self.work.asking)

    def stop(self) -> None:
        self.work = None
        self.mark_button.setChecked(False)
        self.runner.cancel()

    def _take_up(self, raw: Layer) -> None:
        try:
            folder = self._dock.registry.folder_of(raw)
            marks = SynapseMarks(folder.synapses, folder.shape)
        except InputError as error:
            self._dock.show_error(error)
            return
        self.work = _Work(raw, raw.data, marks)
        try:
            marks.read()
        except InputError as error:
            self._dock.show_error(error)
        self._draw()

    @property
    def _work(self) -> _Work:
        assert self.work is not None
        return self.work

    @property
    def _can_learn(self) -> bool:
        if len(self._work.marks.sites(True)) >= FEWEST_SYNAPSES:
            return True
        strokes = (session := self._session()) and session.strokes
        own = strokes and synapse_class(strokes.names) + 1
        return bool(strokes and own and any(own in part for part in strokes.squares.values()))

    def _examples(self) -> Examples:
        work, session = self._work, self._session()
        skipped = np.array(work.skipped, np.int64).reshape(-1, 2, 3)
        paint = session.strokes.painted() if session else None
        return Examples(work.marks.sites(True), work.marks.sites(False), skipped, paint)

    def _teacher(self) -> Callable[[Progress], Teacher]:
        """For a worker. The last one serves for as long as the neurons are the same."""
        dock, work, layer = self._dock, self._work, self.neurons.required
        view, ours, raw = dock.project_view(), dock.neurons, dock.volume(work.raw)
        neurons, membranes = dock.volume(layer), dock.options.values()["membranes"]
        state = id(layer.data), view and view.project.revision, ours and ours.steps
        state = *state, raw.voxel_size, membranes  # type: ignore[assignment]

        def teacher(progress: Progress) -> Teacher:
            if (kept := work.teacher) is None or kept[0] != state:
                kept = work.teacher = state, Teacher(raw, neurons, progress, membranes=membranes)
            return kept[1]

        return teacher

    def _given_model(self) -> Model | None:
        model = self._dock.own_model
        return model if model is not None and contents_of(model).synapses else None

    def _learning(self) -> Callable[[Progress], Taught]:
        teacher, examples = self._teacher(), self._examples()
        anew = self.options.values()["start_from"] == "nothing"
        start = None if anew else detector_of(self._given_model(), silent)
        self._work.unlearnt = 0
        return lambda progress: teacher(progress).teach(examples, start, progress)

    def _take_taught(self, work: _Work, taught: Taught) -> None:
        work.model = taught.model
        work.ask_about(taught.questions)
        self._show_state()

    def _find(self) -> None:
        dock, work, values = self._dock, self._work, self.options.values()
        learn, given = self._learning() if self._can_learn else None, self._given_model()
        request, neurons = dock.request(), dock.volume(self.neurons.required)
        keywords = {"min_score": min(_LEAST_ASKED, values["min_score"]), "mask": request.mask}
        keywords |= {"tissue_check": values["tissue_check"]}
        keywords |= {"membranes": request.options["membranes"]}
        teacher, examples = self._teacher(), self._examples()

        def search(progress: Progress) -> tuple[Model | None, FoundSynapses]:
            model = learn(progress).model if learn else None
            found = synapses_in(request.raw, neurons, model or given, progress, **keywords)
            judged = len(examples.yes) or len(examples.no)
            return model, teacher(silent).undecided(found, examples) if judged else found

        def take(result: tuple[Model | None, FoundSynapses]) -> None:
            work.model, work.found = work.searched_by, _ = result
            work.asking = False
            work.ask_about(most_instructive(work.found))
            self._draw()
            if len(work.found) and work is self.work:
                go_to_section(dock.viewer, work.raw, int(work.found.sites[0, 0, 0]))

        self.runner.cancel()
        self.mark_button.setChecked(False)
        dock.start(search, take)

    def _ask(self) -> None:
        work = self._work

        def begin(taught: Taught | None) -> None:
            work.asking = False
            if taught is not None:
                self._take_taught(work, taught)
            if work is self.work:
                self._show_question()

        self.mark_button.setChecked(False)
        if self._can_learn:
            self.runner.cancel()
            self._dock.start(self._learning(), begin)
        else:
            begin(None)

    def _show_question(self) -> None:
        work = self._work
        work.asking = bool(work.questions)
        self._draw()
        if not work.asking:
            self._dock.status.setText("No candidate is left to check.")
            return
        sites, nm = np.reshape(work.questions[0], (2, 3)), self._pixel_nm
        middle = (int(sites[0, 0]), *sites[:, 1:].mean(axis=0).round().astype(int).tolist())
        ring = cast(Points, mark(self._dock.viewer, cast(Layer, self.layer), middle, "candidate"))
        ring.size, ring.border_width = _RING_NM / nm, 0.01
        go_to(self._dock.viewer, work.raw, middle, round(_VIEW_NM / nm))
        self._glance.begin()

    def _answer(self, word: str) -> None:
        work = self._work
        if not (work.asking and self._glance.taken()):
            return
        pair = work.questions.pop(0)
        if word == "Skip":
            work.skipped.append(pair)
        else:
            if work.found is not None:
                work.found = work.found[(work.found.sites.reshape(-1, 6) != pair).any(axis=1)]
            self._say(pair[3:] + pair[:3] if word == "Reverse" else pair, word != "No")
        self._show_question()
        if work.unlearnt >= _ANSWERS_TO_LEARN and self._can_learn and not self.runner.busy:
            self.runner.start(self._learning(), partial(self._take_taught, work))

    def _say(self, pair: Pair, verdict: bool | None) -> None:
        """Keep a verdict at once, or for None drop the pair's."""
        work = self._work
        work.marks.verdicts.pop(pair, None)
        if verdict is not None:
            work.marks.verdicts[pair] = verdict
        work.unlearnt += 1
        try:
            work.marks.save()
        except InputError as error:
            self._dock.show_error(error)

    def _start_marking(self, on: bool) -> None:
        if self.work is not None:
            self.work.first_click, self.work.asking = (), self.work.asking and not on
            if on:  # a brush or another tool would take the clicks as well
                self._dock.viewer.layers.selection.active = self.work.raw
            self._draw()

    def _click(self, voxel: tuple[int, ...]) -> None:
        work, first = self._work, self._work.first_click
        shape = self._dock.registry.folder_of(work.raw).shape
        size = place_of(work.raw).voxel_size or (0, 0, 0)
        if not all(0 <= at < n for at, n in zip(voxel, shape, strict=True)):
            self._dock.status.setText("That is outside the image.")
            return
        self._dock.status.setText("")
        work.first_click = voxel
        hit = [
            pair
            for pair, said in work.marks.verdicts.items()
            if said
            and pair[3] == voxel[0]
            and math.dist(pair[3:], voxel) * self._pixel_nm < _SITE_NM / 2
        ]
        if hit and not first:
            work.first_click = ()
            self._say(hit[-1], None)
            self._dock.status.setText("That mark is removed.")
        elif first and np.linalg.norm(np.subtract(voxel, first) * size) > _LONGEST_NM:
            self._dock.status.setText("That is too far for a partner, so it starts a new mark.")
        elif first and first != voxel:
            work.first_click = ()
            self._say(first + voxel, True)
        self._draw()

    def _undo(self) -> None:
        """An answer is asked again."""
        work = self._work
        if work.first_click:
            work.first_click = ()
        elif work.marks.verdicts:
            self._say(pair := next(reversed(work.marks.verdicts)), None)
            if not self.mark_button.isChecked():
                work.questions.insert(0, pair)
                self._show_question()
        self._draw()

    @property
    def _pixel_nm(self) -> float:
        return (place_of(self._work.raw).voxel_size or (10.0,) * 3)[2]

    @property
    def _counted(self) -> FoundSynapses | None:
        found = self._work.found
        return found and found[found.scores >= self.options.values()["min_score"]]

    def _draw(self) -> None:
        """The user's synapses are dots, and the detector's are circles."""
        if (work := self.work) is None:
            return
        found, own = self._counted, work.marks.sites(True).reshape(-1, 3)
        asked = np.reshape(work.questions[: work.asking], (-1, 3))
        open_ones = np.r_[np.zeros((0, 3)) if found is None else found.sites.reshape(-1, 3), asked]
        sites = np.r_[open_ones, own, np.reshape(work.first_click, (-1, 3))]
        if len(sites) or self.layer is not None:
            first = (0, 0, 0)
            layer = cast(Points, mark(self._dock.viewer, work.raw, first, "synapses", "synapses"))
            layer.data = sites[:, -work.raw.ndim :]
            if len(sites):
                colours = [(PRE, POST)[at % 2] for at in range(len(sites))]
                layer.size, layer.border_width = _SITE_NM / self._pixel_nm, 0.2
                layer.border_color = colours
                layer.face_color = ["transparent"] * len(open_ones) + colours[len(open_ones) :]
            layer.selected_data = set()
            self.bring_forward(not self.isHidden())
        self._show_state()

    def _show_state(self) -> None:
        dock, work = self._dock, self.work
        missing = dock.missing((dock.raw, NO_RAW), (self.neurons, "segment the neurons first"))
        self.find_button.set_missing("" if missing is None and work is None else missing)
        for widget in (self._teaching, self._results):
            widget.setEnabled(work is not None)
        if work is None:
            self.count.setText("")
            return
        found, verdicts = self._counted, [*work.marks.verdicts.values()]
        own = f"Confirmed: {sum(verdicts):,}. Rejected: {verdicts.count(False):,}."
        stale = found is not None and work.model is not work.searched_by
        self.count.setText(
            ("" if found is None else f"Found: {len(found):,}{', before it learnt more' * stale}. ")
            + own * bool(verdicts)
        )
        self.prompt.setText(self._prompt(work))
        few = None if work.questions or self._can_learn else "mark or find some first"
        self.ask_button.set_missing(few if missing is None else "")
        self.undo_button.setEnabled(bool(verdicts or work.first_click))
        self._answer_row.setEnabled(work.asking and missing is None)
        nothing = "" if missing is not None or (found is None and not verdicts) else None
        self.table_button.set_missing(nothing)
        self.model_button.setEnabled(work.model is not None)
        self.project_button.set_missing(nothing if dock.project_view() else "start one first")

    def _prompt(self, work: _Work) -> str:
        if self.mark_button.isChecked():
            second = "Now click in its partner, just across the cleft."
            return second if work.first_click else "Click in a presynaptic neuron, by the cleft."
        if not work.asking and (work.found is not None or self._can_learn):
            return "Check candidates to teach it more, and then find the synapses again."
        if not work.asking:
            return "For a tissue that is not mammalian cortex, first mark a dozen synapses."
        apart = work.questions[0][3] - work.questions[0][0]
        where = f" Turquoise is at z {apart:+}." * bool(apart)
        return f"Is there a synapse from red to turquoise?{where}{' Learning…' * self.runner.busy}"

    def _write(self, path: Path, then: Callable[[], object]) -> None:
        teacher, examples, found = self._teacher(), self._examples(), self._counted
        inputs = self._dock.input_files()

        def write(progress: Progress) -> None:
            file = table_file(path, True, inputs)
            write_table(file, teacher(progress).table(found, examples))

        self._dock.start(write, lambda _: then())

    def _save_table(self) -> None:
        if path := saving.ask_where_to_save(self, "Save the table", {".csv": "Tables"}, "synapses"):
            self._write(Path(path), lambda: self._dock.status.setText(f"Saved {path}"))

    def _save_model(self) -> None:
        save: Any = partial(cast(Model, self._work.model).save, overwrite=True)
        self._dock.save_with(save, "Save the detector", {SUFFIX: "Models"}, "synapses")

    def _hand_over(self) -> None:
        work = self._work
        request = AddSynapses(work.raw, work.marks.path.with_name("synapses.csv"))
        request.table.parent.mkdir(parents=True, exist_ok=True)
        self._write(request.table, partial(hand_over, self._dock.viewer, request))

    def _lay_out(self) -> None:
        dock, form = self._dock, form_on(self)
        self._teaching, self._results, self._folded = QWidget(), QWidget(), QWidget()
        teaching, results, folded = map(form_on, (self._teaching, self._results, self._folded))
        tip = "The neurons whose synapses you want."
        self.neurons = dock.add_layer_choice("Neurons", as_segmentation, tip, form=form)
        self.options = OptionFields([DetectorOptions, TeachingOptions], folded, folded)
        self.options.fields["min_score"].changed.connect(lambda: self._draw())
        self.find_button.emphasise()
        self._answer_row = row(*self.answers.values())
        teaching.addRow(row(self.mark_button, self.undo_button))
        teaching.addRow(self.ask_button)
        teaching.addRow(self._answer_row)
        results.addRow(row(self.table_button, self.model_button))
        results.addRow(self.project_button)
        key = Key({"presynaptic": PRE, "postsynaptic": POST})
        # The texts come last, so that their growing moves no button under the mouse.
        for widget in (
            self.find_button,
            self._teaching,
            self._results,
            key,
            self.prompt,
            self.count,
        ):
            form.addRow(widget)
        dock.folded.addRow(self._folded)
        dock.covered.connect(lambda: self.mark_button.setChecked(False))
        for word, shortcut in (ANSWER_KEYS | {"Reverse": "Shift+Y"}).items():
            self.add_key(dock, shortcut, self.answers[word])
        self.add_key(dock, "Ctrl+Z", self.undo_button)
