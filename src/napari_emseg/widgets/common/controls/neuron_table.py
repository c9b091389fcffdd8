"""The table of a project's neurons, which sorts and filters by any column."""

import math
import operator
import re
from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import QItemSelection, QItemSelectionModel, QModelIndex, Qt, Signal
from qtpy.QtGui import QColor, QGuiApplication
from qtpy.QtWidgets import QAbstractItemView, QHBoxLayout, QLabel, QLineEdit, QVBoxLayout, QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.widgets.common.controls.basic import Choice
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.common.controls.tables import RowTable, TextRows
from napari_emseg.widgets.common.layers.measurements import Measurements
from napari_emseg.widgets.common.layers.project_view import ProjectView

_FIRST, _LAST = ("neuron", "type", "status", "volume", "cable_length"), ("voxels", "note")
_TYPED, _YES_OR_NO = ("type", "note"), "leaves_volume"
_WORDED = (*_TYPED, "status", _YES_OR_NO)
_WIDTHS = {"neuron": 68, "type": 56, "status": 52, "note": 200}
_NUMBER = r"\s*(\d+\.?\d*|\.\d+)\s*"
_TESTS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
}
_TOOLTIP = (
    "Click a row to go there, and a heading to sort. Ctrl-click or Shift-click to choose several.\n"
    "Double-click a type or a note to write it."
)


def passing(values: np.ndarray, condition: str) -> np.ndarray:
    """Which texts hold `condition`, or which numbers meet one such as "> 2", "1 to 5" or "3"."""
    if values.dtype == object:
        return np.array([condition.strip().casefold() in text.casefold() for text in values], bool)

    def number(text: str) -> float:
        return int(text) if text.isdigit() and len(text) <= 20 else float(text)  # ids stay exact

    if match := re.fullmatch(rf"{_NUMBER}(?:to|-){_NUMBER}", condition):
        return (values >= number(match[1])) & (values <= number(match[2]))
    if match := re.fullmatch(rf"\s*([<>]=?|=)?{_NUMBER}", condition):
        return _TESTS[match[1] or "="](values, number(match[2]))
    raise InputError("that is no condition on a number", "type one such as > 2, < 0.5 or 1 to 5")


class NeuronRows(TextRows):
    """The neurons that pass the `filters`, which are conditions by the stems of their columns."""

    refused = Signal(str)

    def __init__(self, view: ProjectView, measurements: Measurements) -> None:
        super().__init__()
        self._view, self._measurements = view, measurements
        self.filters: dict[str, str] = {}
        self.sorted_by, self._descending = "voxels", True
        self.reload()

    @property
    def needs_shapes(self) -> bool:
        """Whether the order or the choice of rows depends on them."""
        return any(map(self._measurements.is_shape, (self.sorted_by, *self.filters)))

    def reload(self) -> None:
        """Choose and sort the rows again."""
        columns = self._measurements.columns
        self.beginResetModel()
        between = [stem for stem in columns if stem not in (*_FIRST, *_LAST)]
        self.stems = [stem for stem in (*_FIRST, *between, *_LAST) if stem in columns]
        self.filters = {stem: text for stem, text in self.filters.items() if stem in columns}
        self.sorted_by = self.sorted_by if self.sorted_by in columns else "voxels"
        self.titles = tuple(
            "▾ " * (stem in self.filters) + self._measurements.caption(stem).replace(", ", "\n")
            for stem in self.stems
        )
        self.editable = [] if self._view.read_only else list(map(self.stems.index, _TYPED))
        keys = self.values(self.sorted_by)
        rows = np.argsort(keys, kind="stable")[:: -1 if self._descending else 1]
        if keys.dtype.kind == "f":  # those that are not measured yet come last
            rows = rows[np.argsort(np.isnan(keys[rows]), kind="stable")]
        for stem, condition in self.filters.items():
            rows = rows[passing(self.values(stem)[rows], condition)]
        self._rows, self.neurons = rows, self._measurements.neurons[rows]
        self.endResetModel()

    def values(self, stem: str, row: int | None = None) -> np.ndarray:
        """As the measurements have them, but with words for yes and no."""
        values = self._measurements.values(stem, row)
        if stem == _YES_OR_NO:
            return np.array(["no", "yes", "…"], object)[np.nan_to_num(values, nan=2).astype(int)]
        return values

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        self.sorted_by, self._descending = self.stems[column], order == Qt.SortOrder.DescendingOrder
        self.reload()

    def rowCount(self, parent: object = None) -> int:
        return len(self._rows)

    def text(self, row: int, column: int) -> str:
        stem = self.stems[column]
        (value,) = self.values(stem, self._rows[row]).tolist()
        if stem == "neuron" or stem in _WORDED:
            return str(value)
        if np.isnan(value):
            return "…"
        of = self._measurements.columns[stem]
        has_fraction = (of.power or of.share) and value > 0
        decimals = max(2 - math.floor(math.log10(value)), 0) if has_fraction else 0
        return f"{value:,.{decimals}f}"

    def data(self, index: QModelIndex, role: int = 0) -> object:
        stem = self.stems[index.column()]
        if role == Qt.ItemDataRole.DecorationRole and stem == "neuron":
            return QColor.fromRgbF(*self._view.colours.rgb(int(self.neurons[index.row()])))
        if role == Qt.ItemDataRole.TextAlignmentRole and stem not in ("neuron", *_WORDED):
            return (Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter).value
        return super().data(index, role)

    def setData(self, index: QModelIndex, value: str, role: int = 2) -> bool:
        stem = self.stems[index.column()]
        try:
            self._view.project.mark(int(self.neurons[index.row()]), **{stem: value})
        except InputError as error:
            self.refused.emit(f"The {stem} was not kept. {for_the_window(error)}")
            return False
        return True


