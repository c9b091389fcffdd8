"""Training crops of single sections, with mitochondria and their look-alikes in other styles.

Our two tissues have only smooth, dark mitochondria. Others have pale ones with clear cristae,
and dark glia, nuclei and dense vesicles beside them, so all those are drawn in.
"""

from functools import cache

import numpy as np
import torch
from scipy import ndimage
from section_crops import blurred, restyled
from torch.nn import functional

PIXEL, SIDE, DINO_STEP = 12.0, 112, 8
_Y, _X = torch.meshgrid(*[torch.arange(SIDE) - (SIDE - 1) / 2] * 2, indexing="ij")
_BODY = 4098  # an id that no real neuron has
_SHEET, _SIGMAS = 512, (0.6, 0.9, 1.3, 2, 3, 5, 9)


class Crop:
    """An image, and each pixel's targets. Those that are negative are unknown.

    Attributes:
        real: Where nothing has been drawn, so that DINOv2's `components` still hold.
    """

    def __init__(self, source, pixel, rng):
        """From a source of label_mitochondria.py, whose pixels are `pixel` nm wide."""
        z, extent = rng.integers(len(source["image"])), np.array(source["image"].shape[:0:-1])
        steps = PIXEL / pixel * np.exp(rng.uniform(-0.6, 0.4) + rng.uniform(-0.15, 0.15, 2))
        angle, margin = rng.uniform(0, 2 * np.pi), np.minimum(extent / 2, SIDE * steps / 2)
        centre = rng.uniform(margin, extent - margin)
        u, v = _turned(angle, _X * float(rng.choice([-1, 1])), _Y)
        places = torch.stack([u * steps[0] + centre[0], v * steps[1] + centre[1]], -1)
        grid = (places / torch.from_numpy(extent).float() * 2 - 1)[None]

        def sampled(values, mode, at=grid):
            return functional.grid_sample(values[None], at, mode, "reflection", False)[0]

        self.rng, self.image = rng, sampled(source["image"][z, None], "bilinear")[0]
        self.mitochondria, self.neurons, self.depths = sampled(source["targets"][z], "nearest")
        some = grid[:, 2::DINO_STEP, 2::DINO_STEP]
        self.components = sampled(source["components"][z], "bilinear", some)
        self.real = torch.ones(SIDE, SIDE, dtype=torch.bool)

    def vary(self, other):
        """Draw into it, and restyle it with the help of an `other` image."""
        rng = self.rng
        for chance, draw in (
            (0.3, self._dark_cells),
            (0.12, self._cell_body),
            (0.09, self._myelin),
            (0.15, self._vacuoles),
            (0.25, self._dense_vesicles),
        ):
            if rng.random() < chance:
                draw()
        added = rng.random() < 0.3 and self._more_mitochondria()
        if added or rng.random() < 0.6:
            self._other_cristae(1.0 if added else min(rng.uniform(0.4, 1.4), 1))
        if rng.random() < 0.75:
            self.image = restyled(self.image[None], self.neurons[None], other[None], rng)[0]

    def _noise(self, finest, coarsest):
        """Of deviation 1, and smooth over a random sigma between those two."""
        sigma = self.rng.choice([s for s in _SIGMAS if finest <= s <= coarsest])
        y, x = self.rng.integers(_SHEET - SIDE, size=2)
        return _sheet(sigma)[y : y + SIDE, x : x + SIDE]

    def _draw(self, where, values, share=1.0):
        self.image = self.image.lerp(values, share * blurred(where[None].float(), 0.6)[0])

    def _replace(self, where, values):
        self._draw(where, values)
        self.mitochondria[where], self.neurons[where], self.depths[where] = 0, -1, -1
        self.real &= ~where

    def _dark_cells(self):
        rng = self.rng
        dark = torch.from_numpy(rng.random(4099) < rng.uniform(0.1, 0.4))[self.neurons.long()]
        grain = rng.uniform(0, 0.6) * self._noise(0.6, 1.3)
        shaded = rng.uniform(0.3, 0.8) * self.image - rng.uniform(0.5, 1.5) + grain
        self._draw(dark & (self.neurons > 0) & (self.mitochondria == 0), shaded)

    def _beyond_a_curve(self):
        """The signed distance from a wavy arc."""
        rng = self.rng
        radius, (u, v) = rng.uniform(60, 300), _turned(rng.uniform(0, 2 * np.pi), _X, _Y)
        inside = radius - torch.hypot(u - radius + rng.uniform(-30, 60), v)
        return inside + rng.uniform(0, 3) * self._noise(9, 9)

    def _cell_body(self):
        rng, depth = self.rng, self._beyond_a_curve()
        blotches = rng.uniform(0, 0.9) * torch.tanh(self._noise(2, 9) * rng.uniform(0.5, 2))
        grey = rng.uniform(-0.9, 1) + blotches + rng.uniform(0.1, 0.6) * self._noise(0.6, 2)
        if rng.random() < 0.5:  # chromatin along the envelope
            grey = grey.lerp(torch.tensor(rng.uniform(-1, 0)), 0.8 * torch.sigmoid(5 - depth / 4))
        self._replace(depth > 0, torch.where(depth < rng.uniform(1.5, 4), -1.6, grey))
        self.neurons[depth > 8] = _BODY

    def _myelin(self):
        rng, depth = self.rng, self._beyond_a_curve().abs()
        half = rng.uniform(4, 16) * (1 + rng.uniform(0.05, 0.25) * self._noise(9, 9))
        grey = rng.uniform(-2.4, -0.8) + rng.uniform(0, 0.3) * self._noise(0.6, 3)
        self._replace(depth < half, grey - rng.uniform(0, 1) * (depth > half - 3))

    def _dense_vesicles(self):
        rng, near = self.rng, torch.zeros(SIDE, SIDE, dtype=torch.bool)
        centre, radius = rng.uniform(-40, 40, 2), rng.uniform(1.5, 4)
        for y, x in rng.normal(centre, rng.uniform(8, 30), (rng.integers(2, 20), 2)):
            near |= torch.hypot(_Y - y, _X - x) < radius * rng.uniform(0.7, 1.2)
        self._draw(near & (self.mitochondria == 0), torch.tensor(rng.uniform(-2.8, -1)))

    def _ovals(self, tries):
        """The distances from ovals that each fit into one cell, clear of its mitochondria."""
        rng = self.rng
        roomy = ((self.depths > 6) | (self.neurons == _BODY)).nonzero().numpy() - (SIDE - 1) / 2
        for y, x in roomy[rng.permutation(len(roomy))[:tries]].tolist():
            u, v = _turned(rng.uniform(0, np.pi), _X - x, _Y - y)
            radius, long = rng.uniform(5, 20), 1 + rng.exponential(0.6)
            out = torch.hypot(u / long, v) - radius + rng.uniform(0, 1) * self._noise(5, 9)
            cell = self.neurons[out < 0]
            if len(cell) and (cell == cell[0]).all() and not self.mitochondria[out < 2].any():
                self.real &= out > 4
                yield out

    def _vacuoles(self):
        rng = self.rng
        for out in self._ovals(2):
            pale = self.image.lerp(torch.tensor(1.2), rng.random())
            self._draw(out < 0, torch.where(out > -rng.uniform(1, 2.5), -rng.uniform(1, 2), pale))

    def _more_mitochondria(self):
        """They often lie close to another. Whether any had room."""
        added = False
        for out in self._ovals(10):
            self.mitochondria[out < 0], added = 1, True
        return added

    def _other_cristae(self, share):
        rng, inside = self.rng, self.mitochondria > 0
        if not inside.any():
            return
        if (kind := rng.random()) < 0.4:
            across = _turned(rng.uniform(0, np.pi), _X, _Y)[0] + rng.uniform(0.5, 3) * self._noise(
                5, 9
            )
            cristae = torch.sin(across * 2 * np.pi / rng.uniform(2.8, 6.5))
            cristae = cristae * (self._noise(3, 9) + 1).clamp(0, 1.3)
        elif kind < 0.75:
            cristae = 1.5 * self._noise(0.9, 2).abs().clamp(max=1.2) - 1
            cristae = cristae * float(rng.choice([-1, 1]))
        else:
            cristae = torch.tanh(1.5 * self._noise(0.6, 2))
        grey = min(rng.uniform(-2.2, 0.2), float(self.image.median()) - 0.3)
        strength = rng.uniform(0.4, 1.4) if grey > -0.6 else rng.uniform(0, 1.3)
        values = grey + strength * cristae + rng.uniform(0.1, 0.35) * self._noise(0.6, 0.9)
        values = values + rng.uniform(0, 0.3) * self._noise(3, 9)
        if rng.random() < 0.12:  # swollen ones have clear patches
            values = values.lerp(torch.tensor(1.2), (2 * self._noise(2, 9) - 0.5).clamp(0, 1))
        if grey > -1 or rng.random() < 0.5:
            rim = blurred(inside[None].float(), rng.uniform(1, 1.8))[0] < 0.85
            values = torch.where(
                rim, min(grey, -0.6) - rng.uniform(0.2, 1.2) + 0.3 * cristae, values
            )
        self._draw(inside, values, share)


def _turned(angle, x, y):
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return cos * x + sin * y, cos * y - sin * x


@cache
def _sheet(sigma):
    noise = np.random.default_rng(0).standard_normal((_SHEET, _SHEET), np.float32)
    noise = ndimage.gaussian_filter(noise, sigma, mode="wrap")
    return torch.from_numpy(noise / noise.std())
