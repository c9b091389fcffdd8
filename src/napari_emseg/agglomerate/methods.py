"""The agglomeration methods by name. A new one is a function, and a line in `METHODS`."""

from __future__ import annotations

from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from napari_emseg.agglomerate.history import MergeHistory
    from napari_emseg.agglomerate.options import AgglomerationOptions
    from napari_emseg.core.forest import Forest
    from napari_emseg.core.progress import Progress
    from napari_emseg.graph.region_graph import RegionGraph


class Method(NamedTuple):
    """`function` is imported on first use, and is called as `agglomerate` is.

    Attributes:
        learned: It needs the model's edge classifier.
        replayable: One run to threshold 1 holds the result for every threshold.
        usual_threshold: What held-out fly tissue favours. Tuning on little data stays near it.
    """

    function: str
    learned: bool
    replayable: bool
    usual_threshold: float


_POLICIES = "napari_emseg.agglomerate.policies"
METHODS = {
    "mean": Method(f"{_POLICIES}:mean", learned=False, replayable=True, usual_threshold=0.55),
    "standard": Method(
        f"{_POLICIES}:standard", learned=True, replayable=True, usual_threshold=0.55
    ),
    "delayed": Method(f"{_POLICIES}:delayed", learned=True, replayable=False, usual_threshold=0.35),
}


def agglomerate(
    graph: RegionGraph, forest: Forest | None, options: AgglomerationOptions, progress: Progress
) -> MergeHistory:
    """Run `options.method` up to `options.threshold`; both must be set."""
    assert options.method is not None
    return resolve_name(METHODS[options.method].function)(graph, forest, options, progress)
