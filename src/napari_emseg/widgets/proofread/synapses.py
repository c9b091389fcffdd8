"""The selected neuron's partners, and its synapses in every view."""

import numpy as np
from qtpy.QtCore import QModelIndex, Qt, Signal
from qtpy.QtGui import QColor, QGuiApplication, QHideEvent, QShowEvent

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import BY_CONNECTIONS, BY_VOLUME, Partner, Voxel
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.controls.tables import RowTable, TextRows
from napari_emseg.widgets.common.dock.handover import FindSynapses, hand_over
from napari_emseg.widgets.common.drawing.questions import POST, PRE
from napari_emseg.widgets.proofread.actions import ToolAction, ToolActions
from napari_emseg.widgets.proofread.controls import Lines, Rack
from napari_emseg.widgets.proofread.marks import Marks
from napari_emseg.widgets.proofread.mouse import MouseTools
from napari_emseg.widgets.proofread.session import CLOSE_UP, ProofreadSession

_PICK_PIXELS = 7
_SIDES = ("presynaptic", PRE), ("postsynaptic", POST)


class SynapsePage(Rack):
    """The partners, under the buttons. `reranked` follows a new order of the review queue."""

    reranked = Signal()
    check_asked = Signal(object)
    """With a voxel in each of none, one or two neurons, whose found synapses are to be checked."""

    def __init__(
        self,
        session: ProofreadSession,
        mouse: MouseTools,
        actions: ToolActions,
        importing: ToolAction,
    ) -> None:
        super().__init__()
        self._session, self.partners, self.summary = session, PartnerTable(session), Lines(1)
        delete = self.partners.delete
        buttons = actions.text_row(
            ToolAction(
                "find_synapses",
                "Find",
                "Find the synapses between the neurons, in the Results dock.",
                lambda: hand_over(session.viewer, FindSynapses()),
                lambda: session.project.raw is not None,
                writes=True,
            ),
            importing,
            ToolAction("delete_synapse", "Delete", "The ringed synapse.", delete, writes=True),
            ToolAction(
                "rank_by_connections",
                "Review by connections",
                "Ask first about the errors that change the most connections, not the most tissue.",
                self._switch_ranking,
                checked=lambda: session.project.rank_by == BY_CONNECTIONS,
            ),
        )
        checks = actions.text_row(
            ToolAction(
                "check_synapses",
                "Check all",
                "Go through the synapses that were found, the most doubtful first.",
                lambda: self.check_asked.emit(()),
            ),
            ToolAction(
                "check_own_synapses",
                "Check this neuron's",
                "The same for the selected neuron.",
                lambda: self.check_asked.emit((session.anchor,)),
                lambda: session.neuron,
            ),
            ToolAction(
                "check_connection",
                "Check this connection",
                "The same for the two neurons of the ringed synapse.",
                self._check_connection,
            ),
        )
        self.fill(buttons, checks, self.summary, growing=self.partners)
        self.partners.summed_up.connect(self.summary.setText)
        self._mouse = mouse
        mouse.chosen.connect(self._follow_tool)
        mouse.picked.connect(self.partners.choose_at)
        mouse.synapse_added.connect(self._show_synapse)
        session.edited.connect(self._check_ranking)

    def _check_connection(self) -> None:
        if (sites := self.partners.chosen) is None:
            raise InputError("no synapse is ringed", "click one, or a partner in the table")
        self.check_asked.emit(tuple(map(tuple, sites.tolist())))

    def _follow_tool(self) -> None:
        if self._mouse.tool == "synapse":
            self.bring_forward()

    def _show_synapse(self, sites: np.ndarray) -> None:
        self.bring_forward()  # no other page draws it
        self.partners.choose(sites)

    def _switch_ranking(self) -> None:
        project = self._session.project
        project.rank_by = BY_VOLUME if project.rank_by == BY_CONNECTIONS else BY_CONNECTIONS
        self._session.say(f"The errors are now ranked by their effect on {project.rank_by}.")
        self.reranked.emit()

    def _check_ranking(self, _: object) -> None:
        project = self._session.project
        if project.rank_by == BY_CONNECTIONS and not len(project.synapses):
            project.rank_by = BY_VOLUME


class PartnerRows(TextRows):
    """The strongest first. The partner 0 stands for the sites that lie on no neuron."""

    titles = ("Partner", "Inputs from it", "Outputs to it")

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session = session
        self.partners: list[Partner] = []

    def rowCount(self, parent: object = None) -> int:
        return len(self.partners)

    def texts(self, row: int) -> tuple[str, ...]:
        neuron, inputs, outputs = self.partners[row]
        name = "itself" if neuron == self._session.neuron else str(neuron or "no neuron")
        return name, f"{inputs:,}", f"{outputs:,}"

    def data(self, index: QModelIndex, role: int = 0) -> object:
        neuron = self.partners[index.row()].neuron
        if role == Qt.ItemDataRole.DecorationRole and index.column() == 0 and neuron:
            return QColor.fromRgbF(*self._session.view.colours.rgb(neuron))
        return super().data(index, role)


