"""The active and the waiting queue, side by side."""

from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QGridLayout, QLabel, QListWidget, QListWidgetItem, QWidget

from napari_emseg.agglomerate.steering import Queues
from napari_emseg.widgets.agglomerate import picture, wording

_MOST_LISTED, _HEIGHT = 100, 132
_EDGE = Qt.ItemDataRole.UserRole


class QueueLists(QWidget):
    """`picked` has the edge of a row that the user has chosen."""

    picked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.active, self.waiting, self._titles = QListWidget(), QListWidget(), (QLabel(), QLabel())
        self.active.setToolTip("The edges that can merge in this round. Click one to go there.")
        self.waiting.setToolTip(
            "Edges that score low enough to merge, but are set aside until the active queue is "
            "empty. Click one to go there."
        )
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        for column, rows in enumerate((self.active, self.waiting)):
            # The colours of edges need a dark ground in either theme.
            rows.setStyleSheet(
                f"QListWidget {{ background: {picture.GROUND.name()}; color: #aaa }} "
                "QListWidget::item:selected { background: #55551c }"
            )
            rows.setFixedHeight(_HEIGHT)
            rows.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
            rows.currentItemChanged.connect(self._pick)
            self._titles[column].setMinimumWidth(1)
            grid.addWidget(self._titles[column], 0, column)
            grid.addWidget(rows, 1, column)
            grid.setColumnStretch(column, 1)
        self._shown: Queues | None = None

    def follow(self, queues: Queues, chosen: int) -> None:
        """List these, and select the row of the `chosen` edge."""
        if queues is not self._shown:
            self._shown = queues
            self._fill(queues)
        for rows, edges in ((self.active, queues.active), (self.waiting, queues.waiting)):
            listed = edges[:_MOST_LISTED].tolist()
            with QSignalBlocker(rows):
                rows.setCurrentRow(listed.index(chosen) if chosen in listed else -1)

    def _fill(self, queues: Queues) -> None:
        columns = zip(
            self._titles, (self.active, self.waiting), wording.columns(queues), strict=True
        )
        for label, rows, (title, order, edges) in columns:
            label.setText(f"<b>{title}</b><br>{order}")
            with QSignalBlocker(rows):
                rows.clear()
                for edge in edges[:_MOST_LISTED].tolist():
                    item = QListWidgetItem(wording.row_of(queues, edge), rows)
                    item.setForeground(picture.colour_of(queues, edge))
                    item.setData(_EDGE, edge)
                if len(edges) > _MOST_LISTED:
                    rows.addItem(f"and {len(edges) - _MOST_LISTED:,} more")

    def _pick(self, item: QListWidgetItem | None, *_: object) -> None:
        if item is not None and item.data(_EDGE) is not None:
            self.picked.emit(item.data(_EDGE))
