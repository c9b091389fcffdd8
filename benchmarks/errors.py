"""The errors on tissue that a network has not seen, by cause. Usage: errors.py WORK [PICTURE]

A network is trained on one half of the `-train` volumes and kept in the folder WORK, as
scripts/train_bundled_model.py does. The other half of medulla-train is then segmented.
"""

import sys
from pathlib import Path

import numpy as np
from common import quiet
from scipy import ndimage

from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.run import Run

sys.path.append(str(Path(__file__).parents[1] / "scripts"))
from train_bundled_model import VOLUMES, VOXEL_SIZE, half, network, read

from napari_emseg.boundaries.method import Example
from napari_emseg.core.affinities import settle
from napari_emseg.core.intensity import standardise
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.chain import run_chain

DARK, NEAR_A_FACE, THIN_NECK = -0.4, 6, 100


def causes(result, image, truth):
    """The VI, and how much of it goes if the fragments that are wrong for each cause are moved."""
    fragments, graph, table = result.fragments, result.graph, result.table().astype(np.int64)
    overlap = Overlap.of(fragments, truth, counted_voxels(truth))
    neuron = overlap.best_neurons(graph.node_count)[0].astype(np.int64)
    sizes = np.bincount(fragments.ravel())

    def error(table):
        return sum(split_and_merge(overlap.merged(table)))

    # A neuron's home is its largest segment, unless another neuron has more of that.
    shares = np.zeros((neuron.max() + 1, table.max() + 1))
    np.add.at(shares, (neuron, table), sizes)
    home = shares.argmax(axis=1)
    ousted = shares.argmax(axis=0)[home] != np.arange(len(home))
    home[ousted] = table.max() + 1 + np.flatnonzero(ousted)
    wrong = (table != home[neuron]) & (neuron > 0)
    piece = np.unique(table * len(home) + neuron, return_inverse=True)[1]

    def mean_over(groups, values):
        sums = np.bincount(groups, np.bincount(fragments.ravel(), values.ravel()))
        return (sums / np.maximum(np.bincount(groups, sizes), 1))[groups]

    ends = graph.edges[np.equal(*neuron[graph.edges.T]) & np.not_equal(*piece[graph.edges.T])]
    areas = graph.edge_statistics[graph.rows_of(ends), 0]
    neck = np.bincount(piece[ends].ravel(), areas.repeat(2), piece.max() + 1)[piece]
    inside = ndimage.distance_transform_cdt(np.pad(np.ones(truth.shape, bool), 1))[1:-1, 1:-1, 1:-1]
    tests = {
        "the volume's faces": ((neck == 0) & ~ousted[neuron])
        | (mean_over(piece, inside) < NEAR_A_FACE),
        "dark cells": mean_over(neuron, image) < DARK,
        "mitochondria and other dark parts": mean_over(piece, image) < DARK,
        "thin neurites": (neck < THIN_NECK) & ~ousted[neuron],
        "other splits": ~ousted[neuron],
        "other merges": True,
    }
    found, total = {"fragments that cross a membrane": error(neuron)}, error(table)
    for cause, applies in tests.items():
        before, table = error(table), np.where(wrong & applies, home[neuron], table)
        found[cause], wrong = before - error(table), wrong & ~np.asarray(applies)
    return total, found


def segmented(predictor, image):
    affinities = settle(predictor.predict(image, device="auto", progress=quiet))
    run = Run(image, VOXEL_SIZE, affinities)
    return run_chain(run, contents_of(None), ChainOptions())


def draw(result, image, truth, path):
    from matplotlib import pyplot

    overlap = Overlap.of(result.fragments, truth, counted_voxels(truth))
    crossing = overlap.best_neurons(result.graph.node_count)[0][result.fragments] != truth
    crossing &= counted_voxels(truth)
    colours = np.random.default_rng(0).random((max(truth.max(), result.graph.node_count) + 1, 3))
    rows = []
    for z in np.linspace(0, len(image) - 1, 5).astype(int)[1:-1]:
        grey = np.clip(image[z] / 5 + 0.5, 0, 1)[..., None].repeat(3, axis=2)
        overlays = colours[truth[z]], colours[result.labels()[z]]
        marked = np.where(crossing[z, ..., None], (1, 0, 0), grey)
        rows += [grey, *(0.6 * grey + 0.4 * overlay for overlay in overlays), marked]
    pyplot.imsave(path, np.concatenate(rows, axis=1))


def main(work, picture=None):
    Path(work).mkdir(parents=True, exist_ok=True)
    examples = [Example(standardise(read(name, "raw")), read(name, "labels")) for name in VOLUMES]
    image, truth = (half(array, 1) for array in examples[0])
    result = segmented(network("half1", examples, Path(work)), image)
    total, found = causes(result, image, truth)
    print(f"VI {total:.3f}", *(f"  {cause}: {bits:.3f}" for cause, bits in found.items()), sep="\n")
    if picture:
        draw(result, image, truth, picture)


if __name__ == "__main__":
    main(*sys.argv[1:])
