"""What a merge method must offer if it looks at voxels, and not only at the region graph."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from napari_emseg.agglomerate.history import MergeHistory
from napari_emseg.agglomerate.methods import METHODS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.boundaries.method import Pretrained
from napari_emseg.boundaries.resample import VoxelRange
from napari_emseg.core.forest import Forest
from napari_emseg.core.messages import Text
from napari_emseg.core.options import OptionGroups
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize
from napari_emseg.graph.local.points import FragmentVolumes
from napari_emseg.graph.region_graph import RegionGraph

Stored = tuple[dict[str, Any], Mapping[str, np.ndarray]]
"""What a method has learnt, as the JSON and the arrays of a model file."""


class Scene(NamedTuple):
    """A volume, or a block of one that starts at `corner`, with the graph of its fragments."""

    graph: RegionGraph
    volumes: FragmentVolumes
    affinities: np.ndarray
    corner: Sequence[int] = (0, 0, 0)


class Lesson(NamedTuple):
    """Labelled tissue to learn from, and tissue that is held out. Each has a scene and its truth.

    Attributes:
        network, voxel_range: The affinity network, and the voxel sizes that it takes as they are.
    """

    seen: tuple[Scene, np.ndarray]
    unseen: tuple[Scene, np.ndarray]
    network: Pretrained
    voxel_range: VoxelRange | None
    seed: int


@dataclass(frozen=True, eq=False)
class VoxelMethod(ABC):
    """A method as it is set up for one run. It travels to the workers, so it must pickle.

    By blocks, each block runs it and names pairs of fragments to merge, and disjoint sets then
    join the pairs (Saribekyan 2017, section 3.2.3). A subclass's module must not load torch.

    Attributes:
        options: All of the call's, among them the method's own.
        learnt: The result of `load` or `learn`, from the model or else from the bundled one.
        thresholds: The model's, of each method that it can run.
    """

    halo_nm: ClassVar[float | tuple[float, ...]] = 320
    """How far beyond its own voxels a block must see."""
    bytes_per_voxel: ClassVar[int] = 0
    """The memory that it takes beyond the chain's."""
    block_share: ClassVar[float] = 1
    """The size of its blocks, against the usual one."""
    borrowing: ClassVar[str] = ""
    """Any notice for a model that has learnt nothing for it, and so takes the bundled one's."""
    more_time: ClassVar[Text] = ""
    """The cure for its notices of the kind `OUT_OF_TIME`."""

    options: OptionGroups
    learnt: Any
    thresholds: Mapping[str, float]
    device: str

    def check(self, shape: Sequence[int], size: VoxelSize, *, training: bool = False) -> None:  # noqa: B027
        """Raise `InputError` before any long step, if it could not work on such a volume."""

    @abstractmethod
    def prepare(self, scene: Scene, progress: Progress) -> object:
        """The last argument of its function, which holds for every threshold."""

    def block_grid(self, size: VoxelSize, halo: Sequence[int]) -> Sequence[int]:
        """Blocks start on multiples of this, so that all of them sample the same voxels."""
        return 1, 1, 1

    def before_blocks(
        self,
        graph: RegionGraph,
        forest: Forest | None,
        options: AgglomerationOptions,
        progress: Progress,
    ) -> tuple[MergeHistory | None, Self]:
        """Any merges that are decided on the whole graph first, and the method for the blocks."""
        return None, self

    def pairs(
        self, graph: RegionGraph, history: MergeHistory, prepared: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """A block's merges, as pairs that any other block would name alike, and their scores."""
        pairs = graph.edges[np.equal(*history.table(len(history))[graph.edges.T])]
        return pairs, np.zeros(len(pairs))

    def learn(self, lesson: Lesson, progress: Progress) -> tuple[Any, Self]:
        """What the model is to keep or None, and the method whose threshold is to be tuned."""
        return None, self

    @classmethod
    def store(cls, learnt: Any, network: Pretrained | None) -> Stored:
        """For the file of a model that has this affinity `network` already."""
        return {}, learnt

    @classmethod
    def load(cls, stored: Stored, network: Pretrained | None) -> Any:
        """The inverse of `store`, or `ValueError`."""
        return stored[1]


def voxel_method_class(name: str) -> type[VoxelMethod]:
    """That of a method, or for one that needs only the graph the base, with its defaults."""
    return resolve_name(METHODS[name].voxels) if METHODS[name].voxels else VoxelMethod  # type: ignore[type-abstract]
