"""Options of training, and which sets of options each call takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from napari_emseg.agglomerate.methods import own_options
from napari_emseg.agglomerate.options import EdgeOptions
from napari_emseg.boundaries.methods import CAPTIONS, METHODS
from napari_emseg.core.options import Options, option
from napari_emseg.detection.synapses.options import TeachingOptions
from napari_emseg.measure.labels.options import LabelOptions, TruthOptions
from napari_emseg.pipeline.options import (
    SEGMENT_OPTIONS,
    ChainOptions,
    PresetOptions,
    RunOptions,
    SynapseOptions,
)

if TYPE_CHECKING:
    from napari_emseg.model.contents import ModelContents

_LEARNT = own_options(training=True)


@dataclass(frozen=True, kw_only=True)
class SeedOptions(Options):
    """Randomness."""

    seed: int = option(
        0, "The seed of every random choice.", limits=(0, 2**31 - 1), caption="Random seed"
    )


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(SeedOptions):
    """What is trained, and for how long."""

    boundary_method: str | None = option(
        None,
        "What finds the membranes. By default convnet for neurons, and pretrained for classes.",
        choices=CAPTIONS,
        caption="Classifier",
    )
    labels_are: str = option(
        "auto",
        "Whether an id names a neuron in 3D, or only a cell's profile in one section.",
        choices={
            "auto": "Guess which",
            "neurons": "Neurons in 3D",
            "profiles": "Cells in sections",
        },
        caption="Labels are",
    )
    guide: str = option(
        "network",
        "For painted classes: blend their membranes with the bundled network's, or use them alone.",
        choices={"network": "Strokes and the network", "none": "Strokes alone"},
        caption="Segment by",
    )
    minutes: float = option(
        10.0,
        "About how long a boundary method trains for, at the most.",
        limits=(0.01, 10_000),
        caption="Minutes to train",
    )


@dataclass(frozen=True, kw_only=True)
class TrainOptions(ChainOptions):
    """The keywords of `train`, read and checked. `boundaries` are those of the chosen method."""

    training: TrainingOptions = field(default_factory=TrainingOptions)
    boundaries: Options = field(default_factory=Options)
    labels: TruthOptions = field(default_factory=TruthOptions)
    edges: EdgeOptions = field(default_factory=EdgeOptions)
    of_methods: tuple[Options, ...] = tuple(cls() for cls in (*own_options(), *_LEARNT))

    @classmethod
    def read(cls, method: str, keywords: Mapping[str, object], **own: Any) -> Self:
        """For a boundary `method`. A model's `own` groups hold where `keywords` name nothing."""
        start = cls(boundaries=METHODS[method].options(), **own)
        return start.updated({**keywords, "boundary_method": method})

    def kept_by(self, model: "ModelContents") -> "ModelContents":
        """`model`, with these as its own way to restore, cut and merge."""
        merging = model.agglomeration(self.merging)
        return replace(
            model,
            fragments=self.fragments,
            restoration=self.restoration,
            method=str(merging.method),
            thresholds={**model.thresholds, str(merging.method): float(merging.threshold or 0)},
        )

    @property
    def boundary_method(self) -> str:
        """The one that they were read for."""
        return str(self.training.boundary_method)


DICTIONARY_OPTIONS: list[type[Options]] = [
    *dict.fromkeys(method.dictionary for method in METHODS.values() if method.dictionary),
    SeedOptions,
    RunOptions,
]
TEACHING_OPTIONS: list[type[Options]] = [TeachingOptions, SynapseOptions]
"""Those that `train` takes only with synapses."""
TRAIN_OPTIONS: list[type[Options]] = [
    TrainingOptions,
    TruthOptions,
    *dict.fromkeys(method.options for method in METHODS.values()),
    EdgeOptions,
    *_LEARNT,
    *(cls for cls in SEGMENT_OPTIONS if cls not in (PresetOptions, LabelOptions)),
]
