"""The Connections page: which neurons have synapses between them, or touch."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import Qt

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import connections_of
from napari_emseg.widgets.common.controls.basic import Action, Choice, MessageLabel
from napari_emseg.widgets.common.controls.choices import LayerChoice
from napari_emseg.widgets.common.controls.tables import RowTable, TextRows
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.results.pages import ProjectPage, show_place

SYNAPSES, CONTACTS = "Synapses", "Area of contact"
_NO_SYNAPSES = "This project has no synapses yet. Import or add some in Proofread."


class PairRows(TextRows):
    """Two ids and an amount in each row. Any column sorts them."""

    def __init__(self) -> None:
        super().__init__()
        self.fill(("", "", ""), np.zeros((0, 2), int), np.zeros(0))

    def fill(self, titles: tuple[str, ...], pairs: np.ndarray, amounts: np.ndarray) -> None:
        """Show these."""
        self.beginResetModel()
        self.titles, self.pairs, self.amounts = titles, pairs, amounts
        self.endResetModel()

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        rows = np.argsort((*self.pairs.T, self.amounts)[column], kind="stable")
        rows = rows[::-1] if order == Qt.SortOrder.DescendingOrder else rows
        self.fill(self.titles, self.pairs[rows], self.amounts[rows])

    def rowCount(self, parent: object = None) -> int:
        return len(self.pairs)

    def texts(self, row: int) -> Sequence[str]:
        amount = self.amounts[row].item()
        return *map(str, self.pairs[row]), f"{amount:,}" if isinstance(
            amount, int
        ) else f"{amount:.3g}"


class ConnectionsPage(ProjectPage):
    """The synapses are counted at once. The contacts take a job, as it reads every voxel."""

    def __init__(self, dock: Dock, neurons: LayerChoice) -> None:
        super().__init__(dock, neurons, "To list the connections of neurons")
        self.kind = Choice("What to list for each two neurons. The Export page saves the table.")
        self.kind.addItems([SYNAPSES, CONTACTS])
        self.run_button = Action("Measure the contacts", "Find each area.", self._measure)
        self.rows, self.summary = PairRows(), MessageLabel()
        self.table = RowTable(self.rows, "Click a row to go there, and again for more.", (90, 90))
        self.table.setMinimumHeight(300)
        self.table.horizontalHeader().setSortIndicator(2, Qt.SortOrder.DescendingOrder)
        self.table.setSortingEnabled(True)
        self.form.addRow("List by", self.kind)
        for widget in (self.run_button, self.summary, self.table):
            self.form.addRow(widget)
        self._listed: object = None
        self._visits = 0
        self.kind.currentIndexChanged.connect(self.refresh)
        self.table.visited.connect(self._visit)

    def refresh(self) -> None:
        super().refresh()
        self.run_button.set_missing(self.dock.missing())
        if (view := self.view) is None or not self.in_sight:
            return
        current = self._listed == (self.version, self.kind.currentText())
        self.run_button.setVisible(self.kind.currentText() == CONTACTS and not current)
        if current:
            return
        if self.kind.currentText() == SYNAPSES:
            pairs, counts = connections_of(view.project.synapse_neurons)
            self._show(self.version, SYNAPSES, ("From", "To", SYNAPSES), pairs, counts)
        else:
            self._listed = None
            self.summary.setText("")
            self.table.hide()

    def _measure(self) -> None:
        try:
            measurer = self.sized_view().project.measurer()
        except InputError as error:
            self.dock.show_error(error)
            return
        version, in_nm = self.version, measurer.voxel_size is not None

        def show(table: dict[str, np.ndarray]) -> None:
            a, b, areas = table.values()
            titles = "Neuron", "Touches", "Area (µm²)" if in_nm else "Area (voxels)"
            self._show(version, CONTACTS, titles, np.column_stack([a, b]), areas / 1e6**in_nm)
            self.refresh()

        self.dock.start(measurer.contacts, show)

    def _show(
        self,
        version: object,
        kind: str,
        titles: tuple[str, ...],
        pairs: np.ndarray,
        amounts: np.ndarray,
    ) -> None:
        self._listed, header = (version, kind), self.table.horizontalHeader()
        self.rows.fill(titles, pairs, amounts)
        self.rows.sort(header.sortIndicatorSection(), header.sortIndicatorOrder())
        self.table.setVisible(len(pairs) > 0)
        if kind == CONTACTS:
            self.summary.setText(f"Pairs that touch: {len(pairs):,}")
        elif len(pairs):
            self.summary.setText(f"Connections: {len(pairs):,}. Their synapses: {amounts.sum():,}")
        else:
            self.summary.setText(_NO_SYNAPSES)

    def _visit(self, row: int) -> None:
        """Each synapse in turn, or each of the two neurons."""
        assert self.view is not None
        project, pair = self.view.project, self.rows.pairs[row]
        self._visits += 1
        if self.kind.currentText() == CONTACTS:
            self.go_to_neuron(int(pair[self._visits % 2]))
            return
        sites = project.synapses[(project.synapse_neurons == pair).all(axis=1), 0]
        show_place(
            self.dock.viewer, self.neurons.required, sites[self._visits % len(sites)].tolist()
        )
