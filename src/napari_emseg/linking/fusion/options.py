"""Options of `fusion`."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class FusionOptions(Options):
    """How fusion enumerates segments, and solves for the best of them."""

    heights: int = option(
        5,
        "For fusion: how many watersheds each section gets.",
        limits=(1, 64),
        caption="Watersheds per section",
        only_with=("method", ("fusion",)),
    )
    top_height: float = option(
        0.5,
        "For fusion: the height of the coarsest watershed.",
        limits=(0, 1),
        caption="Highest watershed level",
        only_with=("method", ("fusion",)),
    )
    dams: str = option(
        "mean",
        "For fusion: the height of the membrane between two basins is its mean, or as in the "
        "paper its lowest point.",
        choices={"mean": "Mean", "lowest": "Weakest point (the paper's)"},
        caption="Membrane strength",
        only_with=("method", ("fusion",)),
    )
    branching: str = option(
        "yes",
        "For fusion: a segment may go on as several. The paper has no.",
        choices=("yes", "no"),
        caption="Allow branching",
        only_with=("method", ("fusion",)),
    )
    fusion_window: int = option(
        8,
        "For fusion: how many sections are solved together.",
        limits=(3, 10_000),
        caption="Sections solved together",
        only_with=("method", ("fusion",)),
    )
    time_limit: float = option(
        20.0,
        "For fusion: the most seconds to spend on one window.",
        limits=(0.01, 10**5),
        caption="Solver time limit (s)",
        only_with=("method", ("fusion",)),
    )

    @property
    def stride(self) -> int:
        """The sections that a window settles. Its last quarter is solved again in the next."""
        return self.fusion_window - 1 - max(self.fusion_window // 4, 1)
