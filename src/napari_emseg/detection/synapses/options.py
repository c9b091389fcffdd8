"""Options of finding synapses."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class DetectorOptions(Options):
    """Which contacts count as synapses."""

    min_score: float = option(
        0.4,  # F1 is best a little under a half
        "Leave out candidates that are less likely than this to be a synapse.",
        limits=(0.01, 0.99),
        caption="Least score",
    )
    tissue_check: str = option(
        "check",
        "Refuse tissue that is unlike what the detector has learnt from, or search it anyway.",
        choices={"check": "Refuse", "skip": "Search anyway"},
        caption="Unknown tissue",
    )


@dataclass(frozen=True, kw_only=True)
class TeachingOptions(Options):
    """How synapses are learnt."""

    start_from: str = option(
        "detector",
        "Build on the bundled or given detector, if that knows the tissue; or on nothing.",
        choices={"detector": "The detector in use", "nothing": "The marks alone"},
        caption="Learn from",
    )
