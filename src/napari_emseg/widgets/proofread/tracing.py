"""Going through the selected neuron's open ends, and showing a path. Both trace in a worker."""

import numpy as np
from napari.layers import Points
from qtpy.QtCore import QObject, Signal

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.voxels import Voxel
from napari_emseg.widgets.common.camera import go_to
from napari_emseg.widgets.common.jobs import Runner
from napari_emseg.widgets.common.layers import remove_layers
from napari_emseg.widgets.proofread.session import ProofreadSession


class Tracing(QObject):
    """`arrived` follows each move to an open end, which is then `end`."""

    arrived = Signal()

    def __init__(self, session: ProofreadSession) -> None:
        super().__init__()
        self._session, self.runner = session, Runner(self)
        self.end: Voxel | None = None
        self._clicked: list[Voxel] = []
        self.runner.failed.connect(lambda error: session.say(f"No skeleton: {error}."))
        session.pointed_out.connect(self._remember)
        session.edited.connect(self.runner.cancel)  # it would show the neuron as it was

    def next_end(self) -> None:
        """Go to the open end after the present one, and round again after the last."""
        session = self._session
        tracer, last = session.store.tracer(session.neuron), self.end or ()

        def show(ends: list[Voxel]) -> None:
            if not ends:
                self.clear()
                session.say(f"Neuron {session.neuron} has no open ends.")
                session.selected.emit()
                return
            self.end = next((end for end in ends if end > last), ends[0])
            self._mark(ends, 7)
            go_to(session.viewer, session.layer, self.end, span=140)
            number = ends.index(self.end) + 1
            session.say(f"Open end {number} of {len(ends)}. X if it is a true end, J for the next.")
            self.arrived.emit()

        session.say("Looking for open ends…")
        self.runner.start(lambda _: tracer.open_ends(), show)

    def show_path(self) -> None:
        """Mark the way between the last two voxels that the user pointed out."""
        if len(self._clicked) < 2:
            raise InputError("click two places in one neuron first")
        session = self._session
        tracer, ends = session.store.tracer_between(*self._clicked)

        def show(path: list[Voxel]) -> None:
            self._mark(path, 3)
            session.say("The path is marked in yellow. Esc removes it.")

        self.runner.start(lambda _: tracer.path(*ends), show)

    def clear(self) -> None:
        """Stop, and remove the marks."""
        self.runner.cancel()
        self.end = None
        remove_layers(self._session.viewer, [self._session.existing_layer("tracing")])

    def _remember(self, voxel: Voxel) -> None:
        self._clicked, self.end = [*self._clicked[-1:], voxel], None

    def _mark(self, voxels: list[Voxel], size: int) -> None:
        layer = self._session.own_layer("tracing", Points, np.zeros((0, 3)), border_color="black")
        layer.data = np.array(voxels)
        layer.size, layer.face_color, layer.selected_data = size, "yellow", set()
        layer.editable = False
