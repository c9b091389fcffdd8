"""Outlines from the model's own membranes, which suit whole cells."""

import dataclasses
from typing import NamedTuple

import numpy as np
from skimage.measure import label
from skimage.segmentation import watershed

from napari_emseg.core.blocks import Box, grown, relative
from napari_emseg.core.progress import Progress, as_part
from napari_emseg.painting.clicks.outliner import Crop, Outliner, Prompt
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.running import segment_in_memory

_CONTEXT = (3, 0, 0)


class Cells(NamedTuple):
    """The neurons in a box, and its map of membranes."""

    neurons: np.ndarray
    membranes: np.ndarray


def cells_in(job: Job, box: Box, progress: Progress) -> Cells:
    """Segment a box of a checked job, with a few more sections around it."""
    slab = grown(box, _CONTEXT, job.raw.data.shape)
    part = dataclasses.replace(job, constraints=(), merging=True).within(slab)
    found = segment_in_memory(part, as_part(progress, "Finding the membranes", 0, 1, notices=False))
    return Cells(found.labels()[relative(box, slab)], found.membranes[relative(box, slab)])


class MembraneOutliner(Outliner):
    """A click takes the profile of a cell, and a box those that lie mostly within it."""

    depth, doublings, ahead = 4, 1, 2

    def analyse(self, crop: Crop, progress: Progress) -> Cells:
        return cells_in(self.job, crop.box(self.shape), progress)

    def candidates(self, analysed: Cells, crop: Crop, prompt: Prompt) -> list[np.ndarray]:
        cells = label(analysed.neurons[prompt.z], connectivity=1)
        chosen = {cells[pixel] for pixel in prompt.inside}
        if prompt.corners:
            (top, left), (bottom, right) = np.sort(prompt.corners, axis=0)
            boxed = np.bincount(cells[top : bottom + 1, left : right + 1].ravel())
            shares = boxed / np.maximum(np.bincount(cells.ravel())[: len(boxed)], 1)
            chosen |= {*np.flatnonzero(shares > 0.5)}
        clicked = {cells[pixel] for pixel in prompt.inside}
        chosen -= {0} | {cells[pixel] for pixel in prompt.outside} - clicked
        mask = np.isin(cells, [*chosen])
        if any(mask[pixel] for pixel in prompt.outside):  # a membrane was missed between the clicks
            seeds = np.zeros(mask.shape, np.uint8)
            for number, pixels in enumerate((prompt.inside, prompt.outside), 1):
                seeds[tuple(np.transpose(pixels))] = number
            mask &= watershed(analysed.membranes[prompt.z], seeds, mask=mask) != 2
        return [mask]
