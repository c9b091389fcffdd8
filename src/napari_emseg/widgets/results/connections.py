"""The Connections page: which neurons have synapses between them, or touch."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor

from napari_emseg.core.errors import InputError
from napari_emseg.proofread import connections_of
from napari_emseg.widgets.common.controls.basic import Action, Choice, MessageLabel, row
from napari_emseg.widgets.common.controls.choices import LayerChoice
from napari_emseg.widgets.common.controls.plots import PLOT_KINDS, save_plot
from napari_emseg.widgets.common.controls.tables import RowTable, TextRows
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.handover import ReviewSynapses, hand_over
from napari_emseg.widgets.results.adding import SynapseFinder
from napari_emseg.widgets.results.diagrams import GRAPH, MATRIX, Diagram, Node, strongest
from napari_emseg.widgets.results.figures.legends import category_colours
from napari_emseg.widgets.results.pages import ALL, CHOSEN, ProjectPage, show_synapse

TABLE, CONTACTS = "Table", "Area of contact"
NEURONS, TYPES = "By neuron", "By type"
_NO_SYNAPSES = "This project has no synapses yet. Find them here, or import some in Proofread."
_NO_TYPE = "no type"


class PairRows(TextRows):
    """Two ids, or indices of `names`, and an amount in each row. Any column sorts them."""

    def __init__(self) -> None:
        super().__init__()
        self.names: Sequence[str] | None = None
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
        ends = (str(end) if self.names is None else self.names[end] for end in self.pairs[row])
        return *ends, f"{amount:,}" if isinstance(amount, int) else f"{amount:.3g}"


class ConnectionsPage(ProjectPage):
    """The synapses are counted at once. The contacts take a job, as it reads every voxel."""

    def __init__(self, dock: Dock, neurons: LayerChoice) -> None:
        super().__init__(dock, neurons, "To find the connections of neurons")
        self.kind = Choice("What to show of each two neurons. The Export page saves the tables.")
        self.kind.addItems([MATRIX, GRAPH, TABLE, CONTACTS])
        self.grouping = Choice("In Proofread, Shift+T gives a neuron its type.")
        self.grouping.addItems([NEURONS, TYPES])
        self.which = Choice(
            "In Proofread, click a neuron to choose it, and Shift-click for more. "
            "Their partners show too."
        )
        self.which.addItems([ALL, CHOSEN])
        self.run_button = Action("Measure the contacts", "Find each area.", self._measure)
        self.rows, self.summary, self.diagram = PairRows(), MessageLabel(), Diagram()
        self.table = RowTable(self.rows, "Click a row to go there, and again for more.", (90, 90))
        self.table.setMinimumHeight(300)
        self.table.horizontalHeader().setSortIndicator(2, Qt.SortOrder.DescendingOrder)
        self.table.setSortingEnabled(True)
        self.finder = SynapseFinder(self)
        tooltip = "Go through the synapses that were found, in Proofread, the most doubtful first."
        self.check_button = Action("Check all", tooltip, partial(self._check, False))
        tooltip = "The same for the connection that you have clicked."
        self.check_one_button = Action("Check this one", tooltip, partial(self._check, True))
        self.save_button = Action("Save the picture…", "As SVG or PDF.", self._save)
        self._checks = row(self.check_button, self.check_one_button, self.finder.again_button)
        self.form.addRow("Show", row(self.kind, self.grouping))
        self.form.addRow("Of", self.which)
        shown = self.summary, self.finder.button, self.run_button, self.diagram, self.table
        for widget in (*shown, self._checks):
            self.form.addRow(widget)
        self.folded.addRow(self.save_button)
        self._listed: object = None
        # Each synapse's voxels and its two nodes, the pairs in the diagram, and that last visited.
        self._sites, self._ends = np.zeros((0, 2, 3), int), np.zeros((0, 2), int)
        self._drawn, self._visited, self._visits = self._ends, list[int](), 0
        self._connection: tuple[int, ...] = 0, 0
        for choice in (self.kind, self.grouping, self.which):
            choice.currentIndexChanged.connect(self.refresh)
        self.table.visited.connect(lambda at: self._visit(self.rows.pairs[at]))
        self.diagram.picked.connect(self._pick)

    def refresh(self) -> None:
        super().refresh()
        self.run_button.set_missing(self.dock.missing())
        self.finder.refresh()
        self.more.setVisible(self.view is not None and self.kind.currentText() != CONTACTS)
        if (view := self.view) is None or not self.in_sight:
            return
        kind = self.kind.currentText()
        chosen = tuple(view.shown) if self.which.currentText() == CHOSEN else None
        wanted = (self.version, kind, self.grouping.currentText(), chosen)
        if kind == CONTACTS:
            current = self._listed == (self.version, CONTACTS)
            self._listed = self._listed if current else None
            self._offer_only(self.table if current and len(self.rows.pairs) else None)
            self.run_button.setVisible(not current)
            self.summary.setText(f"Pairs that touch: {len(self.rows.pairs):,}" * current)
        elif self._listed != wanted:
            self._listed = wanted
            self._show_synapses(kind, chosen)
        self.grouping.setVisible(kind != CONTACTS)
        self.form.setRowVisible(self.which, kind != CONTACTS)

    def _offer_only(self, *widgets: object) -> None:
        for widget in (self.finder.button, self.run_button, self.diagram, self.table, self._checks):
            widget.setVisible(widget in widgets)
        self.save_button.setEnabled(self.diagram in widgets)

    def _show_synapses(self, kind: str, chosen: Sequence[int] | None) -> None:
        assert self.view is not None
        project, self._visited = self.view.project, []
        sites, ids, question = project.synapses, project.synapse_neurons, project.next_synapse()
        self.check_button.set_missing(None if question else "")
        self.check_one_button.set_missing("")
        if not len(sites):
            self.summary.setText(_NO_SYNAPSES)
            self._offer_only(self._checks if question else self.finder.button)
            return
        wanted = ids.all(axis=1)
        if chosen is not None:
            wanted &= np.isin(ids, np.array(chosen, np.uint64)).any(axis=1)
        self._sites, self._ends, nodes = sites[wanted], ids[wanted], None
        if self.grouping.currentText() == TYPES:
            self._ends, nodes = self._by_type(self._ends)
        pairs, counts = connections_of(self._ends)
        summary = f"Connections: {len(pairs):,}. Their synapses: {counts.sum():,}."
        if kind == TABLE:
            names = [node.name for node in nodes] if nodes else None
            self._fill(("From", "To", "Synapses"), pairs, counts, names)
        elif len(pairs):
            some = strongest(pairs, kind)
            self._drawn = pairs[some]
            named, ends = np.unique(self._drawn, return_inverse=True)
            nodes = [nodes[n] if nodes else self._neuron(n) for n in named.tolist()]
            self.diagram.show_connections(kind, nodes, ends.reshape(-1, 2), counts[some])
            if len(some) < len(pairs):
                summary = f"The strongest {len(some):,} of {len(pairs):,} connections."
        self.summary.setText("No neuron is chosen in Proofread." if chosen == () else summary)
        shown = self.table if kind == TABLE else self.diagram
        self._offer_only(self._checks, shown if len(pairs) else None)

    def _neuron(self, neuron: int) -> Node:
        assert self.view is not None
        return Node(str(neuron), QColor.fromRgbF(*self.view.colours.rgb(neuron)))

    def _by_type(self, ids: np.ndarray) -> tuple[np.ndarray, list[Node]]:
        """The index of each one's type, from 1 on, and a node for each index."""
        assert self.view is not None
        now = self.view.project.snapshot()
        types = {
            int(now.ids[row]): one.type for row, one in now.annotations.items() if now.sizes[row]
        }
        colours = category_colours(list(types.values()))
        index = {name: at for at, name in enumerate(colours, 1)}
        neurons, ends = np.unique(ids, return_inverse=True)
        indices = np.array([index[types.get(neuron, "")] for neuron in neurons.tolist()], int)
        nodes = [Node(n or _NO_TYPE, QColor.fromRgbF(*rgb.tolist())) for n, rgb in colours.items()]
        return indices[ends].reshape(-1, 2), nodes[:1] + nodes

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
            self._fill(titles, np.column_stack([a, b]), areas / 1e6**in_nm)
            self._listed = version, CONTACTS
            self.refresh()

        self.dock.start(measurer.contacts, show)

    def _fill(
        self,
        titles: tuple[str, ...],
        pairs: np.ndarray,
        amounts: np.ndarray,
        names: Sequence[str] | None = None,
    ) -> None:
        self.rows.names, header = names, self.table.horizontalHeader()
        self.rows.fill(titles, pairs, amounts)
        self.rows.sort(header.sortIndicatorSection(), header.sortIndicatorOrder())

    def _pick(self, connection: int) -> None:
        self.diagram.choose(connection)
        self._visit(self._drawn[connection])

    def _visit(self, pair: np.ndarray) -> None:
        """Each synapse in turn, or each of the two neurons."""
        assert self.view is not None
        project = self.view.project
        self._visits = (self._visits + 1) * (pair.tolist() == self._visited)
        self._visited = pair.tolist()
        if self.kind.currentText() == CONTACTS:
            self.go_to_neuron(self._visited[self._visits % 2])
            return
        sites = self._sites[(self._ends == pair).all(axis=1)]
        at = self._visits % len(sites)
        show_synapse(self.dock.viewer, self.neurons.required, sites[at])
        pre, post = self._connection = tuple(int(project.labels[tuple(v)]) for v in sites[at])
        again = " Click again for the next." * (len(sites) > 1)
        self.dock.status.setText(
            f"Synapse {at + 1:,} of {len(sites):,}, from {pre} to {post}.{again}"
        )
        self.check_one_button.set_missing(None if project.next_synapse(pre, post) else "")

    def _check(self, only_one: bool) -> None:
        pre, post = self._connection
        hand_over(self.dock.viewer, ReviewSynapses((pre, post) if only_one else None))

    def _save(self) -> None:
        write = partial(save_plot, self.diagram.canvas)
        self.dock.save_with(write, "Save the picture", PLOT_KINDS, "connections")
