"""The linkers against agglomeration, by VI and by NRI. Usage: connections.py WORK [PART ...]

The parts are real, medulla, cortex, overlap and restored.

The first has real synapses, but too few to tell close methods apart. So the next two have synthetic
terminals: one pair at a random place on the contact of every two true neurons that touch. The
fine-tuned model is kept in WORK.
"""

import dataclasses
import itertools
import sys
from pathlib import Path

import h5py
import numpy as np
from common import quiet, read, volume_name
from crops import TISSUES, boxes_of, volumes_of
from intervals import difference, interval
from scipy import ndimage

import napari_emseg
from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.core.intensity import standardise
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.measure.nri import with_nri
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.model.model import contents_of, voxel_method
from napari_emseg.pipeline.chain import run_chain
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.run import Run
from napari_emseg.training.options import TrainOptions
from napari_emseg.training.voxel_methods import Labelled, with_voxel_methods

DEPTH_NM, REACH_NM, LEAST_CONTACT_NM2, PLACINGS = 15, 45, 10_000, 5
REAL, RESAMPLINGS = "cortex-synapses-test", 1000
MODEL, QUARTERS = TISSUES["cortex-test"].model, (1, 2, 2)
METHODS = {name: {"method": name} for name in ("standard", "multicut", "fusion", "3c")}
NO_VETO = {"method": "fusion", "veto": 1}
ABLATIONS = {
    "fusion with no veto": NO_VETO,
    "and no branching": NO_VETO | {"branching": "no"},
    "and the paper's dams": NO_VETO | {"branching": "no", "dams": "lowest", "top_height": 0.2},
    "3c with no amalgamation": {"method": "3c", "amalgamations": 0},
    "3c with no veto, at 0.5": {"method": "3c", "veto": 1, "threshold": 0.5},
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


def thick_medulla(model):
    """medulla-test, with every three sections averaged into one."""
    image, _, _, truth = volumes_of("medulla-test")
    inputs = Run(standardise(image.reshape(-1, 3, *image.shape[1:]).mean(1)), (30.0, 10.0, 10.0))
    affinities = predict_boundaries(inputs, model, ChainOptions(), quiet).affinities
    return Labelled(dataclasses.replace(inputs, affinities=affinities), truth[1::3])


def fine_tuned(model, path):
    """The tracker learns from cortex-train, and the thresholds from cortex-train-3."""
    if not path.exists():
        start, options = dataclasses.replace(model, method="3c"), TrainOptions()
        tuned = with_voxel_methods(
            start, whole("cortex-train"), whole("cortex-train-3"), options, quiet
        )
        napari_emseg.Model(tuned).save(path)
    return contents_of(path)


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


def linked_by_overlap(stack, height, least):
    """One segmentation of each section; pairs join from the highest intersection over union."""
    table = stack.flooded(height).table_at(height)
    across = stack.graph.only(~stack.in_plane).contracted(table)
    sizes = np.bincount(table, stack.places[1], len(table))
    shared = across.edge_statistics[:, 0] * 100 / np.prod(stack.voxel_size[1:])
    ratios = shared / (sizes[across.edges].sum(axis=1) - shared)
    return groups_of(len(table), across.edges[ratios >= least])[table]


def overlap(work):
    """The baseline of fusion's paper, with the settings that suit these quarters best."""
    (inputs, whole_truth), errors = whole("cortex-test"), []
    settings = list(itertools.product(np.arange(0.1, 0.65, 0.1), np.arange(0.1, 0.55, 0.05)))
    for box in boxes_of(whole_truth.shape, QUARTERS):
        truth = whole_truth[box]
        scene = Labelled(part_of(inputs, box), truth).scene(MODEL.fragments, quiet, by_section=True)
        stack = voxel_method(MODEL, "3c", ChainOptions(), "cpu").prepare(scene, quiet)
        shared = Overlap.of(stack.fragments, truth, counted_voxels(truth))
        tables = (linked_by_overlap(stack, *setting) for setting in settings)
        errors.append([sum(split_and_merge(shared.merged(table))) for table in tables])
    best = np.mean(errors, axis=0).argmin()
    print(f"greedy linking by overlap: VI {interval(np.array(errors)[:, best])}", flush=True)


def real(work):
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


def medulla(work):
    runs = {name: (MODEL, options) for name, options in METHODS.items()}
    compare("medulla-test in sections of 30 nm", thick_medulla(MODEL), runs)


def cortex(work):
    tuned = fine_tuned(MODEL, work / "tracker.emseg-model")
    print("tuned thresholds", tuned.thresholds)
    runs = {name: (tuned, options) for name, options in (METHODS | ABLATIONS).items()}
    runs["3c with the bundled tracker"] = MODEL, METHODS["3c"]
    compare("cortex-test", whole("cortex-test"), runs)


def restored(work):
    """The VI that restoring adds, in the same quarters."""
    raw, (plain, truth) = read("cortex-test", "raw"), whole("cortex-test")
    image = standardise(napari_emseg.restore(raw, progress=quiet))
    inputs = Run(image, plain.voxel_size)
    affinities = predict_boundaries(inputs, MODEL, ChainOptions(), quiet).affinities
    volumes = plain, dataclasses.replace(inputs, affinities=affinities)
    for name in ("standard", "fusion"):
        before, after = (
            [
                napari_emseg.evaluate(labels_in(box, one, MODEL, METHODS[name]), truth[box]).vi
                for box in boxes_of(truth.shape, QUARTERS)
            ]
            for one in volumes
        )
        print(f"restoring adds to {name}: {difference(after, before):+.2f}", flush=True)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    for part in sys.argv[2:] or ["real", "medulla", "cortex", "overlap", "restored"]:
        globals()[part](Path(sys.argv[1]))
