"""Training crops of thick sections, cut from any volume and made to look like other microscopes'.

Images are standardised, and crops are (z, y, x) tensors whose pixels are about `PIXEL` nm wide.
"""

import numpy as np
import torch
from made_up_tissue import Scene, furnished
from scipy.spatial.transform import Rotation
from torch.nn import functional

from napari_emseg.boundaries.convnet.augment import random_symmetry, sample_at, voxel_grid

PIXEL = 7.5
_ZOOM = 0.3  # natural logarithm: pixels of 5.6 to 10 nm
_MADE_UP = {
    Scene.add_myelin: 0.03,
    Scene.add_cell_bodies: 0.06,
    Scene.add_resin: 0.015,
    Scene.add_mitochondria: 0.025,
    Scene.add_granules: 0.04,
}


def crop(source, shape, cytoplasms, rng):
    """A crop's image and labels, with any made-up tissue. Some are magnified, as by swelling."""
    zoom = rng.uniform(1.2, 2.7) if rng.random() < 0.11 else 1
    small = (shape[0], *(round(n / zoom) for n in shape[1:]))
    shares = {kind: share * (1 if zoom == 1 else 4) for kind, share in _MADE_UP.items()}
    image, labels = furnished(*cut(source, small, rng), rng.uniform(2, 7), cytoplasms, shares, rng)
    if zoom == 1:
        return image, labels
    image = blurred(image, rng.uniform(0.3, 0.9))  # drawn edges are too sharp
    image = functional.interpolate(image[None], shape[1:], mode="bicubic")[0]
    grain = _speckle(shape, rng.uniform(0.3, 0.9), rng)
    labels = functional.interpolate(labels[None].float(), shape[1:], mode="nearest-exact")[0]
    return image + rng.uniform(0.05, 0.3) * grain, labels.int()


