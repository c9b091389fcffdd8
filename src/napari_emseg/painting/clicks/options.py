"""Options of outlining by clicks."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option
from napari_emseg.pipeline.options import PREDICT_OPTIONS


@dataclass(frozen=True, kw_only=True)
class OutlineOptions(Options):
    """What turns a point into an outline."""

    outline_by: str = option(
        "auto",
        "Segment Anything (sam) suits organelles, and the model's membranes suit whole cells. "
        "auto is sam if its weights are at hand.",
        choices={"auto": "Best at hand", "sam": "Segment Anything", "membranes": "Membranes"},
        caption="Outline by",
    )


OUTLINE_OPTIONS: list[type[Options]] = [OutlineOptions, *PREDICT_OPTIONS]
