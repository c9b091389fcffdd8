"""The volumes that the bundled networks learn from, and the parts of them that are held out."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from napari_emseg.boundaries.convnet.predictor import Convnet
from napari_emseg.boundaries.labels import UNKNOWN, mark_unknown, membranes_of, unknown_outside
from napari_emseg.core.affinities import boundary_map, settle
from napari_emseg.core.intensity import standardise
from napari_emseg.core.progress import unwatched
from napari_emseg.model.model import BUNDLED, GENERAL, contents_of

DATA = Path(os.environ.get("EMSEG_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
FILES = {"fly": BUNDLED, "general": GENERAL}
# No network learns from the columns of these volumes that start here.
HELD_OUT = {"cortex-train-3": 512, "medulla-sections": 180}
_MYELIN_GREY = -1.2  # in deviations from the mean


class Source(NamedTuple):
    """A volume, and its int32 labels with 0 on membranes and -1 where nothing is known."""

    image: np.ndarray
    labels: np.ndarray
    voxel_size: tuple[float, float, float]


def dataset(volume, name):
    if not DATA.is_dir():
        sys.exit(f"{DATA} is missing; set EMSEG_DATA to the folder of real volumes")
    with h5py.File(DATA / f"{volume}.h5") as file:
        return file[name][()], tuple(map(float, file[name].attrs["resolution"]))


def read(name):
    """A volume's standardised image, its labels, and its voxel size."""
    raw, size = dataset(name.replace("medulla-sections", "medulla-unlabelled"), "raw")
    return standardise(raw), dataset(name, "labels")[0], size


def first_network(name):
    """The network that further training starts from. The shape energy keeps it, to read it."""
    contents = contents_of(FILES[name])
    size, width, arrays = contents.learnt["celis"].network
    return Convnet.from_state({"width": width}, arrays, size)


def filled(image, labels):
    """Labels on every section, grown from the labelled ones up to the predicted membranes."""
    found = settle(first_network("fly").predict(image, device="cpu", progress=unwatched))
    membranes, labelled = boundary_map(found), labels.any(axis=(1, 2), keepdims=True)
    # Outlines are inexact, and a seed on the wrong side of a membrane would flood its neighbour.
    seeds = np.where(membranes_of(labels, True)[0], 0, labels)
    grown = np.where(labelled, labels, watershed(membranes, seeds).astype(labels.dtype))
    # Away from the labelled sections, only what the labels and the network agree on is kept.
    borders = membranes_of(grown, False)[0]
    doubtful = borders & (ndimage.maximum_filter(membranes, 3) < 0.4)
    doubtful |= (membranes > 0.5) & ~ndimage.maximum_filter(borders, 3)
    sure = ~ndimage.maximum_filter(doubtful, 3) | ndimage.maximum_filter(labelled, 3)
    return unknown_outside(grown, sure)


def source(name, work):
    """The part that networks learn from. Filled labels are kept in the folder `work`."""
    image, labels, size = read(name)
    if name == "medulla-sections":
        if not (path := work / f"{name}.npy").exists():
            np.save(path, filled(image, labels))
        labels = np.load(path)
    image, labels = (np.ascontiguousarray(a[..., : HELD_OUT.get(name)]) for a in (image, labels))
    marked = mark_unknown(labels)
    if name.startswith("cortex"):  # what the tracer left out is myelin, where it is dark
        dark = ndimage.uniform_filter(image, (1, 7, 7)) < _MYELIN_GREY
        marked[(marked == UNKNOWN) & dark] = 0
    return Source(image, marked, size)


def with_wide_membranes(source):
    """The fly's labels touch. For sections, its membranes must be as wide as the mouse's."""
    image, labels, size = source
    membrane = membranes_of(labels.view(np.uint32), size[0] > size[1])[0]
    return Source(image, np.where(membrane & (labels > 0), 0, labels), size)
