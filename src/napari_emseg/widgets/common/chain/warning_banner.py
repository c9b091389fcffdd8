"""The banner over a result that has failed its own check, with a button for the cure."""

from collections.abc import Callable

from qtpy.QtWidgets import QFrame, QVBoxLayout

from napari_emseg.pipeline.quality import QualityWarning, Remedy
from napari_emseg.widgets.common.controls.basic import ORANGE, Action, Text

_TITLES = {
    Remedy.SET_THRESHOLD: "Set the threshold to {}",
    Remedy.USE_BUNDLED: "Use the bundled model",
    Remedy.USE_GENERAL: "Use the general network",
    Remedy.OUTLINE_CELLS: "Outline some cells",
    Remedy.CHOOSE_IMAGE: "Choose another image",
}


class WarningBanner(QFrame):
    """Hidden until there is a warning. Its button hands that to `take_step`."""

    def __init__(self, take_step: Callable[[QualityWarning], None]) -> None:
        super().__init__(objectName="warning")
        self.setStyleSheet(f"#warning {{ border: 2px solid {ORANGE}; border-radius: 4px; }}")
        self._take_step, self._warning = take_step, QualityWarning("", "", Remedy.USE_BUNDLED)
        self.text, self.button = Text(), Action("", "Take the step that is advised.", self._take)
        self.text.setStyleSheet("font-weight: bold")
        column = QVBoxLayout(self)
        for widget in (self.text, self.button):
            column.addWidget(widget)
        self.hide()

    def warn(self, warning: QualityWarning, message: str) -> None:
        """Show `message`, and offer the warning's step."""
        self._warning = warning
        self.text.setText(message)
        self.button.setText(_TITLES[warning.step].format(warning.threshold))
        self.show()

    def _take(self) -> None:
        self.hide()
        self._take_step(self._warning)