def cut(source, shape, rng, *, tem=False):
    """A crop's image and labels. An isotropic volume is sectioned in any direction.

    With `tem`, sections are thick and seen right through, and membranes are crinkled by fixation.
    """
    size, extent = np.array(source.voxel_size), np.array(source.image.shape)
    # A coarser volume is not enlarged further, as nearly all of its crops would then be blurred.
    pixel = max(PIXEL, size[1]) * np.exp(rng.uniform(-_ZOOM, _ZOOM) + rng.uniform(-0.1, 0.1, 2))
    if size[0] == size[1]:
        step = rng.uniform(3.5 if tem else 1.5, 5.5)
        turn = Rotation.from_quat(rng.normal(size=4)).as_matrix()
        if rng.random() < 0.4:
            turn = random_symmetry(False, rng)
        # TEM looks through the whole section, and SEM at its surface.
        depths = np.linspace(-0.35, 0.35, 3) * step if rng.random() < 0.5 else [0]
        if tem:
            depths, pixel = np.linspace(-0.4, 0.4, 5) * step, 0.8 * pixel
    else:
        step, depths = (2 if size[0] <= 30 and rng.random() < 0.25 else 1), [0]
        angle = Rotation.from_rotvec([rng.uniform(0, 2 * np.pi), 0, 0]).as_matrix()
        turn = random_symmetry(True, rng) @ angle
    offsets = voxel_grid(shape) + _misalignment(shape, rng)
    for spacing in (rng.integers(5, 9), rng.integers(12, 24)) * tem:
        crinkles = torch.stack([_field(shape, spacing, rng) for _ in "yx"], -1)
        offsets[..., 1:] += rng.uniform(0.03, 0.14) * spacing * crinkles
    offsets *= torch.tensor([step, *(pixel / size[1:])], dtype=torch.float32)
    if size[0] > size[1] and not tem and rng.random() < 0.2:  # it must also see noise as it is
        offsets, turn = voxel_grid(shape), random_symmetry(True, rng)
    margin = np.minimum(extent // 3, [step * shape[0] // 2, 30, 30]).astype(int)
    turn, centre = torch.from_numpy(turn).float(), rng.integers(margin, extent - margin)
    points = offsets @ turn + torch.from_numpy(centre).float()
    layers = [sample_at(source.image, source.labels, points + at * turn[0]) for at in depths]
    return sum(image for image, _ in layers) / len(layers), layers[len(layers) // 2][1]


def _misalignment(shape, rng):
    """Each voxel's shift within its section: a warp of the whole, jitter, and sometimes a slip."""
    knots = rng.normal(0, 2, (1, 2, 4, 4)) + np.zeros((shape[0], 1, 1, 1))
    if rng.random() < 0.5:
        knots += rng.normal(0, rng.uniform(0, 2.5), (shape[0], 2, 1, 1))
        knots += rng.normal(0, rng.uniform(0, 1.5), knots.shape)
    if rng.random() < 0.15:
        z = rng.integers(shape[0])
        knots[z : z + 1 if rng.random() < 0.5 else None] += rng.normal(0, 7, (2, 1, 1))
    field = functional.interpolate(
        torch.from_numpy(knots).float(), tuple(shape[1:]), mode="bilinear", align_corners=True
    )
    return functional.pad(field.permute(0, 2, 3, 1), (1, 0))


def tem_crop(source, shape, rng):
    """A crop that looks like serial TEM: thin membranes, in cytoplasm that is full of specks."""
    image, labels = cut(source, shape, rng, tem=True)
    drawn = source.voxel_size[0] == source.voxel_size[1]
    cells = labels.long() % 4099

    def by_cell(values):
        return blurred(torch.from_numpy(values).float()[cells], 1.0)

    image = image + rng.uniform(0, 1) * (image - blurred(image, 2.0))
    dark = rng.uniform(0.5, 1.6, 4099) * (rng.random(4099) < 0.1)  # as glia often are
    added = -by_cell(dark + rng.normal(0, 0.15, 4099))
    specks = functional.softplus(_speckle(shape, rng.uniform(0.7, 1.6), rng) - 0.4, 3)
    added -= (
        specks * (_field(shape, 14, rng) + 1.2).clamp(0, 2) * by_cell(rng.uniform(0.1, 0.9, 4099))
    )
    for _ in range(3 if drawn else 1):
        added -= 0.85 * _organelles(shape, rng) * by_cell(rng.uniform(-0.3, 1.4, 4099).clip(0, 1))
    if drawn:  # its mitochondria are plain, and dark
        waves = _speckle(shape, rng.uniform(3, 7), rng) * rng.uniform(2.5, 5)
        inner = (-3 * (functional.max_pool2d(blurred(image, 1.5), 5, 1, 2) + 0.1)).clamp(0, 1)
        added += rng.uniform(0.3, 1.6) * inner * (labels > 0) * waves.sin().clamp(min=-0.3)
        added -= rng.uniform(0, 4) * blurred(inner * (1 - inner), 0.7)  # their outer membrane
    # Nothing hides a membrane, and no speck is much darker than one.
    image = torch.maximum(image + added * (labels != 0), image.clamp(max=rng.uniform(-2.2, -1)))
    image = blurred(image, rng.uniform(0.3, 0.8))
    image = image + rng.uniform(0.08, 0.38) * _speckle(shape, rng.uniform(0.3, 0.8), rng)
    image = image + rng.uniform(0, 0.3) * _field(shape, 30, rng)
    image = (image - image.mean()) / image.std().clamp(min=0.7)
    return image * float(np.exp(rng.uniform(-0.2, 0.15))) + rng.normal(0, 0.2), labels


def _speckle(shape, sigma, rng):
    noise = blurred(white_noise(shape, rng), sigma)
    return noise / noise.std()


def restyled(image, labels, other, rng, rarity=1):
    """`image` with another stain, resolution and noise. `other` is a crop of another source.

    A higher `rarity` makes each change rarer, so that few crops are spoilt past reading.
    """
    if rarity * rng.random() < 0.25:
        image = _with_spectrum_of(image, other, rng.uniform(0.3, 1))
    if rarity * rng.random() < 0.3:  # some cells take more stain than others
        shades = torch.from_numpy(rng.normal(0, rng.uniform(0.1, 0.5), 4099)).float()
        image = image + blurred(shades[labels.long() % 4099] * (labels > 0), 1.0)
    if rarity * rng.random() < 0.3:  # thicker or thinner membranes
        sign = -1 if rng.random() < 0.7 else 1
        spread = sign * functional.max_pool2d(sign * blurred(image, 0.5), 3, 1, 1)
        image = image.lerp(spread - spread.mean() + image.mean(), rng.uniform(0.3, 0.9))
    if rarity * rng.random() < 0.35:
        image = image - _organelles(image.shape, rng)
    if rarity * rng.random() < 0.25:  # membranes that fade here and there
        fading = (_field(image.shape, 10, rng) - 0.8).clamp(0, 0.8)
        smooth = blurred(image, 3.0)
        image = image.lerp(smooth + 0.3 + image - blurred(image, 0.8), fading)
    if (focus := rng.random()) < 0.2:  # pixels of up to 25 nm
        sides = [round(n / rng.uniform(1.3, 3.2)) for n in image.shape[1:2]] * 2
        coarse = functional.interpolate(image[None], sides, mode="bilinear", antialias=True)
        coarse = coarse + rng.uniform(0, 0.4) * white_noise(coarse.shape, rng)
        image = functional.interpolate(coarse, image.shape[1:], mode="bilinear")[0]
    elif focus < 0.3:
        image = blurred(image, rng.uniform(0.4, 1.4))
    elif focus < 0.65 / rarity:
        image = image + rng.uniform(0.3, 1.5) * (image - blurred(image, rng.uniform(0.8, 3)))
    if rarity * rng.random() < 0.25:
        image = with_gamma(image, rng)
    if rarity * rng.random() < 0.6:
        grain = _speckle(image.shape, rng.uniform(0.2, 1.2), rng)
        image = image + rng.uniform(0, 0.85) ** 1.5 * grain
    image = (image - image.mean() * 0.5) / image.std().clamp(min=0.3) ** 0.5
    bend, squeeze = rng.uniform(-0.35, 0.35), rng.uniform(0, 0.7) * (rng.random() < 0.3)
    image = image + bend * ((1 + image**2).sqrt() - 1.35)
    image = image.lerp(1.5 * torch.tanh(image), squeeze)
    if rarity * rng.random() < 0.3:
        image = image + rng.uniform(0, 0.5) * _field(image.shape, 40, rng)
    return image * float(np.exp(rng.uniform(-0.3, 0.25))) + rng.normal(0, 0.25)


def damaged(image, rng):
    """`image` with flicker, and perhaps with a faint, blurred, folded or lost section."""
    if rng.random() < 0.6:
        gain, shift = torch.from_numpy(rng.normal(0, rng.uniform(0, 0.25), (2, len(image), 1, 1)))
        image = (image * (1 + gain) + shift).float()
    if len(image) == 1:
        return image
    z, kind = rng.integers(len(image)), rng.random()
    if kind < 0.06:
        image[z] = image[z] * rng.uniform(0.2, 0.5) + rng.normal(0, 0.6)
    elif kind < 0.12:
        image[z] = blurred(image[z : z + 1], rng.uniform(1.5, 4))[0]
    elif kind < 0.16:
        angle, places = rng.uniform(0, np.pi), voxel_grid(image.shape)[z]
        across = places[..., 1] * np.cos(angle) + places[..., 2] * np.sin(angle)
        fold = torch.sigmoid(rng.uniform(2, 9) - (across - rng.normal(0, 20)).abs())
        image[z] = image[z].lerp(torch.tensor(rng.uniform(-4, -2)), fold)
    elif kind < 0.21:
        image[z] = rng.uniform(-4, 3) + rng.uniform(0, 0.2) * white_noise(image.shape[1:], rng)
    return image


def blurred(image, sigma):
    """Each section of `image`, smoothed by a Gaussian."""
    return gaussian(image.shape[1], sigma) @ image @ gaussian(image.shape[2], sigma).T


def gaussian(side, sigma):
    """The matrix that smooths along an axis of this length."""
    places = torch.arange(side)
    weights = torch.exp(-((places[:, None] - places) ** 2 / (2 * sigma**2)).clamp(max=30))
    return weights / weights.sum(1, keepdim=True)


def with_gamma(image, rng):
    """As if its greys were raised to a power of 0.4 to 2.5, and standardised again."""
    middle, spread = rng.uniform(0.45, 0.65), rng.uniform(0.12, 0.22)
    gamma = np.exp(rng.uniform(-0.9, 0.9))
    usual = np.clip(middle + spread * np.linspace(-1.7, 1.7, 15), 0, 1) ** gamma
    return ((middle + spread * image).clamp(1e-3, 1) ** gamma - usual.mean()) / usual.std()


def _with_spectrum_of(image, other, share):
    """Scale each spatial frequency toward its strength in `other`. Membranes stay in place."""
    mine, theirs = torch.fft.rfft2(image - image.mean()), torch.fft.rfft2(other - other.mean())
    side = image.shape[1]
    rings = torch.hypot(torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side))
    rings = (4 * (rings * side).sqrt()).long()
    have, want = (
        torch.bincount(rings.ravel(), spectrum.abs().square().mean(0).ravel()) + 1e-3
        for spectrum in (mine, theirs)
    )
    gain = (want / have).pow(share / 2).clamp(0.3, 3)
    return torch.fft.irfft2(mine * gain[rings], image.shape[1:]) + image.mean()


def _organelles(shape, rng):
    """Clouds of dark dots or rings, as microtubules and vesicles make."""
    density = rng.uniform(0.002, 0.02) * (_field(shape, 25, rng) > rng.uniform(-1, 0.7))
    centres = (torch.from_numpy(rng.random(shape, np.float32)) < density).float()
    sigma = rng.uniform(0.8, 2.2)
    marks = blurred(centres, sigma) * (2 * np.pi * sigma**2)
    if rng.random() < 0.5:
        marks = 1.8 * (marks - blurred(centres, sigma / 2) * (np.pi * sigma**2 / 2))
    return rng.uniform(0.6, 2.2) * marks.clamp(max=1.1)


def white_noise(shape, rng):
    return torch.from_numpy(rng.standard_normal(tuple(shape), np.float32))


def _field(shape, spacing, rng):
    """Noise that is smooth over `spacing` pixels, and new in each section."""
    knots = white_noise((1, shape[0], *(n // spacing + 2 for n in shape[1:])), rng)
    return functional.interpolate(knots, tuple(shape[1:]), mode="bilinear")[0] * 1.4
