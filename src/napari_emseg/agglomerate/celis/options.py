"""The types of shape descriptor, and the options of learning their energies."""

from dataclasses import dataclass
from typing import NamedTuple

from napari_emseg.agglomerate.methods import PAIRWISE
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import Options, names_in, option


class DescriptorKind(NamedTuple):
    """A type of descriptor. Lengths are in cells: cubes with the volume of a training voxel.

    Attributes:
        side: Of its bounding box.
        centred: Whether one point of every pair is the centre.
        tile: The stride of its connectivity regions.
    """

    side: int
    centred: bool
    tile: int

    def stride(self, finest: int) -> int:
        """Wider boxes overlap more, and so can stand further apart."""
        return 1 + (finest - 1) * (self.side - 1) // 8


KINDS = {
    "pair-9": DescriptorKind(9, False, 48),
    "pair-17": DescriptorKind(17, False, 48),
    "pair-33": DescriptorKind(33, False, 48),
    "centre-17": DescriptorKind(17, True, 48),
    "centre-33": DescriptorKind(33, True, 48),
}
WEIGHT = 3000.0
"""Chosen on training tissue, where lower weights did harm: see benchmarks/ablations/celis.py."""


@dataclass(frozen=True, kw_only=True)
class CelisOptions(Options):
    """Where celis starts, what its energy holds, and how densely it samples shapes."""

    celis_start: str | None = option(
        None,
        "For celis: the result from which to go on by shape alone. With fragments it is the "
        "thesis's method. By default shape and the edge classifier merge the fragments together.",
        choices=("fragments", *PAIRWISE),
        caption="Shape alone, from",
        only_with=("method", ("celis",)),
    )
    celis_start_threshold: float | None = option(
        None,
        "For celis: the threshold of the start, whose merges are never undone. By default 0.2.",
        limits=(0, 1),
        caption="Starting threshold",
        only_with=("method", ("celis",)),
    )
    celis_weight: float | None = option(
        None,
        "For celis: what one unit of the edge classifier's log-odds adds to the energy. Lower "
        f"gives shape more say. By default {WEIGHT:g}, or 0 if you name the start.",
        limits=(0, 1_000_000),
        caption="Classifier's weight",
        only_with=("method", ("celis",)),
    )
    celis_stride: int = option(
        4,
        "For celis: voxels between the smallest descriptors. The paper has 1.",
        limits=(1, 8),
        caption="Shape spacing",
        only_with=("method", ("celis",)),
    )


@dataclass(frozen=True, kw_only=True)
class EnergyOptions(Options):
    """How the energy of celis is learnt, which is done only for that method."""

    descriptors: str = option(
        ",".join(KINDS),
        "The types of shape descriptor.",
        choices=tuple(KINDS),
        several=True,
        caption="Shape descriptors",
    )
    energy_inputs: str = option(
        "bits,tallies,features",
        "What a local energy sees: the descriptor's bits, their tallies by the membranes between "
        "their points, and the affinity network's features. The paper has bits and features.",
        choices=("bits", "tallies", "features"),
        several=True,
    )
    energy_width: int = option(
        64,
        "Units in each hidden layer. The paper has 512 or 1,024.",
        limits=(4, 1024),
        caption="Network width",
    )
    energy_training: str = option(
        "global",
        "What is fitted: a merge's whole change in energy, or each local energy by itself.",
        choices=("global", "local"),
        caption="Training",
    )
    energy_loss: str = option(
        "log", "The loss: logarithmic, or signed linear.", choices=("log", "linear"), caption="Loss"
    )
    energy_rounds: int = option(
        24,
        "Rounds of training, each on newly drawn examples.",
        limits=(1, 10_000),
        caption="Rounds",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not names_in(self.descriptors):
            raise InputError(
                "the energy needs a descriptor", ("choose some ", Setting("descriptors"))
            )
        if not {"bits", "tallies"} & set(names_in(self.energy_inputs)):
            raise InputError(
                "the energy would not see merges", ("add bits to ", Setting("energy_inputs"))
            )
