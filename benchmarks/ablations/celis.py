"""CELIS with the bundled energies. Arguments: [speed] [weights] [accuracy] [from_raw]"""

import resource
import sys
import time

import numpy as np

import napari_emseg
from benchmarks.shared.common import quiet, read
from benchmarks.shared.crops import TISSUES, Tissue, case_in, rescored
from benchmarks.shared.energy_crops import LEARNT, model_for, test_cases
from benchmarks.shared.intervals import difference, interval
from napari_emseg.agglomerate.celis.changes import RULES
from napari_emseg.agglomerate.celis.expert import Bodies
from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy
from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.agglomerate.celis.method import Landscape, Start, begin
from napari_emseg.agglomerate.celis.odds import ClassifierTerm
from napari_emseg.agglomerate.celis.options import WEIGHT, CelisOptions
from napari_emseg.agglomerate.celis.queue import MergeQueue
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.scores import edge_scores
from napari_emseg.measure.overlap import Overlap
from napari_emseg.measure.scores import scored_voxels, split_and_merge
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.apply import segment_fully

FROM_FRAGMENTS = {"method": "celis", "celis_start": "fragments"}
CELIS = contents_of(None).agglomeration(AgglomerationOptions(method="celis"))

LARGE = 5000  # in voxels of 10 nm
TISSUES["medulla-skeletons-train"] = Tissue(
    "medulla-skeletons-train", "medulla-skeletons-train", False, part=np.s_[48:144, :, :260]
)
TISSUES["cortex-train-part"] = Tissue(
    "cortex-train", "cortex-train", True, part=np.s_[:24, :512, :512]
)
TUNING = [
    ("medulla-sections", np.s_[:, :125, :]),
    ("medulla-sections", np.s_[:, 125:, :]),
    ("medulla-skeletons-train", np.s_[:, :, :]),
    ("cortex-train-3", np.s_[:, :, :]),
    ("medulla-train", np.s_[:, :, :]),
    ("cortex-train-part", np.s_[:, :, :]),
]


def timed(raw, fragments):
    """The result, and the CPU seconds to the first point of the curve and to the end."""
    start, points = time.process_time(), []

    def watch(report):
        if isinstance(report.preview, EnergyHistory):
            points.append(time.process_time() - start)

    options = {"model": None, "voxel_size": (10, 10, 10), **FROM_FRAGMENTS}
    result = segment_fully(raw, fragments=fragments, progress=watch, **options)
    return result, points[0], time.process_time() - start


def speed():
    raw, fragments = (read("medulla-test", name).data for name in ("raw", "fragments"))
    timed(raw[:9, :60, :60], fragments[:9, :60, :60])
    result, first, whole = timed(raw, fragments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"from raw: first point {first:.1f} s, all {whole:.1f} s, {peak:.1f} GB")
    descent = begin(result.graph, None, CELIS, quiet, result.prepared)
    at_start, start = descent.queue.survivors.copy(), time.process_time()
    descent.run(CELIS.threshold, quiet)
    seconds, record, again = time.process_time() - start, descent.record(), []
    steps = np.count_nonzero(record.taken_at <= len(record) + 1)
    for share in (0.1, 0.3, 0.5, 0.7, 0.9):
        start = time.process_time()
        MergeQueue(result.prepared.global_energy, record.taken_at <= share * len(record), quiet)
        again.append(time.process_time() - start)
    step, afresh = seconds / steps, np.mean(again)
    print(f"{steps} steps of {1e3 * step:.1f} ms; afresh {afresh:.2f} s; ratio {afresh / step:.0f}")
    centres, actions = (
        sum(len(t.hidden) for t in result.prepared.global_energy.terms),
        len(result.graph.edges),
    )
    naive = centres * (actions - steps / 2) * steps
    print(f"no rule: {centres * actions:.2e} at the start, {naive:.2e} after")
    for rule, before, total in zip(RULES, at_start, descent.queue.survivors, strict=True):
        print(f"{rule}: {before:.2e} at the start, {total - before:.2e} after")


