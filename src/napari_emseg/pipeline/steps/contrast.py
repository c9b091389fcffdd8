"""Whether membranes are dark or bright: by the image's thin lines, or else by a trial of both."""

import numpy as np

from napari_emseg.boundaries.resample import resample_image, shape_for_model
from napari_emseg.core.affinities import boundary_map
from napari_emseg.core.blocks import middle_box
from napari_emseg.core.intensity import SAMPLE_SIDE, line_darkness, middle_sample
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, notify, silent
from napari_emseg.core.volume import VoxelSize
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.steps.damage import Tissue

_PLAIN, _CHANCE = 0.15, 30
"""Lines decide from `_PLAIN` on, plus `_CHANCE` over the root of the number of pixels seen."""
_DARK_IS_USUAL = 0.05
_SCALES, _SHORTEST_SIDE, _TRIAL_SIDE = (1, 2, 4), 32, 256
_PLACES = ((0.5, 0.5), (0.1, 0.1), (0.9, 0.9), (0.1, 0.9), (0.9, 0.1), (0.5, 0.5))


def membranes_are_bright(
    image: Array, stated: str, size: VoxelSize, progress: Progress, tissue: Tissue | None = None
) -> bool:
    """What the user `stated`, or for "auto" a guess from the standardised image."""
    if stated != "auto":
        return stated == "bright"
    if bright := darkness_of_membranes(*_sample(image, tissue), size) < -_DARK_IS_USUAL:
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
    plain = abs(thin) > _PLAIN + _CHANCE / max(tissue.sum(), 1) ** 0.5
    if plain or min(sample.shape[1:]) < _SHORTEST_SIDE:
        return thin
    lines = [line_darkness(_shrunk(sample, by), _shrunk(tissue, by) == 1) for by in _SCALES]
    dark, bright = (_soundness(sign * sample * tissue, tissue, size) for sign in (1, -1))
    return float(np.mean(lines)) + (dark - bright) / max(dark + bright, 1e-9)


def _sample(image: Array, tissue: Tissue | None) -> tuple[np.ndarray, np.ndarray]:
    """Parts of a few sections, and their tissue. They lie apart, so that no one cell fills all."""
    if tissue is not None:
        full = np.flatnonzero(tissue.areas >= tissue.areas.max() / 4)
        window = tissue.window(SAMPLE_SIDE)
        return middle_sample(image, full, window), middle_sample(tissue.mask, full, window)
    depth, *plane = image.shape
    sides = np.minimum(plane, SAMPLE_SIDE)
    sections = np.linspace(0, depth - 1, len(_PLACES))
    corners = np.column_stack([sections, _PLACES * (plane - sides)]).astype(int)
    height, width = sides.tolist()
    parts = [image[z, y : y + height, x : x + width] for z, y, x in np.unique(corners, axis=0)]
    return np.stack(parts), np.ones((len(parts), height, width), bool)


def _shrunk(sections: np.ndarray, by: int) -> np.ndarray:
    depth, height, width = np.floor_divide(sections.shape, (1, by, by))
    squares = sections[:, : height * by, : width * by].reshape(depth, height, by, width, by)
    return squares.mean(axis=(2, 4), dtype=np.float32)


def _soundness(sample: np.ndarray, tissue: np.ndarray, size: VoxelSize) -> float:
    """How much of what the bundled network takes for membrane is clear, and not faint."""
    model = contents_of(None).with_network(general=True)
    known = model.working_size(size)
    box = middle_box(sample.shape[1:], np.ceil(_TRIAL_SIDE * np.divide(known[1:], size[1:])))
    clear = total = 0.0
    for section, within in zip(sample[:, None, *box], tissue[:, None, *box], strict=True):
        shape = shape_for_model(section.shape, size, known, silent)
        seen = resample_image(section, shape)
        found = model.predictor.predict(seen, device="cpu", progress=silent)
        values = boundary_map(found, in_plane=True)[resample_image(1.0 * within, shape) > 0.99]
        clear, total = clear + np.sum(values**4), total + np.sum(values)
    return float(clear / max(total, 1e-9))
