"""The page of neurons: their table, their statuses, notes, types and colours, and which show."""

from collections.abc import Callable
from functools import partial

from qtpy.QtGui import QColor
from qtpy.QtWidgets import QColorDialog, QInputDialog, QMenu

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import STATUSES
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.controls.neuron_table import NeuronTable
from napari_emseg.widgets.proofread.actions import ToolAction, ToolActions
from napari_emseg.widgets.proofread.controls import Rack, ask
from napari_emseg.widgets.proofread.session import MOST_PINNED, ProofreadSession

_WHOM = "the selected neuron, or all the rows that are chosen"


class NeuronPage(Rack):
    """Its buttons act on the chosen rows if there are several, and else on the selected neuron."""

    def __init__(self, session: ProofreadSession, actions: ToolActions) -> None:
        super().__init__()
        self._session, self._buttons, self.table = (
            session,
            actions.buttons,
            NeuronTable(session.view),
        )
        self._followed = 0

        def editing(action_id: str, caption: str, tip: str, do: Callable[[], None]) -> ToolAction:
            return ToolAction(action_id, caption, tip, do, writes=True)

        def status(name: str) -> ToolAction:
            tooltip = f"Mark {_WHOM}. Done locks a neuron."
            return editing(
                name.replace(" ", "_"), name.capitalize(), tooltip, partial(self._set_status, name)
            )

        buttons = actions.text_row(
            *map(status, STATUSES),
            editing("note", "Note", "Write a note on the selected neuron.", self._write_note),
            editing("type", "Type", f"Give a type, such as axon, to {_WHOM}.", self._ask_type),
            editing("colour", "Colour", f"Give a colour to {_WHOM}.", self._offer_colours),
        )
        types = ToolAction(
            "show_types",
            "Show types",
            "Show or hide the neurons of each type, in all views.",
            self._offer_types,
            checked=lambda: session.view.hidden_types,
        )
        self.table.bar.addLayout(actions.text_row(types))
        self.fill(buttons, growing=self.table)
        self.table.visited.connect(session.visit)
        self.table.said.connect(session.say)
        self.table.rows.modelReset.connect(self._follow_selection)
        session.selected.connect(self._follow_selection)
        session.pointed_out.connect(self.choose_selected)
        session.view.news.restyled.connect(actions.refresh)

    def choose_selected(self, *_: object) -> None:
        """Choose the selected neuron's row, and no other."""
        self._followed = self._session.neuron
        self.table.choose([self._followed])

    def subjects(self) -> list[int]:
        """The ids to act on."""
        chosen = self.table.chosen
        return chosen if len(chosen) > 1 else [self._session.required_neuron()]

    def pin_action(self) -> ToolAction:
        """For the toolbar."""
        session, tooltip = self._session, f"Keep {_WHOM} in 3D."
        return ToolAction(
            "pin",
            "Pin",
            tooltip,
            self._pin,
            checked=lambda: session.neuron in {*session.pinned} - {0},
        )

    def _pin(self) -> None:
        session, neurons = self._session, self.subjects()
        if len(neurons) > 1:
            session.pin([*session.pins, *map(session.project.locate, neurons[: MOST_PINNED + 1])])
            session.say(f"{len(neurons)} neurons stay in 3D.")
        elif session.anchor is not None:
            session.toggle_pin(session.anchor)

    def _follow_selection(self) -> None:
        if self._session.neuron != self._followed or len(self.table.chosen) < 2:
            self.choose_selected()

    def _mark(self, neurons: list[int], outcome: str, **marks: str) -> None:
        session = self._session
        try:
            session.project.mark(neurons, **marks)
        except InputError as error:
            session.say(f"No edit. {for_the_window(error)}")
        else:
            session.say(f"{_named(neurons).capitalize()}: {outcome}.")

    def _set_status(self, status: str) -> None:
        self._mark(self.subjects(), status, status=status)

    def _write_note(self) -> None:
        neuron = self._session.required_neuron()
        self.bring_forward()
        self.table.write(neuron, "note")

    def _ask_type(self) -> None:
        neurons, dialog = self.subjects(), QInputDialog(self, windowTitle="Type")
        dialog.setLabelText(f"The type of {_named(neurons)}. Leave it empty for none.")
        dialog.setComboBoxItems(["", *self.table.measurements.types()])
        dialog.setComboBoxEditable(True)

        def give() -> None:
            name = dialog.textValue().strip()
            self._mark(neurons, name or "no type", type=name)

        ask(dialog, give)

    def _offer_colours(self) -> None:
        neurons, menu = self.subjects(), QMenu(self)
        menu.addAction("Choose a colour…").triggered.connect(lambda: self._ask_colour(neurons))
        automatic = menu.addAction("Colour automatically")
        automatic.triggered.connect(lambda: self._mark(neurons, "automatic colour", colour=""))
        self._pop_up(menu, "colour")

    def _ask_colour(self, neurons: list[int]) -> None:
        now = QColor.fromRgbF(*self._session.view.colours.rgb(neurons[0]))
        dialog = QColorDialog(now, self)
        ask(dialog, lambda: self._mark(neurons, "coloured", colour=dialog.currentColor().name()))

    def _offer_types(self) -> None:
        view, types = self._session.view, self.table.measurements.types()
        if not types and not view.hidden_types:
            raise InputError("no neuron has a type yet", "select one, and press Type")
        menu = QMenu(self)
        menu.addAction("All").triggered.connect(lambda: view.hide_types(()))
        menu.addSeparator()
        for name in (*types, ""):
            entry = menu.addAction(name.replace("&", "&&") or "Those with no type")
            entry.setCheckable(True)
            entry.setChecked(name not in view.hidden_types)
            entry.toggled.connect(lambda _, name=name: view.hide_types(view.hidden_types ^ {name}))
        self._pop_up(menu, "show_types")

    def _pop_up(self, menu: QMenu, action_id: str) -> None:
        button = self._buttons[action_id]
        menu.aboutToHide.connect(menu.deleteLater)
        menu.popup(button.mapToGlobal(button.rect().bottomLeft()))


def _named(neurons: list[int]) -> str:
    return f"neuron {neurons[0]}" if len(neurons) == 1 else f"{len(neurons):,} neurons"
