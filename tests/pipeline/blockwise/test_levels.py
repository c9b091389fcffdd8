"""Agglomeration by levels, against the same merging on the whole graph."""

import dataclasses
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import NM10, membranes, quiet, random_volumes, same_partition

from napari_emseg import Cancelled, InputError, evaluate, segment
from napari_emseg.agglomerate import levels
from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.agglomerate.policies import rule_of
from napari_emseg.agglomerate.run import agglomerate
from napari_emseg.core import memory
from napari_emseg.core.blocks import blocks
from napari_emseg.graph.region_graph import build_graph
from napari_emseg.model.model import contents_of
from napari_emseg.pipeline.blockwise import stored_graph
from napari_emseg.pipeline.blockwise.block_graph import measure_block
from napari_emseg.pipeline.blockwise.levels import merged_by_levels
from napari_emseg.pipeline.blockwise.scale import Scale
from napari_emseg.pipeline.blockwise.stored_graph import NAME, StoredGraph
from napari_emseg.pipeline.blockwise.work import Manifest, working
from napari_emseg.pipeline.graphs import HeldGraph
from napari_emseg.pipeline.run import Run

SHAPE = (4, 30, 44)


@contextmanager
def graphs(fragments, affinities, image, block, **constraints):
    """The whole graph, and the same one stored by blocks."""
    whole = dataclasses.replace(build_graph(fragments, affinities, image, NM10), **constraints)
    run = Run(image, NM10, affinities, fragments=fragments)
    cores = list(enumerate(part.core for part in blocks(SHAPE, block, (0, 0, 0))))
    with working(None, Manifest({}, {}), 0, Scale(), quiet) as work:
        work.results(NAME, lambda item: measure_block(run, work.folder, item), cores, "")
        stored = StoredGraph.of(work, (-(-np.array(SHAPE) // block)).tolist(), whole.node_count)
        brief = dataclasses.replace(stored.brief, **constraints)
        yield whole, dataclasses.replace(stored, brief=brief)


def by_levels(stored, options):
    rule = rule_of(contents_of(None).forest, options)
    return merged_by_levels(stored, rule, f"{options.method}-{options.threshold}", "")


def plain_mean(graph, threshold):
    """With no heap and no chunks. Of equal means, that with the first of all contacts merges."""
    table = np.arange(graph.node_count)
    for a, b in graph.together:
        table[table == table[b]] = table[a]
    while True:
        ends = np.sort(table[graph.edges]) @ [graph.node_count, 1]
        keys, first, edge = np.unique(ends, return_index=True, return_inverse=True)
        area, total = (np.bincount(edge, column) for column in graph.edge_statistics.T[:2])
        a, b = np.divmod(keys, graph.node_count)
        barred = (a == b) | np.isin(keys, np.sort(table[graph.apart]) @ [graph.node_count, 1])
        means = np.where(barred, np.inf, total / area)
        if means[best := np.lexsort((first, means))[0]] > threshold:
            return table
        table[table == b[best]] = a[best]


@pytest.mark.parametrize("seed", range(6))
def test_mean_is_that_of_the_whole_graph(seed):
    rng, (fragments, affinities, image) = (
        np.random.default_rng(seed),
        random_volumes(seed, SHAPE, 300),
    )
    fragments[fragments == 5], fragments[fragments == 200] = 150, 0  # one in two places, and a hole
    if tied := seed % 3:
        affinities = np.float32(rng.integers(0, 3, 301)[fragments] / 2 * np.ones((3, 1, 1, 1)))
    named = rng.choice(np.unique(fragments)[1:], (4, 2), replace=False)
    near = build_graph(fragments, affinities, image, NM10).edges[::40]
    apart = np.vstack([named[2:], near[~np.isin(near, named).any(axis=1)]])
    constraints = {"together": named[:2], "apart": apart} if seed >= 3 else {}
    options = AgglomerationOptions(method="mean", threshold=0.5 if tied else 0.45)
    block = (4, *rng.integers(7, 12, 2).tolist())
    with graphs(fragments, affinities, image, block, **constraints) as (whole, stored):
        history = by_levels(stored, options)
    assert 50 < len(history) < 290
    assert (len(np.unique(history.scores)) < len(history) / 2) == bool(tied)
    for threshold in (options.threshold, 0.3):
        assert history.is_exact_at(threshold)
        assert same_partition(history.table_at(threshold), plain_mean(whole, threshold))
    if not tied:
        usual = agglomerate(whole, None, options, quiet)
        assert np.array_equal(history.table(len(history)), usual.table(len(usual)))
        np.testing.assert_allclose(history.scores, usual.scores)


def test_only_a_part_goes_up_and_the_doubts_are_those_of_the_whole(monkeypatch):
    sizes, merge, forest = [], levels.merge_chunk, contents_of(None).forest
    monkeypatch.setattr(
        levels, "merge_chunk", lambda g, *a: sizes.append(g.node_count) or merge(g, *a)
    )
    monkeypatch.setattr(stored_graph, "_ROWS_PER_TASK", 200)
    with graphs(*random_volumes(0, SHAPE, 300), (4, 15, 11)) as (whole, stored):
        history = by_levels(stored, AgglomerationOptions(method="mean", threshold=0.45))
        table = history.table(len(history))
        found = stored.scores(forest, table)
        np.testing.assert_allclose(stored.total, whole.region_statistics[1:].sum(axis=0))
    assert len(sizes) == 3
    assert sizes[-1] < whole.node_count / 2
    np.testing.assert_allclose(found, HeldGraph(whole).scores(forest, table), atol=1e-6)


@pytest.fixture(scope="module")
def given(raw, truth):
    noise = np.random.default_rng(0).random(truth.shape, np.float32)
    walls = membranes(truth) * (0.5 + 0.5 * noise)
    pieces = truth * 100 + np.ravel_multi_index(np.indices(truth.shape) // 13, (2, 5, 5))
    return {"raw": raw, "boundaries": walls, "fragments": pieces, "voxel_size": NM10}


@pytest.mark.parametrize("method", ["standard", "delayed"])
def test_learned_methods_stay_near_the_whole_and_obey_constraints(given, truth, method):
    inside = np.argwhere(truth == np.bincount(truth.ravel()).argmax())
    parted, joined = (tuple(inside[0]), tuple(inside[-1])), ((0, 0, 0), (23, 63, 63))
    given = given | {"method": method, "sure": 0.5, "progress": quiet}
    given["constraints"] = [(*parted, False), (*joined, True)]
    whole, found = segment(**given), segment(**given, block=(24, 32, 16))
    assert len(np.unique(found)) < len(np.unique(given["fragments"])) / 2
    assert evaluate(found, whole, keep_borders=True).vi < 0.05
    assert found[parted[0]] != found[parted[1]]
    assert found[joined[0]] == found[joined[1]]


def test_a_run_resumes_from_its_finished_chunks(given, tmp_path, monkeypatch):
    given = given | {"block": (24, 64, 16), "output": tmp_path / "out.zarr"}
    undisturbed = segment(**given | {"output": None}, progress=quiet)

    def stop(report):
        if report.stage == "Merging fragments, level 1 of 2" and report.fraction >= 0.5:
            raise Cancelled

    with pytest.raises(Cancelled):
        segment(**given, progress=stop)
    chunks, merge = [], levels.merge_chunk
    monkeypatch.setattr(levels, "merge_chunk", lambda *a: chunks.append(a) or merge(*a))
    assert np.array_equal(segment(**given, progress=quiet)[...], undisturbed)
    assert len(chunks) == 2


def test_too_large_a_graph_is_refused_and_sooner_if_a_method_needs_it_whole(given, monkeypatch):
    monkeypatch.setattr(
        "napari_emseg.pipeline.blockwise.block_graph._WHOLE_BYTES", memory.total_memory()
    )
    given = given | {"block": (24, 64, 32), "sure": 0.5, "progress": quiet}
    with pytest.raises(InputError, match=r"^multicut, on the whole graph .* by levels \(mean, "):
        segment(**given, method="multicut")
    monkeypatch.setattr(stored_graph, "_MOST_EDGES", 10)
    with pytest.raises(InputError, match="a graph holds at most 10;"):  # so it had the room
        segment(**given, method="mean")
