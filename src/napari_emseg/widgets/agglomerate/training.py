"""The page that learns merging from labelled neurons, and leaves the boundaries as they are."""

from typing import Any

from qtpy.QtWidgets import QWidget

import napari_emseg
from napari_emseg.agglomerate.options import EdgeOptions
from napari_emseg.core.progress import Progress
from napari_emseg.pipeline.model import Model
from napari_emseg.widgets.chain_dock import NO_RAW
from napari_emseg.widgets.choices import as_truth
from napari_emseg.widgets.controls import Action, OptionFields, form_on
from napari_emseg.widgets.layers import role_of, volume_of


class TrainingPage(QWidget):
    """`dock` is the Agglomerate dock, whose boundaries, fragments and options it uses."""

    def __init__(self, dock: Any) -> None:
        super().__init__()
        self._dock, form = dock, form_on(self)
        self.labels = dock.add_layer_choice(
            "True neurons", as_truth, "Labels to learn from, with an id for each neuron.", form=form
        )
        shown = ["edge_features", "edge_classifier", "edge_training"]
        self.options = OptionFields([EdgeOptions], form, dock.folded, shown)
        self.train_button = Action("Train", "Learn which fragments to merge.", self._train)
        form.addRow(self.train_button)

    def refresh(self) -> None:
        """Follow the dock."""
        needs = (self._dock.raw, NO_RAW), (self.labels, "open labelled neurons first")
        self.train_button.set_missing(self._dock.missing(*needs))

    def _train(self) -> None:
        dock, layer = self._dock, self._dock.boundaries.layer
        # Boundaries of our own are found again, so that the new model can find them too.
        foreign = layer if layer is not None and not role_of(layer) else None
        request, labels = dock.request(foreign, dock.fragments.layer), volume_of(self.labels.layer)
        name = f"Merging trained on {dock.raw.layer.name} ({len(dock.shelf.models)})"
        options = request.options | self.options.values() | {"fragments": request.fragments}
        options |= {"boundaries": request.boundaries} if foreign else {"model": dock.shelf.model}

        def work(progress: Progress) -> Model:
            size = request.voxel_size
            return napari_emseg.train(
                request.raw, labels, voxel_size=size, progress=progress, **options
            )

        def use(model: Model) -> None:
            dock.shelf.add(name, model)
            dock.status.setText("Trained. Agglomerate again to use it; Boundaries can save it.")

        dock.start(work, use)
