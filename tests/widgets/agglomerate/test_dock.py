import numpy as np
from helpers import NM10, cells, membranes, quiet, same_partition

from napari_emseg import segment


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


def test_step_and_play_through_delayed_merges(raw_layer, open_dock, run, click, wait):
    dock = open_dock("Agglomerate")
    dock.options.show({"method": "delayed"})
    run(dock)
    player, neurons = dock.player, dock.neurons
    final, count = np.asarray(neurons.layer.data), neurons.count
    click(player.back)
    click(player.back)
    click(player.forward)
    assert len(np.unique(neurons.layer.data)) == neurons.count == count + 1
    busiest = int(neurons.history.delayed.argmax())
    player.slider.setValue(busiest + 1)
    assert f"Delayed edges: {neurons.history.delayed[busiest]} now" in player.summary.text()
    assert neurons.history.delayed[busiest] > 0
    click(player.play)
    assert player.play.text() == "Pause"
    wait(lambda: player.play.text() == "Play")
    assert np.array_equal(neurons.layer.data, final)


def test_standard_and_delayed_side_by_side(viewer, raw_layer, open_dock, run, click, wait):
    dock = open_dock("Agglomerate")
    run(dock)
    before = [(layer, layer.visible) for layer in viewer.layers]
    run(dock, dock.compare_button)
    dock.threshold.slider.setValue(80)
    wait(lambda: dock.comparison.ready and all(side.exact for side in dock.comparison.sides))
    for column, method in enumerate(("standard", "delayed")):
        layer = viewer.layers[f"em {method}"]
        assert viewer.canvas.grid.position(viewer.layers.index(layer), viewer.layers) == (0, column)
        expected = segment(raw_layer.data, voxel_size=NM10, method=method, threshold=0.8)
        assert same_partition(np.asarray(layer.data), expected)
        assert f"{method}, {expected.max()} neurons" in dock.comparison_summary.text()
    click(dock.end_button)
    assert [(layer, layer.visible) for layer in viewer.layers] == before
    assert not viewer.canvas.grid.enabled
