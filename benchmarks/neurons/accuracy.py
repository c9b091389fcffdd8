"""VI on the test volumes. Arguments: [bundled] [degraded] [given] [trained]"""

import sys
from dataclasses import replace

import numpy as np
from scipy import ndimage

import napari_emseg
from benchmarks.shared.common import quiet, read
from benchmarks.shared.crops import ilastik_cases
from napari_emseg.agglomerate.options import AgglomerationOptions, EdgeOptions
from napari_emseg.agglomerate.second_training import EdgeTrainingSetup
from napari_emseg.agglomerate.tuning import tune
from napari_emseg.measure.overlap import Overlap, counted_voxels
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.chain import run_chain
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.running import started_in_memory, with_network_chosen

METHODS = {
    "mean": {"method": "mean"},
    "standard": {"method": "standard"},
    "delayed": {"method": "delayed"},
    "delayed, eager": {"method": "delayed", "updates": "eager"},
    "context": {"method": "context"},
    "multicut": {"method": "multicut"},
    "celis": {"method": "celis"},
    "standard, forest alone": {"method": "standard", "sure": 0.5},
}


def false_merges(segmentation, truth):
    """The VI added by each merge of two bodies that lay mostly in different true neurons."""
    history = segmentation.history
    overlap = Overlap.of(segmentation.fragments, truth, counted_voxels(truth))
    voxels = np.zeros((segmentation.graph.node_count, truth.max() + 1))
    voxels[overlap.segments, overlap.neurons] = overlap.voxels
    costs = []
    for step, (kept, absorbed) in enumerate(zip(history.kept, history.absorbed, strict=True)):
        if 0 != voxels[kept].argmax() != voxels[absorbed].argmax() != 0:
            tables = (history.table(steps) for steps in (step, step + 1))
            before, after = (sum(split_and_merge(overlap.merged(table))) for table in tables)
            costs.append(after - before)
        voxels[kept] += voxels[absorbed]
    return costs


def report(title, file, model=None, given=(), methods=METHODS, preset="usual"):
    truth = read(file, "labels").data
    boundaries, fragments = (
        read(file, n) if n in given else None for n in ("boundaries", "fragments")
    )
    given = {"boundaries": boundaries, "fragments": fragments}
    job = with_network_chosen(Job.of(read(file, "raw"), model, {"preset": preset}, **given), quiet)
    inputs = started_in_memory(job, quiet)
    found = predict_boundaries(inputs, job.model, job.options, quiet)
    run = replace(inputs, affinities=found.affinities)
    for name, options in methods.items():
        result = run_chain(run, job.model, job.options.updated(options))
        scores, costs = napari_emseg.evaluate(result.labels(), truth), false_merges(result, truth)
        print(
            f"{title:24}{file:16}{name:20}at {result.options.threshold:.2f}  VI {scores.vi:.3f}"
            f" = split {scores.split:.3f} + merge {scores.merge:.3f}"
            f"  {len(costs)} false of {len(result.history)} merges,"
            f" the worst {max(costs, default=0):.3f}",
            flush=True,
        )


def bundled():
    for file in ("medulla-test", "fib-small-test"):
        report("bundled", file)
        for preset in ("fast", "best"):
            report(f"bundled, {preset}", file, methods={"default": {}}, preset=preset)
    report("bundled", "cortex-test")


def degraded():
    def stored(image):
        return np.rint(image).clip(0, 255).astype(np.uint8)

    for file in ("medulla-test", "fib-small-test"):
        raw, truth = read(file, "raw").data.astype(float), read(file, "labels")
        noise = raw.std() * np.random.default_rng(0).standard_normal(raw.shape)
        images = {
            **{f"noise of {s} deviations": raw + s * noise for s in (0.25, 0.5, 1)},
            **{f"blur of {s} voxels": ndimage.gaussian_filter(raw, s) for s in (1, 2)},
            **{f"gamma {g}": 255 * (raw / 255) ** g for g in (0.5, 2)},
            "an eighth of the contrast": raw / 8,
        }
        cases = {name: (image, 10) for name, image in images.items()}
        cases |= {f"voxels said to be {nm} nm": (raw, nm) for nm in (5, 15)}
        for name, (image, nm) in cases.items():
            found = napari_emseg.segment(stored(image), voxel_size=(nm,) * 3, progress=quiet)
            print(f"{file:16}{name:30}VI {napari_emseg.evaluate(found, truth).vi:.3f}", flush=True)


def given():
    steps = {name: read("fib-small-train", name) for name in ("boundaries", "fragments")}
    raw, labels = read("fib-small-train", "raw"), read("fib-small-train", "labels")
    report("given, bundled", "fib-small-test", None, steps)
    learned = {name: METHODS[name] for name in ("standard", "delayed", "multicut")}
    learned["standard, low"] = {"method": "standard", "threshold": 0.2}
    halves = [[case] for case in ilastik_cases("fib-small-train", (1, 1, 2))]
    for seed in range(3):
        model = napari_emseg.train(raw, labels, seed=seed, progress=quiet, **steps)
        report(f"given, trained, seed {seed}", "fib-small-test", model, steps, learned)
        # The same training, with no bundled classifier voting beside the new ones.
        setup = EdgeTrainingSetup(EdgeOptions(), AgglomerationOptions().sure, seed, "cpu")
        tuned = tune(halves, [], (None, None), setup, quiet)._asdict()
        print("held-out VI", tuned.pop("errors"))
        alone = napari_emseg.Model(replace(contents_of(model), **tuned))
        report(f"given, alone, seed {seed}", "fib-small-test", alone, steps, learned)


def trained():
    for tissue in ("medulla", "cortex"):
        model = napari_emseg.train(
            read(f"{tissue}-train", "raw"), read(f"{tissue}-train", "labels")
        )
        report("trained 10 minutes", f"{tissue}-test", model)


if __name__ == "__main__":
    for part in (bundled, degraded, given, trained):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
