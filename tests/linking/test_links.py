import numpy as np
import pytest
from helpers import random_graph, same_partition

from napari_emseg.agglomerate.options import AgglomerationOptions
from napari_emseg.linking.links import Links, history_of


@pytest.mark.parametrize("veto", [0.45, 0.6, 1])
@pytest.mark.parametrize("seed", range(3))
def test_the_veto_sees_the_whole_contact(seed, veto):
    graph, rng = random_graph(seed), np.random.default_rng(seed)
    links = Links(rng.permutation(graph.edges)[:40], np.sort(rng.random(40)))
    table = np.arange(graph.node_count)
    for pair in links.pairs[links.scores <= 0.8]:
        bodies = graph.contracted(table)
        (row,) = bodies.rows_of(table[pair][None])
        if row >= 0 and bodies.edge_means()[row] <= veto:
            table[table == table[pair[1]]] = table[pair[0]]
    history = history_of(graph, links, AgglomerationOptions(threshold=0.8, veto=veto))
    assert same_partition(history.table_at(0.8), table)
