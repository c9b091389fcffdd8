"""Choosing and running a watershed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bioimage_cpp import segmentation

from napari_emseg.core.affinities import boundary_map
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.threads import in_threads
from napari_emseg.core.volume import thick_sections
from napari_emseg.fragments.affinity import affinity_watershed
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.fragments.seeded import flood, seeded_watershed, without_small

STAGE = "Cutting fragments"
_SECTIONS_PER_REPORT = 8


def make_fragments(
    affinities: Any,
    voxel_size: Sequence[float],
    options: FragmentOptions,
    progress: Progress,
    for_linking: bool = False,
) -> np.ndarray:
    """(z, y, x) uint32 fragments that fill the volume, with dense ids from 1.

    The seeded watersheds read lazy `affinities` one channel at a time.
    """
    progress(Report(STAGE, 0.0))
    flat = for_linking or thick_sections(voxel_size) or affinities.shape[1] == 1
    by_section = options.watershed == "sections" or (options.watershed == "auto" and flat)
    boundaries = boundary_map(affinities, in_plane=by_section)

    def seeded(values: np.ndarray) -> np.ndarray:
        return seeded_watershed(
            values,
            voxel_size[-values.ndim :],
            level=options.seed_level,
            smoothing=options.seed_smoothing,
            min_size=options.min_size,
        )

    if options.watershed == "affinity":
        basins = affinity_watershed(
            np.asarray(affinities),
            low=options.affinity_low,
            high=options.affinity_high,
            edge=options.affinity_edge,
            size=options.min_size,
        )
        return flood(boundaries, basins)  # fragments must touch to have an edge in the graph
    if options.watershed == "components":
        level = options.component_level
        parts = affinity_watershed(np.asarray(affinities), low=level, high=level, edge=1, size=0)
        return flood(boundaries, without_small(parts, options.min_size))
    if not by_section:
        return seeded(boundaries)
    fragments, used = np.empty(boundaries.shape, np.uint32), 0
    for first in range(0, len(boundaries), _SECTIONS_PER_REPORT):
        progress(Report(STAGE, first / len(boundaries)))
        batch = in_threads(seeded, boundaries[first : first + _SECTIONS_PER_REPORT])
        for z, section in enumerate(batch, first):
            fragments[z] = section + used
            used += int(section.max())
    return fragments


def within_tissue(fragments: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """Dense ids again, with 0 outside the `tissue`. Parts that touched only there are parted."""
    return segmentation.label(fragments * tissue, connectivity=1).astype(np.uint32)
