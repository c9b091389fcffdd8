"""The energy of every way to merge one volume's fragments."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch

from napari_emseg.agglomerate.celis.changes import (
    RULES,
    Components,
    DescriptorRows,
    changed,
    components_after,
)
from napari_emseg.agglomerate.celis.descriptors import network_inputs
from napari_emseg.agglomerate.celis.energies import EnergyModel
from napari_emseg.agglomerate.celis.field import STAGE, DescriptorField, in_voxels, lay_field
from napari_emseg.agglomerate.celis.networks import ImageFeatures, logits, on_device
from napari_emseg.agglomerate.celis.options import KINDS
from napari_emseg.boundaries.devices import choose_device
from napari_emseg.core.device import OnDevice
from napari_emseg.core.progress import Progress, as_part
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import RegionGraph

UNIT = 2**20
"""Local energies are whole multiples of 1 / `UNIT`, so that their sums never drift."""
_BATCH, _VISIBLE_AT_ONCE = 512, 50_000
_MIDDLE = np.full(3, 0.5)


@dataclass(frozen=True, eq=False)
class Term:
    """One type of descriptor over the volume, with its image features and its network.

    Attributes:
        weights: None for a term that only gives examples to learn from.
        worth: The cells that a centre stands for. Energies are in cells, whatever the stride.
    """

    field: DescriptorField
    hidden: np.ndarray
    weights: OnDevice[dict[str, torch.Tensor]] | None
    worth: int

    def energies(self, rows: DescriptorRows) -> np.ndarray:
        """From 0 to `UNIT`."""
        assert self.weights is not None
        return self.weights.run(partial(self._energies, rows))

    @torch.inference_mode()
    def _energies(self, rows: DescriptorRows, weights: Mapping[str, torch.Tensor]) -> np.ndarray:
        found, device = np.empty(len(rows.bits), np.float32), weights["output"].device
        for first in range(0, len(found), _BATCH):
            some = slice(first, first + _BATCH)
            inputs = network_inputs(
                rows.bits[some], rows.centres[some], self.field.levels, self.hidden
            )
            found[some] = (
                logits(weights, torch.from_numpy(inputs).to(device)).sigmoid_().cpu().numpy()
            )
        return np.rint(found * UNIT).astype(np.int32)

    def described(
        self,
        components: Components,
        regions: np.ndarray | None = None,
        survivors: np.ndarray | None = None,
        candidates: bool = True,
    ) -> Iterator[tuple[np.ndarray, DescriptorRows]]:
        """Some of `regions` at a time, by default of all, with all their descriptors."""
        own = self.field.regions
        regions = np.arange(self.field.region_count) if regions is None else regions
        survivors = np.zeros(len(RULES), np.int64) if survivors is None else survivors
        sizes = np.diff(own.seen_starts[own.centre_starts])
        cuts = np.flatnonzero(np.diff(sizes[regions].cumsum() // _VISIBLE_AT_ONCE)) + 1
        for some in np.split(regions, cuts):
            yield (
                some,
                changed(own, components, some, np.full(len(some), -1), candidates, survivors),
            )

    def local_energies(self, taken: np.ndarray, regions: np.ndarray | None = None) -> np.ndarray:
        """From 0 to 1 for each centre, when the actions `taken` are done; 0 outside `regions`."""
        found, components = np.zeros(len(self.hidden)), components_after(self.field.regions, taken)
        for _, rows in self.described(components, regions, candidates=False):
            found[rows.centres] = self.energies(rows) / UNIT
        return found


@dataclass(frozen=True, eq=False)
class GlobalEnergy:
    """The global energy is the sum of its `terms` over all centres."""

    terms: tuple[Term, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls,
        volumes: FragmentVolumes,
        graph: RegionGraph,
        energies: EnergyModel,
        stride: int,
        device: str,
        progress: Progress,
        features: ImageFeatures | None = None,
        corner: Sequence[int] = (0, 0, 0),
    ) -> Self:
        """The actions are the edges of `graph`. `corner` places volumes that are one block."""
        features = features or ImageFeatures(
            volumes.image,
            volumes.voxel_size,
            energies.network,
            choose_device(device),
            progress,
            energies.voxel_range,
        )
        terms = []
        for index, (name, arrays) in enumerate(energies.kinds.items()):
            part = as_part(progress, STAGE, index, len(energies.kinds))
            weights = OnDevice(choose_device(device), partial(on_device, arrays))
            layout = DescriptorLayout(volumes, graph, features, energies.cell, stride, corner)
            terms.append(layout.term(name, arrays["pairs"], weights, _MIDDLE, part))
        return cls(tuple(terms), volumes.image.shape)

    def effect(self, taken: np.ndarray, actions: np.ndarray) -> tuple[float, "Coarse"]:
        """What `actions` would then add to the energy, in all and at each place."""
        after, changes = taken.copy(), []
        after[actions] = True
        for term in self.terms:
            field = term.field
            regions = np.unique(field.slot_regions[np.isin(field.regions.actions, actions)])
            changes.append(
                term.local_energies(after, regions) - term.local_energies(taken, regions)
            )
        total = sum(term.worth * part.sum() for term, part in zip(self.terms, changes, strict=True))
        return float(total), self._spread(changes)

    def _spread(self, values: list[np.ndarray]) -> "Coarse":
        stride = np.min([term.field.stride for term in self.terms], axis=0)
        total = np.zeros(-(-np.array(self.shape) // stride), np.float32)
        for term, own in zip(self.terms, values, strict=True):
            steps = term.field.stride
            grid = np.zeros(-(-np.array(self.shape) // steps), np.float32)
            grid[tuple((term.field.places // steps).T)] = own
            nearest = [
                np.minimum(np.arange(0, n, fine) + fine // 2, n - 1) // step
                for n, fine, step in zip(self.shape, stride, steps, strict=True)
            ]
            total += grid[np.ix_(*nearest)]
        return Coarse(total, stride)


class Coarse(NamedTuple):
    """One value for each box of `stride` voxels."""

    values: np.ndarray
    stride: np.ndarray


class DescriptorLayout(NamedTuple):
    """A volume, and how densely descriptors are laid over it."""

    volumes: FragmentVolumes
    graph: RegionGraph
    features: ImageFeatures
    cell: float
    stride: int
    corner: Sequence[int] = (0, 0, 0)

    def term(
        self,
        name: str,
        pairs: np.ndarray,
        weights: OnDevice[dict[str, torch.Tensor]] | None,
        phase: np.ndarray,
        progress: Progress,
    ) -> Term:
        """The term of one of `KINDS`; see `lay_field`."""
        kind, zoom = KINDS[name], self.cell / np.array(self.volumes.voxel_size)
        stride = in_voxels(kind.stride(self.stride), zoom)
        grid = zoom, stride, phase
        field = lay_field(self.volumes, self.graph, kind, pairs, *grid, progress, self.corner)
        worth = max(round(np.prod(stride / zoom)), 1)
        return Term(field, self.features.at(field.places), weights, worth)
