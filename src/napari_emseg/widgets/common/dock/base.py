"""What all docks share: layout, following the layers, and one job with its progress and Cancel."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Protocol, TypeVar

from napari import Viewer
from napari.layers import Layer
from napari.utils.events import Event
from qtpy.QtCore import QEvent, QSize, Qt, QTimer, Signal
from qtpy.QtWidgets import (
    QApplication,
    QDockWidget,
    QFormLayout,
    QFrame,
    QProgressBar,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)

from napari_emseg.boundaries.gpu_drivers import TORCH_FIRST
from napari_emseg.core.compiling import COMPILING
from napari_emseg.core.device_log import described, log_mark, uses_since
from napari_emseg.core.errors import Cancelled, InputError
from napari_emseg.core.messages import Message
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.time_left import TimeLeft
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.output import Output
from napari_emseg.io.volumes.access import store_volume
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import (
    Action,
    Fold,
    Footer,
    MessageLabel,
    form_on,
    row,
)
from napari_emseg.widgets.common.controls.choices import LayerChoice, Rank
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.controls.voxel_size import VoxelSizeField
from napari_emseg.widgets.common.dock.command import Command, CopyButton, likely_file
from napari_emseg.widgets.common.dock.docking import join_the_tabs, raised_dock, title_after
from napari_emseg.widgets.common.dock.handover import Handover, hand_over
from napari_emseg.widgets.common.dock.jobs import Result, Runner
from napari_emseg.widgets.common.dock.model_registry import ModelChoice, ModelRegistry
from napari_emseg.widgets.common.layers.colours import prepare_colours
from napari_emseg.widgets.common.layers.own_layers import LayerRoles, OwnLayers
from napari_emseg.widgets.common.layers.volumes import file_of, source_of
from napari_emseg.widgets.common.layers.voxel_sizes import share_voxel_size

_Request = TypeVar("_Request", bound=Handover)
_BAR_STEPS = 1000
_DLL_FAILED = 1114  # Windows' code for a library that did not start


class PreviewDisplay(Protocol):
    """Shows a job's early results."""

    def show(self, preview: Any) -> None:
        """Show the preview of one `Report`."""

    def discard(self) -> None:
        """The job was cancelled or failed."""


