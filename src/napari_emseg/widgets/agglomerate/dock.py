"""The Agglomeration dock: merge fragments or link sections, watch it happen, and have a say."""

from collections.abc import Container

from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import QTimer

from napari_emseg.pipeline.options import SEGMENT_OPTIONS
from napari_emseg.widgets.agglomerate import following
from napari_emseg.widgets.agglomerate.answers import Answers
from napari_emseg.widgets.agglomerate.colouring import MergeProbabilityToggle
from napari_emseg.widgets.agglomerate.comparing import ComparePage
from napari_emseg.widgets.agglomerate.film import film_of
from napari_emseg.widgets.agglomerate.following import FollowPage
from napari_emseg.widgets.agglomerate.teaching import TeachingPage
from napari_emseg.widgets.agglomerate.watching import WatchPage
from napari_emseg.widgets.common.chain.chain_dock import NO_RAW
from napari_emseg.widgets.common.chain.merging_dock import MergingDock
from napari_emseg.widgets.common.chain.neurons import Neurons
from napari_emseg.widgets.common.chain.result_controls import ThresholdSlider
from napari_emseg.widgets.common.controls.basic import Action, MessageLabel, Tabs, column, row
from napari_emseg.widgets.common.controls.choices import as_mitochondria
from napari_emseg.widgets.common.drawing.films import FilmButton, Maker
from napari_emseg.widgets.common.layers.own_layers import LayerRoles

_FIRST_METHOD = "delayed"
_HINT = "Press Show how, to see the fragments merge one edge at a time."


class AgglomerationDock(MergingDock):
    """From boundaries, and fragments if there are any, to a run that can be played and steered."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, fold_layers=True)
        self.add_options(SEGMENT_OPTIONS, shown=["method", "updates"], without=["threshold"])
        self.mitochondria = self.add_layer_choice(
            "Mitochondria", self._rank_mitochondria, "A map or a mask.", "The model's, or a guess"
        )
        self.run_button = Action("Merge", "Merge the fragments into neurons.", self._run)
        self.show_button = Action(
            "Show how", "Play the merges from the start, with the graph and queues.", self._show_how
        )
        self.inputs.addRow(row(self.run_button, self.show_button))
        self.threshold, self.hint, answers = ThresholdSlider(), MessageLabel(), Answers(self)
        self.movie_button = FilmButton(self, "agglomeration", self._film)
        self.watching = WatchPage(self, answers, self.movie_button)
        self.comparing = ComparePage(self)
        self.teaching, self.following = TeachingPage(self, answers), FollowPage(self)
        self.colouring = MergeProbabilityToggle(self)
        pages = {
            "Watch": column(self.hint, self.watching),
            "Compare": self.comparing,
            "Teach": column(self.teaching, self.colouring, self.learn_button),
            "Follow": self.following,
        }
        self.tabs = Tabs(pages)
        for widget in (self.threshold, self.tabs, self.result_buttons):
            self.results.addRow(widget)
        self._in_front, self._replaced = True, list[Neurons | None]()
        self._showing = QTimer(self, singleShot=True)
        self._showing.timeout.connect(self._show_the_new_run)
        self.tabs.bar.currentChanged.connect(self._turn_page)
        self.covered.connect(self._rest)
        self.uncovered.connect(self._wake)
        self.options.fields["method"].native.currentIndexChanged.connect(self.refresh)
        self.registry.changed.connect(self._start_at_delayed)
        self.follow_layers()
        self._start_at_delayed()

    def refresh(self) -> None:
        super().refresh()
        missing, neurons = self.missing((self.raw, NO_RAW)), self.neurons
        self.run_button.set_missing(missing)
        self.show_button.setEnabled(missing is None)
        self.threshold.follow(neurons)
        self.hint.setText(_HINT * (neurons is None))
        self.watching.setVisible(neurons is not None)
        watched = self._in_front and self.tabs.bar.currentIndex() == 0
        self.watching.follow(neurons if watched else None)
        self.movie_button.set_missing(self.missing())
        for widget in (self.mitochondria, self.inputs.labelForField(self.mitochondria)):
            widget.setVisible(self.options.fields["method"].value == "context")
        self.following.button.setEnabled(self.raw.layer is not None)
        self.colouring.follow()
        self.comparing.refresh()
        self.teaching.refresh()
        if self._replaced and not self.runner.busy:
            self._showing.start()  # the result comes just after the job has ended

    def layer_roles(self) -> LayerRoles:
        return super().layer_roles()._replace(own=("merge probability", following.ROLE))

    @property
    def demo_button(self) -> Action:
        return self.show_button

    def end_demo(self, sample: Container[Layer]) -> None:
        """A replay that was left partway goes to its end."""
        self._replaced.clear()
        self.watching.follow(None)
        if (neurons := self.neurons) is not None and neurons.exact:
            neurons.set_steps(neurons.last_step)
        self.refresh()

    def on_close(self) -> None:
        super().on_close()
        self.colouring.runner.cancel()
        self._rest()

    def _start_at_delayed(self) -> None:
        """It has most to show. A model of the user's keeps the method that it was tuned for."""
        if self.own_model is None:
            self.options.show({"method": _FIRST_METHOD})

    def _rest(self) -> None:
        self._in_front = False
        self.watching.follow(None)
        self._leave_page()

    def _wake(self) -> None:
        self._in_front = True
        self.refresh()

    def _turn_page(self) -> None:
        self._leave_page()
        self.refresh()

    def _leave_page(self) -> None:
        for page in (self.comparing, self.teaching, self.following):
            page.end()

    def _rank_mitochondria(self, layer: Layer) -> int | None:
        return None if self.is_elsewhere(layer) else as_mitochondria(layer)

    def _run(self) -> None:
        self._leave_page()
        mitochondria = None if self.mitochondria.isHidden() else self.mitochondria.layer
        self.segment(self.boundaries.layer, self.fragments.layer, mitochondria)

    def _show_how(self) -> None:
        self.tabs.bar.setCurrentIndex(0)
        neurons, wanted = self.neurons, self.options.values()
        made = neurons and vars(neurons.segmentation.options)
        if made and all(made[name] == wanted[name] for name in ("method", "updates")):
            self.watching.demonstrate()
        else:
            self._run()
            self._replaced = [neurons]

    def _show_the_new_run(self) -> None:
        if self._replaced and self._replaced.pop() is not self.neurons:
            self.watching.demonstrate()

    def _film(self) -> Maker:
        assert self.neurons is not None
        with_graph = self.watching.graph_box.isChecked()
        return film_of(self.viewer, self.raw.required, self.neurons, with_graph)
