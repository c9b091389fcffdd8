"""What every dock that makes neurons offers to do with them."""

from qtpy.QtWidgets import QWidget

from napari_emseg.widgets.common import saving
from napari_emseg.widgets.common.chain_dock import ChainDock
from napari_emseg.widgets.common.controls import Action, form_on, row
from napari_emseg.widgets.common.docking import raised_dock
from napari_emseg.widgets.common.layers import volume_of
from napari_emseg.widgets.common.neurons import STILL_A_PREVIEW


class ResultButtons(QWidget):
    """Save and Proofread, which show once the dock has a finished result."""

    def __init__(self, dock: ChainDock) -> None:
        super().__init__(dock)
        self._dock = dock
        self.save = Action("Save neurons…", "Write the labels as they are shown.", self._save)
        self.proofread = Action(
            "Proofread…", "Start a project from the neurons as they are shown.", self._proofread
        )
        form_on(self).addRow(row(self.save, self.proofread))
        self.hide()

    def refresh(self) -> None:
        """Follow the dock."""
        self.setVisible(self._dock.neurons is not None)
        for button in (self.save, self.proofread):
            button.set_missing(self._dock.missing())

    def _proofread(self) -> None:
        if (neurons := self._dock.neurons) is not None:
            raised_dock(self._dock.viewer, "Proofread").start_from(neurons.layer)

    def _save(self) -> None:
        dock = self._dock
        path = saving.ask_where_to_save(dock, "Save neurons", saving.VOLUME_KINDS, "neurons")
        if path is None or (neurons := dock.neurons) is None:
            return
        if not neurons.exact:
            dock.status.setText(STILL_A_PREVIEW)
            return
        # Under its own name, so that saving into a data file never replaces its true `labels`.
        dock.save_volume(path, volume_of(neurons.layer), "neurons")
