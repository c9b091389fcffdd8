"""Options of the section linkers."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class FusionOptions(Options):
    """How fusion enumerates segments, and solves for the best of them."""

    heights: int = option(5, "For fusion: how many watersheds each section gets.", limits=(1, 64))
    top_height: float = option(
        0.5, "For fusion: the height of the coarsest watershed.", limits=(0, 1)
    )
    dams: str = option(
        "mean",
        "For fusion: the height of the membrane between two basins is its mean, or as in the "
        "paper its lowest point.",
        choices=("mean", "lowest"),
    )
    branching: str = option(
        "yes",
        "For fusion: a segment may go on as several. The paper has no.",
        choices=("yes", "no"),
    )
    fusion_window: int = option(
        8, "For fusion: how many sections are solved together.", limits=(3, 10_000)
    )
    time_limit: float = option(
        20.0, "For fusion: the most seconds to spend on one window.", limits=(0.01, 10**5)
    )

    @property
    def stride(self) -> int:
        """The sections that a window settles. Its last quarter is solved again in the next."""
        return self.fusion_window - 1 - max(self.fusion_window // 4, 1)


@dataclass(frozen=True, kw_only=True)
class CrossOptions(Options):
    """How 3c seeds and amalgamates objects."""

    seed_height: float = option(
        0.2,
        "For 3c: fragments of a section with less membrane between are one seed.",
        limits=(0, 1),
    )
    look_ahead: int = option(
        4, "For 3c: sections that are linked before an earlier one is settled.", limits=(0, 100)
    )
    amalgamations: int = option(
        3, "For 3c: the most rounds of amalgamation. 0 leaves MultiMask alone.", limits=(0, 100)
    )


@dataclass(frozen=True, kw_only=True)
class TrackerOptions(Options):
    """How the network of 3c is trained, with --method 3c."""

    tracker_steps: int = option(
        600, "Steps of fine-tuning the bundled one. 0 leaves it as it is.", limits=(0, 10**7)
    )
