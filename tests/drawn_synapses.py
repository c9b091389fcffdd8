"""A drawn tissue whose synapses are known."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from napari_emseg import Volume, train
from napari_emseg.detection.synapses.found import COLUMNS

SIZE = (30.0, 12.0, 12.0)


class Drawn(NamedTuple):
    raw: Volume
    neurons: np.ndarray
    sites: np.ndarray
    densities: np.ndarray

    @property
    def pairs(self):
        return sorted(map(tuple, self.neurons[tuple(self.sites.T)].T.tolist()))


@cache
def drawn(seed, shape=(24, 168, 168), count=12):
    """Cells of about 400 nm. Each synapse has a dark disc, and dots on its presynaptic side."""
    rng, places = np.random.default_rng(seed), np.indices(shape).reshape(3, -1).T * SIZE
    corners = np.indices((2, 5, 5)).reshape(3, -1).T
    centres = (corners + rng.uniform(0.3, 0.7, corners.shape)) / (2, 5, 5) * shape * SIZE
    away, nearest = spatial.KDTree(centres).query(places, 2)
    depth, own = (away[:, 1] - away[:, 0]) / 2, nearest[:, 0]
    image, sites, used = np.where(depth < 9, 80.0, 180.0), [], set()
    densities = np.zeros(len(places), bool)
    for pre, post in rng.permutation(np.unique(nearest[depth < 9], axis=0)):
        middle = (centres[pre] + centres[post]) / 2
        if used & {pre, post} or len(sites) == count:
            continue
        if np.sort(np.linalg.norm(centres - middle, axis=1))[2] < 1.4 * np.linalg.norm(
            centres[pre] - middle
        ):
            continue
        used |= {pre, post}
        near, normal = np.linalg.norm(places - middle, axis=1), centres[pre] - middle
        image[(own == pre) & (near < 220) & (rng.random(len(own)) < 0.15)] = 40
        densities |= (disc := (own == post) & (nearest[:, 1] == pre) & (near < 110) & (depth < 36))
        image[disc] = 70
        sites.append((middle + np.outer((60, -60), normal / np.linalg.norm(normal))) / SIZE)
    image = ndimage.gaussian_filter(image.reshape(shape) + rng.normal(0, 12, shape), (0, 0.7, 0.7))
    neurons = own.reshape(shape).astype(np.uint32) + 1
    sites = np.rint(sites).astype(int)
    return Drawn(Volume(image.astype(np.uint8), SIZE), neurons, sites, densities.reshape(shape))


@cache
def taught():
    """A model that has learnt all the synapses of `drawn(0)`."""
    raw, neurons, sites, _ = drawn(0)
    return train(raw, neurons, synapses=sites, mask=neurons, start_from="nothing")


def pairs_in(table):
    return sorted(zip(table.pre_neuron.tolist(), table.post_neuron.tolist(), strict=True))


def sites_in(table):
    return table[list(COLUMNS[:6])].to_numpy().reshape(-1, 2, 3)
