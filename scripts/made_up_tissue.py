"""Myelin, cell bodies and resin, drawn into training crops, as the labelled volumes have few.

Lengths are in pixels of about 8 nm, and greys in deviations from the mean of neuropil. A shape is
a map of depth, which is positive inside it. Cytoplasm is copied from within large real cells.
"""

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

from napari_emseg.boundaries.convnet.augment import voxel_grid

_FIRST_ID = 1_000_000
_SAMPLE_NM = (180, 360, 360)


def cytoplasms_of(sources):
    """Boxes of the volumes' images that each lie within one cell."""
    return [box for one in sources for box in _within_cells(one, 40, np.random.default_rng(0))]


def _within_cells(source, count, rng):
    sides = np.rint(np.divide(_SAMPLE_NM, source.voxel_size)).astype(int)
    boxes = []
    for corner in rng.integers(0, np.subtract(source.labels.shape, sides), (200 * count, 3)):
        box = tuple(slice(start, start + n) for start, n in zip(corner, sides, strict=True))
        if len(boxes) < count and 0 < source.labels[box].min() == source.labels[box].max():
            zoom = (1, *np.divide(source.voxel_size[1:], 8))
            boxes.append(ndimage.zoom(source.image[box], zoom, order=1, mode="mirror"))
    return boxes


