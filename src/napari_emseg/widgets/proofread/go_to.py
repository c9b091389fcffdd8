"""The field that shows where the crosshair is, and takes an id or a place to go to."""

from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtGui import QFocusEvent, QKeyEvent
from qtpy.QtWidgets import QLineEdit

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.voxels import voxel_of
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.proofread.coordinates import ids_in, spelt_out, voxel_in
from napari_emseg.widgets.proofread.session import ProofreadSession


class GoToField(QLineEdit):
    """`left` asks for the keys to be given back to the views."""

    left = Signal()

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session = session
        self.setMaxLength(3000)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.setPlaceholderText("an id, or z, y, x")
        self.setToolTip(
            "The crosshair. Type or paste here, and press Enter:\n"
            "a neuron's id, or several as #3 #5;\n"
            "a voxel as z, y, x, or as xyz 3, 2, 1; add nm for a position in the tissue.\n"
            "Voxels count from the dataset's origin; add local to count from this volume's corner."
        )
        session.navigator.moved.connect(self._show_crosshair)
        self._show_crosshair()

    def begin(self) -> None:
        """Take the keys, so that typing or pasting replaces the text."""
        self.setFocus()
        self.selectAll()

    def focusInEvent(self, event: QFocusEvent) -> None:
        super().focusInEvent(event)
        if event.reason() == Qt.FocusReason.MouseFocusReason:
            QTimer.singleShot(0, self.selectAll)  # after the click, which would undo it

    def focusOutEvent(self, event: QFocusEvent) -> None:
        super().focusOutEvent(event)
        if event.reason() != Qt.FocusReason.PopupFocusReason:
            self._show_crosshair()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
            try:
                self._go(self.text())
                self.left.emit()
            except InputError as error:
                self._session.say(for_the_window(error))
        elif event.key() == Qt.Key.Key_Escape:
            self.left.emit()
        else:
            super().keyPressEvent(event)

    def _go(self, text: str) -> None:
        session = self._session
        if bodies := [session.store.body_of(neuron) for neuron in ids_in(text)]:
            if len(bodies) > 1:
                session.pin([*session.pins, *(voxel_of(session.state, body) for body in bodies)])
            session.visit(bodies[0])
        else:
            voxel = voxel_in(text, session.store.placement, session.state.fragments.shape)
            session.go_to(voxel)
            session.say(f"Went to {spelt_out(voxel, session.store.placement)}.")

    def _show_crosshair(self) -> None:
        if not self.hasFocus():
            self.setText(spelt_out(self._session.navigator.voxel, self._session.store.placement))
