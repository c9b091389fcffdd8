"""Places and neurons as text, and the field that shows the crosshair and takes one to go to."""

import re
from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtGui import QFocusEvent, QKeyEvent
from qtpy.QtWidgets import QLineEdit

from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import describe
from napari_emseg.io.tables.origins import DATASET, VOLUME, first_voxel, origin_of, voxels_holding
from napari_emseg.proofread import Placement
from napari_emseg.widgets.common.controls.messages import for_the_window
from napari_emseg.widgets.proofread.session import ProofreadSession

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_GAP = r"[\s,;()\[\]{}\"']"
_FORMS = "type an id, ids as #3 #5, a voxel as z, y, x, or name the axes as x 3, y 2, z 1"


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
            "Go to (I)\nThis is the crosshair. Type or paste here, and press Enter:\n"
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
        if neurons := ids_in(text):
            if len(neurons) > 1:
                session.pin([*session.pins, *map(session.project.locate, neurons)])
            session.visit(neurons[0])
        else:
            voxel = voxel_in(text, session.project.placement, session.view.shape)
            session.go_to(voxel)
            session.say(f"Went to {spelt_out(voxel, session.project.placement)}.")

    def _show_crosshair(self) -> None:
        if not self.hasFocus():
            self.setText(spelt_out(self._session.navigator.voxel, self._session.project.placement))


def corner(placement: Placement) -> np.ndarray:
    """What to add to a voxel to count it from the dataset's origin, as neuroglancer does."""
    return first_voxel(*placement)


def spelt_out(voxel: Sequence[int], placement: Placement) -> str:
    """A voxel from the dataset's origin. Named axes keep any reader from taking them amiss."""
    return _named(corner(placement) + voxel)


def _named(voxel: np.ndarray) -> str:
    return ", ".join(f"{axis} {at:.0f}" for axis, at in zip("zyx", voxel, strict=True))


def ids_in(text: str) -> list[int]:
    """One whole number is an id, and so is each that follows a #. Other text has none."""
    if re.fullmatch(rf"{_GAP}*(?:\d{{1,20}}|(?:#\d{{1,20}}{_GAP}*)+){_GAP}*", text):
        return [int(digits) for digits in re.findall(r"\d+", text)]
    return []


def voxel_in(text: str, placement: Placement, shape: Sequence[int]) -> tuple[int, ...]:
    """The voxel of the volume that three numbers stand for.

    They are z, y, x, unless each is named or "xyz" comes first. With "nm" last, they are lengths
    in the tissue, and with "local" they count from the volume's first voxel. Other voxels count
    from whichever origin fits. If both do, named axes mean the dataset's, as `spelt_out` has it.
    """
    text = text.strip().lower()
    ending = next(end for end in ("nm", "local", "") if text.endswith(end))
    point, is_named = _point_in(text.removesuffix(ending))
    first = corner(placement)
    if ending == "nm":
        if placement.voxel_size is None:
            raise InputError("this project has no voxel size", "give the place in voxels")
        point = (point - placement.offset) / placement.voxel_size
    voxel = voxels_holding(point)
    origin = (
        VOLUME if ending else origin_of(voxel[None], first, shape, DATASET if is_named else None)
    )
    if origin is None:
        raise InputError(
            f"the volume's offset is {_named(first)}, and that voxel could count from there or "
            "from 0",
            f"type {_named(voxel)} to count from 0, or add the word local",
        )
    voxel -= first * (origin == DATASET)
    if not ((voxel >= 0) & (voxel < shape)).all():
        raise InputError(
            f"{_named(voxel + first)} is outside the volume",
            f"that has {describe(shape)} voxels from {_named(first)}",
        )
    return tuple(voxel.astype(int).tolist())


def _point_in(text: str) -> tuple[np.ndarray, bool]:
    """(z, y, x), and whether the text names its axes."""
    order = re.match(r"(xyz|zyx)\s*[:=]?", text)
    rest = text[order.end() :] if order else text
    item = rf"(?:([xyz])[\"']?\s*[:=]?\s*)?({_NUMBER})"
    found = re.findall(item, rest)
    names = "".join(name for name, _ in found) or (order[1] if order else "zyx")
    if len(found) != 3 or sorted(names) != list("xyz") or re.sub(f"{item}|{_GAP}", "", rest):
        raise InputError("that is neither a neuron nor a place", f"{_FORMS}")
    point = np.array([float(found[names.index(axis)][1]) for axis in "zyx"])
    return point, bool(order or found[0][0])
