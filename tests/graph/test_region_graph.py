from collections import defaultdict

import numpy as np
import pytest
from helpers import NM10, random_volumes

from napari_emseg.graph.features import graph_features
from napari_emseg.graph.region_graph import build_graph
from napari_emseg.graph.statistics import BINS, SUMMARY, summarise


def summary(table, row):
    out = np.zeros(SUMMARY)
    summarise(table, row, out)
    return out.reshape(2, -1)


def assert_summarises(found, values):
    assert found[:2] == pytest.approx([np.mean(values), np.std(values)], abs=1e-5)
    quartiles = np.quantile(np.clip(values, 0, 1), [0.25, 0.5, 0.75, 1], method="inverted_cdf")
    assert found[2:] == pytest.approx(quartiles, abs=1 / BINS)


@pytest.mark.parametrize("seed", range(4))
def test_against_a_loop_over_voxels(seed):
    fragments, affinities, image = random_volumes(seed)
    fragments[fragments == 3] = 0
    contacts = defaultdict(list)
    for voxel in np.ndindex(fragments.shape):
        for axis in np.flatnonzero(voxel):
            previous = tuple(np.subtract(voxel, np.eye(3, dtype=int)[axis]))
            pair = tuple(sorted((int(fragments[voxel]), int(fragments[previous]))))
            if 0 < pair[0] < pair[1]:
                grey = 0.5 + (image[voxel] + image[previous]) / 12
                contacts[pair].append((1 - affinities[axis][voxel], grey))
    graph = build_graph(fragments, affinities, image, NM10)
    assert list(map(tuple, graph.edges.tolist())) == sorted(contacts)
    for edge, pair in enumerate(sorted(contacts)):
        assert graph.edge_statistics[edge, 0] == len(contacts[pair])
        for found, values in zip(
            summary(graph.edge_statistics, edge), np.transpose(contacts[pair]), strict=True
        ):
            assert_summarises(found, values)
    for node in np.unique(fragments)[1:]:
        boundary, grey = summary(graph.region_statistics, node)
        assert_summarises(boundary, 1 - affinities.mean(0)[fragments == node])
        assert_summarises(grey, 0.5 + image[fragments == node] / 6)


def test_merged_statistics_equal_those_of_merged_fragments():
    fragments, affinities, image = random_volumes(0)
    graph = build_graph(fragments, affinities, image, NM10)
    table = np.arange(graph.node_count, dtype=np.uint32)
    table[1:-1] = np.random.default_rng(0).integers(1, 9, len(table) - 2)
    merged, afresh = graph.contracted(table), build_graph(table[fragments], affinities, image, NM10)
    assert np.array_equal(merged.edges, afresh.edges)
    np.testing.assert_allclose(graph_features(merged), graph_features(afresh), atol=1e-5)


def test_areas_and_volumes_are_physical():
    fragments = np.array([[[1, 2]], [[3, 2]]], np.uint32)
    graph = build_graph(
        fragments, np.ones((3, 2, 1, 2), "f4"), np.ones((2, 1, 2), "f4"), (40, 5, 5)
    )
    assert graph.edges.tolist() == [[1, 2], [1, 3], [2, 3]]
    assert graph.edge_statistics[:, 0].tolist() == [2, 0.25, 2]
    assert graph.region_statistics[:, 0].tolist() == [0, 1, 2, 1]


def test_far_more_edges_than_nodes():
    fragments = np.random.default_rng(0).integers(1, 101, (4, 200, 200), np.uint32)
    graph = build_graph(
        fragments, np.ones((3, 4, 200, 200), "f4"), np.ones((4, 200, 200), "f4"), NM10
    )
    assert len(graph.edges) == 100 * 99 // 2