class PartnerTable(RowTable):
    """While it shows, the views show the selected neuron's sites, or all if none is selected.

    Attributes:
        chosen: The (2, 3) voxels of the synapse that is ringed, which `delete` deletes.
    """

    summed_up = Signal(str)

    def __init__(self, session: ProofreadSession) -> None:
        self._session, self.rows = session, PartnerRows(session)
        tooltip = "Click to go to a synapse, and again for the next. Shift-click pins a partner."
        super().__init__(self.rows, tooltip, (100, 100))
        self.chosen: np.ndarray | None = None
        self._listed: tuple[int, int] | None = None
        # Of the synapses that show: their voxels, their neurons, and which sites are drawn.
        self._sites, self._neurons = np.zeros((0, 2, 3), int), np.zeros((0, 2), np.uint64)
        self._drawn = np.zeros((0, 2), bool)
        self.visited.connect(self._visit)
        self.doubleClicked.connect(lambda index: self._visit(index.row()))  # a quick "again"
        session.selected.connect(self._follow)

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._follow()

    def hideEvent(self, event: QHideEvent) -> None:
        super().hideEvent(event)
        self._listed = None
        for name, _ in _SIDES:
            self._session.mark(f"{name} sites", None)
        self.choose(None)

    def choose(self, sites: np.ndarray | None) -> None:
        """Ring one synapse, if it is among those that show, and select its partner's row."""
        session, found = self._session, self._index_of(sites)
        self.chosen = None if found is None else self._sites[found]
        if found is None:
            for name in ("synapse", *dict(_SIDES)):
                session.mark(name, None)
            self.clearSelection()
            return
        session.mark("synapse", Marks(self._sites[found], "white", "line", 1))
        for (name, colour), voxel in zip(_SIDES, self._sites[found], strict=True):
            session.mark(name, Marks(voxel, colour, "rings", 8))
        partners = [partner.neuron for partner in self.rows.partners]
        if partners:
            self.selectRow(partners.index(int(self._partners()[found])))

    def choose_at(self, voxel: Voxel) -> None:
        """Ring the synapse whose dot has been clicked, or the next of several that share it."""
        if not self.isVisible() or not len(self._sites):
            return
        pixels = np.abs(self._session.navigator.pixels)
        near = np.flatnonzero((self._drawn & (self._sites == voxel).any(axis=2)).any(axis=1))
        away = np.linalg.norm((self._sites[near] - voxel) * pixels, axis=2)
        away = np.where(self._drawn[near], away, np.inf).min(axis=1)
        if away.min(initial=np.inf) <= _PICK_PIXELS:
            self._choose_next(near[away == away.min()])
        else:
            self.choose(None)

    def delete(self) -> None:
        """Delete the chosen synapse."""
        session = self._session
        if (found := self._index_of(self.chosen)) is None:
            raise InputError("no synapse is ringed", "click one, or a partner in the table")
        between = self._between(found)
        session.project.delete_synapses(self.chosen)
        session.say(f"Deleted the synapse {between}.")

    def _follow(self) -> None:
        session, project, neuron = self._session, self._session.project, self._session.neuron
        if not self.isVisible() or self._listed == (project.revision, neuron):
            return
        self._listed = project.revision, neuron
        sites, neurons = project.synapses, project.synapse_neurons
        summary, partners = f"Synapses: {len(sites):,}", []
        drawn = np.ones(neurons.shape, bool)
        if neuron:
            drawn = neurons == np.uint64(neuron)
            own = np.flatnonzero(drawn[:, 0] | drawn[:, 1])
            sites, neurons, drawn = sites[own], neurons[own], drawn[own]
            partners, (outputs, inputs) = project.partners(neuron), drawn.sum(axis=0)
            if any(loose := (neurons == 0).sum(axis=0).tolist()):
                partners.append(Partner(0, *loose))
            summary += f". Selected: {inputs:,} in, {outputs:,} out"
        elif len(sites):
            summary += ". Select a neuron."
        self._sites, self._neurons, self._drawn = sites, neurons, drawn
        self.rows.beginResetModel()
        self.rows.partners = partners
        self.rows.endResetModel()
        for side, (name, colour) in enumerate(_SIDES):
            points = sites[drawn[:, side], side].astype(float)
            session.mark(
                f"{name} sites", Marks(points, colour, radius=3.5) if len(points) else None
            )
        self.choose(self.chosen)
        self.summed_up.emit(summary)

    def _index_of(self, sites: np.ndarray | None) -> int | None:
        if sites is None or not self.isVisible():
            return None
        likely = np.flatnonzero(self._sites[:, 0, 2] == sites[0, 2])
        return next(iter(likely[(self._sites[likely] == sites).all(axis=(1, 2))].tolist()), None)

    def _partners(self) -> np.ndarray:
        return np.where(self._drawn[:, 0], self._neurons[:, 1], self._neurons[:, 0])

    def _between(self, index: int) -> str:
        pre, post = (neuron or "no neuron" for neuron in self._neurons[index].tolist())
        return f"from {pre} to {post}"

    def _choose_next(self, among: np.ndarray) -> None:
        before, indices = self._index_of(self.chosen), among.tolist()
        at = (indices.index(before) + 1) % len(indices) if before in indices else 0
        self.choose(self._sites[indices[at]])
        again = " Click again for the next." * (len(indices) > 1)
        between = self._between(indices[at])
        self._session.say(f"Synapse {at + 1:,} of {len(indices):,}, {between}.{again}")

    def _visit(self, row: int) -> None:
        session, partner = self._session, self.rows.partners[row].neuron
        among = np.flatnonzero(self._partners() == np.uint64(partner))
        if QGuiApplication.keyboardModifiers() & Qt.KeyboardModifier.ShiftModifier and partner:
            side = int(self._drawn[among[0], 0])
            try:
                session.toggle_pin(tuple(self._sites[among[0], side].tolist()))
            except InputError as error:
                session.say(f"No change. {for_the_window(error)}")
            return
        self._choose_next(among)
        found = self._index_of(self.chosen)
        session.go_to(self._sites[found, int(not self._drawn[found, 0])].tolist(), CLOSE_UP)
