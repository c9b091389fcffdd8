"""How a user overrules the check of labels."""

from dataclasses import dataclass

from napari_emseg.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class LabelOptions(Options):
    """How labels from elsewhere are checked."""

    label_check: str = option(
        "check",
        "Refuse labels that seem to be misplaced, blurred or no ids; or take them as they are.",
        choices={"check": "Check that they fit", "skip": "Take as they are"},
        caption="Labels from elsewhere",
    )


@dataclass(frozen=True, kw_only=True)
class TruthOptions(LabelOptions):
    """How true labels are read and checked."""

    background: int | None = option(
        None,
        "An id of the true labels that means unlabelled, as 0 does.",
        limits=(0, 2**53),
        caption="Id of unlabelled voxels",
    )
