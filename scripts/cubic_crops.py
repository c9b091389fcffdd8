"""Training crops of cubic voxels, spoilt as imaging would spoil them."""

import numpy as np
import torch
from made_up_tissue import Scene, furnished
from section_crops import blurred, gaussian, restyled, white_noise, with_gamma
from torch.nn import functional

from napari_emseg.boundaries.convnet.augment import sample_at, warped_grid

_MADE_UP = {
    Scene.add_myelin: 0.012,
    Scene.add_cell_bodies: 0.025,
    Scene.add_resin: 0.1,
    Scene.add_mitochondria: 0.015,
    Scene.add_granules: 0.01,
}


def cut(source, shape, rng):
    """A crop's image and labels."""
    extent = np.array(source.image.shape)
    if rng.random() < 0.55:  # so that the network also sees noise as it is
        starts = rng.integers(-8, np.maximum(extent - shape, 0) + 9).clip(
            0, (extent - shape).clip(0)
        )
        box = tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))
        pads = [(0, n) for n in (shape - extent).clip(0)]
        crops = [torch.from_numpy(np.pad(a[box], pads, "reflect")) for a in source[:2]]
    else:
        offsets = warped_grid(shape.tolist(), False, rng)
        margin = np.minimum(extent // 2, min(shape) // 3)
        centre = torch.from_numpy(rng.integers(margin, extent - margin + 1)).float()
        crops = sample_at(source.image, source.labels, offsets + centre)
    order, mirrored = rng.permutation(3).tolist(), np.flatnonzero(rng.random(3) < 0.5).tolist()
    return [crop.flip(mirrored).permute(order).contiguous() for crop in crops]


def spoilt(image, rng):
    """`image` out of focus, coarse, noisy or on another curve of grey."""
    if (focus := rng.random()) < 0.25:
        sigmas = rng.uniform(0.3, 1.4) * np.exp(rng.normal(0, 0.15, 2))
        soft = blurred(image, sigmas[0])
        if rng.random() < 0.75:
            soft = (gaussian(len(image), sigmas[1]) @ soft.flatten(1)).view(image.shape)
        image = soft * (image.std() / soft.std())
    elif focus < 0.37:  # voxels of up to 25 nm, or sections of up to 30
        factors = (
            rng.uniform(1.3, 2.5, 1).repeat(3) if focus < 0.32 else (rng.uniform(1.5, 3), 1, 1)
        )
        sides = np.rint(np.divide(image.shape, factors)).astype(int).tolist()
        coarse = functional.interpolate(image[None, None], sides, mode="trilinear")
        coarse = coarse + rng.uniform(0, 0.3) * white_noise(coarse.shape, rng)
        image = functional.interpolate(coarse, image.shape, mode="trilinear")[0, 0]
    elif focus < 0.47:
        image = image + rng.uniform(0.3, 1.2) * (image - blurred(image, rng.uniform(0.8, 3)))
    if rng.random() < 0.5:
        image = with_gamma(image, rng)
    if rng.random() < 0.45:
        grain, share = white_noise(image.shape, rng), rng.uniform(0.05, 0.85)
        if rng.random() < 0.3:
            grain, share = blurred(grain, rng.uniform(0.4, 1)), 0.6 * share
        image = (image + share / grain.std() * grain) / np.hypot(1, share)
    if rng.random() < 0.15:
        gain, shift = torch.from_numpy(rng.normal(0, rng.uniform(0, 0.2), (2, len(image), 1, 1)))
        image = (image * (1 + gain) + shift).float()
    return image * float(np.exp(rng.uniform(-0.3, 0.25))) + rng.normal(0, 0.25)


def crop(source, shape, cytoplasms, rng, more_resin):
    """A crop to learn from."""
    shares = _MADE_UP | {Scene.add_resin: 0.45} if more_resin else _MADE_UP
    image, labels = furnished(*cut(source, np.array(shape), rng), 1, cytoplasms, shares, rng)
    if (style := rng.random()) < 0.06:
        return restyled(image, labels, image, rng), labels
    return (spoilt(image, rng) if style < 0.82 else image), labels
