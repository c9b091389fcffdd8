"""A project as layers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Layer

from napari_emseg.core.arrays import RAW, lazy_stack
from napari_emseg.core.errors import InputError
from napari_emseg.core.intensity import middle_sample
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.messages import Message
from napari_emseg.core.volume import Volume
from napari_emseg.proofread.project import Project, store_of
from napari_emseg.proofread.snapshot import Snapshot
from napari_emseg.widgets.common.drawing.scene import OBLIQUE
from napari_emseg.widgets.common.layers.colours import ProjectColours
from napari_emseg.widgets.common.layers.views import View
from napari_emseg.widgets.common.layers.volumes import (
    LayerData,
    placement_of,
    source_of,
    tagged,
    volume_of,
)


class ProjectView(View):
    """A project's neurons, or one of them alone."""

    def __init__(self, project: Project) -> None:
        super().__init__(project.labels.shape, project.labels.dtype)
        self.project, self.store, self.alone = project, store_of(project), 0
        self.shown: list[int] = []  # the ids that the Proofread dock has in 3D
        self.turn = OBLIQUE  # and its view of them
        self.read_only, self.closed = not self.store.writable, False
        self.after_edit: Callable[[], object] = self._recolour  # or that of a dock that shows edits

    @cached_property
    def colours(self) -> ProjectColours:
        """The neurons' colours, in every view."""
        return ProjectColours(self.project)

    @property
    def is_open(self) -> bool:
        """Whether a dock may take the project up."""
        return not self.closed and (self.read_only or self.store.writable)

    def __getitem__(self, key: Any) -> np.ndarray:
        ids = self.project.labels[key]
        return np.where(ids == self.alone, ids, 0) if self.alone else ids

    def lies_over(self, layer: Layer) -> bool:
        """Whether the project is of this image. One that was started with none is of no image."""
        raw = volume_of(layer).data
        shape = tuple(raw.shape[:-1] if raw.shape[-1] in (3, 4) else raw.shape)  # grey as RGB
        if self.store.raw is None or self.shape not in (tuple(raw.shape), shape, (1, *shape)):
            return False
        try:
            sample = middle_sample(lazy_stack(raw, RAW))
        except InputError:
            return False
        return np.array_equal(self._sample, sample, equal_nan=True)

    @cached_property
    def _sample(self) -> np.ndarray:
        assert self.store.raw is not None
        return middle_sample(self.store.raw)

    def late_edits(self) -> Callable[[], Message | None]:
        """For a job that reads the project now: to call at its end, for a notice of any since."""
        state, revision = self.store.state, self.store.state.revision
        late = Message(f"the edits that you made meanwhile are only in {self.store.path.name}")
        return lambda: None if state.revision == revision else late

    def snapshot(self) -> LazyArray:
        return Snapshot.of(self.store.state).labels

    def _recolour(self) -> None:
        self.colours.update()


def project_on(viewer: Viewer, raw: Layer | None) -> ProjectView | None:
    """The open project of the image `raw`, or of the image that it was restored from."""
    images = [] if raw is None else [x for x in (raw, source_of(raw)) if x is not None]
    views = [layer.data for layer in viewer.layers if isinstance(layer.data, ProjectView)]
    return next((v for v in views if v.is_open and any(map(v.lies_over, images))), None)


def open_project(name: str) -> Project:
    """For editing if that is possible, and else read-only, as when another window has it."""
    try:
        return Project.open(name)
    except InputError:  # any other cause is raised again
        return Project.open(name, read_only=True)


def project_layers(project: Project, with_raw: bool = True) -> list[LayerData]:
    """The layer data of a project's image and neurons."""
    view = ProjectView(project)
    name, raw = view.store.path.stem, view.store.raw
    placement = placement_of(Volume(view, *view.store.placement)) | {"axis_labels": tuple("zyx")}
    layers: list[LayerData] = []
    if with_raw and raw is not None:
        # From one section's middle: left to itself, napari would read far more to find these.
        middle = raw[
            tuple(
                slice(max(n // 2 - h, 0), n // 2 + h)
                for n, h in zip(raw.shape, (1, 256, 256), strict=True)
            )
        ]
        limits = (float(middle.min()), max(float(middle.max()), float(middle.min()) + 1e-6))
        layers.append(
            (raw, {"name": name, "contrast_limits": limits, "rgb": False, **placement}, "image")
        )
    look = {"name": f"{name} proofread", "opacity": 0.45, "metadata": tagged("proofread")}
    return [*layers, (view, look | placement | {"colormap": view.colours.colormap()}, "labels")]
