"""A descent that the dock can pause, step and take up again."""

import threading
from typing import TYPE_CHECKING

from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.agglomerate.celis.method import begin
from napari_emseg.core.progress import Progress
from napari_emseg.pipeline.running import (
    segment_in_memory,
)
from napari_emseg.pipeline.segmentation import Segmentation
from napari_emseg.widgets.common.chain.chain_dock import Request

if TYPE_CHECKING:
    from napari_emseg.agglomerate.celis.descent import Descent


class PausableDescent:
    """`advance` is for one worker at a time. The window sets `pause` and the pace."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._descent: Descent | None = None
        self.start: Segmentation | None = None
        self.pause = threading.Event()
        self.seconds_a_merge = 0.0

    def advance(self, merges: float, progress: Progress) -> tuple[EnergyHistory, bool]:
        """Make up to so many more merges. Also returns whether the threshold was reached."""
        if self.start is None:
            start = segment_in_memory(self._request.job(), progress, merge=False)
            self._descent = begin(
                start.graph, start.forest, start.options, progress, start.prepared
            )
            self.start = start
        descent, threshold = self._descent, self.start.options.threshold
        assert descent is not None
        assert threshold is not None
        goal = len(descent) + merges

        def enough() -> bool:
            if self.seconds_a_merge and merges > 1:
                self.pause.wait(self.seconds_a_merge)
            return self.pause.is_set() or len(descent) >= goal

        ended = descent.run(threshold, progress, enough)
        return descent.record(), ended
