"""Taking stripes and uneven light out of an image that has them.

Stripes are removed in tiles that depend on the volume's shape alone, so blocks change nothing.
"""

import math
from functools import partial

import numpy as np

from napari_emseg.core.blocks import Block, blocks
from napari_emseg.core.intensity import Standardised
from napari_emseg.core.lazy import Array, WritableArray
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, Report, notify
from napari_emseg.pipeline.blockwise.task_maps import task_progress
from napari_emseg.pipeline.damage import Tissue, listed, spread_sample
from napari_emseg.pipeline.executor import Arrays, BlockExecutor
from napari_emseg.restoration.shading import Flattened, Shading
from napari_emseg.restoration.stripes import ANY_ANGLE, stripe_angles, without_stripes

FLOAT_COPY_BYTES = 3.7
"""For each voxel of a corrected image in a work folder. Its digits hardly compress."""
_STAGE = "Removing stripes"
_TILE, _HALO, _CHUNKS = (8, 1024, 1024), (0, 128, 128), (8, 256, 256)
_SAMPLE_SIDE = 256


def evenly_lit(
    executor: BlockExecutor,
    image: Standardised,
    sample: np.ndarray,
    tissue: Tissue | None,
    progress: Progress,
    *,
    to_stage: bool = False,
) -> Array | None:
    """The corrected image, or None if it is sound. `sample` is the `thinned` raw volume.

    Args:
        to_stage: The caller will make a copy, which needs room too.
    """
    within = tissue.sample if tissue else np.broadcast_to(True, sample.shape)
    shading = Shading.found_in(sample, within, image.scaled, image.shape[1:])
    even = image if shading is None else Flattened(image, shading)
    angles = stripe_angles(*spread_sample(even, tissue, _SAMPLE_SIDE))
    found = ["uneven light"] * (shading is not None) + list(map(_named, dict.fromkeys(angles)))
    if not found:
        return None
    executor.require_disk((to_stage + bool(angles)) * FLOAT_COPY_BYTES * math.prod(image.shape))
    notify(
        progress,
        f"found and corrected {listed(found)}",
        ("if that is wrong, use ", Setting("damage", "ignore")),
    )
    if not angles:
        return even
    result = executor.array("no-stripes", image.shape, np.float32, _CHUNKS)
    task = partial(_remove_stripes, even, tissue.mask if tissue else None, angles, result)
    executor.run_unless_done("no-stripes", task, blocks(image.shape, _TILE, _HALO), _STAGE)
    return result


def _named(angle: float) -> str:
    names = {0.0: "curtaining (stripes along y)", 90.0: "stripes along x", ANY_ANGLE: "stripes"}
    return names.get(angle, f"stripes at {angle:.0f} degrees to y")


def _remove_stripes(
    image: Array, mask: Array | None, angles: list[float], result: WritableArray, tile: Block
) -> Arrays:
    task_progress()(Report(_STAGE, tile.core[0].start / image.shape[0]))
    values = image[tile.outer]
    tissue = np.ones(values.shape, bool) if mask is None else mask[tile.outer]
    for angle in angles:
        values = without_stripes(values, tissue, angle)
    result[tile.core] = values[tile.core_in_outer]
    return []