class NeuronTable(QWidget):
    """The rows under a filter. `visited` has the id of a plain click, and `said` any message."""

    visited, said = Signal(object), Signal(str)

    def __init__(self, view: ProjectView) -> None:
        super().__init__()
        self.measurements = Measurements(view, self)
        self.rows = NeuronRows(view, self.measurements)
        self.grid = RowTable(self.rows, _TOOLTIP, ())
        self.grid.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.grid.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.filtered = Choice("The column to filter by. Each keeps its own condition.")
        self.filtered.setMinimumContentsLength(5)
        self.condition = QLineEdit(clearButtonEnabled=True, focusPolicy=Qt.FocusPolicy.ClickFocus)
        self.condition.setToolTip("Press Enter to list only the neurons that meet this.")
        self.count = QLabel()
        self.bar, column = QHBoxLayout(), QVBoxLayout(self)
        self.bar.setSpacing(2)
        for widget, stretch in (
            (QLabel("Filter"), 0),
            (self.filtered, 1),
            (self.condition, 1),
            (self.count, 0),
        ):
            self.bar.addWidget(widget, stretch)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(2)
        column.addLayout(self.bar)
        column.addWidget(self.grid, 1)
        self._captions: list[str] = []
        self._kept: list[int] = []
        self._follow_rows()
        self.grid.setSortingEnabled(True)
        self._connect()

    @property
    def chosen(self) -> list[int]:
        """The ids in the selected rows."""
        spans = self.grid.selectionModel().selection()
        rows = sorted({row for span in spans for row in range(span.top(), span.bottom() + 1)})
        return self.rows.neurons[rows].tolist()

    def choose(self, neurons: Sequence[int]) -> None:
        """Select their rows, and scroll to the first."""
        rows = np.flatnonzero(np.isin(self.rows.neurons, np.array(neurons, np.uint64)))
        selection, flags = QItemSelection(), QItemSelectionModel.SelectionFlag
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1) if len(rows) else ():
            selection.select(self.rows.index(int(run[0]), 0), self.rows.index(int(run[-1]), 0))
        model, sideways = self.grid.selectionModel(), self.grid.horizontalScrollBar()
        model.select(selection, flags.ClearAndSelect | flags.Rows)
        if len(rows) and self.grid.currentIndex().row() not in rows:
            before = sideways.value()
            model.setCurrentIndex(self.rows.index(int(rows[0]), 0), flags.NoUpdate)
            sideways.setValue(before)

    def write(self, neuron: int, stem: str) -> None:
        """Open a neuron's type or note for typing."""
        self.measurements.reload()
        if neuron not in self.rows.neurons.tolist():
            self.rows.filters = {}
            self.rows.reload()
            self._show_condition()
        self.choose([neuron])
        index = self.rows.index(self.grid.currentIndex().row(), self.rows.stems.index(stem))
        self.grid.scrollTo(index)
        self.grid.edit(index)

    def stop(self) -> None:
        """Measure no more."""
        self.measurements.stop()

    def _connect(self) -> None:
        self.measurements.reloaded.connect(self.rows.reload)
        self.measurements.measured.connect(self._show_shapes)
        self.measurements.failed.connect(self._say_failure)
        self.rows.modelAboutToBeReset.connect(self._keep_choice)
        self.rows.modelReset.connect(self._follow_rows)
        self.rows.refused.connect(self.said)
        self.grid.visited.connect(self._visit)
        self.filtered.activated.connect(self._show_condition)
        self.condition.editingFinished.connect(self._filter)
        self.condition.textEdited.connect(self._filter_if_cleared)

    def _say_failure(self, error: Exception) -> None:
        self.said.emit(f"No measurements. {for_the_window(error)}")

    def _keep_choice(self) -> None:
        self._kept = self.chosen

    def _follow_rows(self) -> None:
        rows, header, everyone = self.rows, self.grid.horizontalHeader(), self.measurements.neurons
        captions = list(map(self.measurements.caption, rows.stems))
        if captions != self._captions:
            self._captions, before = captions, self.filtered.currentData() or "type"
            self.filtered.clear()
            for column, (stem, caption) in enumerate(zip(rows.stems, captions, strict=True)):
                self.filtered.addItem(caption, stem)
                fitting = max(map(self.fontMetrics().horizontalAdvance, caption.split(", "))) + 24
                self.grid.setColumnWidth(column, _WIDTHS.get(stem, fitting))
            self.filtered.setCurrentIndex(max(self.filtered.findData(before), 0))
            self._show_condition()
            by_size = rows.sorted_by == "voxels" and "volume" in rows.stems
            shown = rows.stems.index("volume" if by_size else rows.sorted_by)
            header.setSortIndicator(shown, header.sortIndicatorOrder())
        self.count.setText(f"{len(rows.neurons):,} of {len(everyone):,}")
        self.count.setVisible(bool(rows.filters))
        self.choose(self._kept)
        if rows.needs_shapes:
            self.measurements.measure_all()

    def _show_shapes(self) -> None:
        typing = self.grid.state() == QAbstractItemView.State.EditingState
        if self.rows.needs_shapes and not typing:
            self.rows.reload()
        self.grid.viewport().update()

    def _show_condition(self, *_: object) -> None:
        stem = self.filtered.currentData()
        self.condition.setText(self.rows.filters.get(stem, ""))
        self.condition.setPlaceholderText("contains…" if stem in _WORDED else "> 2, or 1 to 5")

    def _filter_if_cleared(self, text: str) -> None:
        if not text:
            self._filter()

    def _filter(self) -> None:
        stem, condition = self.filtered.currentData(), self.condition.text().strip()
        if condition == self.rows.filters.get(stem, ""):
            return
        try:
            if condition and stem not in _WORDED:
                passing(np.zeros(0), condition)
        except InputError as error:
            self.said.emit(for_the_window(error))
            return
        filters = self.rows.filters | {stem: condition}
        self.rows.filters = {stem: text for stem, text in filters.items() if text}
        self.rows.reload()

    def _visit(self, row: int) -> None:
        adding = Qt.KeyboardModifier.ShiftModifier | Qt.KeyboardModifier.ControlModifier
        if not (self.measurements.outdated or QGuiApplication.keyboardModifiers() & adding):
            self.visited.emit(int(self.rows.neurons[row]))
