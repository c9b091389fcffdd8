"""From raw electron microscopy to neurons. The names in `__all__` are the whole public API."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_emseg.core import kernel_cache

if TYPE_CHECKING:
    from napari_emseg.core.errors import Cancelled, InputError, InputWarning
    from napari_emseg.core.progress import Report
    from napari_emseg.core.volume import Volume
    from napari_emseg.io.volumes import read_volume, write_volume
    from napari_emseg.measure.scores import Scores
    from napari_emseg.model.model import Model
    from napari_emseg.pipeline.apply import predict, segment
    from napari_emseg.pipeline.evaluation import evaluate
    from napari_emseg.pipeline.following import follow
    from napari_emseg.pipeline.restoring import restore
    from napari_emseg.proofread.project import Project
    from napari_emseg.proofread.review import Question
    from napari_emseg.training.dictionary import Dictionary
    from napari_emseg.training.train import train

__all__ = [
    "Cancelled",
    "Dictionary",
    "InputError",
    "InputWarning",
    "Model",
    "Project",
    "Question",
    "Report",
    "Scores",
    "Volume",
    "evaluate",
    "follow",
    "predict",
    "read_volume",
    "restore",
    "segment",
    "train",
    "write_volume",
]

# Huge pages make the network a sixth faster on Linux. torch reads this once, as it starts.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
kernel_cache.ensure_kernel_cache()

# Imported on first use, so that `emseg --help` and napari's plugin discovery load nothing heavy.
_HOMES = {
    "core.errors": ("Cancelled", "InputError", "InputWarning"),
    "core.progress": ("Report",),
    "core.volume": ("Volume",),
    "io.volumes": ("read_volume", "write_volume"),
    "measure.scores": ("Scores",),
    "pipeline.apply": ("predict", "segment"),
    "training.dictionary": ("Dictionary",),
    "pipeline.evaluation": ("evaluate",),
    "pipeline.following": ("follow",),
    "model.model": ("Model",),
    "pipeline.restoring": ("restore",),
    "training.train": ("train",),
    "proofread.project": ("Project",),
    "proofread.review": ("Question",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
