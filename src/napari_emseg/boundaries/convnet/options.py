"""Options of the `convnet` boundary method."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class ConvnetOptions(Options):
    """How the network is built and trained."""

    width: int = option(
        32,
        "Channels in the network's finest level. Wider is slower, and needs more labels.",
        limits=(4, 128),
        caption="Network channels",
    )
    views: int = option(
        2,
        "Mirror images that each prediction averages. More are slower and a little cleaner.",
        limits=(1, 8),
        caption="Mirror images used",
    )
    steps: int | None = option(
        None,
        "Train for this many steps, not by the clock, so that a seed repeats its result.",
        limits=(1, 10**8),
        caption="Steps, not minutes",
    )
