"""A project as layers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.volume import Volume
from napari_emseg.proofread.project import Project, store_of
from napari_emseg.proofread.snapshot import Snapshot
from napari_emseg.widgets.common.layers.colours import ProjectColours
from napari_emseg.widgets.common.layers.views import View
from napari_emseg.widgets.common.layers.volumes import LayerData, placement_of, tagged


class ProjectView(View):
    """A project's neurons, or one of them alone."""

    def __init__(self, project: Project) -> None:
        super().__init__(project.labels.shape, project.labels.dtype)
        self.project, self.store, self.alone = project, store_of(project), 0
        self.shown: list[int] = []  # the ids that the Proofread dock has in 3D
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

    def lies_over(self, raw: Any) -> bool:
        """Whether the project is of this image. Crops of one shape differ in their middle rows."""
        if tuple(raw.shape) not in (self.shape, self.shape[1:]):
            return False
        own, middle = self.store.raw, tuple(n // 2 for n in self.shape[:2])
        return own is None or np.array_equal(
            own[middle], np.asarray(raw[middle[3 - len(raw.shape) :]])
        )

    def snapshot(self) -> LazyArray:
        return Snapshot.of(self.store.state).labels

    def _recolour(self) -> None:
        self.colours.update()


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
