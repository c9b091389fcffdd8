"""Merge decisions. Arguments: [elf] [thresholds] [training] [active]"""

import sys
from functools import cache

import numpy as np

import napari_emseg
from benchmarks.shared.common import median_seconds, quiet, read
from benchmarks.shared.crops import TISSUES, case_in, cases_of, errors_of, rescored
from benchmarks.shared.intervals import difference, interval
from napari_emseg.agglomerate.active import ActiveLearner
from napari_emseg.agglomerate.classifier import learn_forest
from napari_emseg.agglomerate.curves import THRESHOLDS, error_curve
from napari_emseg.agglomerate.options import AgglomerationOptions

SEEDS = 3
UNSEEN = {
    "medulla": ("medulla-sections", "medulla-test"),
    "cortex": ("cortex-train-3", "cortex-test"),
}


@cache
def case_of(file):
    """The volume's own fragments, on the bundled network's affinities."""
    return case_in(file, given=True)


def errors(cases, forests):
    """VI of `standard` for each case and each forest."""
    return [
        [sum(errors_of(c, f, method="standard", threshold=0.55)) for f in forests] for c in cases
    ]


def elf():
    """From a boundary map and fragments to labels, beside elf's forest and multicut."""
    from elf.segmentation import learning, multicut, workflows

    def volumes(file):
        raw, fragments = (read(file, name).data for name in ("raw", "fragments"))
        if file.startswith("fib"):
            boundaries = read(file, "boundaries").data.astype(np.float32)
        else:
            boundaries = case_of(file).volumes.membranes.astype(np.float32)
        return raw.astype(np.float32), boundaries / boundaries.max(), fragments

    for tissue, runs in (("fib-small", 3), ("medulla", 1)):
        raw, boundaries, fragments = volumes(f"{tissue}-train")
        labels = read(f"{tissue}-train", "labels").data
        forest = workflows.edge_training(raw, boundaries, labels, False, watershed=fragments)
        test, results = volumes(f"{tissue}-test"), {}

        def ours(test=test, results=results):
            steps = {"boundaries": test[1], "fragments": test[2], "map_membranes": "high"}
            results["ours"] = napari_emseg.segment(test[0], progress=quiet, **steps)

        def with_elf(test=test, forest=forest, results=results):
            graph, features = workflows._compute_features(*test, workflows.FEATURE_NAMES, False, 2)
            costs = multicut.compute_edge_costs(
                learning.predict_edge_random_forest(forest, features)
            )
            results["elf"] = np.asarray(multicut.multicut_kernighan_lin(graph, costs))[test[2]] + 1

        ours()
        times, truth = median_seconds(ours, with_elf, runs=runs), read(f"{tissue}-test", "labels")
        for (name, found), seconds in zip(results.items(), times, strict=True):
            error = napari_emseg.evaluate(found, truth).vi
            print(f"{tissue}-test, {name}: {seconds:.2f} s, VI {error:.3f}", flush=True)


def thresholds():
    """What the second edge classifier adds, and what the best threshold for these crops would."""
    for tissue, names in UNSEEN.items():
        model, plain, cases = TISSUES[names[0]].model, [], []
        for case in (case for name in names for case in cases_of(name)):
            plain.append(case._replace(volumes=None))
            cases.append(rescored(case, model)._replace(volumes=None))
        usual = None
        for method in ("standard", "delayed", "multicut", "mean"):
            options = model.agglomeration(AgglomerationOptions(method=method))
            found = np.array([list(error_curve(c, model.forest, options, quiet)) for c in cases])
            curve, own = found.mean(axis=0), THRESHOLDS.tolist().index(options.threshold)
            both = found[:, own].sum(axis=1)
            usual = both if usual is None else usual
            alone = [
                sum(errors_of(c, model.forest, method=method, threshold=options.threshold))
                for c in plain
            ]
            print(
                f"{tissue}, {method} at {options.threshold}: VI {interval(both):.3f}, against "
                f"standard {difference(both, usual):+.3f}; without the second classifier "
                f"{difference(alone, both):+.3f}; best {curve.sum(axis=1).min():.3f}",
                flush=True,
            )


def training():
    for seen, unseen in (
        (case_in("medulla-train"), [c for name in UNSEEN["medulla"] for c in cases_of(name)]),
        (case_in("cortex-train-3"), cases_of("cortex-test")),
    ):
        found = {
            way: errors(unseen, [learn_forest([seen], way, seed, quiet) for seed in range(SEEDS)])
            for way in ("stages", "flat", "lash", "gala")
        }
        for way, some in found.items():
            gap = difference(some, found["stages"])
            print(f"{way}: VI {interval(some):.3f}, against stages {gap:+.3f}", flush=True)


def taught(case, share, choosing, seed, rounds=10):
    """A forest from no prior and true answers, on `share` of the edges."""
    learner, ends = ActiveLearner(case.graph, None), case.graph.edges
    real = np.not_equal(*case.overlap.best_neurons(case.graph.node_count)[0][ends.T])
    asked, forest = np.zeros(len(ends), bool), None
    if not choosing:
        asked[np.random.default_rng(seed).permutation(len(ends))[: round(share * len(ends))]] = True
        return learner.forest(ends[asked & ~real], ends[asked & real], seed)
    for _ in range(rounds):
        order = learner.most_informative(forest, ends[asked & ~real], ends[asked & real])
        asked[order[: int(share * len(ends) / rounds)]] = True
        forest = learner.forest(ends[asked & ~real], ends[asked & real], seed)
    return forest


def active():
    seen, unseen = case_of("medulla-train"), cases_of("medulla-test", given=True)
    print(f"{len(seen.graph.edges):,} edges")

    def tried(share, choosing):
        return errors(unseen, [taught(seen, share, choosing, seed) for seed in range(SEEDS)])

    print(f"all: VI {interval(tried(1, False)):.3f}")
    for share in (0.2, 0.02):
        chosen, drawn = tried(share, True), tried(share, False)
        print(
            f"{share:.0%}: chosen {np.mean(chosen):.3f}, at random {np.mean(drawn):.3f}, "
            f"which is {difference(drawn, chosen):+.3f}",
            flush=True,
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["elf", "thresholds", "training", "active"]:
        globals()[part]()
