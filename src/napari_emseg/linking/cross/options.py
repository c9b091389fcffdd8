"""Options of `3c`, and of training its tracker."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class CrossOptions(Options):
    """How 3c seeds and amalgamates objects."""

    seed_height: float = option(
        0.2,
        "For 3c: fragments of a section with less membrane between are one seed.",
        limits=(0, 1),
        caption="Max. membrane within a seed",
        only_with=("method", ("3c",)),
    )
    look_ahead: int = option(
        4,
        "For 3c: sections that are linked before an earlier one is settled.",
        limits=(0, 100),
        caption="Sections to look ahead",
        only_with=("method", ("3c",)),
    )
    amalgamations: int = option(
        3,
        "For 3c: the most rounds of amalgamation. 0 leaves MultiMask alone.",
        limits=(0, 100),
        caption="Rounds of amalgamation",
        only_with=("method", ("3c",)),
    )


@dataclass(frozen=True, kw_only=True)
class TrackerOptions(Options):
    """How the network of 3c is trained, when that is the method."""

    tracker_steps: int = option(
        600,
        "Steps of fine-tuning the bundled one. 0 leaves it as it is.",
        limits=(0, 10**7),
        caption="Tracker training steps",
    )
