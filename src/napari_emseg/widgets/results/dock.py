"""The Results dock: measurements, connections, scores, figures and exports, on a page each."""

from napari import Viewer

from napari_emseg.core.errors import InputError
from napari_emseg.widgets.common.controls.basic import Action, Tabs
from napari_emseg.widgets.common.controls.choices import as_segmentation
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.handover import (
    AddObjects,
    AddSynapses,
    ExportProject,
    FindSynapses,
)
from napari_emseg.widgets.common.dock.page import DockPage
from napari_emseg.widgets.common.layers.own_layers import LayerRoles
from napari_emseg.widgets.results.connections import ConnectionsPage
from napari_emseg.widgets.results.exports import ExportPage
from napari_emseg.widgets.results.figures.page import FiguresPage
from napari_emseg.widgets.results.measurements import MeasurePage
from napari_emseg.widgets.results.pages import RING
from napari_emseg.widgets.results.scores import ScorePage


class ResultsDock(Dock):
    """All pages are about one layer of neurons, which is the open project's if there is one."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.neurons = self.add_layer_choice(
            "Neurons", as_segmentation, "A project, or labels from us or any other tool.", "None"
        )
        self.measurements = MeasurePage(self, self.neurons)
        self.connections = ConnectionsPage(self, self.neurons)
        self.scores = ScorePage(self, self.neurons)
        self.figures = FiguresPage(self, self.neurons)
        self.exports = ExportPage(self, self.neurons)
        self.voxel_size = self.add_voxel_size(lambda: self.neurons.layer or self.figures.raw.layer)
        self._pages = {
            "Measure": self.measurements,
            "Connections": self.connections,
            "Score": self.scores,
            "Figures": self.figures,
            "Export": self.exports,
        }
        self.tabs = Tabs(dict(self._pages))
        self.results.addRow(self.tabs)
        self.more.hide()
        self.receive(ExportProject, self._offer_exports)
        self.receive(AddObjects, self._add_objects)
        self.receive(AddSynapses, self._add_synapses)
        self.receive(FindSynapses, self._find_synapses)
        self.uncovered.connect(self.refresh)
        self.tabs.bar.currentChanged.connect(self._follow_page)
        # The tour presses these from another page.
        self.scores.run_button.clicked.connect(self._turn_to_scores)
        self.figures.preview_button.clicked.connect(self._turn_to_figures)
        self.follow_layers()

    def refresh(self) -> None:
        for page in self._pages.values():
            page.refresh()

    def layer_roles(self) -> LayerRoles:
        return LayerRoles(own=(RING,))

    def turn_to(self, page: DockPage) -> None:
        """Bring one of the pages to the front."""
        self.tabs.bar.setCurrentIndex(list(self._pages.values()).index(page))

    @property
    def demo_button(self) -> Action:
        scoring = self.scores.run_button
        return scoring if scoring.isEnabled() else self.figures.preview_button

    def show_error(self, error: Exception) -> None:
        named = error.message.options if isinstance(error, InputError) else ()
        if any(setting.name == "tissue_check" for setting in named):
            self.connections.more.expand()  # where the option is that the message names
        super().show_error(error)

    def on_close(self) -> None:
        super().on_close()
        self.measurements.release()

    def _follow_page(self) -> None:
        self.copy_button.offer(None)  # it was another page's
        self.refresh()

    def _turn_to_scores(self) -> None:
        self.turn_to(self.scores)

    def _turn_to_figures(self) -> None:
        self.turn_to(self.figures)

    def _add_objects(self, request: AddObjects) -> None:
        self.turn_to(self.measurements)
        self.measurements.objects.receive(request)

    def _add_synapses(self, request: AddSynapses) -> None:
        self.turn_to(self.connections)
        self.connections.finder.receive(request)

    def _find_synapses(self, _: FindSynapses) -> None:
        self.neurons.unpick()
        self.turn_to(self.connections)
        self.connections.finder.button.click()

    def _offer_exports(self, _: ExportProject) -> None:
        self.neurons.unpick()
        self.turn_to(self.exports)
