"""Merge decisions. Usage: edges.py [speed] [table] [curves] [training] [active]"""

import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
from common import median_seconds, quiet, read
from sklearn.metrics import roc_auc_score

import napari_emseg
from napari_emseg.agglomerate.active import ActiveLearner
from napari_emseg.agglomerate.classifier import learn_forest
from napari_emseg.agglomerate.curves import THRESHOLDS, error_curve
from napari_emseg.agglomerate.examples import EdgeExamples, true_edges
from napari_emseg.agglomerate.options import AgglomerationOptions, EdgeOptions
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.agglomerate.voters import train_voter
from napari_emseg.core.options import names_in
from napari_emseg.fragments.options import FragmentOptions
from napari_emseg.graph.local.describer import Describer, Edges
from napari_emseg.graph.local.groups import AUGMENTATIONS, GROUPS
from napari_emseg.measure.scores import split_and_merge
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.inputs import checked_inputs
from napari_emseg.pipeline.options import ChainOptions
from napari_emseg.pipeline.prediction import predict_boundaries
from napari_emseg.pipeline.sources import Sources
from napari_emseg.training.neurons import labelled_graph

EDGES, TIMED_EDGES, SEEDS = 3000, 160, 3
POOLINGS = ("midpoint", "static", "dynamic-object", "dynamic-boundary")
END_TO_END = ("end-to-end", "end-to-end-coarse")
HAND = tuple(
    name for name in GROUPS if name not in ("statistics", "rivals", *POOLINGS, *END_TO_END)
)
IMAGES = Path(__file__).parents[1] / "docs" / "images"


@cache
def case_of(file):
    """The volume's own fragments, on the bundled network's affinities."""
    model, given = contents_of(None), read(file, "fragments")
    sources = Sources(read(file, "raw"), fragments=given)
    inputs = checked_inputs(sources, ChainOptions(), model.voxel_size, quiet)
    affinities = predict_boundaries(inputs, model, ChainOptions(), quiet).affinities
    return labelled_graph(inputs, affinities, read(file, "labels").data, FragmentOptions(), quiet)


def vi(case, forest):
    options = contents_of(None).agglomeration(AgglomerationOptions(method="standard"))
    history = agglomerate(case.graph, forest, options, quiet)
    return sum(split_and_merge(case.overlap.merged(history.table(len(history)))))


def speed():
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


def table():
    """Bogovic's: a classifier for each set of features, on random edges between fragments."""
    rng, edges, truths = np.random.default_rng(0), [], []
    for case in map(case_of, ("medulla-train", "medulla-test")):
        known, is_real = true_edges(case.graph, case.overlap)
        rows = np.sort(rng.permutation(np.flatnonzero(known))[:EDGES])
        edges.append(Edges(case.volumes, np.arange(case.graph.node_count), case.graph, rows))
        truths.append(is_real[rows])
    print(f"real boundaries: {truths[1].mean():.1%}")
    every = Describer.learn(tuple(GROUPS), edges[:1], rng)
    seen, unseen = (every.describe(some, quiet) for some in edges)
    owners = np.repeat(list(GROUPS), [group.width for group in GROUPS.values()])
    few = Edges(edges[1].volumes, edges[1].table, edges[1].graph, edges[1].rows[::18][:TIMED_EDGES])
    assert len(few.points) == TIMED_EDGES

    def report(title, groups, kind="mlp", copies=0):
        describer = Describer(tuple(g for g in GROUPS if g in groups), every.codebooks)
        start, columns = time.perf_counter(), np.isin(owners, groups)
        describer.describe(few, quiet)
        cost = (time.perf_counter() - start) / TIMED_EDGES * 1e3
        varied = [describer.describe(edges[0], quiet, AUGMENTATIONS, n) for n in range(copies)]
        real = np.tile(truths[0], copies + 1)
        examples = EdgeExamples(np.vstack([seen[:, columns], *varied]), real, np.ones(len(real)))
        voters = (train_voter(kind, examples, seed, "cpu", quiet) for seed in range(SEEDS))
        odds = [voter.log_odds(unseen[:, columns]) for voter in voters]
        right = np.mean([(one > 0) == truths[1] for one in odds])
        area = np.mean([roc_auc_score(truths[1], one) for one in odds])
        print(f"| {title} | {columns.sum()} | {100 * right:.1f} | {100 * area:.1f} | {cost:.1f} |")

    usual = names_in(EdgeOptions().edge_features)
    report("`boundary`", ["boundary"])
    report("`boundary`, boosting", ["boundary"], "boosting")
    for name in HAND[1:]:
        report(f"`boundary` + `{name}`", ["boundary", name])
    report("all hand-designed", HAND)
    for name in POOLINGS:
        report(f"`{name}`", [name])
    report("both dynamic poolings", POOLINGS[2:])
    report("those and all hand-designed", POOLINGS[2:] + HAND)
    for copies in (0, 5):
        report(f"`end-to-end`, {copies} augmented copies", END_TO_END[:1], copies=copies)
    report("`statistics`, the forest's", ["statistics"])
    report("the default", usual, copies=1)
    report("the default, boosting", usual, "boosting", 1)


def curves():
    from matplotlib.figure import Figure

    model, case = contents_of(None), case_of("medulla-test")
    sure = AgglomerationOptions().sure
    rescored = case._replace(
        graph=model.second_classifier.rescored(case.volumes, case.graph, model.forest, sure, quiet)
    )
    figure = Figure((5.5, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="merge VI (bits)", ylabel="split VI (bits)")
    for method in ("standard", "delayed", "context", "multicut"):
        options = model.agglomeration(AgglomerationOptions(method=method))
        alone, both = (
            np.array(list(error_curve(one, model.forest, options, quiet)))
            for one in (case, rescored)
        )
        own = THRESHOLDS.tolist().index(options.threshold)
        (line,) = axes.plot(*both.T[::-1], ".-", label=method)
        axes.plot(*both[own, ::-1], "o", color=line.get_color(), mfc="none", ms=11)
        for name, errors in (("forest", alone.sum(axis=1)), ("both", both.sum(axis=1))):
            best = THRESHOLDS[errors.argmin()]
            print(f"{method}, {name}: {errors[own]:.3f}; best {errors.min():.3f} at {best}")
    axes.set(xlim=(0.1, 0.6), ylim=(0, 1.2))
    axes.legend()
    figure.savefig(IMAGES / "split-vi.png", dpi=110)


def training():
    seen, unseen = map(case_of, ("medulla-train", "medulla-test"))
    for way in ("flat", "stages", "lash", "gala"):
        errors = [vi(unseen, learn_forest([seen], way, seed, quiet)) for seed in range(SEEDS)]
        print(f"{way}: VI {np.mean(errors):.3f} {np.round(errors, 3)}", flush=True)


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
    seen, unseen = map(case_of, ("medulla-train", "medulla-test"))
    print(f"{len(seen.graph.edges):,} edges")
    for share, choosing in ((1, False), (0.2, True), (0.2, False), (0.02, True), (0.02, False)):
        errors = [vi(unseen, taught(seen, share, choosing, seed)) for seed in range(5)]
        way = "chosen" if choosing else "at random"
        print(f"{share:.0%} {way}: VI {np.mean(errors):.3f} {np.round(errors, 3)}", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "table", "curves", "training", "active"]:
        globals()[part]()
