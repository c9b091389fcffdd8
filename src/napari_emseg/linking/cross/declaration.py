"""What `3c` prepares, learns and stores. None of it loads torch until the tracker is trained."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from napari_emseg.agglomerate.voxel_method import Lesson, Scene
from napari_emseg.core.affinities import boundary_map
from napari_emseg.core.arrays import numbered
from napari_emseg.core.progress import Progress
from napari_emseg.core.volume import VoxelSize
from napari_emseg.linking.cross.options import CrossOptions, TrackerOptions
from napari_emseg.linking.stack import Linker, Stack

_TRACKER_PIXEL_NM = 12
Weights = Mapping[str, np.ndarray]


class SeededSection(NamedTuple):
    """One section as the tracker sees it.

    Attributes:
        seeds: (y, x) numbers from 1, with 0 for none.
        ids: For each number, the fragment that stands for that seed.
        membranes, to_previous: uint8 boundary values within the section, and towards the last.
    """

    seeds: np.ndarray
    ids: np.ndarray
    membranes: np.ndarray
    to_previous: np.ndarray


@dataclass(eq=False)
class SeededStack(Stack):
    """With the (2, z, y, x) `maps` of each `SeededSection`, and the weights of the `tracker`."""

    maps: np.ndarray
    options: CrossOptions
    tracker: Weights
    device: str

    @cached_property
    def seed_of(self) -> np.ndarray:
        """For each fragment, the one that stands for its seed."""
        return self.flooded(self.options.seed_height).table_at(self.options.seed_height)

    def coarse(self, image: np.ndarray) -> np.ndarray:
        """A section's values at the tracker's pixels."""
        down, across = tracker_steps(self.voxel_size)
        return image[::down, ::across]

    def section(self, z: int) -> SeededSection:
        """Section `z`, for the tracker."""
        ids, seeds = numbered(self.seed_of[self.coarse(self.fragments[z])])
        return SeededSection(seeds.astype(np.intp), ids, self.maps[0, z], self.maps[1, z])


class CrossClassification(Linker):
    """It learns the tracker, which reads only membranes, so the bundled one suits any model."""

    learnt: Weights

    def prepare(self, scene: Scene, progress: Progress) -> SeededStack:
        fragments, size, maps = scene.volumes.fragments, scene.volumes.voxel_size, []
        steps = tracker_steps(size)
        for z in range(len(fragments)):
            edges = scene.affinities[:, z : z + 1]
            both = np.concatenate([boundary_map(edges, in_plane=True), 1 - edges[0]])
            smooth = ndimage.uniform_filter(both, (1, *steps))[:, :: steps[0], :: steps[1]]
            maps.append(np.rint(255 * smooth.clip(0, 1)).astype(np.uint8))
        own = np.stack(maps, 1), self.options.of(CrossOptions), self.learnt, self.device
        return SeededStack(fragments, scene.graph, size, *own)

    def block_grid(self, size: VoxelSize, halo: Sequence[int]) -> Sequence[int]:
        return 1, *tracker_steps(size)

    def learn(self, lesson: Lesson, progress: Progress) -> tuple[Weights | None, Self]:
        if not (steps := self.options.of(TrackerOptions).tracker_steps):
            return None, self
        from napari_emseg.linking.cross.training import tracker_examples, train_tracker

        scene, truth = lesson.seen
        examples = tracker_examples(self.prepare(scene, progress), truth)
        tracker = train_tracker(examples, self.learnt, steps, lesson.seed, self.device, progress)
        return tracker, dataclasses.replace(self, learnt=tracker)


def tracker_steps(voxel_size: VoxelSize) -> list[int]:
    """The pixels, along y and x, in one of the tracker's."""
    return [max(round(_TRACKER_PIXEL_NM / size), 1) for size in voxel_size[1:]]
