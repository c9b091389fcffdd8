"""Options of finding objects."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class ObjectOptions(Options):
    """How the probability of a class becomes objects."""

    min_probability: float | None = option(
        None,
        "The threshold on the smoothed probability. auto is 0.5, or down to 0.25 for a painted "
        "model that is seldom sure.",
        limits=(0.01, 0.99),
        caption="Least probability",
    )
    min_width: float | None = option(
        None,
        "Leave out objects that are nowhere this wide, or not this deep, in nm. auto is 120 for "
        "mitochondria, and 30 for other classes.",
        limits=(0, 1000),
        caption="Least width, nm",
    )
    blur: float | None = option(
        None,
        "The sigma, in nm, with which the probability is smoothed. auto is 20 for mitochondria, "
        "or 45 with no pretrained features, and 15 for other classes.",
        limits=(0, 200),
        caption="Smooth objects, nm",
    )
    neck: float = option(
        0.6,
        "Part two objects where they touch by less than this share of the thinner one's width. "
        "0 parts none.",
        limits=(0, 0.95),
        caption="Part at necks below",
    )
