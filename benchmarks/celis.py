"""CELIS with the bundled energies. Usage: celis.py [speed] [accuracy] [from_raw]"""

import resource
import sys
import time

import numpy as np
from celis_ablation import celis_curve, standard_curve
from common import quiet, read
from energy_crops import LEARNT, model_for, test_cases
from intervals import difference, interval

import napari_emseg
from napari_emseg.agglomerate.celis.changes import RULES
from napari_emseg.agglomerate.celis.descent import MergeQueue
from napari_emseg.agglomerate.celis.global_energy import GlobalEnergy
from napari_emseg.agglomerate.celis.history import EnergyHistory
from napari_emseg.agglomerate.celis.method import begin
from napari_emseg.agglomerate.celis.options import CelisOptions
from napari_emseg.agglomerate.curves import THRESHOLDS
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.apply import segment_fully

FROM_FRAGMENTS = {"method": "celis", "celis_start": "fragments"}
CELIS = contents_of(None).agglomeration(AgglomerationOptions(method="celis"))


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


def errors_in(case, model):
    """The VI of each way to merge at the model's threshold."""
    own = model.agglomeration(AgglomerationOptions(method="celis"))
    usual = model.thresholds["standard"]
    energy = GlobalEnergy.of(
        case.volumes, case.graph, model.learnt["celis"], CelisOptions().celis_stride, "auto", quiet
    )
    starts = {
        "celis from standard's surest merges": ("standard", 0.2),
        "celis from all of standard's merges": ("standard", usual),
        "celis from the fragments": ("fragments",),
    }
    errors = {
        "standard": standard_curve(case, model.forest)[THRESHOLDS.tolist().index(usual)],
    }
    for name, start in starts.items():
        errors[name] = celis_curve(case, model.forest, own, energy, start)[-1]
    return errors


def accuracy():
    for tissue in LEARNT:
        found = [errors_in(case, model_for(tissue)) for case in test_cases(tissue)]
        errors = {name: [own[name] for own in found] for name in found[0]}
        for name, own in errors.items():
            gap = difference(own, errors["standard"])
            print(f"{tissue}, {name}: VI {interval(own):.3f}; minus standard {gap:+.3f}")


def from_raw():
    for file in ("medulla-test", "fib-small-test", "cortex-test"):
        found = napari_emseg.segment(read(file, "raw"), method="celis")
        print(f"{file} from raw: {napari_emseg.evaluate(found, read(file, 'labels')).vi:.3f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "accuracy", "from_raw"]:
        globals()[part]()
