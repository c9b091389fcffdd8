"""A project as layers."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from napari import Viewer, current_viewer
from napari.layers import Layer
from qtpy.QtCore import QObject, Signal

from napari_emseg.core.arrays import RAW, lazy_stack
from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.intensity import middle_sample
from napari_emseg.core.lazy import LazyArray
from napari_emseg.core.messages import Message
from napari_emseg.core.placement import Padded, part_of
from napari_emseg.core.volume import Volume
from napari_emseg.proofread import Change, Project
from napari_emseg.widgets.common.drawing.scene import OBLIQUE
from napari_emseg.widgets.common.layers.colours import ProjectColours
from napari_emseg.widgets.common.layers.views import View
from napari_emseg.widgets.common.layers.volumes import (
    LayerData,
    place_of,
    placement_of,
    source_of,
    tagged,
    volume_of,
)


class ProjectNews(QObject):
    """Hands a project's changes on, on the window's thread, once the view has followed them."""

    changed = Signal(object)
    restyled = Signal()
    """Other types are hidden."""
    _heard = Signal(object)

    def __init__(self, project: Project, follow: Callable[[Change], None]) -> None:
        super().__init__()
        self._follow = follow
        self._heard.connect(self._hand_on)
        project.changed.connect(self._hear)

    def _hear(self, change: Change) -> None:
        self._heard.emit(change)

    def _hand_on(self, change: Change) -> None:
        self._follow(change)
        self.changed.emit(change)


class ProjectView(View):
    """A project's neurons, but for those of the `hidden_types`; or one of them `alone`."""

    def __init__(self, project: Project) -> None:
        super().__init__(project.labels.shape, project.labels.dtype)
        self.project, self.alone = project, 0
        self.news = ProjectNews(project, self._follow)
        self.hidden_types: frozenset[str] = frozenset()
        self._exceptions = np.zeros(0, np.uint64)  # the ids that fare otherwise than the untyped
        self.shown: list[int] = []  # the ids that the Proofread dock has in 3D
        self.turn = OBLIQUE  # and its view of them
        self.read_only, self.closed = not self.project.writable, False
        self.in_dock = False  # which then redraws the layer itself
        self._part: Padded | None = None

    @cached_property
    def colours(self) -> ProjectColours:
        """The neurons' colours, in every view."""
        return ProjectColours(self.project)

    @property
    def is_open(self) -> bool:
        """Whether a dock may take the project up."""
        return not self.closed and (self.read_only or self.project.writable)

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.showing((self.project.labels if self._part is None else self._part)[key])

    @contextmanager
    def only(self, box: Box | None) -> Iterator[None]:
        """Meanwhile nothing is read outside any `box`, and all is 0 there."""
        self._part = Padded(part_of(self.project.labels, box), box, self.shape) if box else None
        try:
            yield
        finally:
            self._part = None

    def showing(self, ids: np.ndarray) -> np.ndarray:
        """With 0 in place of those that are hidden."""
        if self.alone:
            return np.where(ids == self.alone, ids, 0)
        if not self.hidden_types:
            return ids
        return np.where(np.isin(ids, self._exceptions) == ("" in self.hidden_types), ids, 0)

    def hide_types(self, types: Iterable[str]) -> None:
        """Hide just these. "" stands for the neurons that have none."""
        self.hidden_types = frozenset(types)
        self._find_exceptions()
        self.news.restyled.emit()

    def take_size_of(self, layer: Layer) -> None:
        """Give the project the voxel size that its layer has been given, or raise `InputError`."""
        size, known = place_of(layer).voxel_size, self.project.voxel_size
        if not (size is None or self.closed or (known and np.allclose(size, known, atol=0))):
            self.project.voxel_size = size

    def lies_over(self, layer: Layer) -> bool:
        """Whether the project is of this image. One that was started with none is of no image."""
        raw = volume_of(layer).data
        shape = tuple(raw.shape[:-1] if raw.shape[-1] in (3, 4) else raw.shape)  # grey as RGB
        if self.project.raw is None or self.shape not in (tuple(raw.shape), shape, (1, *shape)):
            return False
        try:
            sample = middle_sample(lazy_stack(raw, RAW))
        except InputError:
            return False
        return np.array_equal(self._sample, sample, equal_nan=True)

    @cached_property
    def _sample(self) -> np.ndarray:
        assert self.project.raw is not None
        return middle_sample(self.project.raw)

    def late_edits(self) -> Callable[[], Message | None]:
        """For a job that reads the project now: to call at its end, for a notice of any since."""
        revision = self.project.revision
        late = Message(f"the edits that you made meanwhile are only in {self.project.folder.name}")
        return lambda: None if self.project.revision == revision else late

    def snapshot(self) -> LazyArray:
        return self.project.snapshot().labels

    def _follow(self, change: Change) -> None:
        if "colours" in vars(self):
            self.colours.update()
        if change.marks and self.hidden_types:
            self._find_exceptions()
        if not self.in_dock and (viewer := current_viewer()) is not None:
            for layer in viewer.layers:
                if layer.data is self:
                    self.colours.show_in(layer)

    def _find_exceptions(self) -> None:
        snapshot, hidden = self.project.snapshot(), self.hidden_types
        marked = snapshot.annotations.items()
        rows = [row for row, marks in marked if (marks.type in hidden) != ("" in hidden)]
        self._exceptions = snapshot.ids[rows].astype(self.dtype)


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
    name, raw = view.project.folder.stem, view.project.raw
    placement = placement_of(Volume(view, *view.project.placement)) | {"axis_labels": tuple("zyx")}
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
