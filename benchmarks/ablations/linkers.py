"""What each part of the linkers adds. Arguments: [cortex] [medulla] [overlap] [restored]"""

import dataclasses
import itertools
import sys

import numpy as np

import napari_emseg
from benchmarks.neurons.merging import METHODS, MODEL, QUARTERS, compare, labels_in, part_of, whole
from benchmarks.shared.common import quiet, read
from benchmarks.shared.crops import boxes_of, volumes_of
from benchmarks.shared.intervals import difference, interval
from napari_emseg.agglomerate.constraints import groups_of
from napari_emseg.core.intensity import standardise
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.model.model import voxel_method
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.run import Run
from napari_emseg.training.options import TrainOptions
from napari_emseg.training.voxel_methods import Labelled, with_voxel_methods

NO_VETO = {"method": "fusion", "veto": 1}
ABLATIONS = {
    "fusion with no veto": NO_VETO,
    "and no branching": NO_VETO | {"branching": "no"},
    "and the paper's dams": NO_VETO | {"branching": "no", "dams": "lowest", "top_height": 0.2},
    "3c with no amalgamation": {"method": "3c", "amalgamations": 0},
    "3c with no veto, at 0.5": {"method": "3c", "veto": 1, "threshold": 0.5},
}


def thick_medulla(model):
    """medulla-test, with every three sections averaged into one."""
    image, _, _, truth = volumes_of("medulla-test")
    inputs = Run(standardise(image.reshape(-1, 3, *image.shape[1:]).mean(1)), (30.0, 10.0, 10.0))
    affinities = predict_boundaries(inputs, model, ChainOptions(), quiet).affinities
    return Labelled(dataclasses.replace(inputs, affinities=affinities), truth[1::3])


def fine_tuned(model):
    """The tracker learns from cortex-train, and the thresholds from cortex-train-3."""
    start, volumes = dataclasses.replace(model, method="3c"), ("cortex-train", "cortex-train-3")
    return with_voxel_methods(start, *map(whole, volumes), TrainOptions(), quiet)


def linked_by_overlap(stack, height, least):
    """One segmentation of each section; pairs join from the highest intersection over union."""
    table = stack.flooded(height).table_at(height)
    across = stack.graph.only(~stack.in_plane).contracted(table)
    sizes = np.bincount(table, stack.places[1], len(table))
    shared = across.edge_statistics[:, 0] * 100 / np.prod(stack.voxel_size[1:])
    ratios = shared / (sizes[across.edges].sum(axis=1) - shared)
    return groups_of(len(table), across.edges[ratios >= least])[table]


def overlap():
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


def medulla():
    runs = {name: (MODEL, options) for name, options in METHODS.items()}
    compare("medulla-test in sections of 30 nm", thick_medulla(MODEL), runs)


def cortex():
    tuned = fine_tuned(MODEL)
    print("tuned thresholds", tuned.thresholds)
    runs = {name: (tuned, options) for name, options in (METHODS | ABLATIONS).items()}
    runs["3c with the bundled tracker"] = MODEL, METHODS["3c"]
    compare("cortex-test", whole("cortex-test"), runs)


def restored():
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
    for part in sys.argv[1:] or ["cortex", "medulla", "overlap", "restored"]:
        globals()[part]()
