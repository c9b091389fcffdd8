"""Options of finding synapses."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class DetectorOptions(Options):
    """Which contacts count as synapses."""

    min_score: float = option(
        0.5,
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
