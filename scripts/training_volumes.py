"""The volumes that the bundled networks learn from, and the parts of them that are held out."""

import dataclasses
import itertools
import os
import sys
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.boundaries.convnet.predictor import Convnet
from napari_emseg.boundaries.labels import UNKNOWN, mark_unknown, membranes_of, unknown_outside
from napari_emseg.core.affinities import boundary_map, settle
from napari_emseg.core.intensity import standardise
from napari_emseg.core.progress import unwatched
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.measure.overlap import Overlap
from napari_emseg.model.model import BUNDLED, GENERAL, contents_of
from napari_emseg.pipeline.run import Run
from napari_emseg.training.voxel_methods import Labelled

DATA = Path(os.environ.get("EMSEG_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
FILES = {"fly": BUNDLED, "general": GENERAL}
# No network learns from the columns of these volumes that start here.
HELD_OUT = {"cortex-train-3": 512, "medulla-sections": 180, "medulla-skeletons-train": 360}
_CUBES = (10.0, 10.0, 10.0)
_SURE_MERGE, _SURE_BOUNDARY = 0.3, 0.8
_LEAST_PURITY, _FEWEST_NODES = 0.9, 100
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


def from_all_views(image):
    """The first fly network's affinities, as good as they can be."""
    teacher = dataclasses.replace(first_network("fly"), views=8)
    return settle(teacher.predict(image, device="cpu", progress=unwatched))


def filled(image, labels):
    """Labels on every section, grown from the labelled ones up to the predicted membranes."""
    membranes = boundary_map(from_all_views(image))
    labelled = labels.any(axis=(1, 2), keepdims=True)
    # Outlines are inexact, and a seed on the wrong side of a membrane would flood its neighbour.
    seeds = np.where(membranes_of(labels, True)[0], 0, labels)
    grown = np.where(labelled, labels, watershed(membranes, seeds).astype(labels.dtype))
    # Away from the labelled sections, only what the labels and the network agree on is kept.
    borders = membranes_of(grown, False)[0]
    doubtful = borders & (ndimage.maximum_filter(membranes, 3) < 0.4)
    doubtful |= (membranes > 0.5) & ~ndimage.maximum_filter(borders, 3)
    sure = ~ndimage.maximum_filter(doubtful, 3) | ndimage.maximum_filter(labelled, 3)
    return unknown_outside(grown, sure)


def held_to_skeletons(image, nodes):
    """Our own neurons, merged and kept apart as the ids at the skeletons' `nodes` demand."""
    affinities = from_all_views(image)
    run = Run(image, _CUBES).replace(affinities=affinities)
    scene = Labelled(run, nodes).scene(FragmentOptions(), unwatched)
    fragments = scene.volumes.fragments
    # A node may lie two voxels from its place, and so across a membrane.
    deep = (nodes > 0) & (ndimage.maximum_filter(boundary_map(affinities), 3) < 0.2)
    body, purity = Overlap.of(fragments, nodes, deep).best_neurons(scene.graph.node_count)
    mixed = (body > 0) & (purity < _LEAST_PURITY)
    ids, counts = np.unique(nodes[deep], return_counts=True)
    members = [np.flatnonzero((body == one) & ~mixed) for one in ids]
    together = [pair for some in members for pair in itertools.pairwise(some)]
    # A small body may be a twig that the proofreaders left unattached.
    large = [m[0] for m, n in zip(members, counts, strict=True) if len(m) and n >= _FEWEST_NODES]
    apart = list(itertools.combinations(large, 2))
    graph = dataclasses.replace(scene.graph, together=np.array(together), apart=np.array(apart))
    options = AgglomerationOptions(method="standard", threshold=_SURE_BOUNDARY)
    history = agglomerate(graph, contents_of(BUNDLED).forest, options, unwatched)
    fine, coarse = (history.table_at(at)[fragments] for at in (_SURE_MERGE, _SURE_BOUNDARY))
    doubtful = membranes_of(fine, False)[0] & ~membranes_of(coarse, False)[0]
    return unknown_outside(fine, ~ndimage.maximum_filter(doubtful, 5) & ~mixed[fragments])


_COMPLETED = {"medulla-sections": filled, "medulla-skeletons-train": held_to_skeletons}


def source(name, work):
    """The part that networks learn from. Labels that we complete are kept in the folder `work`."""
    *whole, size = read(name)
    image, labels = (np.ascontiguousarray(a[..., : HELD_OUT.get(name)]) for a in whole)
    if name in _COMPLETED:
        if not (path := work / f"{name}.npy").exists():
            np.save(path, _COMPLETED[name](image, labels))
        labels = np.load(path)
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


def with_drawn_membranes(source):
    """A fly volume whose membranes are drawn from its labels, sharper than FIB-SEM sees them."""
    image, labels, size = source
    membrane = ndimage.gaussian_filter((labels == 0).astype(np.float32), 0.6)
    inner = (membrane < 0.02) + np.float32(0.02)
    cells = ndimage.gaussian_filter(image * inner, 0.8) / ndimage.gaussian_filter(inner, 0.8)
    drawn = 0.75 * cells + membrane * (-2.8 - 0.75 * cells)
    return Source(np.where(labels == UNKNOWN, image, drawn), labels, size)
