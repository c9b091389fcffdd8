"""Delayed against standard merging. Arguments: [thresholds] [tuning] [paper]"""

import sys
from functools import cache

import numpy as np

from benchmarks.shared.common import quiet
from benchmarks.shared.crops import (
    TISSUES,
    case_in,
    cases_of,
    errors_of,
    ilastik_cases,
    rescored,
)
from benchmarks.shared.intervals import difference, interval
from benchmarks.shared.mitochondria import painted_maps
from napari_emseg.agglomerate.classifier import learn_forest
from napari_emseg.agglomerate.curves import best_threshold, error_curve
from napari_emseg.agglomerate.options import AgglomerationOptions

WAYS = {
    "standard": {"method": "standard"},
    "lazy": {"method": "delayed"},
    "eager": {"method": "delayed", "updates": "eager"},
}
SEEDS = 5


@cache
def bundled_cases(name, given=False):
    cases = (rescored(case, TISSUES[name].model) for case in cases_of(name, given=given))
    return [case._replace(volumes=None) for case in cases]


def thresholds():
    """VI of `standard`, and what `delayed` adds to it, with the bundled model."""
    levels = np.arange(0.05, 0.66, 0.05).round(2)
    print("thresholds", *levels)
    for name, given in [*((n, False) for n in list(TISSUES)[:4]), ("medulla-test", True)]:
        forest, cases = TISSUES[name].model.forest, bundled_cases(name, given)
        found = {
            way: [
                [sum(errors_of(c, forest, threshold=t, **options)) for c in cases] for t in levels
            ]
            for way, options in WAYS.items()
        }
        print(f"{name}{', given fragments' * given}, {len(cases)} crops")
        print("  standard", *(f"{np.mean(row):.3f}" for row in found["standard"]), sep=" | ")
        for way in ("lazy", "eager"):
            gaps = map(difference, found[way], found["standard"])
            print(f"  {way}", *(f"{gap:+.3f}" for gap in gaps), sep=" | ", flush=True)
    for name, given in (("medulla-test", True), ("medulla-test", False), ("cortex-test", False)):
        model = TISSUES[name].model
        case = rescored(case_in(name, given=given), model)
        for way, options in WAYS.items():
            errors = [sum(errors_of(case, model.forest, threshold=t, **options)) for t in levels]
            print(f"all of {name}{', given fragments' * given}, {way}:", *np.round(errors, 3))


def tuning():
    """The thresholds that the two held-out training volumes favour for the bundled model."""
    for name in ("medulla-sections", "cortex-train-3"):
        forest, cases = TISSUES[name].model.forest, bundled_cases(name)
        for method in ("standard", "delayed"):
            options = AgglomerationOptions(method=method)
            curves = [np.sum(list(error_curve(c, forest, options, quiet)), axis=1) for c in cases]
            best = best_threshold(curves, sum(case.graph.node_count for case in cases), method)
            print(name, method, "threshold {:.2f}, VI {:.3f}".format(*best), flush=True)


def paper():
    """Parag's LASH against LASH-D: a pixel forest's map, a `lash` forest, and low thresholds."""
    trials = {
        "fib-small": (
            list(ilastik_cases("fib-small-train", (1, 1, 1))),
            list(ilastik_cases("fib-small-test", (1, 1, 4))),
        ),
        "medulla": (
            [case_in("medulla-train", **painted_maps("medulla-train"))],
            [
                c
                for n in ("medulla-sections", "medulla-test")
                for c in cases_of(n, **painted_maps(n))
            ],
        ),
    }
    for tissue, (seen, unseen) in trials.items():
        forests = [learn_forest(seen, "lash", seed, quiet) for seed in range(SEEDS)]
        for threshold in (0.1, 0.15, 0.2):
            found = {
                way: np.array(
                    [[errors_of(c, f, threshold=threshold, **o) for f in forests] for c in unseen]
                )
                for way, o in WAYS.items()
            }
            split, merge = (interval(found["standard"][..., k]) for k in range(2))
            print(f"{tissue} at {threshold}, standard: split {split}, merge {merge}")
            for way in ("lazy", "eager"):
                split, merge = (
                    difference(found[way][..., k], found["standard"][..., k]) for k in range(2)
                )
                print(f"  {way} adds: split {split:+.3f}, merge {merge:+.3f}", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["thresholds", "tuning", "paper"]:
        globals()[part]()
