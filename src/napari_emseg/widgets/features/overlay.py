"""A dictionary on the tissue: each voxel in its centre's colour, or the places like one centre."""

from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer
from napari.utils import Colormap, CyclicLabelColormap

from napari_emseg.boundaries.wide.dictionary import Centres
from napari_emseg.boundaries.wide.pictures import distances, middle_planes, pictures_of
from napari_emseg.widgets.common.layers.views import NeuronView
from napari_emseg.widgets.common.layers.volumes import show_derived
from napari_emseg.widgets.features.mosaic import LIT

ASSIGNMENT, OCCURRENCES, MEMBRANES = "centres", "occurrences", "membranes by wide"
_DARK_TO_PALE = Colormap(["#ff2d9b", "#9b4dff", "#2f7bff", "#19c3c9", "#b8f0c0"])
_GLOW = Colormap([f"{LIT}00", LIT], name="glow")
_SHARE_ALIKE, _FAINT = 0.08, 150


def colours_of(planes: np.ndarray, pictures: np.ndarray) -> np.ndarray:
    """RGB for each of `planes`, by where its grey lies among those of a dictionary's `pictures`.

    Neighbouring voxels have similar centres, which must not look unrelated.
    """
    ranks = np.linspace(0, 1, len(pictures))
    return _DARK_TO_PALE.map(np.interp(greys_of(planes), np.sort(greys_of(pictures)), ranks))[:, :3]


def greys_of(pictures: np.ndarray) -> np.ndarray:
    """How pale each picture is, with its middle counting most."""
    y, x = (np.hanning(side + 2)[1:-1] for side in pictures.shape[-2:])
    return pictures @ x @ y


def show_assignment(viewer: Viewer, raw: Layer, ids: Any, centres: Centres) -> None:
    """`ids` are those of `Dictionary.assign`."""
    rgb = colours_of(np.concatenate(middle_planes(centres)), pictures_of(centres))
    colormap = CyclicLabelColormap(colors=np.r_[np.zeros((1, 4)), np.c_[rgb, np.ones(len(rgb))]])
    show_derived(viewer, raw, ASSIGNMENT, ids, Labels, opacity=0.45).colormap = colormap


def glow_of(centres: Centres, orbit: int, copy: int) -> np.ndarray:
    """uint8 for each id: full for one copy, or with -1 for all, and then faint for those alike."""
    pictures = pictures_of(centres)
    glow = np.zeros((len(pictures), centres.symmetry.count), np.uint8)
    if copy < 0:
        nearest = distances(pictures[[orbit]], pictures)[0].argsort(kind="stable")
        alike = nearest[: 1 + int(_SHARE_ALIKE * len(pictures))]
        glow[alike] = np.linspace(_FAINT, _FAINT / 3, len(alike))[:, None]
    glow[orbit, slice(None) if copy < 0 else copy] = 255
    return np.insert(glow.ravel(), 0, 0)


def show_glow(viewer: Viewer, raw: Layer, ids: np.ndarray, glow: np.ndarray) -> None:
    """Light up the voxels of `ids` by their `glow`."""
    look = {"colormap": _GLOW, "contrast_limits": (0, 255), "opacity": 0.9}
    show_derived(viewer, raw, OCCURRENCES, NeuronView(ids, glow), Image, **look)
