"""What the pixels of each seed say of where they came from."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_emseg.linking.cross.tracker import NOBODY, REACH, SectionStep, Tracker
from napari_emseg.measure.overlap import Overlap

_LEAST_SHARE = 0.05
_SCEPTICISM = 2


class Votes(NamedTuple):
    """So many of the `voters` of each seed in `targets` name the seed in `sources`."""

    sources: np.ndarray
    targets: np.ndarray
    counts: np.ndarray
    voters: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """Each count as a share. A seed of a few pixels is never sure."""
        return self.counts / (self.voters[self.targets] + _SCEPTICISM)


def take_votes(
    tracker: Tracker, step: SectionStep, objects: np.ndarray, rng: np.random.Generator
) -> Votes:
    """Carry `objects`, a number for each source seed, and let the target's pixels vote.

    A vote for an object goes to its nearest seed. Where objects meet, a pixel's letters may
    spell a third one's word by chance, so votes for what is out of reach are dropped.
    """
    seeds, found = step.target.seeds, tracker.carry_all(objects[step.source.seeds], step.maps, rng)
    voters = np.bincount(seeds[found != NOBODY], minlength=len(step.target.ids))
    table = Overlap.of(seeds, found, (found > 0) & (seeds > 0))
    strong = table.voxels >= _LEAST_SHARE * voters[table.segments]
    sources_at, targets_at, rows = boxes_of(step.source.seeds), boxes_of(seeds), []
    for target, named, count in zip(
        table.segments[strong], table.neurons[strong], table.voxels[strong], strict=True
    ):
        members = np.flatnonzero(objects == named)
        gaps = gaps_between(sources_at[members], targets_at[target])
        if gaps.min() <= REACH:
            rows.append((members[gaps.argmin()], target, count))
    sources, targets, counts = np.array(rows, np.int64).reshape(-1, 3).T
    return Votes(sources, targets, counts, voters)


def boxes_of(numbers: np.ndarray) -> np.ndarray:
    """(number, start and stop, y and x) for an image of dense numbers. That of 0 is empty."""
    boxes = [[(side.start, side.stop) for side in box] for box in ndimage.find_objects(numbers)]
    return np.array([[(0, 0), (0, 0)], *boxes]).swapaxes(1, 2)


def gaps_between(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """How far each of `boxes` is from `box`; negative where they overlap."""
    return np.maximum(boxes[:, 0] - box[1], box[0] - boxes[:, 1]).max(axis=1)