class Dock(QWidget):
    """A subclass fills `inputs`, `results` and `folded`, and then calls `follow_layers`."""

    covered, uncovered = Signal(), Signal()
    """As another tab comes to the front, and this one again. Qt hides nothing for that."""
    outdated = Signal()
    """What was said of the last job no longer holds."""
    cures: ClassVar[Mapping[str, str]] = {}
    """What to advise in place of the options that the dock lacks, by their names."""
    run_button: Action
    """The main one, if the dock has one."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        # napari hands plugins a proxy, whose layers would not be identical to the events' own.
        self.viewer: Viewer = getattr(viewer, "__wrapped__", viewer)
        self.registry = ModelRegistry.of(self.viewer)
        self.runner = Runner(self, paced=True)
        self.bar = QProgressBar(maximum=_BAR_STEPS)
        self.cancel_button = Action("Cancel", "Give up this run.", self.cancel)
        self.status, self.notices, self.device = MessageLabel(), MessageLabel(), MessageLabel()
        self.device.setToolTip("Where the last run's networks computed. “Compute on” chooses it.")
        self._device_mark, self._time_left = log_mark(), TimeLeft()
        self.receivers: dict[type[Handover], Callable[[Any], object]] = {}
        self._progress_row = row(self.bar, self.cancel_button)
        self.copy_button = CopyButton(self.viewer, self._copy_command)
        self._choices: list[LayerChoice] = []
        self._size_field: VoxelSizeField | None = None
        self.own_layers = OwnLayers(self, self.viewer, self.layer_roles)
        self._lay_out()
        self._preview: PreviewDisplay | None = None
        self.runner.reported.connect(self._show_report)
        self.runner.compiling.connect(self._show_compiling)
        self.runner.failed.connect(self._end_badly)
        self.runner.busy_changed.connect(self._show_busy)
        self._placing = QTimer(self, singleShot=True)  # the frame is not yet in the window
        self._placing.timeout.connect(self._place)
        self._listen(True)

    def refresh(self) -> None:
        """Bring the buttons up to date with the chosen layers and the job."""
        raise NotImplementedError

    def layer_roles(self) -> LayerRoles:
        """The layers to show while the dock is in front, and to put away after."""
        return LayerRoles()

    def add_layer_choice(
        self,
        label: str,
        rank: Rank,
        tooltip: str,
        none: str | None = None,
        form: QFormLayout | None = None,
    ) -> LayerChoice:
        """Add a row that chooses a layer to `form`, by default `inputs`."""
        choice = LayerChoice(self.viewer, rank, tooltip, none)
        choice.chosen.connect(self._follow_choices)
        choice.activated.connect(self._drop_old_news)
        self._choices.append(choice)
        (self.inputs if form is None else form).addRow(label, choice)
        return choice

    def add_voxel_size(
        self,
        layer: Callable[[], Layer | None],
        always: bool = False,
        form: QFormLayout | None = None,
    ) -> VoxelSizeField:
        """Add a row to `form`, by default `inputs`, that asks for the size if `layer` has none."""
        form = self.inputs if form is None else form
        self._size_field = VoxelSizeField(self.viewer, layer, form, always)
        self._size_field.usable_changed.connect(self.refresh)
        return self._size_field

    def settle_sizes(self, *layers: Layer | None) -> None:
        """Before a job reads these: each takes any size that was typed, or that the others have."""
        if self._size_field is not None:
            self._size_field.apply()
        share_voxel_size(self.viewer, [layer for layer in layers if layer is not None])

    def add_model_choice(self) -> ModelChoice:
        """Add a row of `inputs` that chooses the window's model."""
        choice = ModelChoice(self.registry)
        choice.touched.connect(self._drop_old_news)
        choice.failed.connect(self.show_error)
        self.inputs.addRow("Model", choice)
        return choice

    def add_banner(self, banner: QWidget) -> None:
        """Keep a widget in sight under the controls, however far those are scrolled."""
        self._pinned.addWidget(banner)

    def add_next_step(self, request: Callable[[], Handover | None] = lambda: None) -> Action:
        """End the dock in a button that opens the next one, with the `request` if there is one."""
        title = title_after(self)

        def go_on() -> None:
            if (asked := request()) is None:
                raised_dock(self.viewer, title)
            else:
                hand_over(self.viewer, asked)

        self.next_button = Action(f"Next: {title}", f"Go on to the {title} dock.", go_on)
        buttons = row(self.next_button)
        buttons.setContentsMargins(6, 2, 6, 6)
        self.layout().addWidget(buttons)
        return self.next_button

    def receive(self, kind: type[_Request], answer: Callable[[_Request], object]) -> None:
        """Have `answer` called whenever another dock hands over a request of this kind."""
        self.receivers[kind] = answer

    def follow_layers(self) -> None:
        """Bring the choices, and then the buttons, up to date with the viewer."""
        for choice in self._choices:
            choice.follow()
        self._follow_choices()

    def missing(self, *needs: tuple[LayerChoice, str]) -> str | None:
        """Why a job cannot start: a reason from `needs`, "" while one runs, or None if it can."""
        reasons = [reason for choice, reason in needs if choice.layer is None]
        if self._size_field is not None and not self._size_field.usable:
            reasons.append("")  # the line under the field says why
        return "" if self.runner.busy else next(iter(reasons), None)

    def start(
        self,
        work: Callable[[Progress], Result],
        on_result: Callable[[Result], object],
        preview: PreviewDisplay | None = None,
        command: Command | None = None,
    ) -> None:
        """Run `work` in the background. `on_result` and `preview` run on the window's thread.

        Args:
            command: The same work with no window, which is offered once it has succeeded.
        """
        self.cancel()
        self.notices.setText("")
        self.outdated.emit()
        self.device.setText("")
        self._device_mark = log_mark()
        self.bar.setValue(0)
        self.bar.resetFormat()
        self._time_left = TimeLeft()
        self._preview = preview

        def prepared(progress: Progress) -> Result:
            prepare_colours()
            return work(progress)

        def finish(result: Result) -> None:
            self.show_notice(Report("", 1.0))
            if command is not None:
                self.copy_button.offer(command)
            on_result(result)

        self.runner.start(prepared, finish)
        self.status.setText("Starting…")

    def cancel(self) -> None:
        """Drop the running job."""
        if self.runner.busy:
            self.runner.cancel()
            self._end_badly(Cancelled())

    def on_close(self) -> None:
        """The dock is being closed."""
        self.cancel()

    @property
    def demo_button(self) -> Action:
        """The button that best shows what the dock is for."""
        return self.run_button

    def show_error(self, error: Exception) -> None:
        """Bad input is a line in the dock. Anything else is our fault, and goes to napari."""
        if isinstance(error, InputError):
            self.status.setText(self._worded(error))
        elif isinstance(error, Cancelled):
            self.status.setText("Cancelled.")
        elif getattr(error, "winerror", None) == _DLL_FAILED:
            self.status.setText(for_the_window(Message(str(error).rstrip("."), TORCH_FIRST)))
        else:
            self.status.setText(f"That failed. {for_the_window(error)}")
            raise error

    def input_files(self) -> list[str]:
        """Those of the chosen layers, and of what they were made from. No output replaces one."""
        layers = [choice.layer for choice in self._choices]
        for layer in layers:
            if layer is not None:
                layers.append(source_of(layer))
        return [name for layer in layers if layer is not None and (name := file_of(layer))]

    def save_with(
        self, write: Callable[[str], None], title: str, kinds: dict[str, str], stem: str
    ) -> None:
        """Ask for a path, `write` a small file there, and say how it went."""
        if path := saving.ask_where_to_save(self, title, kinds, stem):
            try:
                Output(Path(path), True, self.input_files()).check()
                write(path)
                self.status.setText(f"Saved {path}")
            except InputError as error:
                self.show_error(error)

    def save_volume(
        self, path: str, volume: Volume, dataset: str, labels: bool | None = None
    ) -> None:
        """Write in the background, and say so. Other datasets of the file are kept."""
        write = partial(store_volume, path, volume, overwrite=True, inputs=self.input_files())
        self.start(
            lambda progress: write(dataset=dataset, labels=labels, progress=progress),
            lambda _: self.status.setText(f"Saved {path}"),
        )

    def show_notice(self, report: Report) -> None:
        """Add a report's notice, if it has one, to those shown, and say what is computing."""
        if uses := uses_since(self._device_mark):
            self.device.setText(f"Device: {described(uses)}")
        if new := [self._worded(m) for m in (report.message, *(u.message for u in uses)) if m]:
            notices = [*self.notices.text().splitlines(), *new]
            self.notices.setText("\n".join(dict.fromkeys(notices)))

    def sizeHint(self) -> QSize:
        return QSize(400, 420)

    def event(self, event: QEvent) -> bool:
        # napari closes a dock by orphaning its widget, and leaves its workers running.
        if event.type() == QEvent.Type.ParentChange:
            self._listen(self.parent() is not None)
            if isinstance(frame := self.parent(), QDockWidget):
                frame.visibilityChanged.connect(self._follow_frame)
                self._placing.start()
        elif event.type() == QEvent.Type.Close:
            self._listen(False)
        return super().event(event)

    def _worded(self, said: Message | InputError) -> str:
        return for_the_window(said, {"overwrite": "choose another name", **self.cures})

    def _copy_command(self) -> None:
        assert self.copy_button.command is not None
        try:
            command = self.copy_button.command.as_of_now()
        except InputError as error:
            self.show_error(error)
            return
        candidates = {
            key: likely_file(self.viewer, value) for key, value in command.unnamed.items()
        }
        self.start(lambda _: command.with_known_files(candidates), self._finish_copying)

    def _finish_copying(self, command: Command) -> None:
        """What is in no file yet is saved first, where the user says."""
        if not command.unnamed:
            QApplication.clipboard().setText(str(command))
            self.status.setText(f"Copied:\n{command}")
            return
        title = f"A folder in which to save the command's {', '.join(command.unnamed)}"
        if folder := saving.ask_for_folder(self, title):
            self.start(partial(command.with_new_files, Path(folder)), self._finish_copying)

    def _follow_choices(self) -> None:
        self.refresh()
        if self._size_field is not None:
            self._size_field.follow()

    def _place(self) -> None:
        join_the_tabs(self)
        if hasattr(self, "run_button"):
            self.run_button.emphasise()

    def _follow_frame(self, in_front: bool) -> None:
        if in_front:
            self.own_layers.enter()
            self.uncovered.emit()
        elif not self.window().isMinimized():
            self.covered.emit()
            self.own_layers.leave()

    def _drop_old_news(self, *_: object) -> None:
        """What was said of other inputs no longer holds."""
        if not self.runner.busy:
            self.status.setText("")
            self.notices.setText("")
            self.outdated.emit()

    def _listen(self, listening: bool) -> None:
        events = self.viewer.layers.events
        (events.connect if listening else events.disconnect)(self._on_layers_event)
        if not listening:
            self.on_close()
            self.own_layers.leave()

    def _on_layers_event(self, event: Event) -> None:
        if event.type == "removed":
            self.copy_button.forget(event.value)
        # The list passes on its layers' events too, among them one for every slice drawn.
        if event.type in ("inserted", "removed", "moved", "name", "data", "scale", "units"):
            self.follow_layers()
        if event.type in ("inserted", "data"):
            self.own_layers.notice(event)

    def _end_badly(self, error: Exception) -> None:
        if self._preview is not None:
            self._preview.discard()
        self.outdated.emit()
        self.show_error(error)

    def _lay_out(self) -> None:
        content, inputs, results, folded = QWidget(), QWidget(), QWidget(), QWidget()
        self.inputs, self.results, self.folded = map(form_on, (inputs, results, folded))
        self.more = Fold(folded)
        self.more.describe("More options", "Settings that seldom need changing.")
        column = QVBoxLayout(content)
        column.setContentsMargins(6, 6, 6, 6)
        for widget in (inputs, results, self.copy_button, self.more):
            column.addWidget(widget)
        column.addStretch()
        self._progress_row.hide()
        # Scrolling lets any dock fit a small screen, even with its options unfolded.
        scroll = QScrollArea(widgetResizable=True, frameShape=QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        scroll.setWidget(content)
        self.setMinimumWidth(320)
        outer, self._pinned = QVBoxLayout(self), QVBoxLayout()
        self._pinned.setContentsMargins(6, 0, 6, 0)
        outer.setContentsMargins(0, 0, 0, 0)
        outer.setSpacing(0)
        outer.addWidget(scroll, 1)
        outer.addLayout(self._pinned)
        outer.addWidget(Footer(self, self.status, self.notices, self.device))
        self._progress_row.setContentsMargins(6, 2, 6, 4)
        outer.addWidget(self._progress_row)

    def _show_busy(self) -> None:
        self._progress_row.setVisible(self.runner.busy)
        self.copy_button.setEnabled(not self.runner.busy)
        self.status.setText("")
        self.refresh()

    def _show_compiling(self) -> None:
        self.status.setText(f"{COMPILING}…")

    def _show_report(self, report: Report) -> None:
        self.show_notice(report)
        self.status.setText(f"{report.stage}…")
        self.bar.setValue(round(report.fraction * _BAR_STEPS))
        self.bar.setFormat(", ".join(filter(None, ("%p%", self._time_left.after(report)))))
        if report.preview is not None and not report.message and self._preview is not None:
            self._preview.show(report.preview)
