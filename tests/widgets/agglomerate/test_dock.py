import numpy as np
import pytest
from helpers import NM10, cells, membranes, quiet, same_partition

from napari_emseg import evaluate, segment
from napari_emseg.agglomerate.greedy import Standing
from napari_emseg.graph.region_graph import RegionGraph
from napari_emseg.measure.colouring import touching_pairs
from napari_emseg.measure.overlap import Overlap
from napari_emseg.widgets.agglomerate.comparison import differences


def assert_apart(layer):
    a, b = layer.colormap.map(touching_pairs(layer.data[...]).T)
    assert (a != b).any(axis=1).all()


def test_differences_are_the_pieces_that_one_side_alone_joins_largest_first():
    edges, areas = np.array([[1, 2], [1, 3], [2, 3], [3, 4], [4, 5]]), [[9], [1], [4], [1], [1]]
    graph = RegionGraph(edges, np.array(areas), np.array([[0], [50], [40], [7], [30], [20]]))
    tables = np.array([[0, 1, 1, 1, 4, 5], [0, 1, 1, 3, 4, 4]])
    assert differences(graph, tables) == [(1, 4, 20, 4, -1), (0, 1, 7, 2, -1)]
    assert differences(graph, tables[[0, 0]]) == []
    for neurons, right in (([1, 1, 1, 2, 3], [0, 0]), ([1, 1, 2, 3, 3], [1, 1])):
        truth = Overlap(np.arange(1, 6), np.array(neurons), np.ones(5))
        assert [one.right for one in differences(graph, tables, truth)] == right
    unlabelled = Overlap(np.arange(1, 5), np.ones(4, int), np.ones(4))
    assert [one.right for one in differences(graph, tables, unlabelled)] == [-1, 0]


def test_agglomerate_picks_up_the_boundaries_docks_layer(viewer, raw_layer, open_dock, run):
    boundaries, agglomerate = open_dock("Boundary classifiers"), open_dock("Agglomeration")
    run(boundaries, boundaries.predict_button)
    assert agglomerate.boundaries.layer is viewer.layers["em boundaries"]
    stages = set()
    agglomerate.runner.reported.connect(lambda report: stages.add(report.stage))
    run(agglomerate)
    assert "Finding membranes" not in stages
    assert agglomerate.notices.text() == ""
    expected = segment(raw_layer.data, voxel_size=NM10, method="delayed")
    assert same_partition(np.asarray(agglomerate.neurons.layer.data), expected)


def test_layers_from_elsewhere_enter_the_chain(viewer, raw, truth, open_dock, run):
    fragments = truth * 100 + cells(truth.shape, 20, 0)
    viewer.add_image(raw, name="em")
    viewer.add_image(1 - membranes(truth), name="probabilities")
    viewer.add_labels(fragments, name="supervoxels")
    dock = open_dock("Agglomeration")
    dock.options.show({"method": "mean"})
    run(dock)
    assert "low values on membranes" in dock.notices.text()
    assert "“Membranes in the map: Bright”" in dock.notices.text()
    expected = segment(
        raw, boundaries=membranes(truth), fragments=fragments, method="mean", progress=quiet
    )
    assert same_partition(np.asarray(dock.neurons.layer.data), expected)


def test_a_delayed_run_is_shown_with_its_queues(viewer, raw_layer, open_dock, run, click, wait):
    dock = open_dock("Agglomeration")
    page, listeners = dock.watching, len(viewer.mouse_drag_callbacks)
    dock.options.show({"updates": "eager"})
    viewer.fit_to_view()
    click(dock.demo_button)
    wait(lambda: page.settled and "waits" in page.account.text())
    neurons, queues, layers = dock.neurons, page.state.queues, list(viewer.layers)
    assert 0 < queues.steps == neurons.steps < neurons.last_step
    assert_apart(neurons.layer)
    assert page.lists.active.count() == min(len(queues.active), 101)
    assert page.lists.waiting.count() == min(len(queues.waiting), 101) > 0
    first = queues.waiting[0]
    fall = f"{queues.edges.before[first]:.2f} → {queues.edges.scores[first]:.2f}"
    assert page.lists.waiting.item(0).text().startswith(fall)
    page.lists.active.setCurrentRow(1)
    wait(lambda: page.settled)
    assert (page.state.edge, viewer.dims.current_step[0]) == (queues.active[1], page.state.voxel[0])
    assert neurons.layer.data[page.state.voxel] in queues.edges.ends[page.state.edge]
    run(dock, page.delay_button)
    wait(lambda: page.settled)
    assert neurons.steps > queues.steps
    standing = page.state.queues.edges.standings[page.state.edge]
    assert standing in (Standing.WAITING, Standing.RETURNED)
    steps = neurons.steps
    for button in (page.player.back, page.player.back, page.player.forward):
        click(button)
    wait(lambda: page.settled)
    assert page.state.queues.steps == steps - 1
    assert "merges next" in page.account.text()
    assert len(np.unique(neurons.layer.data)) == neurons.count
    assert list(viewer.layers) == layers
    open_dock("Segment")
    wait(lambda: page.sheet.parent() is None)
    assert (neurons.layer.opacity, len(viewer.mouse_drag_callbacks)) == (0.45, listeners)
    open_dock("Agglomeration")
    wait(lambda: page.settled and page.sheet.scene)
    click(page.player.play)
    wait(lambda: page.player.play.text() == "Play")
    expected = segment(raw_layer.data, voxel_size=NM10, method="delayed", updates="eager")
    assert same_partition(np.asarray(neurons.layer.data), expected)


def test_standard_and_delayed_side_by_side(
    viewer, raw_layer, truth_layer, open_dock, run, click, wait
):
    dock = open_dock("Agglomeration")
    dock.options.show({"updates": "eager"})
    run(dock)
    before = [(layer, layer.visible) for layer in viewer.layers]
    page = dock.comparing
    dock.tabs.bar.setCurrentIndex(1)
    run(dock, page.button)
    dock.threshold.slider.setValue(90)
    wait(lambda: page.comparison.ready and all(side.exact for side in page.comparison.sides))
    for column, method in enumerate(("standard", "delayed")):
        layer = viewer.layers[f"em {method}"]
        assert viewer.canvas.grid.position(viewer.layers.index(layer), viewer.layers) == (0, column)
        expected = segment(
            raw_layer.data, voxel_size=NM10, method=method, threshold=0.9, updates="eager"
        )
        assert same_partition(np.asarray(layer.data), expected)
        assert f"{method}, {expected.max()} neurons" in page.summary.text()
        assert_apart(layer)
        error = evaluate(expected, truth_layer.data).vi
        assert f"neurons, VI {error:.3f}" in page.summary.text().splitlines()[column]
        assert dict(zip(*page.curves[column].getData(), strict=True))[0.9] == pytest.approx(error)
    assert any(
        "is right" in page.differences.item(row).text() for row in range(page.differences.count())
    )
    assert page.differences.count()
    page.differences.setCurrentRow(0)
    voxel = viewer.layers["ring on standard"].data[0].astype(int)
    assert viewer.dims.current_step[0] == voxel[0]
    around = tuple(slice(max(at - 1, 0), at + 1) for at in voxel)
    left, right = (side.layer.data[around] for side in page.comparison.sides)
    assert not same_partition(left, right)
    open_dock("Segment")
    wait(lambda: page.comparison is None)
    assert [(layer, layer.visible) for layer in viewer.layers] == before
    assert not viewer.canvas.grid.enabled
