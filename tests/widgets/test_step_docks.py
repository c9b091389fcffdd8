import numpy as np
from helpers import NM10, cells, membranes, quiet, same_partition
from qtpy.QtCore import Qt

from napari_emseg import Model, evaluate, segment
from napari_emseg.widgets import saving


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


def test_training_shows_its_loss_and_stop_keeps_a_model(
    truth_layer, open_dock, click, wait, tmp_path, monkeypatch
):
    dock, other = open_dock("Boundaries"), open_dock("Segment")
    dock.options.show({"minutes": 60, "width": 4})
    click(dock.train_button)
    wait(lambda: dock.curves.held_out.xData is not None and len(dock.curves.held_out.xData) >= 3)
    assert len(dock.curves.training.yData) > 10
    assert not dock.curves.picture.pixmap().isNull()
    click(dock.stop_button)
    wait(lambda: not dock.runner.busy)
    assert other.model.currentText().startswith("Trained on em")
    monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / "m"))
    click(dock.save_button)
    assert Model.load(tmp_path / "m").card == other.shelf.model.card != Model.bundled().card


def test_training_on_one_class_is_a_message(viewer, raw_layer, open_dock, run):
    dock = open_dock("Boundaries")
    assert "open labelled neurons" in dock.train_button.text()
    viewer.add_labels(np.ones(raw_layer.data.shape, int), scale=NM10, units=raw_layer.units)
    run(dock, dock.train_button)
    assert "one id only" in dock.status.text()


def test_evaluate_scores_plots_and_goes_to_an_error(
    viewer, truth_layer, open_dock, run, wait, qtbot
):
    segmenting = open_dock("Segment")
    run(segmenting)
    segmenting.threshold.slider.setValue(5)
    wait(lambda: segmenting.neurons.exact)
    dock, layer = open_dock("Evaluate"), segmenting.neurons.layer
    run(dock)
    scores = evaluate(layer.data, truth_layer.data)
    assert f"VI {scores.vi:.3f}" in dock.scores.text()
    assert (dock.curve.xData[0], dock.curve.yData[0]) == (scores.merge, scores.split)
    assert dock.curve.yData[-1] < scores.split

    faults = dock.lists["split"]
    row = faults.visualItemRect(faults.item(0)).center()
    qtbot.mouseClick(faults.viewport(), Qt.MouseButton.LeftButton, pos=row)
    centre = (viewer.dims.point[0], *viewer.scene.camera.center[1:])
    voxel = tuple(np.rint(layer.world_to_data(centre)).astype(int))
    worst = dock.assessment.faults[0][0]
    assert (truth_layer.data[voxel], layer.selected_label) == (worst.label, worst.parts[1])


def test_evaluate_takes_plain_labels(viewer, truth_layer, open_dock, run):
    viewer.add_labels(
        (truth_layer.data + 1) // 2, name="other tool", scale=NM10, units=truth_layer.units
    )
    dock = open_dock("Evaluate")
    run(dock)
    assert dock.lists["merge"].count() > 0
    assert "Lowest VI" not in dock.scores.text()
