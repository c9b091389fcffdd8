"""Options of agglomeration."""

from dataclasses import dataclass

from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class AgglomerationOptions(Options):
    """How fragments are merged into neurons. What is left unset is taken from the model."""

    method: str | None = option(
        None,
        "How to choose merges: by mean membrane strength, by a learned classifier (standard), "
        "or by that classifier with decisions on freshly merged bodies put off (delayed).",
        choices=tuple(METHODS),
    )
    threshold: float | None = option(
        None, "Boundaries that score this or less are dissolved. Higher merges more.", limits=(0, 1)
    )
    updates: str = option(
        "lazy",
        "For delayed: score a changed boundary when it next comes up, or after every merge.",
        choices=("lazy", "eager"),
    )
