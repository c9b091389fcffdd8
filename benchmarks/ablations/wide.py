"""The `wide` boundary method. Arguments: [PART ...], of assignment, default and findings."""

import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
from numba import njit

import napari_emseg
from benchmarks.shared.common import median_seconds, quiet, read, volume_name
from napari_emseg.boundaries.labels import mark_unknown
from napari_emseg.boundaries.wide.dictionary import image_field
from napari_emseg.boundaries.wide.differences import instruction_sets
from napari_emseg.boundaries.wide.nearest import nearest_centres
from napari_emseg.boundaries.wide.reweighting import edge_weights
from napari_emseg.core.intensity import standardise
from napari_emseg.core.threads import in_threads

PATCHES = 65_536


@njit(nogil=True)
def plain_nearest(patches, centres):
    found = np.empty(len(patches), np.int32)
    for i in range(len(patches)):
        least = np.int32(2**30)
        for k in range(len(centres)):
            total = np.int32(0)
            for j in range(patches.shape[1]):
                total = np.int32(total + abs(np.int32(patches[i, j]) - np.int32(centres[k, j])))
            least = min(least, total)
        found[i] = least
    return found


def assignment():
    """Differences a second, counted as brute force would make them."""
    raw = read("medulla-train", "raw")
    field, order = image_field(standardise(read("medulla-test", "raw").data), (8, 8, 8))
    patches = field.patches(np.arange(2_000_000, 2_000_000 + PATCHES))
    rows = np.array_split(patches.source[patches.starts[:, None] + patches.offsets], 8)
    for count in (1536, 19_968):
        learnt = napari_emseg.Dictionary.learn(raw, centres=count, rounds=4, samples=30_000)
        centres = np.ascontiguousarray(learnt.centres.reshape(count, -1)[:, order])

        def ours(centres=centres, **keywords):
            return lambda: nearest_centres(patches, centres, 48, "cpu", quiet, **keywords)[1]

        def plain(centres=centres):
            return np.concatenate(in_threads(lambda part: plain_nearest(part, centres), rows))

        jobs = {"plain loop": plain, "with bounds": ours()}
        for name in instruction_sets() if count == 1536 else ():
            jobs[f"brute force, {name}"] = ours(bounded=False, instructions=name)
        first, *others = (job() for job in jobs.values())
        assert all(np.array_equal(first, other) for other in others)
        times = median_seconds(*jobs.values(), runs=3 if count == 1536 else 1)
        for name, seconds in zip(jobs, times, strict=True):
            rate = PATCHES * centres.size / seconds / 1e9
            print(f"{count} centres, {name}: {rate:.0f}e9, {times[0] / seconds:.1f}x", flush=True)


def report(title, model, components=False):
    raw, truth = read("medulla-test", "raw"), read("medulla-test", "labels")
    napari_emseg.predict(raw.data[:8, :32, :32], model=model, progress=quiet)
    start = time.perf_counter()
    affinities = napari_emseg.predict(raw, model=model)
    rate = raw.data.size / (time.perf_counter() - start)
    weights = np.moveaxis(edge_weights(mark_unknown(truth.data), 2, False), 3, 0)
    wrong = np.average((affinities > 0.5) != (weights > 0), weights=np.abs(weights))
    steps = {"mean": {"method": "mean"}}
    if components:
        steps["components alone"] = {"watershed": "components", "method": "mean", "threshold": 0}
    errors = []
    for name, options in steps.items():
        found = napari_emseg.segment(
            raw, model=model, boundaries=affinities, map_membranes="low", **options
        )
        errors.append(f"{name} {napari_emseg.evaluate(found, truth).vi:.3f}")
    print(f"{title}: {rate:,.0f} voxels/s, edge error {wrong:.2%}, VI", *errors, flush=True)


def trained(**options):
    return napari_emseg.train(*(read("medulla-train", n) for n in ("raw", "labels")), **options)


def default():
    with tempfile.TemporaryDirectory() as folder:
        volumes = [volume_name("medulla-train", name) for name in ("raw", "labels")]
        command = ["train", *volumes, "--boundary-method", "wide", "-o", f"{folder}/model"]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "napari_emseg", *command], check=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
        print(f"trained in {(time.perf_counter() - start) / 60:.1f} minutes and {peak:.1f} GB")
        report("wide", napari_emseg.Model.load(f"{folder}/model"), components=True)
    report("filters", trained(boundary_method="filters"))


def findings():
    same = {"boundary_method": "wide", "iterations": 25, "edge_features": "none"}
    for centres, pooled in ((384, 0), (384, 768), (1536, 0), (6144, 0)):
        model = trained(centres=centres, pooled=pooled, **same)
        report(f"{centres} centres, {pooled} pooled", model)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["assignment", "default", "findings"]:
        globals()[part]()
