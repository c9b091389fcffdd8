"""Which of a model's networks suits a volume, and how thick its sections look."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_emseg.boundaries.resample import resample_image, shape_for_model
from napari_emseg.core.affinities import boundary_map
from napari_emseg.core.arrays import RAW, load
from napari_emseg.core.blocks import middle_box
from napari_emseg.core.intensity import section_step
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.progress import Progress, Report, notify, silent
from napari_emseg.core.volume import Volume, VoxelSize, best_seen_flat, thick_sections
from napari_emseg.model.contents import ModelContents
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.options import ChainOptions, RunOptions
from napari_emseg.pipeline.steps.preparing import prepared_in_memory

_USUAL_SECTION_NM, _FINEST_GUESS_NM = 40.0, 4.0
_THICK_FROM_PIXELS = 2.5
# A thin sample is enough to clear the fly network, though a narrower one is not.
_THIN_NM, _DEEP_NM, _TRIAL_STRIDE = (160, 2560, 2560), (480, 2560, 2560), 4
_CLEAR, _MOST_MISSED = 0.7, 0.07


class NetworkChoice(NamedTuple):
    """A model with one network, and the voxel size to assume if the volume states none."""

    model: ModelContents
    assumed_size: VoxelSize


def choose(
    model: ModelContents,
    raw: Array,
    size: VoxelSize | None,
    options: RunOptions,
    progress: Progress,
    *,
    predicting: bool = True,
    mask: Array | None = None,
) -> NetworkChoice:
    """The choice for a (z, y, x) volume, of which only the middle is read.

    Args:
        predicting: If not, only the edge classifier will be used, and no network is tried.
    """
    if model.general is None:
        return NetworkChoice(model, model.voxel_size)
    size = size or guessed_size(raw, model)
    reason = _known_reason(raw.shape[0], size)
    if options.network == "auto" and predicting:
        missed = partial(missed_share, model, raw, size, options, progress, mask)
        # A sample with no membrane neither clears the fly network nor speaks against it.
        if not (reason or missed(_THIN_NM) <= _MOST_MISSED) and missed(_DEEP_NM) > _MOST_MISSED:
            reason = "the model for fly FIB-SEM misses membranes in this tissue"
        if reason:
            notify(
                progress,
                f"{reason}, so the general-purpose model is used",
                ("to change that, use ", Setting("network")),
            )
    return NetworkChoice(_half_of(model, options, reason), size)


def likely_choice(
    model: ModelContents, depth: int, size: VoxelSize, options: RunOptions
) -> ModelContents:
    """What `choose` gives, as far as that can be told without reading a voxel."""
    return _half_of(model, options, _known_reason(depth, size))


def guessed_size(raw: Array, model: ModelContents) -> VoxelSize:
    """The model's own voxel size, unless sections differ far more than neighbouring pixels do."""
    if model.general is None:
        return model.voxel_size
    if raw.shape[0] == 1:
        return model.general.voxel_size
    part = Volume(_middle(raw, (8, 256, 256)), model.voxel_size)
    run = prepared_in_memory(Job(part, aligning=True), silent)
    step = section_step(run.image[...])
    if step < _THICK_FROM_PIXELS:
        return model.voxel_size
    pixel = max(round(_USUAL_SECTION_NM / step), _FINEST_GUESS_NM)
    return _USUAL_SECTION_NM, float(pixel), float(pixel)


def _half_of(model: ModelContents, options: RunOptions, reason: str) -> ModelContents:
    """The one that the user named, or else the general one if there is a `reason` for it."""
    general = bool(reason) if options.network == "auto" else options.network == "general"
    return model.with_network(general=general)


def _known_reason(depth: int, size: VoxelSize) -> str:
    if depth == 1:
        return "this is a single section"
    if thick_sections(size):
        return "the sections are thick"
    return "the sections are few" * best_seen_flat(depth, size)


def missed_share(
    model: ModelContents,
    raw: Array,
    size: VoxelSize,
    options: RunOptions,
    progress: Progress,
    mask: Array | None = None,
    sample_nm: Sequence[float] = _THIN_NM,
) -> float:
    """The share of the general network's membranes that the first network misses, in a trial.

    A network is as sure of itself on strange tissue as on its own, so only another can judge it.
    The share is NaN if the sample shows no clear membrane.
    """
    progress(Report("Loading the model", 0.0))
    sides = np.ceil(np.divide(sample_nm, np.maximum(size, 3)))
    within = None if mask is None else _middle(mask, sides)
    if within is not None and not within.any():
        return np.nan
    part = Volume(_middle(raw, sides), size)
    job = Job(part, mask=within, options=ChainOptions(run=options), merging=True)
    run = prepared_in_memory(job, silent)
    image = run.image[...]  # mended, or damage would count against the 3D network alone
    fly, general = (model.with_network(general=general) for general in (False, True))
    image = resample_image(image, shape_for_model(image.shape, size, fly.voxel_size, silent))
    maps = []
    for one, seen in ((fly, image), (general, image[::_TRIAL_STRIDE].copy())):
        predictor = dataclasses.replace(one.predictor, views=1)  # type: ignore[type-var]
        found = predictor.predict(seen, device=options.device, progress=silent)
        maps.append(boundary_map(found, in_plane=True))
    # The two may draw one membrane a pixel apart.
    own, clear = ndimage.maximum_filter(maps[0][::_TRIAL_STRIDE], (1, 3, 3)), maps[1] > _CLEAR
    if run.damage is not None:
        tissue = run.damage.aligned(run.damage.mask)[...].astype(np.float32)
        clear &= resample_image(tissue, image.shape)[::_TRIAL_STRIDE] > 0.99
    shares = [np.mean(a[b] < 0.5) for a, b in zip(own, clear, strict=True) if b.mean() > 0.01]
    return float(np.median(shares or [np.nan]))  # so that a lost section decides nothing


def _middle(raw: Array, sides: ArrayLike) -> np.ndarray:
    return load(raw[middle_box(raw.shape, sides)], RAW)
