"""Whether membranes are dark or bright: by the image's thin lines, or else by a trial of both."""

import numpy as np
from scipy import ndimage

from napari_emseg.boundaries.resample import resample_image, shape_for_model
from napari_emseg.core.affinities import boundary_map
from napari_emseg.core.blocks import middle_box
from napari_emseg.core.intensity import SAMPLE_SIDE, line_darkness
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, notify, silent
from napari_emseg.core.volume import VoxelSize
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.damage import Tissue, spread_sample
from napari_emseg.restoration.tissue import shrunk

_PLAIN, _CHANCE = 0.15, 30
"""Lines decide from `_PLAIN` on, plus `_CHANCE` over the root of the number of pixels seen."""
_COARSER, _SHORTEST_SIDE, _TRIAL_SIDE = 4, 32, 256
_AGAINST_HABIT, _TRIAL_WEIGHT, _WIDER_THAN_A_MEMBRANE = 1.25, 8, 9


def membranes_are_bright(
    image: Array, stated: str, size: VoxelSize, progress: Progress, tissue: Tissue | None = None
) -> bool:
    """What the user `stated`, or for "auto" a guess from the standardised image."""
    if stated != "auto":
        return stated == "bright"
    sample, within = spread_sample(image, tissue, SAMPLE_SIDE)
    # Dark is usual, and the less there is to see, the more it takes to overturn that.
    if bright := darkness_of_membranes(sample, within, size) < -_AGAINST_HABIT * _chance(within):
        notify(
            progress,
            "membranes look bright, so contrast is inverted",
            ("if they are dark, use ", Setting("membranes", "dark")),
        )
    return bright


def darkness_of_membranes(sample: np.ndarray, tissue: np.ndarray, size: VoxelSize) -> float:
    """Above 0 if they are dark in these unrelated sections, and below if they are bright.

    In neuropil the thin lines tell. Between myelin sheaths, and in chromatin, as many of those are
    bright. Then thick lines count too, and so does which way up a network draws clearer membranes.
    """
    thin = line_darkness(sample, tissue)
    plain = abs(thin) > _PLAIN + _chance(tissue)
    if plain or min(sample.shape[1:]) < _SHORTEST_SIDE:
        return thin
    thick = line_darkness(shrunk(sample, _COARSER), shrunk(tissue, _COARSER) == 1)
    thick = np.sign(thick) * max(abs(thick) - _COARSER * _chance(tissue), 0)
    dark, bright = (_soundness(sign * sample * tissue, tissue, size) for sign in (1, -1))
    # Thin neurites are thick bright lines, so only the plain ones of myelin may weigh much.
    # Where there is no membrane, as in a nucleus, neither way is sound, and the trial says little.
    return float(thin + thick**3 + _TRIAL_WEIGHT * (dark - bright))


def _chance(tissue: np.ndarray) -> float:
    return _CHANCE / max(int(tissue.sum()), 1) ** 0.5


def _soundness(sample: np.ndarray, tissue: np.ndarray, size: VoxelSize) -> float:
    """How much of what the bundled network takes for membrane is a clear line, and no smear."""
    model = contents_of(None).with_network(general=True)
    known = model.working_size(size)
    box = middle_box(sample.shape[1:], np.ceil(_TRIAL_SIDE * np.divide(known[1:], size[1:])))
    clear = total = 0.0
    for section, within in zip(sample[:, None, *box], tissue[:, None, *box], strict=True):
        shape = shape_for_model(section.shape, size, known, silent)
        seen = resample_image(section, shape)
        found = model.predictor.predict(seen, device="cpu", progress=silent)
        values = boundary_map(found, in_plane=True)
        kept = resample_image(1.0 * within, shape) > 0.99
        lines = ndimage.white_tophat(values, (1, _WIDER_THAN_A_MEMBRANE, _WIDER_THAN_A_MEMBRANE))
        clear, total = clear + np.sum(lines[kept] ** 4), total + np.sum(values[kept])
    return float(clear / max(total, 1e-9))
