"""Random training crops: turned, warped, and degraded as other microscopes would."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from napari_emseg.core.volume import thick_sections


def random_crop(
    image: np.ndarray,
    labels: np.ndarray,
    shape: Sequence[int],
    voxel_size: Sequence[float],
    rng: np.random.Generator,
    centre: np.ndarray | None = None,
) -> tuple[Tensor, Tensor]:
    """One augmented crop of a standardised `image` and its `labels`, each of `shape`."""
    thick = thick_sections(voxel_size)
    # Half of the crops are not interpolated, so that the network also sees noise as it is.
    warp = rng.random() < 0.5
    offsets = warped_grid(shape, thick, rng) if warp else _turned_grid(shape, thick, rng)
    if centre is None:
        # Centres may lie near a face, beyond which the volume is mirrored: faces get their share.
        margin = np.minimum(np.array(image.shape) // 2, min(shape) // 4)
        centre = rng.integers(margin, np.maximum(image.shape - margin, margin + 1))
    crop, crop_labels = sample_at(image, labels, offsets + torch.from_numpy(centre).float())
    return torch.from_numpy(degrade(crop.numpy(), thick, rng)), crop_labels


def degrade(image: np.ndarray, thick: bool, rng: np.random.Generator) -> np.ndarray:
    """A standardised `image` with other contrast, and perhaps blur, noise or flicker."""
    bend = rng.uniform(-0.25, 0.25)
    image = image + bend * (np.sqrt(1 + image**2) - np.float32(1.35))
    if not thick and rng.random() < 0.1:
        image = _thicken_sections(image, rng)
    if rng.random() < 0.25:
        sigma = rng.uniform(0, 1.1, 3) * (not thick, 1, 1)
        image = ndimage.gaussian_filter(image, sigma)
    if rng.random() < 0.5:
        noise = rng.standard_normal(image.shape, np.float32)
        if rng.random() < 0.5:
            noise = 2 * ndimage.gaussian_filter(noise, (0, 0.6, 0.6))
        image = image + rng.uniform(0, 0.4) * noise
    if rng.random() < (0.6 if thick else 0.15):
        gain, shift = rng.normal(0, rng.uniform(0, 0.2), (2, len(image), 1, 1))
        image = image * (1 + gain) + shift
    image = image * np.exp(rng.uniform(-0.3, 0.3)) + rng.normal(0, 0.25)
    return image.astype(np.float32)


def _thicken_sections(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """What thick sections look like once they are resampled to cubic voxels."""
    factor = int(rng.integers(2, 4))
    if len(image) < 2 * factor:
        return image
    sections = functional.avg_pool3d(
        torch.from_numpy(image)[None, None], (factor, 1, 1), ceil_mode=True
    )
    spread = functional.interpolate(sections, scale_factor=(factor, 1, 1), mode="trilinear")
    return spread[0, 0, : len(image)].numpy()


def voxel_grid(shape: Sequence[int]) -> Tensor:
    """(z, y, x, 3): each voxel's place, counted from the middle one."""
    axes = [torch.arange(n, dtype=torch.float32) - n // 2 for n in shape]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def random_symmetry(thick: bool, rng: np.random.Generator) -> np.ndarray:
    """One of the cube's 48 symmetries, or of the 16 that keep sections whole."""
    order = [0, *rng.permutation([1, 2])] if thick else rng.permutation(3)
    return np.eye(3)[order] * rng.choice([-1, 1], 3)


def _turned_grid(shape: Sequence[int], thick: bool, rng: np.random.Generator) -> Tensor:
    return voxel_grid(shape) @ torch.from_numpy(random_symmetry(thick, rng)).float()


def warped_grid(shape: Sequence[int], thick: bool, rng: np.random.Generator) -> Tensor:
    """`voxel_grid`, turned, scaled and bent at random. Thick sections stay in their planes."""
    free = np.array([not thick, True, True])
    if thick:
        rotation = Rotation.from_rotvec([rng.uniform(0, 2 * np.pi), 0, 0])
    else:
        rotation = Rotation.from_quat(rng.normal(size=4))
    stretch = np.exp((rng.uniform(-0.25, 0.25) + rng.uniform(-0.15, 0.15, 3)) * free)
    matrix = random_symmetry(thick, rng) @ np.diag(stretch) @ rotation.as_matrix()
    knots = torch.from_numpy(rng.normal(0, 1.5, (4, 4, 4, 3)) * free).float()
    field = functional.interpolate(
        knots[None].permute(0, 4, 1, 2, 3), tuple(shape), mode="trilinear", align_corners=True
    )
    return voxel_grid(shape) @ torch.from_numpy(matrix).float() + field[0].permute(1, 2, 3, 0)


def sample_at(image: np.ndarray, labels: np.ndarray, points: Tensor) -> tuple[Tensor, Tensor]:
    """The image, interpolated, and the nearest labels at (z, y, x) `points`."""
    last = torch.tensor(image.shape).sub(1).clamp(min=1)
    grid = (points * (2 / last) - 1).flip(-1)[None]

    def at_points(volume: Tensor, mode: str) -> Tensor:
        return functional.grid_sample(volume[None, None], grid, mode, "reflection", True)[0, 0]

    # Nearest sampling only copies, so labels can pass through it as the bits of floats.
    label_bits = torch.from_numpy(labels).view(torch.float32)
    return (
        at_points(torch.from_numpy(image), "bilinear"),
        at_points(label_bits, "nearest").view(torch.int32),
    )
