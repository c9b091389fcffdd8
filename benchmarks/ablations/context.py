"""`context` with painted mitochondria, against `delayed`. Arguments: [trained] [bundled]"""

import sys

import numpy as np

from benchmarks.shared.common import quiet
from benchmarks.shared.crops import TISSUES, cases_of, errors_of, rescored, volumes_of
from benchmarks.shared.intervals import difference, interval
from benchmarks.shared.mitochondria import outlined, painted_maps
from napari_emseg.agglomerate.curves import best_threshold, error_curve
from napari_emseg.agglomerate.options import AgglomerationOptions, EdgeOptions
from napari_emseg.agglomerate.second_training import EdgeTrainingSetup
from napari_emseg.agglomerate.tuning import tune

SEEDS = 3


def report(title, errors, baseline):
    print(f"  {title}: VI {interval(errors)}, against delayed {difference(errors, baseline):+.2f}")


def trained():
    """On the painted model's map. Forests and thresholds are learnt on medulla-train alone."""
    for given, names in ((True, ["medulla-test"]), (False, ["medulla-test", "medulla-sections"])):
        seen, *parts = (
            cases_of(name, given=given, **painted_maps(name)) for name in ("medulla-train", *names)
        )
        unseen, tuned = [case for part in parts for case in part], {}
        for method in ("delayed", "context"):
            options, merging = (
                EdgeOptions(edge_features="none"),
                AgglomerationOptions(method=method),
            )
            setups = [EdgeTrainingSetup(options, 0.5, s, "cpu", merging) for s in range(SEEDS)]
            tuned[method] = [tune([seen[:2], seen[2:]], [], (None, None), s, quiet) for s in setups]
        print(f"{'given' if given else 'our own'} fragments, {len(unseen)} crops")
        found = []
        for taught, method in (
            ("delayed", "delayed"),
            ("delayed", "context"),
            ("context", "context"),
        ):
            models = [(t.forest, t.thresholds[method]) for t in tuned[taught]]
            found.append(
                [
                    [sum(errors_of(c, f, method=method, threshold=t)) for f, t in models]
                    for c in unseen
                ]
            )
            report(
                f"{method}, trained for {taught}, at {[t for _, t in models]}", found[-1], found[0]
            )
        print(f"  training on the borders adds {difference(found[2], found[1]):+.2f}", flush=True)


def bundled():
    """On the fly network's map, with thresholds tuned on medulla-sections."""
    model = TISSUES["medulla-test"].model

    def cases(name, given=False, outlines=False):
        mitochondria = painted_maps(name)["mitochondria"]
        affinities = outlined(volumes_of(name)[2], mitochondria) if outlines else None
        found = cases_of(name, given=given, affinities=affinities, mitochondria=mitochondria)
        return [rescored(case, model) for case in found]

    held_out, thresholds = cases("medulla-sections"), {}
    for method in ("delayed", "context"):
        options = AgglomerationOptions(method=method)
        curves = [np.sum(list(error_curve(c, model.forest, options, quiet)), 1) for c in held_out]
        fragments = sum(case.graph.node_count for case in held_out)
        thresholds[method] = best_threshold(curves, fragments, method)[0]
    for title, unseen in (
        ("given fragments of medulla-test", cases("medulla-test", given=True)),
        ("our own fragments", cases("medulla-test") + held_out),
        (
            "with outlines",
            cases("medulla-test", outlines=True) + cases("medulla-sections", outlines=True),
        ),
    ):
        print(title)
        found = {
            method: [sum(errors_of(c, model.forest, method=method, threshold=t)) for c in unseen]
            for method, t in thresholds.items()
        }
        for method, errors in found.items():
            report(f"{method} at {thresholds[method]}", errors, found["delayed"])


if __name__ == "__main__":
    for part in sys.argv[1:] or ["trained", "bundled"]:
        globals()[part]()
