"""Options of the chain as a whole, and which sets of options each call takes."""

from dataclasses import dataclass, field

from napari_emseg.agglomerate.methods import own_options
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.core.options import OptionGroups, Options, option
from napari_emseg.detection.options import ObjectOptions
from napari_emseg.detection.synapses.options import DetectorOptions
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.measure.labels.options import LabelOptions, TruthOptions
from napari_emseg.restoration.options import EmisacOptions, RestoreOptions

PRESET_VIEWS = {"fast": 1, "best": 8}


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    """How the raw volume is read, and where it is worked on."""

    membranes: str = option(
        "auto",
        "How membranes look in the raw volume.",
        choices={"auto": "Find out", "dark": "Dark", "bright": "Bright"},
        caption="Membranes are",
    )
    damage: str = option(
        "find",
        "Find padding, seams, stripes, uneven light, and lost or unaligned sections; or take the "
        "stack as it is.",
        choices={"find": "Find and work around", "ignore": "Take as they are"},
        caption="Damaged sections",
    )
    network: str = option(
        "auto",
        "Which bundled network to use: the one for fly FIB-SEM, or the general one, for thick or "
        "single sections and other tissue.",
        choices={"auto": "To suit the image", "fly": "Fly FIB-SEM", "general": "General"},
        caption="Bundled network",
    )
    device: str = option(
        "auto",
        "Where the network runs.",
        choices={"auto": "Best device", "cpu": "CPU", "cuda": "NVIDIA GPU", "mps": "Apple GPU"},
        caption="Compute on",
    )


@dataclass(frozen=True, kw_only=True)
class PresetOptions(Options):
    """The trade between time and accuracy."""

    preset: str = option(
        "usual",
        "How many mirror images the network looks at: as the model says (usual), one (fast), or "
        "all eight (best). It changes nothing for a model with no network.",
        choices={"usual": "Usual", "fast": "Fastest", "best": "Slow, most accurate"},
        caption="Speed",
    )


@dataclass(frozen=True, kw_only=True)
class MapOptions(Options):
    """How a boundary map from elsewhere is read."""

    map_membranes: str = option(
        "auto",
        "The values that given boundaries have on membranes.",
        choices={"auto": "Find out", "high": "Bright", "low": "Dark"},
        caption="Membranes in the map",
    )
    map_channel: int | None = option(
        None,
        "The channel of given boundaries to use, counted from 0.",
        limits=(0, 1000),
        caption="Channel of the map",
    )
    map_top: float | None = option(
        None,
        "The value that means 1 in given boundaries.",
        limits=(0.001, 2**32),
        caption="Maximum of the map",
    )


@dataclass(frozen=True, kw_only=True)
class OutputOptions(Options):
    """How a restored volume is stored."""

    output_type: str = option(
        "same",
        "That of the input, with the extreme greys squeezed if they would clip; or float32.",
        choices={"same": "The input's type", "float32": "32-bit floats"},
        caption="Store as",
    )


@dataclass(frozen=True, kw_only=True)
class SynapseOptions(Options):
    """How a file of synapses is read."""

    synapse_y: str | None = option(
        None,
        "Whether y counts down from the first row, or up from the last. By default it is up only "
        "in NeuroProof's JSON.",
        choices={"down": "Top row", "up": "Bottom row"},
        caption="Synapses' y starts at",
    )
    synapse_origin: str | None = option(
        None,
        "For labels with an offset: whether the file counts from the origin of the whole dataset, "
        "or from the volume's first voxel. By default it is the one that fits.",
        choices={"dataset": "The dataset's origin", "volume": "This volume's corner"},
        caption="Synapses count from",
    )


@dataclass(frozen=True, kw_only=True)
class ChainOptions(OptionGroups):
    """The keywords of `segment`, read and checked. `predict` and `follow` take some of them."""

    merging: AgglomerationOptions = field(default_factory=AgglomerationOptions)
    preset: PresetOptions = field(default_factory=PresetOptions)
    run: RunOptions = field(default_factory=RunOptions)
    map: MapOptions = field(default_factory=MapOptions)
    labels: LabelOptions = field(default_factory=LabelOptions)
    fragments: FragmentOptions = field(default_factory=FragmentOptions)
    restoration: RestoreOptions = field(default_factory=RestoreOptions)
    of_methods: tuple[Options, ...] = tuple(cls() for cls in own_options())


RESTORE_OPTIONS: list[type[Options]] = [EmisacOptions, OutputOptions]
PREDICT_OPTIONS: list[type[Options]] = [PresetOptions, RunOptions, RestoreOptions]
OBJECT_OPTIONS: list[type[Options]] = [ObjectOptions, *PREDICT_OPTIONS]
FIND_SYNAPSE_OPTIONS: list[type[Options]] = [DetectorOptions, TruthOptions, RunOptions]
FOLLOW_OPTIONS: list[type[Options]] = [*PREDICT_OPTIONS, MapOptions, LabelOptions, FragmentOptions]
SEGMENT_OPTIONS: list[type[Options]] = [type(group) for group in ChainOptions().groups()]
