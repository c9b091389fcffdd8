"""Bogovic's table: a classifier for each set of features, on random edges between fragments.

Arguments: [medulla] [cortex] [costs]
"""

import sys
import time
from typing import NamedTuple

import numpy as np
from sklearn.metrics import roc_auc_score

from benchmarks.shared.common import quiet
from benchmarks.shared.crops import case_in
from benchmarks.shared.intervals import difference
from napari_emseg.agglomerate.examples import EdgeExamples, true_edges
from napari_emseg.agglomerate.options import EdgeOptions
from napari_emseg.agglomerate.voters import train_voter
from napari_emseg.core.options import names_in
from napari_emseg.graph.local.describer import Describer, Edges
from napari_emseg.graph.local.groups import ATOMS, AUGMENTATIONS, GROUPS
from napari_emseg.graph.local.learned import THRESHOLD

EDGES, SEEDS, FOLDS, MANY_UPDATES, SPARSE_SHARE = 3000, 2, 8, 5000, 0.1
VOLUMES = {
    "medulla": ("medulla-train", "medulla-test"),
    "cortex": ("cortex-train-3", "cortex-test"),
}
POOLINGS = tuple(name for name, group in GROUPS.items() if group.codebook == "omp")
NOT_BY_HAND = ("statistics", "rivals", *POOLINGS, "end-to-end", "end-to-end-coarse")
HAND = tuple(name for name in GROUPS if name not in NOT_BY_HAND)
BEST_POOLING = ("dynamic-object-4", "dynamic-boundary")
LEARNED = (
    ["midpoint"],
    ["midpoint", "static"],
    ["midpoint", "dynamic-object"],
    ["dynamic-boundary"],
    BEST_POOLING,
)
DEFAULT, TIMED_EDGES = names_in(EdgeOptions().edge_features), 160


class Row(NamedTuple):
    title: str
    groups: tuple
    kind: str = "mlp"
    copies: int = 0
    updates: int | None = None
    sparse: bool = False


ROWS = [
    Row("`boundary`", ["boundary"]),
    Row("`boundary`, boosting", ["boundary"], "boosting"),
    *(Row(f"`boundary` + `{name}`", ["boundary", name]) for name in HAND[1:]),
    Row("all hand-designed", HAND),
    *(Row(" + ".join(f"`{name}`" for name in groups), groups) for groups in LEARNED),
    Row("the same, with sparse codes", BEST_POOLING, sparse=True),
    Row(f"the same, with {MANY_UPDATES:,} updates", BEST_POOLING, updates=MANY_UPDATES),
    Row("those two and all hand-designed", BEST_POOLING + HAND),
    Row("`end-to-end`", ["end-to-end"]),
    Row("the same, with 3 augmented copies", ["end-to-end"], copies=3),
    Row("`statistics`, the forest's", ["statistics"]),
    Row("the default", DEFAULT, copies=1),
    Row(f"the same, with {MANY_UPDATES:,} updates", DEFAULT, copies=1, updates=MANY_UPDATES),
    Row("the default, boosting", DEFAULT, "boosting", 1),
]


def spot_codes(midpoints):
    """(edge, scale, polarity, atom), without the codes that are the most of a neighbourhood."""
    return midpoints.reshape(-1, 2, 2, 2, ATOMS)[:, :, 0]


def share_in_use(features):
    return np.mean(spot_codes(features[1]["midpoint"]) > 0)


def sparse_atoms(atoms, midpoints):
    """Shorter atoms, which is the same as a higher soft threshold."""
    products = spot_codes(midpoints).sum(axis=2) + THRESHOLD
    scales = THRESHOLD / np.quantile(products, 1 - 2 * SPARSE_SHARE, axis=0)
    return np.float32(atoms * scales[..., None, None, None, None])


def table(tissue):
    rng, edges, truths = np.random.default_rng(0), [], []
    for name in VOLUMES[tissue]:
        case = case_in(name, given=tissue == "medulla")
        known, is_real = true_edges(case.graph, case.overlap)
        rows = np.sort(rng.permutation(np.flatnonzero(known))[:EDGES])
        edges.append(Edges(case.volumes, np.arange(case.graph.node_count), case.graph, rows))
        truths.append(is_real[rows])
    folds = np.array_split(np.argsort(edges[1].points[:, 2], kind="stable"), FOLDS)  # slabs in x
    codebooks, accuracies = Describer.learn(tuple(GROUPS), edges[:1], rng).codebooks, []

    def features(groups, books):
        stops = np.cumsum([GROUPS[name].width for name in groups])[:-1]
        found = (Describer(groups, books).describe(some, quiet) for some in edges)
        return [dict(zip(groups, np.split(f, stops, axis=1), strict=True)) for f in found]

    usual = features(tuple(GROUPS), codebooks)
    print(f"{tissue}: {len(truths[0]):,} examples, {truths[1].mean():.1%} real in the test")
    print(f"{share_in_use(usual):.1%} of the codes are not 0")
    print("| features | count | training accuracy | accuracy | against the first | AUC |")

    for title, groups, kind, copies, updates, is_sparse in ROWS:
        if tissue == "cortex" and (updates or is_sparse or copies > 1):  # the slow variants
            continue
        source = usual
        if is_sparse:
            atoms = sparse_atoms(codebooks["omp"], usual[0]["midpoint"])
            source = features(("midpoint", *groups), {"omp": atoms})
            title += f", {share_in_use(source):.1%} not 0"
        seen, unseen = (np.hstack([found[name] for name in groups]) for found in source)
        describer = Describer(tuple(groups), codebooks)
        varied = [describer.describe(edges[0], quiet, AUGMENTATIONS, n) for n in range(copies)]
        real = np.tile(truths[0], copies + 1)
        examples = EdgeExamples(np.vstack([seen, *varied]), real, np.ones(len(real)))
        voters = [train_voter(kind, examples, s, "cpu", quiet, updates) for s in range(SEEDS)]
        fitted = 100 * np.mean([(voter.log_odds(seen) > 0) == truths[0] for voter in voters])
        odds = np.array([voter.log_odds(unseen) for voter in voters])
        accuracies.append([100 * ((odds > 0) == truths[1])[:, fold].mean() for fold in folds])
        area = 100 * np.mean([roc_auc_score(truths[1], one) for one in odds])
        print(
            f"| {title} | {seen.shape[1]} | {fitted:.1f} | {np.mean(accuracies[-1]):.1f} "
            f"| {difference(accuracies[-1], accuracies[0]):+.1f} | {area:.1f} |",
            flush=True,
        )


def costs():
    """Each row's time for an edge, which includes cutting out the windows."""
    case, rng = case_in("medulla-test", given=True), np.random.default_rng(0)
    rows = np.sort(rng.permutation(len(case.graph.edges))[:TIMED_EDGES])
    edges = Edges(case.volumes, np.arange(case.graph.node_count), case.graph, rows)
    every = Describer.learn(tuple(GROUPS), [edges], rng)
    every.describe(edges, quiet)  # loads the kernels
    for row in ROWS:
        start = time.perf_counter()
        Describer(tuple(row.groups), every.codebooks).describe(edges, quiet)
        print(f"{row.title}: {(time.perf_counter() - start) / TIMED_EDGES * 1e3:.1f} ms")


if __name__ == "__main__":
    for part in sys.argv[1:] or [*VOLUMES, "costs"]:
        costs() if part == "costs" else table(part)
