"""The Segment dock: the whole chain, with one button."""

from typing import Any

from napari_emseg.io.volumes import write_volume
from napari_emseg.pipeline.options import SEGMENT_OPTIONS, MapOptions
from napari_emseg.widgets.chain_dock import NO_RAW, ChainDock
from napari_emseg.widgets.controls import Action
from napari_emseg.widgets.layers import volume_of
from napari_emseg.widgets.saving import ask_where_to_save
from napari_emseg.widgets.sliders import ThresholdSlider


class SegmentDock(ChainDock):
    """Raw EM in, neurons out."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        classes = [cls for cls in SEGMENT_OPTIONS if cls is not MapOptions]
        self.add_options(classes, without=["threshold"])
        self.run_button = Action("Segment", "Find the neurons in the raw layer.", self.segment)
        self.inputs.addRow(self.run_button)
        self.threshold = ThresholdSlider()
        self.save_button = Action(
            "Save neurons…", "Write the labels as they are shown.", self._save
        )
        self.results.addRow(self.threshold)
        self.results.addRow(self.save_button)
        self.follow_layers()

    def refresh(self) -> None:
        super().refresh()
        self.run_button.set_missing(self.missing((self.raw, NO_RAW)))
        neurons = self.neurons
        self.threshold.follow(neurons)
        self.save_button.setVisible(neurons is not None)
        self.save_button.set_missing(self.missing())

    def _save(self) -> None:
        path = ask_where_to_save(self, "Save neurons", {".h5": "HDF5", ".tif": "OME-TIFF"})
        if path is None or (neurons := self.neurons) is None:
            return
        if not neurons.exact:
            self.status.setText("Nothing was saved, as this is a preview. Try again in a moment.")
            return
        volume = volume_of(neurons.layer)
        # Under its own name, so that saving into a data file never replaces its true `labels`.
        self.start(
            lambda progress: write_volume(path, volume, overwrite=True, dataset="neurons"),
            lambda _: self.status.setText(f"Saved {path}"),
        )
