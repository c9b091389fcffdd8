"""CELIS, on medulla-test's given fragments. Usage: celis.py [speed] [accuracy]

Or: celis.py ablation [NAME ...]

The ablations are full, no-shape, no-image and local. Each trains on medulla-train.
"""

import dataclasses
import resource
import sys
import time

import numpy as np
from common import quiet, read
from edges import case_of

import napari_emseg
from napari_emseg.agglomerate.celis.changes import RULES
from napari_emseg.agglomerate.celis.descriptors import BITS
from napari_emseg.agglomerate.celis.expert import oracle
from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy
from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.agglomerate.celis.merge_queue import MergeQueue
from napari_emseg.agglomerate.celis.method import begin
from napari_emseg.agglomerate.celis.options import EnergyOptions
from napari_emseg.agglomerate.celis.training import EnergyTrainingSetup, train_energies
from napari_emseg.agglomerate.curves import THRESHOLDS, error_curve
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.apply import segment_fully

CELIS = contents_of(None).agglomeration(AgglomerationOptions(method="celis"))
ABLATIONS = {
    "full": ("global", slice(0)),
    "no-shape": ("global", slice(BITS)),
    "no-image": ("global", slice(BITS, None)),
    "local": ("local", slice(0)),
}


def timed(raw, fragments):
    """The result, and the seconds to the first point of the curve and to the end."""
    start, points = time.perf_counter(), []

    def watch(report):
        if isinstance(report.preview, EnergyHistory):
            points.append(time.perf_counter() - start)

    options = {"model": None, "voxel_size": (10, 10, 10), "method": "celis"}
    result = segment_fully(raw, fragments=fragments, progress=watch, **options)
    return result, points[0], time.perf_counter() - start


def speed():
    raw, fragments = (read("medulla-test", name).data for name in ("raw", "fragments"))
    timed(raw[:9, :60, :60], fragments[:9, :60, :60])
    result, first, whole = timed(raw, fragments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"from raw: first point {first:.1f} s, all {whole:.1f} s, {peak:.1f} GB")
    descent = begin(result.graph, None, CELIS, quiet, result.global_energy)
    at_start, start = descent.queue.survivors.copy(), time.perf_counter()
    descent.run(CELIS.threshold, quiet)
    seconds, record, again = time.perf_counter() - start, descent.record(), []
    steps = np.count_nonzero(record.taken_at <= len(record) + 1)
    for share in (0.1, 0.3, 0.5, 0.7, 0.9):
        start = time.perf_counter()
        MergeQueue(result.global_energy, record.taken_at <= share * len(record), quiet)
        again.append(time.perf_counter() - start)
    step, afresh = seconds / steps, np.mean(again)
    print(f"{steps} steps of {1e3 * step:.1f} ms; afresh {afresh:.2f} s; ratio {afresh / step:.0f}")
    centres, actions = (
        sum(len(t.hidden) for t in result.global_energy.terms),
        len(result.graph.edges),
    )
    naive = centres * (actions - steps / 2) * steps
    print(f"no rule: {centres * actions:.2e} at the start, {naive:.2e} after")
    for rule, before, total in zip(RULES, at_start, descent.queue.survivors, strict=True):
        print(f"{rule}: {before:.2e} at the start, {total - before:.2e} after")
    raw = read("medulla-unlabelled", "raw").data
    for depth in (31, 62, 125, 250):
        seconds = timed(raw[:depth], None)[2]
        print(f"{depth} x 250²: {seconds / raw[:depth].size * 1e6:.1f} s a million voxels")


def report(title, case, forest, options, global_energy=None):
    errors = np.sum(list(error_curve(case, forest, options, quiet, global_energy)), axis=1)
    own, best = THRESHOLDS.tolist().index(options.threshold), errors.argmin()
    print(
        f"{title}: VI {errors[own]:.3f}; best {errors[best]:.3f} at {THRESHOLDS[best]}", flush=True
    )


def accuracy():
    model, case = contents_of(None), case_of("medulla-test")
    graph = model.second_classifier.rescored(
        case.volumes, case.graph, model.forest, CELIS.sure, quiet
    )
    case, expert = case._replace(graph=graph), oracle(graph, case.overlap)
    print(f"oracle: {sum(split_and_merge(case.overlap.merged(expert.table(len(expert))))):.3f}")
    for method in ("standard", "delayed"):
        report(method, case, model.forest, model.agglomeration(AgglomerationOptions(method=method)))
    global_energy = GlobalEnergy.of(
        case.volumes, graph, model.energies, CELIS.celis_stride, "auto", quiet
    )
    for start in ("fragments", "standard"):
        options = dataclasses.replace(CELIS, celis_start=start)
        report(f"celis from {start}", case, model.forest, options, global_energy)
    for file in ("medulla-test", "fib-small-test"):
        found = napari_emseg.segment(read(file, "raw"), method="celis")
        print(f"{file} from raw: {napari_emseg.evaluate(found, read(file, 'labels')).vi:.3f}")


def ablation(name):
    (way, blind), (seen, unseen) = ABLATIONS[name], map(case_of, ("medulla-train", "medulla-test"))
    options, network = EnergyOptions(energy_training=way), contents_of(None).network
    start = time.perf_counter()
    setup = EnergyTrainingSetup(options, network, CELIS.celis_stride, 0, "auto", blind)
    energies = train_energies([seen], [], setup, quiet)
    title = f"{name}, trained in {(time.perf_counter() - start) / 60:.1f} minutes"
    global_energy = GlobalEnergy.of(
        unseen.volumes, unseen.graph, energies, setup.stride, "auto", quiet
    )
    report(title, unseen, None, CELIS, global_energy)


if __name__ == "__main__":
    if sys.argv[1:2] == ["ablation"]:
        for name in sys.argv[2:] or ABLATIONS:
            ablation(name)
    else:
        for part in sys.argv[1:] or ["speed", "accuracy"]:
            globals()[part]()
