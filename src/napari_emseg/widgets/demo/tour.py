"""The demo's guided tour: a strip under the canvas that goes through every dock."""

import weakref
from collections.abc import Callable, Container
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

from napari import Viewer
from napari.layers import Layer
from qtpy.QtWidgets import QHBoxLayout, QWidget

from napari_emseg.core.progress import Progress
from napari_emseg.widgets.common.controls.basic import Action, Text
from napari_emseg.widgets.common.controls.choices import as_original
from napari_emseg.widgets.common.dock.docking import opened_dock, raised_dock
from napari_emseg.widgets.common.layers.project_view import project_on
from napari_emseg.widgets.common.layers.volumes import LayerData, remove_layers, source_of
from napari_emseg.widgets.files.layer_files import cortex_sample, fly_sample, synthetic_sample


@runtime_checkable
class LeavesTraces(Protocol):
    """A dock whose demonstration leaves something that would mislead the other docks."""

    def end_demo(self, sample: Container[Layer]) -> None:
        """Put away what the try on the `sample` has left."""


class Stop(NamedTuple):
    """The title of a dock, and what is said of it."""

    dock: str
    text: str


STOPS = (
    Stop(
        "Segment",
        "One button takes raw EM to neurons. Then drag the slider to merge less or more.",
    ),
    Stop(
        "K-means features",
        "Learn the patches that this tissue is made of. "
        "Then click one, or the tissue, to light up the places like it.",
    ),
    Stop(
        "Boundary classifiers",
        "Two classifiers find the membranes in this view. Drag the wipe to compare them.",
    ),
    Stop(
        "Agglomeration",
        "Delayed agglomeration: watch the region graph and its two queues. "
        "Click an edge to accept or forbid it.",
    ),
    Stop(
        "CELIS",
        "It always makes the merge that lowers an energy most. Contacts glow where one would. "
        "Drag along the curve.",
    ),
    Stop(
        "Annotate",
        "A few strokes teach it new tissue. Add your own to the examples, and the colours follow.",
    ),
    Stop(
        "Proofread",
        "Mend the errors that are left. It asks about the likeliest ones first.",
    ),
    Stop(
        "Results",
        "Click a bar to go to a neuron of that size. The other tabs score, draw and export.",
    ),
)
_SAMPLES = (
    ("Fly brain, 1.4 MB", "Download FIB-SEM by FlyEM, with its true neurons.", fly_sample),
    ("Mouse cortex, 25 MB", "Download 24 serial sections by Kasthuri et al.", cortex_sample),
    ("Synthetic", "It needs no connection.", lambda _: synthetic_sample()),
)
_OFFER = "Download some real tissue to try, or drop a file of your own."
_INVITATION = "New here? A short tour goes through each of the docks on the right."
_FAREWELL = "That was all. Clear the sample, and drop a file of your own on the window."


class Tour(QWidget):
    """Before the first stop it offers a sample and then invites. After the last it says goodbye."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self._viewer, self.index = viewer, -1
        self._sample = weakref.WeakSet(viewer.layers)
        self.text = Text()
        self.back = Action("Back", "The dock before.", lambda: self.go(self.index - 1))
        self.show_me = Action("Show me", "Press this dock's button.", self._demonstrate)
        self.forward = Action("Next", "The next dock.", lambda: self.go(self.index + 1))
        self.clear = Action("Clear the sample", "Remove its layers and results.", self._clear)
        self.leave = Action("Close", "Hide the tour.", lambda: self.parent().hide())
        self.samples = [
            Action(title, tooltip, partial(self._fetch, sample))
            for title, tooltip, sample in _SAMPLES
        ]
        layout = QHBoxLayout(self)
        layout.setContentsMargins(8, 0, 8, 4)
        layout.addWidget(self.text, 1)
        for button in (
            *self.samples,
            self.back,
            self.show_me,
            self.forward,
            self.clear,
            self.leave,
        ):
            layout.addWidget(button)
        self.go(-1)
        viewer.layers.events.inserted.connect(self._drop_the_offer)

    def begin_with(self, layers: list[LayerData]) -> None:
        """Show these as the sample, and segment it."""
        self._sample |= [self._viewer.add_layer(Layer.create(*layer)) for layer in layers]
        self._viewer.fit_to_view()
        if credit := layers[0][1]["metadata"].get("credit"):
            self.text.setText(f"{_INVITATION}\nSample: {credit}.")
        raised_dock(self._viewer, STOPS[0].dock).demo_button.click()

    def go(self, index: int) -> None:
        """Bring a stop's dock to the front, and say what it is for."""
        leaving = index != self.index and 0 <= self.index < len(STOPS)
        dock = opened_dock(self._viewer, STOPS[self.index].dock) if leaving else None
        if isinstance(dock, LeavesTraces):
            dock.end_demo(self._sample)
        self.index, on_tour = index, 0 <= index < len(STOPS)
        offering = index < 0 and not self._viewer.layers
        for button in self.samples:
            button.setVisible(offering)
        self.back.setVisible(index > 0)
        self.show_me.setVisible(on_tour)
        self.forward.setVisible(index < len(STOPS) and not offering)
        self.clear.setVisible(index == len(STOPS))
        self.forward.setText("Next" if on_tour else "Take the tour")
        if not on_tour:
            self.text.setText(_OFFER if offering else _INVITATION if index < 0 else _FAREWELL)
            return
        stop = STOPS[index]
        self.text.setText(f"{index + 1} of {len(STOPS)}, {stop.dock}. {stop.text}")
        raised_dock(self._viewer, stop.dock)  # anew, if it has been closed

    def _fetch(self, sample: Callable[[Progress], list[LayerData]]) -> None:
        """As a job of the first dock, which shows its progress, and why it failed."""
        raised_dock(self._viewer, STOPS[0].dock).start(sample, self.begin_with)

    def _drop_the_offer(self) -> None:
        if not self.samples[0].isHidden():
            self.go(-1)

    def _clear(self) -> None:
        def of_the_sample(layer: Layer | None) -> bool:
            return layer is not None and (layer in self._sample or of_the_sample(source_of(layer)))

        layers = [layer for layer in self._viewer.layers if of_the_sample(layer)]
        projects = [project_on(self._viewer, layer) for layer in layers if as_original(layer)]
        layers += [x for x in self._viewer.layers if any(x.data is view for view in projects)]
        remove_layers(self._viewer, layers[::-1])

    def _demonstrate(self) -> None:
        self.go(self.index)
        dock = raised_dock(self._viewer, STOPS[self.index].dock)
        button = dock.demo_button
        if button.isEnabled() and not button.isHidden():
            button.click()
        elif not dock.runner.busy:
            self.text.setText("That needs other layers, or is under way already.")
