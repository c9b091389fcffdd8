"""The icons of the tools and the views, and under them the controls of the current tool alone."""

from collections.abc import Sequence
from functools import partial

from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QCheckBox, QHBoxLayout, QLabel, QSlider, QWidget

from napari_emseg.proofread import FOUR, SHAPES
from napari_emseg.widgets.proofread.actions import ToolAction, ToolActions
from napari_emseg.widgets.proofread.controls import Rack, steady
from napari_emseg.widgets.proofread.go_to import GoToField
from napari_emseg.widgets.proofread.history import undo_actions
from napari_emseg.widgets.proofread.mouse import LARGEST_BRUSH, LOOKING, TOOLS, MouseTools
from napari_emseg.widgets.proofread.session import ProofreadSession
from napari_emseg.widgets.proofread.tracing import PathFinder
from napari_emseg.widgets.proofread.views.arrangement import Views


class Toolbar(Rack):
    """It is as tall with any tool. `more_looks` are other parts' icons for the views."""

    def __init__(
        self,
        session: ProofreadSession,
        mouse: MouseTools,
        views: Views,
        path: PathFinder,
        actions: ToolActions,
        more_looks: Sequence[ToolAction],
    ) -> None:
        super().__init__()
        self._session, self._mouse, self._views, self._actions = session, mouse, views, actions
        self.go_to, self._name = GoToField(session), QLabel(styleSheet="font-weight: bold")
        self.brush_width = QSlider(Qt.Orientation.Horizontal, minimum=1, maximum=LARGEST_BRUSH)
        self.brush_width.setToolTip("The width of the stroke ([ and ])")
        self.erases_any = QCheckBox("Any neuron")
        self.erases_any.setToolTip("Erase whatever the stroke covers, selected or not.")
        self._controls: list[tuple[QWidget, tuple[str, ...]]] = []
        self.fill(self._tools(), self._looks(more_looks), self._ways(), self._tool_controls(path))
        self.brush_width.valueChanged.connect(mouse.resize)
        self.erases_any.toggled.connect(partial(setattr, mouse, "erases_any"))
        self.go_to.left.connect(views.canvas.setFocus)  # or the field would keep the keys
        mouse.changed.connect(self._follow_tool)

    def _tools(self) -> QHBoxLayout:
        mouse = self._mouse

        def tool(name: str) -> ToolAction:
            return ToolAction(
                name,
                name.capitalize(),
                TOOLS[name],
                partial(mouse.use, name),
                checked=lambda: mouse.tool == name,
                writes=name not in LOOKING,
            )

        row = self._actions.icon_row(*map(tool, TOOLS))
        row.addStretch()
        row.addLayout(self._actions.icon_row(*undo_actions(self._session, mouse)))
        return row

    def _looks(self, more: Sequence[ToolAction]) -> QHBoxLayout:
        session, views = self._session, self._views

        def layout(action_id: str, caption: str, tooltip: str, name: str) -> ToolAction:
            toggle = partial(views.toggle, name)
            return ToolAction(
                action_id, caption, tooltip, toggle, checked=lambda: views.layout == name
            )

        row = self._actions.icon_row(
            layout("four_views", "Four views", "Three planes through the crosshair, and 3D.", FOUR),
            layout("3d", "3D", "The selected and the pinned neurons, over the canvas.", SHAPES),
            ToolAction(
                "outlines",
                "Outlines",
                "Outlines in place of fills.",
                lambda: session.restyle(outlines=not session.outlines),
                checked=lambda: session.outlines,
            ),
            ToolAction(
                "bare",
                "Image only",
                "Hold this to see the image with nothing over it.",
                lambda: session.restyle(bare=True),
                let_go=lambda: session.restyle(bare=False),
            ),
            ToolAction(
                "alone",
                "This neuron only",
                "Hide all but the selected neuron.",
                self._show_alone,
                checked=lambda: session.view.alone,
            ),
            *more,
        )
        row.addStretch()
        self._actions.add_key(ToolAction("unpin_all", "", "", lambda: session.pin([])))
        for action_id, by in (("section_before", -1), ("section_after", 1)):
            step = partial(self._step_section, by)
            self._actions.add_key(ToolAction(action_id, "", "", step, repeats=True))
        return row

    def _ways(self) -> QHBoxLayout:
        navigator = self._session.navigator
        row = self._actions.icon_row(
            ToolAction(
                "back",
                "Back",
                "To where the last jump started.",
                partial(navigator.retrace, True),
                lambda: navigator.behind,
            ),
            ToolAction(
                "forward",
                "Forward",
                "To where you came back from.",
                partial(navigator.retrace, False),
                lambda: navigator.ahead,
            ),
        )
        row.addWidget(QLabel("Go to"))
        row.addWidget(self.go_to, 1)
        self._actions.add_key(ToolAction("go_to", "", "", self.go_to.begin))
        return row

    def _tool_controls(self, path: PathFinder) -> QWidget:
        mouse, actions = self._mouse, self._actions
        row = actions.text_row(
            ToolAction(
                "path",
                "Why are two places joined?",
                "Click two places in one neuron first. Shows the way, and its weakest link.",
                path.find,
            ),
            ToolAction(
                "apply", "Apply", "Split as in the preview.", mouse.apply_split, lambda: mouse.split
            ),
            ToolAction(
                "start_again",
                "Start again",
                "Forget the clicks so far.",
                lambda: mouse.use(mouse.tool),
                lambda: mouse.begun,
            ),
        )
        row.insertWidget(0, self._name)
        width, painting = QLabel("Width"), ("brush", "eraser")
        for widget in (width, self.brush_width, self.erases_any):
            widget.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            row.addWidget(widget)
        row.insertStretch(1)
        self._controls = [
            (actions.buttons["path"], ("select",)),
            (actions.buttons["apply"], ("split",)),
            (actions.buttons["start_again"], ("merge", "split", "synapse")),
            (width, painting),
            (self.brush_width, painting),
            (self.erases_any, ("eraser",)),
        ]
        for action_id, by in (("smaller", -1), ("larger", 1)):
            resize = partial(self._resize_brush, by)
            actions.add_key(ToolAction(action_id, "", "", resize, repeats=True))
        return steady(row)

    def _follow_tool(self) -> None:
        self._name.setText(self._mouse.tool.capitalize())
        for widget, tools in self._controls:
            widget.setVisible(self._mouse.tool in tools)
        with QSignalBlocker(self.brush_width):
            self.brush_width.setValue(self._mouse.radius)

    def _resize_brush(self, by: int) -> None:
        self._mouse.resize(self._mouse.radius + by)

    def _show_alone(self) -> None:
        self._session.required_neuron()
        self._session.show_alone(not self._session.view.alone)

    def _step_section(self, by: int) -> None:
        if axes := self._views.under_mouse.axes:
            self._session.navigator.step(axes[0], by)
