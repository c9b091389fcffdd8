"""Segmenting what is on screen: to try a model, or as a first look while the rest is worked on."""

import dataclasses
import math
from contextlib import suppress

import numpy as np
from napari import Viewer
from napari.layers import Layer

from napari_emseg.core.arrays import RAW, lazy_stack
from napari_emseg.core.blocks import Box, corner_of, shape_of
from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Preview, Progress, Report, as_part, notify
from napari_emseg.core.volume import Volume, describe
from napari_emseg.pipeline.graphs import FragmentPreview
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.chain.chain_dock import Request
from napari_emseg.widgets.common.chain.neurons import show_neurons
from napari_emseg.widgets.common.chain.previews import ChainPreview
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.layers.camera import box_in_view
from napari_emseg.widgets.common.layers.colours import NeuronColours, colours_of_labels
from napari_emseg.widgets.common.layers.volumes import remove_layers, volume_of

_CONTEXT_NM, _FEWEST_SECTIONS, _MOST_SECTIONS = 320, 8, 32
_MOST_VOXELS = 6_000_000
_STAGE = "Looking at the section on screen"
_LOOK_VOXELS, _LOOK_CONTEXT_NM = 1_000_000, 160


class TrialRun:
    """The sections around the one on screen, as far as they show, within a few seconds' work."""

    def __init__(
        self,
        viewer: Viewer,
        raw: Layer,
        request: Request,
        voxels: int = _MOST_VOXELS,
        context_nm: float = _CONTEXT_NM,
    ) -> None:
        self._viewer, self._raw, self._request = viewer, raw, request
        shape = (1, *volume_of(raw).data.shape[: raw.ndim])[-3:]
        if raw.ndim > 3 or (seen := box_in_view(viewer, raw, shape)) is None:
            raise InputError("no section of the raw layer is on screen", "show one in the 2D view")
        size = request.raw.voxel_size or request.model.voxel_size
        least = [min(max(round(context_nm / nm), _FEWEST_SECTIONS), _MOST_SECTIONS) for nm in size]
        sides = np.minimum(np.maximum(shape_of(seen), least), shape)
        self._cut_short = math.prod(sides) > voxels
        while math.prod(sides) > voxels:
            sides[sides.argmax()] *= 0.9
        middle = corner_of(seen) + np.array(shape_of(seen)) // 2
        start = np.clip(middle - sides // 2, 0, shape - sides)
        self.box: Box = tuple(map(slice, start.tolist(), (start + sides).tolist()))

    def segment(self, progress: Progress) -> tuple[np.ndarray, NeuronColours]:
        """The box's neurons. The user's decisions, which are on the whole, play no part."""
        request = self._request
        if self._cut_short:
            notify(progress, f"only the middle {describe(shape_of(self.box))} voxels are tried")
        part = lazy_stack(request.raw.data, RAW)[self.box]
        raw = dataclasses.replace(request.raw, data=np.asarray(part))
        whole = Job(request.raw, mask=request.mask).checked(progress).mask
        mask = None if whole is None else Volume(np.asarray(whole[self.box]))
        request = dataclasses.replace(request, raw=raw, mask=mask, constraints=[])
        labels = request.segment(progress).labels()[...]
        return labels, colours_of_labels(labels)

    def show(self, result: tuple[np.ndarray, NeuronColours], role: str = "trial") -> Layer:
        """Lay the result over the place that it is of."""
        raw, (labels, colours) = self._raw, result
        shaped = labels[0] if raw.ndim == 2 else labels
        layer = show_neurons(self._viewer, raw, role, shaped, colours)
        layer.translate = raw.affine.inverse(raw.data_to_world(corner_of(self.box)[-raw.ndim :]))
        return layer


@dataclasses.dataclass(frozen=True, eq=False)
class _Found(Preview):
    labels: np.ndarray
    colours: NeuronColours


class FirstLook(ChainPreview):
    """The chain's preview, with a quick trial before it. The trial goes as the fragments come."""

    def __init__(self, viewer: Viewer, raw: Layer, request: Request) -> None:
        super().__init__(viewer, raw)
        self._request, self._shown = request, list[Layer]()
        self._trial: TrialRun | None = None
        if math.prod(request.raw.data.shape) >= _MOST_VOXELS:
            with suppress(InputError):  # no section is on screen, or the job will say what is wrong
                self._trial = TrialRun(viewer, raw, request, _LOOK_VOXELS, _LOOK_CONTEXT_NM)

    def segment(self, progress: Progress) -> Segmentation:
        """`Request.segment`, whose first preview is the trial."""
        if self._trial is not None:
            with suppress(InputError):  # a part may be blank, though the whole is sound
                found = self._trial.segment(as_part(progress, _STAGE, 0, 1, notices=False))
                progress(Report(_STAGE, 1.0, preview=_Found(*found)))
        return self._request.segment(progress)

    def show(self, preview: object) -> None:
        if isinstance(preview, _Found):
            assert self._trial is not None
            self._shown = [self._trial.show((preview.labels, preview.colours), "first look")]
            return
        super().show(preview)
        if isinstance(preview, FragmentPreview):
            self._remove()

    def finish(self, segmentation: Segmentation, command: Command | None = None) -> None:
        self._remove()
        super().finish(segmentation, command)

    def discard(self) -> None:
        self._remove()
        super().discard()

    def _remove(self) -> None:
        shown, self._shown = self._shown, []
        remove_layers(self._viewer, shown)
