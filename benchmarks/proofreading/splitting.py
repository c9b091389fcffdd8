"""Splitting false merges, with one random seed well inside each of two true neurons.

Arguments: [--train] [FOLDER]

FOLDER keeps the projects between runs. `--train` uses the volumes that the method was tuned on.
"""

import dataclasses
import sys
import tempfile
from pathlib import Path

import numpy as np
from bioimage_cpp import distance
from scipy import ndimage
from skimage.measure import label

from benchmarks.shared.common import quiet, read
from napari_emseg import Project
from napari_emseg.measure.colouring import touching_pairs
from napari_emseg.pipeline.apply import segment_fully
from napari_emseg.proofread import start_from_segmentation

TEST = {"medulla-test": np.s_[:], "cortex-test": np.s_[:]}
TRAIN = {
    "medulla-train": np.s_[:75],
    "cortex-train-3": np.s_[:, :512, 512:],  # which no bundled weight has seen
}
THRESHOLDS = (0.5, 0.7, 0.8, 0.9)
LEAST_NM3 = 1e6  # of each neuron, within the segment
LEAST_SHARE = 0.1  # of its volume: less is a rim, along which the truth and the membrane differ
LARGE_NM3 = 5e6
SEEDS = 3  # pairs of them for each false merge
OWN_SIDE = 0.9


def projects(folder, name, part):
    """The truth, and the projects of our results and of plain labels. They are made if need be."""
    # What is joined only outside the volume, one seed cannot stand for.
    raw, truth = read(name, "raw"), label(np.asarray(read(name, "labels").data[part]))
    raw = dataclasses.replace(raw, data=np.asarray(raw.data[part]))
    own = [folder / f"{name} {threshold}.emseg" for threshold in THRESHOLDS]
    if not own[-1].exists():
        result = segment_fully(raw, model=None, voxel_size=None, progress=quiet)
        for path, threshold in zip(own, THRESHOLDS, strict=True):
            result = result.rerun(quiet, threshold=threshold)
            start_from_segmentation(path, result, result.table(), raw, quiet, overwrite=True)
    if not (plain := folder / f"{name} plain.emseg").exists():
        labels = merged_in_pairs(truth, LEAST_NM3 / np.prod(raw.voxel_size))
        Project.create(plain, labels, raw=raw, progress=quiet).close()
    return truth, {"our results": own, "plain labels": [plain]}


def merged_in_pairs(truth, least):
    """The truth without its gaps, in which random pairs of touching neurons have one id."""
    filled = truth[tuple(ndimage.distance_transform_edt(truth == 0, None, False, True))]
    sizes = np.bincount(truth.ravel().astype(np.int64))
    table, free = np.arange(len(sizes), dtype=np.uint32), sizes >= least
    for a, b in np.random.default_rng(0).permutation(touching_pairs(filled)):
        if free[a] and free[b]:
            table[b], free[[a, b]] = a, False
    return table[filled]


def cases(project, truth):
    """Each segment's largest true neuron with each other: their box, masks there, and seeds."""
    labels, size, whole = project.labels[...], project.voxel_size, np.bincount(truth.ravel())
    for neuron, box in enumerate(ndimage.find_objects(labels), 1):
        if box is None:
            continue
        inside = np.where(labels[box] == neuron, truth[box], 0)
        ids, counts = np.unique(inside[inside > 0], return_counts=True)
        enough = (counts * np.prod(size) >= LEAST_NM3) & (counts >= LEAST_SHARE * whole[ids])
        if enough.sum() < 2:
            continue
        rng, corner = np.random.default_rng(neuron), [side.start for side in box]
        masks = [inside == one for one in ids[enough][np.argsort(-counts[enough])]]
        first, *others = (well_inside(mask, size) + corner for mask in masks)
        for mask, deep in zip(masks[1:], others, strict=True):
            seeds = np.stack([rng.choice(first, SEEDS), rng.choice(deep, SEEDS)], axis=1)
            yield box, (masks[0], mask), seeds


def well_inside(mask, voxel_size):
    """The voxels that lie at least half as deep as the deepest."""
    depth = distance.distance_transform(np.pad(mask, 1), list(voxel_size))[1:-1, 1:-1, 1:-1]
    return np.argwhere(depth >= depth.max() / 2)


def tried(project, box, masks, seeds):
    """Whether enough of both neurons ends on its own side."""
    project.split(seeds[:1], seeds[1:])
    after, sides = project.labels[box], [project.labels[tuple(seed)] for seed in seeds]
    project.undo()
    return all(np.mean(after[m] == side) >= OWN_SIDE for m, side in zip(masks, sides, strict=True))


def whole_fragments_suffice(project, box, masks):
    """Whether that holds once each fragment has gone to the neuron that has more of it."""
    fragments = project.snapshot().fragments[box]
    held = np.array([np.bincount(fragments[m], minlength=fragments.max() + 1) for m in masks])
    return all(held[n, held.argmax(axis=0) == n].sum() >= OWN_SIDE * held[n].sum() for n in (0, 1))


def main(folder, volumes):
    for name, part in volumes.items():
        truth, kinds = projects(folder, name, part)
        for kind, paths in kinds.items():
            found = []
            for path in paths:
                with Project.open(path) as project:
                    for box, masks, seeds in cases(project, truth):
                        large = masks[1].sum() * np.prod(project.voxel_size) >= LARGE_NM3
                        possible = whole_fragments_suffice(project, box, masks)
                        found += [(tried(project, box, masks, s), large, possible) for s in seeds]
            right, large, possible = np.transpose(found)
            print(
                f"{name}, {kind}: {share(right)} right; of the larger, {share(right[large])}; "
                f"whole fragments allow {share(possible)}",
                flush=True,
            )


def share(right):
    return f"{right.sum()} of {len(right)} ({right.sum() / max(len(right), 1):.0%})"


if __name__ == "__main__":
    given = [argument for argument in sys.argv[1:] if argument != "--train"]
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(given[0] if given else scratch), TRAIN if "--train" in sys.argv else TEST)
