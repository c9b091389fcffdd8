"""Neurons in the section on screen, while the rest of a large volume is still being worked on."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from napari import Viewer
from napari.layers import Layer

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Preview, Progress, Report, as_part
from napari_emseg.pipeline.graphs import FragmentPreview
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.chain.chain_dock import Request
from napari_emseg.widgets.common.chain.previews import ChainPreview
from napari_emseg.widgets.common.dock.command import Command
from napari_emseg.widgets.common.layers.colours import NeuronColours
from napari_emseg.widgets.common.layers.volumes import remove_layers
from napari_emseg.widgets.segment.trial import TrialRun

_STAGE = "Looking at the section on screen"
_VOXELS, _CONTEXT_NM, _WORTH_IT_FROM = 1_000_000, 160, 6_000_000


@dataclass(frozen=True, eq=False)
class _Found(Preview):
    labels: np.ndarray
    colours: NeuronColours


class FirstLook(ChainPreview):
    """The chain's preview, with a quick trial before it. The trial goes as the fragments come."""

    def __init__(self, viewer: Viewer, raw: Layer, request: Request) -> None:
        super().__init__(viewer, raw)
        self._request, self._shown = request, list[Layer]()
        self._trial: TrialRun | None = None
        if math.prod(request.raw.data.shape) >= _WORTH_IT_FROM:
            with suppress(InputError):  # no section is on screen, or the job will say what is wrong
                self._trial = TrialRun(viewer, raw, request, _VOXELS, _CONTEXT_NM)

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
