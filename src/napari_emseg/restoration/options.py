"""Options of restoration."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class EmisacOptions(Options):
    """How finely brightness and contrast are corrected."""

    restore_block: int = option(
        16,
        "The side, in pixels, of the squares that share a gain and an offset.",
        limits=(2, 4096),
        caption="Patch size, pixels",
        only_with=("restore", ("yes",)),
    )
    restore_smoothness: float = option(
        0.4,
        "Higher makes the correction more even within a section, and keeps more of the original.",
        limits=(0.01, 10**6),
        caption="Smoothness",
        only_with=("restore", ("yes",)),
    )


@dataclass(frozen=True, kw_only=True)
class RestoreOptions(EmisacOptions):
    """Restoration as the first step of a model."""

    kept_in_model = True

    restore: str = option(
        "no",
        "Even out the flicker between sections before anything else.",
        choices={"no": "No", "yes": "Yes, on every run"},
        caption="Remove flicker",
    )
