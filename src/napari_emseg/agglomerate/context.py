"""`context`: Parag's two phases, cytoplasm first and then mitochondria."""

import dataclasses
from collections import defaultdict

import numpy as np

from napari_emseg.agglomerate.greedy import Rule, merge_greedily
from napari_emseg.agglomerate.history import MergeHistory, SetAside
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.policies import delayed
from napari_emseg.core.forest import Forest
from napari_emseg.core.messages import Message, Setting
from napari_emseg.core.progress import Progress, pass_on
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.graph.statistics import BINS, INTENSITY, MITOCHONDRION, sum_column

_DARK_BINS = 12  # more than 0.75 deviations under the image's mean
_DARK_SHARE = 0.85  # with less, thin neurites pass for mitochondria
_LEAST_VOLUME, _MOST_VOLUME = 500, 100_000
# A thin neurite can be half mitochondrion too, but no one neighbour surrounds it.
_ORGANELLE, _SURROUNDED = 1 / 3, 2 / 3
_FALLBACK = Message(
    "mitochondria were guessed as dark fragments of their size",
    ("to do better, paint them as a class, or give ", Setting("mitochondria")),
)


def context(
    graph: RegionGraph, forest: Forest, options: AgglomerationOptions, progress: Progress
) -> MergeHistory:
    """`delayed` among the cytoplasm, after which each mitochondrion joins what surrounds it."""
    source = graph.mitochondria_from
    pass_on(progress, Message(f"mitochondria came from {source}") if source else _FALLBACK)
    cytoplasm, rule = first_phase(graph, forest, options)
    first = merge_greedily(cytoplasm, *rule, progress)
    table = np.arange(graph.node_count)
    for kept, absorbed in zip(first.kept[::-1], first.absorbed[::-1], strict=True):
        table[absorbed] = table[kept]
    organelle = mitochondrion_shares(graph) > options.mitochondrion_level
    steps, waited = absorptions(graph.contracted(table), organelle, options.overlap)
    kept, absorbed = np.array(steps, np.int64).reshape(-1, 2).T
    set_aside = SetAside.joined([first.set_aside, waited.after(len(first))])
    return dataclasses.replace(
        first,
        kept=np.r_[first.kept, kept],
        absorbed=np.r_[first.absorbed, absorbed],
        scores=np.pad(first.scores, (0, len(steps))),  # the threshold has no say in these
        delayed=set_aside.counts(len(first) + len(steps)),
        set_aside=set_aside,
    )


def with_mitochondria_absorbed(
    graph: RegionGraph, shares: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """The second phase alone, for the neurons of any method's `table`.

    Args:
        graph: It needs only the brief statistics.
        shares: Each fragment's mean probability of being a mitochondrion.
    """
    volumes, count = graph.region_statistics[:, 0], graph.node_count
    organelle = np.bincount(table, volumes * (shares - _ORGANELLE), count) > 0
    near = graph.only(organelle[table[graph.edges]].any(axis=1)).contracted(table)
    homes = np.arange(count, dtype=table.dtype)
    for cell, absorbed in absorptions(near, organelle, _SURROUNDED)[0]:
        homes[absorbed] = cell
    return homes[table]


def first_phase(
    graph: RegionGraph, forest: Forest, options: AgglomerationOptions
) -> tuple[RegionGraph, Rule]:
    """The graph of the cytoplasm, and how it is merged."""
    organelle = mitochondrion_shares(graph) > options.mitochondrion_level
    return graph.only(~organelle[graph.edges].any(axis=1)), delayed(forest, options)


def mitochondrion_shares(graph: RegionGraph) -> np.ndarray:
    """Each region's mean probability; with no map, 1 if it is dark and its size fits."""
    regions, histogram = graph.region_statistics, sum_column(INTENSITY) + 2
    volumes = np.maximum(regions[:, 0], 1e-9)
    if graph.mitochondria_from:
        return regions[:, MITOCHONDRION] / volumes
    dark = regions[:, histogram : histogram + BINS][:, :_DARK_BINS].sum(axis=1)
    return (
        1.0
        * (dark > _DARK_SHARE * volumes)
        * (volumes >= _LEAST_VOLUME)
        * (volumes <= _MOST_VOLUME)
    )


def absorptions(
    graph: RegionGraph, organelle: np.ndarray, least: float
) -> tuple[list[tuple[int, int]], SetAside]:
    """Cells and their mitochondria, by falling overlap ratio down to `least`; and what waited.

    An absorption only ever raises ratios. So, as in `delayed`, an edge that it changes keeps its
    place in the queue, or if it has none, waits for the next round.
    """
    contacts: dict[int, dict[int, float]] = defaultdict(lambda: defaultdict(float))
    for (a, b), area in zip(graph.edges.tolist(), graph.edge_statistics[:, 0], strict=True):
        contacts[a][b] = contacts[b][a] = area
    free = {node for node in contacts if organelle[node]}
    surface = {node: sum(contacts[node].values()) for node in free}
    home: dict[int, int] = {}
    rivals = defaultdict(list)
    for a, b in graph.apart.tolist():
        rivals[a].append(b)
        rivals[b].append(a)
    steps: list[tuple[int, int]] = []
    waited: list[tuple[int, int, int, int]] = []
    since = {(node, cell): 0 for node in free for cell in contacts[node] if not organelle[cell]}
    while since:
        ratios = ((contacts[n][cell] / surface[n], n, cell) for n, cell in since if n in free)
        queue = sorted((-ratio, node, cell) for ratio, node, cell in ratios if ratio >= least)
        waited += [(node, cell, since[node, cell], len(steps)) for _, node, cell in queue if steps]
        since = {}
        for _, node, cell in queue:
            if node not in free or any(home.get(rival, rival) == cell for rival in rivals[node]):
                continue
            free.remove(node)
            home[node] = cell
            steps.append((cell, node))
            for other in free.intersection(contacts[node]):
                contacts[other][cell] += contacts[other].pop(node)
                since.setdefault((other, cell), len(steps))
    rows = np.array(waited, np.int64).reshape(-1, 4)
    return steps, SetAside(rows[:, :2], rows[:, 2], rows[:, 3])
