"""Each way to merge against `standard`, by VI and by NRI. Arguments: [medulla] [cortex] [real]

The last has real synapses, but too few to tell close methods apart. So the first two have synthetic
terminals: one pair at a random place on the contact of every two true neurons that touch.
"""

import dataclasses
import sys

import h5py
import numpy as np
from scipy import ndimage

import napari_emseg
from benchmarks.shared.common import quiet, read, volume_name
from benchmarks.shared.crops import TISSUES, boxes_of, volumes_of
from benchmarks.shared.intervals import difference, interval
from napari_emseg.core.intensity import standardise
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.measure.nri import with_nri
from napari_emseg.measure.overlap import counted_voxels
from napari_emseg.pipeline.chain import run_chain
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.run import Run
from napari_emseg.training.voxel_methods import Labelled

DEPTH_NM, REACH_NM, LEAST_CONTACT_NM2, PLACINGS = 15, 45, 10_000, 5
REAL, RESAMPLINGS = "cortex-synapses-test", 1000
MODEL, QUARTERS = TISSUES["cortex-test"].model, (1, 2, 2)
METHODS = {name: {"method": name} for name in ("standard", "multicut", "fusion", "3c")}
IN_3D = {
    **{name: {"method": name} for name in ("standard", "delayed", "context", "multicut", "mean")},
    "celis": {"method": "celis"},
    "celis, by shape alone": {"method": "celis", "celis_start": "fragments"},
}


def contacts(truth, size):
    """For each face between two neurons in a section: their pair, and a voxel well within each."""
    pairs, ends = [], []
    for z, inside in enumerate(counted_voxels(truth)):
        core = ndimage.distance_transform_edt(inside, size[1:]) >= DEPTH_NM
        away, nearest = ndimage.distance_transform_edt(~core, size[1:], return_indices=True)
        ids = truth[z][tuple(nearest)] * (away <= REACH_NM)
        places = np.dstack([np.full(ids.shape, z), *nearest])
        for a, b in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
            met = (ids[a] != ids[b]) & (ids[a] > 0) & (ids[b] > 0)
            pairs.append(pair_keys(np.column_stack([ids[a][met], ids[b][met]])))
            ends.append(np.stack([places[a][met], places[b][met]], axis=1))
    return np.concatenate(pairs), np.concatenate(ends)


def synthetic_terminals(truth, size):
    """(n, 3) voxels for each of `PLACINGS`."""
    pairs, ends = contacts(truth, size)
    for seed in range(PLACINGS):
        order = np.random.default_rng(seed).permutation(len(pairs))
        _, first, faces = np.unique(pairs[order], return_index=True, return_counts=True)
        yield ends[order[first[faces * size[0] * size[1] >= LEAST_CONTACT_NM2]]].reshape(-1, 3)


def real_synapses():
    """The (n, 2, 3) sites of those whose partners are clear."""
    with h5py.File(volume_name(REAL, "raw").rpartition(":")[0]) as file:
        pre, post, neurons = (file[f"synapses/{name}"][...] for name in ("pre", "post", "neurons"))
    return np.stack([pre, post], axis=1)[(neurons > 0).all(axis=1)]


def resampled_nri(ids, neurons):
    """From each synapse's two ids and two true neurons: that of all, then of random draws.

    A draw weighs the synapses, since a terminal that is drawn twice is no pair with itself.
    """
    weights = np.random.default_rng(0).exponential(size=(1 + RESAMPLINGS, len(ids)))
    weights[0] = 1
    weights = np.repeat(weights, 2, axis=1)
    ours, true = (np.triu(one.ravel()[:, None] == one.ravel(), 1) for one in (ids, neurons))
    ours &= ids.ravel() > 0
    both, ours, true = (((weights @ pairs) * weights).sum(1) for pairs in (ours & true, ours, true))
    return 2 * both / (ours + true)


def whole(name):
    image, size, affinities, truth = volumes_of(name)
    return Labelled(Run(image, size, affinities / np.float32(255)), truth)


def part_of(inputs, box):
    return Run(inputs.image[box].copy(), inputs.voxel_size, inputs.affinities[(..., *box)].copy())


def labels_in(box, inputs, model, options):
    run = part_of(inputs, box)
    return run_chain(run, model, ChainOptions().updated(options)).labels()


def compare(title, volume, runs):
    (inputs, whole_truth), found = volume, {name: [] for name in runs}
    size, counts = inputs.voxel_size, []
    for box in boxes_of(whole_truth.shape, QUARTERS):
        truth = whole_truth[box]
        placings = list(synthetic_terminals(truth, size))
        counts.append(len(placings[0]))
        for name, (model, options) in runs.items():
            labels = labels_in(box, inputs, model, options)
            scores = napari_emseg.evaluate(labels, truth, progress=quiet)
            nri = [with_nri(scores, labels, truth, at, size, quiet) for at in placings]
            means = np.mean([(s.nri, s.nri_precision, s.nri_recall) for s in nri], axis=0)
            found[name].append((scores.vi, *means))
    print(f"{title}, with {counts} terminals: VI, against standard; NRI, the same; its two parts")
    usual = np.transpose(found["standard"])
    for name, rows in found.items():
        vi, nri, precision, recall = np.transpose(rows)
        print(
            f"| {name} | {interval(vi)} | {difference(vi, usual[0]):+.2f} "
            f"| {interval(nri):.3f} | {difference(nri, usual[1]):+.3f} "
            f"| {precision.mean():.2f} | {recall.mean():.2f} |",
            flush=True,
        )


def real():
    """The whole volume, with the bundled model as it is."""
    raw, truth, sites = read(REAL, "raw"), read(REAL, "labels").data, real_synapses()
    inputs = Run(standardise(raw.data), raw.voxel_size)
    affinities = predict_boundaries(inputs, MODEL, ChainOptions(), quiet).affinities
    inputs, at, usual = dataclasses.replace(inputs, affinities=affinities), tuple(sites.T), None
    counts = np.unique(truth[at], return_counts=True)[1]
    print(f"{REAL}: {counts.sum()} terminals, {counts @ (counts - 1) // 2} pairs on one neuron")
    print("VI; NRI, against standard; its two parts")
    for name, options in METHODS.items():
        labels = run_chain(inputs, MODEL, ChainOptions().updated(options)).labels()[...]
        scores = napari_emseg.evaluate(labels, truth, progress=quiet)
        scores = with_nri(scores, labels, truth, sites.reshape(-1, 3), raw.voxel_size, quiet)
        draws = resampled_nri(labels[at].T, truth[at].T)
        usual = draws if usual is None else usual
        low, high = np.percentile((draws - usual)[1:], (2.5, 97.5))
        print(
            f"| {name} | {scores.vi:.2f} | {scores.nri:.2f} "
            f"| {draws[0] - usual[0]:+.2f} ({low:+.2f} to {high:+.2f}) "
            f"| {scores.nri_precision:.2f} | {scores.nri_recall:.2f} |",
            flush=True,
        )


def quarters(name, methods):
    model = TISSUES[name].model
    compare(name, whole(name), {title: (model, options) for title, options in methods.items()})


def medulla():
    quarters("medulla-test", IN_3D)


def cortex():
    quarters("cortex-test", IN_3D | METHODS)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["medulla", "cortex", "real"]:
        globals()[part]()
