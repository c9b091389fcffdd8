"""The Figures page as a dock of its own."""

from napari import Viewer

from napari_emseg.widgets.common.controls.choices import as_segmentation
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.results.figures.page import FiguresPage


class FiguresDock(Dock):
    """The neurons, their voxel size, and the page."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.neurons = self.add_layer_choice("Neurons", as_segmentation, "Those to draw.", "None")
        self.figures = FiguresPage(self, self.neurons)
        self.add_voxel_size(lambda: self.neurons.layer or self.figures.raw.layer)
        self.results.addRow(self.figures)
        self.run_button = self.figures.preview_button
        self.more.hide()
        self.follow_layers()

    def refresh(self) -> None:
        self.figures.refresh()