def errors_in(case, model, ways):
    """The VI of `standard`, and of `celis` with each start and weight, at the model's threshold."""

    def error(method, prepared=None):
        options = model.agglomeration(AgglomerationOptions(method=method))
        history = agglomerate(case.graph, model.forest, options, quiet, prepared)
        return sum(split_and_merge(case.overlap.merged(history.table(len(history)))))

    energy = GlobalEnergy.of(
        case.volumes, case.graph, model.learnt["celis"], CelisOptions().celis_stride, "auto", quiet
    )
    errors, thresholds = {"standard": error("standard")}, model.thresholds
    for name, (start, weight) in ways.items():
        term = ClassifierTerm(weight, thresholds["standard"], thresholds["celis"])
        errors[name] = error("celis", Landscape(energy, start, term if weight else None))
    return errors


def weights():
    ways = {weight: (Start(), weight) for weight in (500, WEIGHT)}
    for name, box in TUNING:
        model = TISSUES[name].model
        errors = errors_in(rescored(case_in(name, box), model), model, ways)
        print(name, *(f"{way}: {error:.3f}" for way, error in errors.items()), sep="; ")


def accuracy():
    for tissue in LEARNT:
        model = model_for(tissue)
        ways = {
            "with the classifier": (Start(), WEIGHT),
            "from the fragments": (Start(), 0),
            "from standard's surest merges": (Start("standard", 0.2), 0),
            "from all of standard's merges": (Start("standard", model.thresholds["standard"]), 0),
        }
        found = [errors_in(case, model, ways) for case in test_cases(tissue)]
        errors = {name: [own[name] for own in found] for name in found[0]}
        for name, own in errors.items():
            gap = difference(own, errors["standard"])
            print(f"{tissue}, {name}: VI {interval(own):.3f}; minus standard {gap:+.3f}")


def say_of_shape(result, overlap):
    """What the shape term did to the merges of a run with the classifier's term."""
    graph, history = result.graph, result.history
    by_shape = np.diff(history.shape_energies)
    by_classifier = np.diff(history.energies) - by_shape
    bodies, volumes = Bodies(overlap, graph.node_count), graph.region_statistics[:, 0].copy()
    large, right = np.zeros((2, len(history)), bool)
    for step, (a, b) in enumerate(zip(history.kept, history.absorbed, strict=True)):
        large[step], right[step] = min(volumes[a], volumes[b]) >= LARGE, bodies.change(a, b) < 0
        volumes[a] += volumes[b]
        bodies.merge(a, b)
    table = history.table(len(history))
    neurons, bodies = graph.contracted(table), Bodies(overlap.merged(table), graph.node_count)
    accepted = edge_scores(neurons, result.forest) <= result.model.thresholds["standard"]
    refused = np.array([bodies.change(a, b) > 0 for a, b in neurons.edges[accepted]])
    forced, led = by_classifier > 0, by_shape < by_classifier
    share = by_shape.sum() / np.diff(history.energies).sum()
    print(f"  {len(history)} merges; shape is {share:.0%} of the fall")
    print(f"  {large.sum()} of large pieces; shape is the larger fall in {led[large].sum()}")
    print(f"  {forced.sum()} made against the classifier, {right[forced].sum()} of them rightly")
    print(f"  {len(refused)} refused against the classifier, {refused.sum()} of them rightly")
    step = len(history) * 9 // 10
    table = history.table(step)
    bodies = Bodies(overlap.merged(table), graph.node_count)
    offers = history.candidates(graph, step)
    lit = table[graph.edges[offers.actions[offers.changes < 0]]]
    for name, pairs in (("that glow", lit), ("in all", graph.contracted(table).edges)):
        changes = np.array([bodies.change(a, b) for a, b in pairs])
        split, known = np.count_nonzero(changes < 0), np.count_nonzero(changes)
        print(f"  at nine tenths, {split} of {known} pairs {name} are wrongly split")


def from_raw():
    for file in ("medulla-test", "fib-small-test", "cortex-test"):
        truth, start = read(file, "labels").data, time.process_time()
        result = segment_fully(
            read(file, "raw"), model=None, voxel_size=None, method="celis", progress=quiet
        )
        seconds, usual = time.process_time() - start, result.model.thresholds["standard"]
        others = result.rerun(quiet, method="standard", threshold=usual)
        ours, theirs = (napari_emseg.evaluate(r.labels(), truth).vi for r in (result, others))
        print(f"{file} from raw: {ours:.3f} in {seconds:.0f} s; standard {theirs:.3f}")
        say_of_shape(result, Overlap.of(result.fragments, truth, scored_voxels(truth)))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "weights", "accuracy", "from_raw"]:
        globals()[part]()