class Scene:
    """A crop to draw in, whose sections lie `step` pixels apart."""

    def __init__(self, image, labels, step, cytoplasms, rng):
        self.image, self.labels, self.step, self.rng = image, labels, step, rng
        self._cytoplasms, self._last_id = cytoplasms, _FIRST_ID
        self._places = voxel_grid(image.shape) * torch.tensor([step, 1, 1]).float()
        white = torch.from_numpy(rng.standard_normal(image.shape, np.float32))
        self._grain = rng.uniform(0.04, 0.2) * white + rng.uniform(0.08, 0.25) * self.field(
            rng.uniform(1.3, 3)
        )
        self._membrane_grey, self._stain = rng.uniform(-2.4, -0.8), rng.uniform(0.9, 1.6)

    def add_myelin(self):
        """A few axons in their sheaths, or white matter that is packed with them."""
        rng, side = self.rng, self.image.shape[-1]
        packed, grey = rng.random() < 0.45, rng.uniform(-3, -1.4)
        centres = [rng.uniform(-0.4, 0.4, 2) * side]
        for candidate in rng.uniform(-0.75, 0.75, (9 if packed else 1, 2)) * side:
            if min(np.hypot(*(candidate - other)) for other in centres) > 45:
                centres.append(candidate)
        radii = rng.uniform(22, 55 if packed else 75, len(centres))
        lean = rng.normal(0, rng.choice([0.3, 1.5]), 2)
        depths = [self._tube(*each, lean) for each in zip(centres, radii, strict=True)]
        for index, own in enumerate(depths):
            depth = own
            for other in depths[:index] + depths[index + 1 :]:  # they press each other flat
                depth = torch.minimum(depth, (own - other) / 2 + 1)
            thickness = (rng.uniform(0.15, 0.45) * radii[index]) * (1 + 0.15 * self.field(25))
            self._paint(depth, self._sheath(depth, thickness, grey), 0)
            self._paint(depth - thickness, self.cytoplasm(), self._new_id())
            if index == 0 and rng.random() < 0.4:
                self._mitochondria(depth - thickness - 4)
        if packed:  # such a volume is standardised with its myelin
            self.image = (self.image - self.image.mean()) / self.image.std()

    def add_cell_bodies(self):
        """One, or two that touch. A nucleus belongs to its cell."""
        rng, normal = self.rng, self._direction()
        rim, other_rim = np.exp(rng.uniform(np.log(4), np.log(60), 2))
        start = rng.normal(-rim * rng.uniform(0.4, 1.1), self.image.shape[-1] / 7)
        depth = self._ball(normal, start)
        if rng.random() < 0.35:
            other = self._ball(self._direction(-normal), -start + rng.uniform(-14, 8))
            self._cell_body(torch.minimum(other, (other - depth) / 2), other_rim)
            depth = torch.minimum(depth, (depth - other) / 2)
        self._cell_body(depth, rim)

    def add_resin(self):
        """It cuts through neurons with no membrane between, and is an object of its own."""
        rng = self.rng
        depth = self._ball(self._direction(), rng.uniform(-20, 25)) + 3 * self.field(12)
        grey = rng.triangular(0, 0.8, 2.4) + rng.uniform(0, 0.1) * self.field(30)
        white = torch.from_numpy(rng.standard_normal(self.image.shape, np.float32))
        noise = rng.uniform(0, 0.4) * white if rng.random() < 0.6 else self._grain
        self._paint(depth, grey + noise, self._new_id())
        # Beside cytoplasm of the same grey, its edge cannot be placed to the pixel.
        self.labels = self.labels.masked_fill((depth > 0) & (depth < 7), 0)
        if self.step == 1:  # tissue that ends there is seen from one side, so membranes are wide
            near = torch.from_numpy(ndimage.morphological_gradient(self.labels.numpy(), 5) > 0)
            self.labels = self.labels.masked_fill(near & (depth > -8) & (depth <= 0), 0)

    def add_granules(self):
        """Real cells get cytoplasm that is as grainy as chromatin, and keep their membranes."""
        rng = self.rng
        amounts = torch.from_numpy(rng.uniform(0.2, 1, 4099)).float()[self.labels.long() % 4099]
        specks = functional.softplus(self.field(rng.uniform(1.5, 4.5)) + 0.5 * self.field(15), 3)
        specks = (specks - rng.uniform(0, 0.4)) * amounts * rng.uniform(0.6, 1.6)
        # No granule is darker than a membrane.
        darkest = self.image.clamp(max=rng.uniform(-1.6, -0.8))
        self.image = torch.maximum(self.image - specks, darkest)

    def add_mitochondria(self):
        """In real cells, and as dark as myelin, from which only their shape tells them."""
        ids = self.labels.numpy()
        inside = (ids > 0) & (ndimage.morphological_gradient(ids, (1, 3, 3)) == 0)
        room = np.stack([ndimage.distance_transform_cdt(section) for section in inside])
        room = ndimage.uniform_filter(np.where(room < 0, 99, room).astype(np.float32), (3, 5, 5))
        self._mitochondria(torch.from_numpy(room * inside) - self.rng.uniform(2, 5))

    def _mitochondria(self, room):
        rng, side = self.rng, self.image.shape[-1]
        grey = rng.uniform(-2.4, -1) + rng.uniform(0, 0.25) * self.field(3) + self._grain
        bumps = 1.5 * self.field(14)
        for _ in range(rng.integers(2, 7)):
            along = torch.from_numpy(self._direction()).float()
            away = self._places - torch.tensor([0, *rng.uniform(-0.5, 0.5, 2) * side]).float()
            length = rng.uniform(0, 45)
            axis = (away @ along).clamp(-length, length)[..., None] * along
            depth = torch.minimum(rng.uniform(7, 18) - (away - axis).norm(dim=-1) + bumps, room)
            self.image = self.image.lerp(grey, (0.4 * depth).clamp(0, 1))

    def _cell_body(self, depth, rim):
        """`rim` is the width of the cytoplasm around its nucleus."""
        rng = self.rng
        self._paint(depth, self.cytoplasm(), self._new_id())
        if rng.random() < 0.4:
            self._mitochondria(depth - 3)
        if rng.random() < 0.85:
            rims = rim * (1 + 0.35 * self.field(45)) + 1.2 * self.field(11)
            self._nucleus(depth - rims.clamp(min=3))
        self._line(depth, rng.uniform(0.7, 1.4), rng.uniform(0.6, 1))
        self.labels = self.labels.masked_fill(depth.abs() < 1, 0)

    def _nucleus(self, depth):
        rng = self.rng
        light, dense = rng.uniform(0.5, 1.5), rng.uniform(-0.9, 0.3)
        dense = min(dense, light - 0.8)
        specks = self.field(rng.uniform(2.5, 7.5)) + 0.5 * self.field(rng.uniform(6, 12))
        loose = light - (light - dense) * rng.uniform(0.5, 1.3) * functional.softplus(specks, 2)
        # Dense chromatin lies in clumps, and lines the envelope.
        lining = rng.uniform(2.5, 5) * torch.exp(-depth.clamp(min=0) / rng.uniform(10, 45))
        clumps = self.field(rng.uniform(14, 35)) + 0.25 * specks + lining - rng.uniform(0.7, 1.8)
        chromatin = loose.lerp(dense + 0.08 * specks, (rng.uniform(1.5, 5) * clumps).sigmoid())
        self._paint(depth, chromatin + self._grain, self._last_id)
        pores = (4 * (rng.uniform(1.2, 2.5) - self.field(6))).clamp(0.3, 1)
        strength = pores * rng.uniform(0.8, 1)
        if rng.random() < 0.75:  # its two membranes, blurred into one that is thicker and darker
            width = rng.uniform(1.4, 2.6) * (1 + 0.15 * self.field(8))
            self._line(depth, width, strength, darker=rng.uniform(0.2, 1))
        else:
            gap = (rng.uniform(2.5, 5) * self._stain + 0.7 * self.field(8)).clamp(min=1)
            self._line(depth, 0.9, strength)
            self._line(depth + gap, 0.9, strength)

    def _sheath(self, depth, thickness, grey):
        rng = self.rng
        sheath = grey + rng.uniform(0, 0.2) * self.field(8) + rng.uniform(0.3, 1) * self._grain
        if rng.random() < 0.5:  # lamellae that have come apart
            waves = torch.sin(depth * rng.uniform(0.7, 2) + self.field(8))
            loose = (2 * (self.field(18) - rng.uniform(0, 1.2))).clamp(0, 1)
            loose *= (depth > 2) & (depth < thickness - 2)
            sheath = sheath + rng.uniform(0.5, 2.2) * loose * waves.clamp(min=0)
        return sheath

    def cytoplasm(self):
        rng = self.rng
        sample = self._cytoplasms[rng.integers(len(self._cytoplasms))]
        for axis, n in enumerate(self.image.shape):  # mirrored, as often as it takes
            side = sample.shape[axis]
            stride = self.step * side * 8 / _SAMPLE_NM[0] if axis == 0 else 1
            places = (rng.integers(side) + np.arange(n) * stride).astype(int) % (2 * side)
            sample = sample.take(np.minimum(places, 2 * side - 1 - places), axis)
        level = rng.uniform(0.3, 1.5) - np.quantile(sample[len(sample) // 2], 0.8)
        return torch.from_numpy(sample) + float(level) + 0.6 * self._grain

    def field(self, length):
        """Noise of deviation 1 that is smooth over `length`."""
        matrices = []
        for n, spacing in zip(self.image.shape, (self.step, 1, 1), strict=True):
            places = torch.arange(n) * (spacing / length) + self.rng.random()
            weights = torch.exp(-((places[:, None] - torch.arange(-1, places[-1] + 2)) ** 2))
            weights[weights < 1e-4] = 0
            matrices.append(weights / weights.norm(dim=1, keepdim=True))
        z, y, x = matrices
        knots = self.rng.standard_normal([m.shape[1] for m in matrices], np.float32)
        return (z @ (y @ torch.from_numpy(knots) @ x.T).flatten(1)).view(self.image.shape)

    def _direction(self, near=None):
        """Thick sections seldom graze a large body."""
        vector = self.rng.normal(size=3) * (1 if self.step == 1 else 0.45, 1, 1)
        vector = vector if near is None else near + 0.12 * vector
        return vector / np.linalg.norm(vector)

    def _ball(self, normal, start):
        """A large one, whose surface is `start` from the crop's middle along `normal`."""
        radius = self.rng.uniform(120, 600)
        centre = torch.from_numpy(normal * (start + radius)).float()
        bumps = self.rng.uniform(1, 6) * self.field(45) + self.rng.uniform(0.3, 1.6) * self.field(
            11
        )
        return radius - (self._places - centre).norm(dim=-1) + bumps

    def _tube(self, centre, radius, lean):
        along = torch.tensor([1, *(lean + self.rng.normal(0, 0.15, 2))]).float()
        away = self._places - torch.tensor([0, *centre]).float()
        squared = away.square().sum(-1) - (away @ (along / along.norm())).square()
        return radius - squared.clamp(min=0).sqrt() + 0.1 * radius * self.field(35)

    def _paint(self, depth, greys, label):
        self.image = self.image.lerp(greys, (0.7 * depth + 0.5).clamp(0, 1))
        self.labels = self.labels.masked_fill(depth > 0, label)

    def _line(self, depth, half_width, strength, darker=0):
        across = (depth + 0.5 * self.field(5)) / (1.3 * self._stain * half_width)
        share = torch.exp(-across.square().clamp(max=30)) * strength
        grey = self._membrane_grey - darker + 0.35 * self.field(4) + 2 * self._grain
        self.image = self.image.lerp(grey, share)

    def _new_id(self):
        self._last_id += 1
        return self._last_id


def furnished(image, labels, step, cytoplasms, shares, rng):
    """The crop, with at most one kind of thing added. `shares` gives each kind's chance."""
    index = np.searchsorted(np.cumsum(list(shares.values())), rng.random())
    if index == len(shares):
        return image, labels
    scene = Scene(image, labels, step, cytoplasms, rng)
    list(shares)[index](scene)
    return scene.image, scene.labels
