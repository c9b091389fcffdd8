"""The warning about a doubtful result, with a button for the next step."""

from collections.abc import Callable

from qtpy.QtWidgets import QFrame, QVBoxLayout

from napari_emseg.pipeline.doubts import Doubt, Step
from napari_emseg.widgets.common.controls import ORANGE, Action, Text

_TITLES = {
    Step.SET_THRESHOLD: "Set the threshold to {}",
    Step.USE_BUNDLED: "Use the bundled model",
    Step.USE_GENERAL: "Use the general network",
    Step.OUTLINE_CELLS: "Outline some cells",
    Step.CHOOSE_IMAGE: "Choose another image",
}


class DoubtBanner(QFrame):
    """Hidden until there is a doubt. Its button hands that to `take_step`."""

    def __init__(self, take_step: Callable[[Doubt], None]) -> None:
        super().__init__(objectName="doubt")
        self.setStyleSheet(f"#doubt {{ border: 2px solid {ORANGE}; border-radius: 4px; }}")
        self._take_step, self._doubt = take_step, Doubt("", "", Step.USE_BUNDLED)
        self.text, self.button = Text(), Action("", "Take the step that is advised.", self._take)
        self.text.setStyleSheet("font-weight: bold")
        column = QVBoxLayout(self)
        for widget in (self.text, self.button):
            column.addWidget(widget)
        self.hide()

    def warn(self, doubt: Doubt, message: str) -> None:
        """Show `message`, and offer the doubt's step."""
        self._doubt = doubt
        self.text.setText(message)
        self.button.setText(_TITLES[doubt.step].format(doubt.threshold))
        self.show()

    def _take(self) -> None:
        self.hide()
        self._take_step(self._doubt)
