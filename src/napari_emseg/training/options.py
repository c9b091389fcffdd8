"""Options of training, and which sets of options each call takes."""

from dataclasses import dataclass

from napari_emseg.agglomerate.celis.options import EnergyOptions
from napari_emseg.agglomerate.options import EdgeOptions
from napari_emseg.boundaries.methods import METHODS
from napari_emseg.boundaries.wide.options import DictionaryOptions
from napari_emseg.core.options import Options, option
from napari_emseg.linking.options import TrackerOptions
from napari_emseg.pipeline.options import SEGMENT_OPTIONS, PresetOptions, RunOptions


@dataclass(frozen=True, kw_only=True)
class SeedOptions(Options):
    """Randomness."""

    seed: int = option(0, "The seed of every random choice.", limits=(0, 2**31 - 1))


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(SeedOptions):
    """What is trained, and for how long."""

    boundary_method: str | None = option(
        None,
        "What finds the membranes. By default convnet for neurons, and filters for classes.",
        choices=tuple(METHODS),
    )
    minutes: float = option(
        10.0, "About how long convnet, or at most wide, trains for.", limits=(0.01, 10_000)
    )


DICTIONARY_OPTIONS: list[type[Options]] = [DictionaryOptions, SeedOptions, RunOptions]
TRAIN_OPTIONS: list[type[Options]] = [
    TrainingOptions,
    *dict.fromkeys(method.options for method in METHODS.values()),
    EdgeOptions,
    EnergyOptions,
    TrackerOptions,
    *(cls for cls in SEGMENT_OPTIONS if cls is not PresetOptions),
]
