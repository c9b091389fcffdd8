"""What the pages of Results share: the project behind the neurons, and going to a place in it."""

import weakref
from collections.abc import Sequence

import numpy as np
from napari import Viewer
from napari.layers import Labels, Layer, Points
from qtpy.QtWidgets import QWidget

from napari_emseg.core.errors import InputError
from napari_emseg.widgets.common.controls.basic import Action, Text, column, form_on
from napari_emseg.widgets.common.controls.choices import LayerChoice
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.dock.handover import ProofreadNeurons, hand_over
from napari_emseg.widgets.common.dock.page import DockPage
from napari_emseg.widgets.common.drawing.questions import POST, PRE
from napari_emseg.widgets.common.layers.camera import go_to
from napari_emseg.widgets.common.layers.project_view import ProjectNews, ProjectView
from napari_emseg.widgets.common.layers.volumes import (
    mark,
    remove_layers,
    role_of,
    source_of,
    volume_of,
)

RING = "ring"
NO_NEURONS = "segment first"
ALL, CHOSEN = "All neurons", "Those chosen in Proofread"
_CLOSE_UP, _RING_SIZE, _SITE_SIZE = 250, 24, 9  # voxels


def show_place(viewer: Viewer, layer: Layer, voxel: Sequence[int]) -> Points:
    """Go to a voxel of some labels, ring it, and make the label there the selected one."""
    assert isinstance(layer, Labels)
    voxel = tuple(voxel)
    others = [x for x in viewer.layers if role_of(x) == RING and source_of(x) is not layer]
    remove_layers(viewer, others)
    go_to(viewer, layer, voxel)
    ring = mark(viewer, layer, voxel, RING, RING)
    assert isinstance(ring, Points)
    ring.border_color, ring.size, ring.border_width = "yellow", _RING_SIZE, 0.05
    layer.selected_label = int(volume_of(layer).data[voxel[-layer.ndim :]])
    layer.visible, viewer.layers.selection.active = True, layer
    return ring


def show_synapse(viewer: Viewer, layer: Layer, sites: np.ndarray) -> None:
    """The same from close by, with a ring on each of its two voxels."""
    ring = show_place(viewer, layer, pre := tuple(sites[0].tolist()))
    go_to(viewer, layer, pre, _CLOSE_UP)
    ring.data, ring.border_color, ring.size = sites, [PRE, POST], _SITE_SIZE
    ring.border_width, ring.editable = 0.2, False


class ProjectPage(DockPage):
    """Its `form` shows while the chosen neurons are a project. Otherwise it offers to start one.

    Args:
        purpose: What the page does, as in "To measure neurons".
    """

    def __init__(self, dock: Dock, neurons: LayerChoice, purpose: str) -> None:
        super().__init__(dock)
        self.neurons = neurons
        self.start_button = Action(
            "Start a project", "Make one from these neurons, in the Proofread dock.", self._start
        )
        why = Text(f"{purpose}, make them a project, which also keeps your corrections.")
        self._offer, self._content = column(why, self.start_button), QWidget()
        self.form.addRow(self._offer)
        self.form.addRow(self._content)
        self.form = form_on(self._content)
        self.more.hide()
        self._heard: weakref.WeakSet[ProjectNews] = weakref.WeakSet()

    @property
    def view(self) -> ProjectView | None:
        """The chosen neurons, if they are an open project."""
        data = None if self.neurons.layer is None else self.neurons.layer.data
        return data if isinstance(data, ProjectView) and data.is_open else None

    @property
    def in_sight(self) -> bool:
        """Whether it is the page in front, of the dock in front. Only then is it kept current."""
        return self.isVisibleTo(self.dock) and self.dock.own_layers.in_front

    @property
    def version(self) -> object:
        """It differs whenever anything that was worked out from the project may."""
        project = self.view and self.view.project
        return project and (weakref.ref(project), project.revision, project.voxel_size)

    def refresh(self) -> None:
        if self.view is not None and self.view.news not in self._heard:
            self._heard.add(self.view.news)
            self.view.news.changed.connect(self.refresh)
        self._offer.setVisible(self.view is None)
        self._content.setVisible(self.view is not None)
        self.start_button.set_missing(self.dock.missing((self.neurons, NO_NEURONS)))

    def sized_view(self) -> ProjectView:
        """`view`, for a job, once the project has any voxel size that was typed for its layer."""
        assert self.view is not None
        self.dock.settle_sizes()
        self.view.take_size_of(self.neurons.required)
        return self.view

    def go_to_neuron(self, neuron: int) -> None:
        """Show a place well inside it."""
        assert self.view is not None
        try:
            voxel = self.view.project.locate(neuron)
        except InputError as error:
            self.dock.show_error(error)
        else:
            show_place(self.dock.viewer, self.neurons.required, voxel)

    def _start(self) -> None:
        hand_over(self.dock.viewer, ProofreadNeurons(self.neurons.required))
