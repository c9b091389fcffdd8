"""Mask extension: one object at a time, followed from section to section."""

from collections import deque
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import ndimage

from napari_emseg.core.blocks import grown
from napari_emseg.linking.cross.declaration import SeededStack
from napari_emseg.linking.cross.tracker import REACH, SectionStep, Tracker

_LEAST_SHARE = 0.6
_MEMBRANE = 128
_SECTIONS_HELD = 8


def extend(tracker: Tracker, step: SectionStep, seeds: np.ndarray) -> np.ndarray:
    """The target's seeds whose cytoplasm mostly continues those `seeds` of the source."""
    mask, target = np.isin(step.source.seeds, seeds), step.target
    if not mask.any():
        return np.zeros(0, int)
    box = grown(ndimage.find_objects(mask.view(np.uint8))[0], REACH, mask.shape)
    inside = (target.membranes < _MEMBRANE) & (target.seeds > 0)
    reached = target.seeds[box][tracker.carry_one(mask, step.maps, box) & inside[box]]
    votes, voters = (
        np.bincount(s, minlength=len(target.ids)) for s in (reached, target.seeds[inside])
    )
    return np.flatnonzero(votes > _LEAST_SHARE * voters)


def follow_from(stack: SeededStack, fragment: int) -> Iterator[tuple[int, np.ndarray]]:
    """Sections as a neurite enters them, each with a mask of all its fragments so far.

    Whatever is newly reached is extended both ways, so it may turn back and branch.
    """
    tracker = Tracker(stack.tracker, stack.device)
    section = lru_cache(_SECTIONS_HELD)(stack.section)
    taken = np.zeros(stack.graph.node_count, bool)
    taken[stack.seed_of[fragment]] = True
    waiting = deque([int(stack.places[0, fragment])])
    while waiting:
        z = waiting.popleft()
        yield z, taken[stack.seed_of]
        for beside in (z + 1, z - 1):
            if not 0 <= beside < len(stack.fragments):
                continue
            step = SectionStep.both_ways(*map(section, sorted((z, beside))))[beside < z]
            reached = step.target.ids[extend(tracker, step, np.flatnonzero(taken[step.source.ids]))]
            if not taken[reached].all() and beside not in waiting:
                waiting.append(beside)
            taken[reached] = True
