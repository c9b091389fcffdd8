import numpy as np
from helpers import NM10, cells, membranes, quiet, same_partition

from napari_emseg import segment
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.measure.colouring import touching_pairs
from napari_emseg.widgets.agglomerate.comparison import differences
from napari_emseg.widgets.agglomerate.delayed_edges import RETURNED, WAITING


def assert_apart(layer):
    a, b = layer.colormap.map(touching_pairs(layer.data[...]).T)
    assert (a != b).any(axis=1).all()


def test_differences_are_the_pieces_that_one_side_alone_joins_largest_first():
    edges, areas = np.array([[1, 2], [1, 3], [2, 3], [3, 4], [4, 5]]), [[9], [1], [4], [1], [1]]
    graph = RegionGraph(edges, np.array(areas), np.array([[0], [50], [40], [7], [30], [20]]))
    tables = np.array([[0, 1, 1, 1, 4, 5], [0, 1, 1, 3, 4, 4]])
    assert differences(graph, tables, 9) == [(1, 4, 20, 4), (0, 1, 7, 2)]
    assert differences(graph, tables[[0, 0]], 9) == []


def test_agglomerate_picks_up_the_boundaries_docks_layer(viewer, raw_layer, open_dock, run):
    boundaries, agglomerate = open_dock("Boundaries"), open_dock("Agglomerate")
    run(boundaries, boundaries.predict_button)
    assert agglomerate.boundaries.layer is viewer.layers["em boundaries"]
    stages = set()
    agglomerate.runner.reported.connect(lambda report: stages.add(report.stage))
    run(agglomerate)
    assert "Finding membranes" not in stages
    assert agglomerate.notices.text() == ""
    expected = segment(raw_layer.data, voxel_size=NM10)
    assert same_partition(np.asarray(agglomerate.neurons.layer.data), expected)


def test_layers_from_elsewhere_enter_the_chain(viewer, raw, truth, open_dock, run):
    fragments = truth * 100 + cells(truth.shape, 20, 0)
    viewer.add_image(raw, name="em")
    viewer.add_image(1 - membranes(truth), name="probabilities")
    viewer.add_labels(fragments, name="supervoxels")
    dock = open_dock("Agglomerate")
    dock.options.show({"method": "mean"})
    run(dock)
    assert "low values on membranes" in dock.notices.text()
    assert "“Map's membranes” high" in dock.notices.text()
    expected = segment(
        raw, boundaries=membranes(truth), fragments=fragments, method="mean", progress=quiet
    )
    assert same_partition(np.asarray(dock.neurons.layer.data), expected)


def test_step_and_play_through_delayed_merges(viewer, raw_layer, open_dock, run, click, wait):
    dock = open_dock("Agglomerate")
    dock.options.show({"method": "delayed", "updates": "eager"})
    run(dock)
    player, neurons = dock.player, dock.neurons
    final, count = np.asarray(neurons.layer.data), neurons.count
    click(player.back)
    click(player.back)
    click(player.forward)
    assert len(np.unique(neurons.layer.data)) == neurons.count == count + 1
    assert_apart(neurons.layer)
    parts, before = (
        viewer.layers["em latest merge"].data[...],
        neurons.history.table(neurons.steps - 1),
    )
    assert parts.dtype == viewer.layers["em latest merge"].dtype == np.uint8  # or napari stalls
    assert len(np.unique(neurons.layer.data[...][parts > 0])) == 1
    assert len(np.unique(before[neurons.segmentation.fragments][parts > 0])) == 2
    wait(lambda: "contact" in viewer.layers)
    voxel = viewer.layers["contact"].data[0].astype(int)
    assert viewer.dims.current_step[0] == voxel[0]
    assert {1, 2} <= set(parts[tuple(slice(max(at - 1, 0), at + 1) for at in voxel)].flat)
    busiest = int(neurons.history.delayed.argmax())
    player.slider.setValue(busiest + 1)
    assert f"Delayed edges: {neurons.history.delayed[busiest]} now" in player.summary.text()
    assert neurons.history.delayed[busiest] > 0
    dock.delayed_edges.toggle.setChecked(True)
    aside, drawn = neurons.history.set_aside, viewer.layers["em delayed edges"]
    rows = neurons.segmentation.graph.rows_of(aside.pairs[aside.waiting(busiest + 1)])
    rows = rows[np.not_equal(*neurons.table[neurons.segmentation.graph.edges[rows].T])]
    assert set(drawn.data.values[rows]) == {WAITING}
    click(dock.delayed_edges.next_button)
    assert drawn.data[...][tuple(viewer.layers[-1].data[0].astype(int))] > 0
    player.slider.setValue(int(aside.until[aside.until > busiest].min()) + 1)
    assert RETURNED in drawn.data.values[rows]
    dock.delayed_edges.toggle.setChecked(False)
    assert (drawn.visible, neurons.layer.opacity) == (False, 0.45)
    click(player.play)
    assert player.play.text() == "Pause"
    wait(lambda: player.play.text() == "Play")
    assert np.array_equal(neurons.layer.data, final)


def test_standard_and_delayed_side_by_side(viewer, raw_layer, open_dock, run, click, wait):
    dock = open_dock("Agglomerate")
    dock.options.show({"updates": "eager"})
    run(dock)
    before = [(layer, layer.visible) for layer in viewer.layers]
    run(dock, dock.compare_button)
    dock.threshold.slider.setValue(80)
    wait(lambda: dock.comparison.ready and all(side.exact for side in dock.comparison.sides))
    for column, method in enumerate(("standard", "delayed")):
        layer = viewer.layers[f"em {method}"]
        assert viewer.canvas.grid.position(viewer.layers.index(layer), viewer.layers) == (0, column)
        expected = segment(
            raw_layer.data, voxel_size=NM10, method=method, threshold=0.8, updates="eager"
        )
        assert same_partition(np.asarray(layer.data), expected)
        assert f"{method}, {expected.max()} neurons" in dock.comparison_summary.text()
        assert_apart(layer)
    assert dock.differences.count()
    dock.differences.setCurrentRow(0)
    voxel = viewer.layers["difference"].data[0].astype(int)
    assert viewer.dims.current_step[0] == voxel[0]
    around = tuple(slice(max(at - 1, 0), at + 1) for at in voxel)
    left, right = (side.layer.data[around] for side in dock.comparison.sides)
    assert not same_partition(left, right)
    open_dock("Evaluate")
    wait(lambda: dock.comparison is None)
    assert [(layer, layer.visible) for layer in viewer.layers] == before
    assert not viewer.canvas.grid.enabled
