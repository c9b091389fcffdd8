import numpy as np
from helpers import NM10, serial_sections
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from napari_emseg import evaluate

NEURONS, _ = serial_sections()
PLACE = {"scale": (30, 12, 12), "translate": (300, 24, 0), "units": ("nm",) * 3}
CROP = np.s_[:24, :64, :72]


def scoring(open_dock):
    dock = open_dock("Results")
    dock.turn_to(dock.scores)
    return dock


def test_it_scores_plots_and_goes_to_an_error(viewer, truth_layer, open_dock, run, wait, qtbot):
    segmenting = open_dock("Segment")
    run(segmenting)
    segmenting.threshold.slider.setValue(5)
    wait(lambda: segmenting.neurons.exact)
    dock, layer = scoring(open_dock), segmenting.neurons.layer
    run(dock, dock.scores.run_button)
    scores = evaluate(layer.data, truth_layer.data)
    assert f"VI {scores.vi:.3f}" in dock.scores.summary.text()
    assert (dock.scores.curve.xData[0], dock.scores.curve.yData[0]) == (scores.merge, scores.split)
    assert dock.scores.curve.yData[-1] < scores.split

    faults = dock.scores.lists["split"]
    row = faults.visualItemRect(faults.item(0)).center()
    qtbot.mouseClick(faults.viewport(), Qt.MouseButton.LeftButton, pos=row)
    centre = (viewer.dims.point[0], *viewer.scene.camera.center[1:])
    voxel = tuple(np.rint(layer.world_to_data(centre)).astype(int))
    worst = dock.scores.assessment.faults[0][0]
    assert (truth_layer.data[voxel], layer.selected_label) == (worst.label, worst.parts[1])


def test_it_takes_plain_labels(viewer, truth_layer, open_dock, run):
    viewer.add_labels(
        (truth_layer.data + 1) // 2,
        name="other tool",
        scale=NM10,
        translate=truth_layer.translate,
        units=truth_layer.units,
    )
    dock = scoring(open_dock)
    run(dock, dock.scores.run_button)
    assert dock.scores.lists["merge"].count() > 0
    assert "Lowest VI" not in dock.scores.summary.text()


def test_layers_are_lined_up_as_they_lie(viewer, raw, truth, open_dock, run):
    """With no scale, a layer is shifted in voxels, whatever voxel size is typed."""
    viewer.add_image(raw)
    inner = np.s_[4:20, 10:60, 20:70]
    viewer.add_labels(truth[inner], name="fragments", translate=(4, 10, 20))
    viewer.add_labels(truth[2:, 5:], name="truth", translate=(2, 5, 0))
    merging = open_dock("Agglomeration")
    merging.voxel_size.setText("10,10,10")
    run(merging)
    assert "from (4, 10, 20) of the raw volume" in merging.notices.text()
    dock = scoring(open_dock)
    dock.neurons.pick(viewer.layers["fragments"])
    run(dock, dock.scores.run_button)
    assert "VI 0.000" in dock.scores.summary.text()
    assert "lined up by their offsets" in dock.notices.text()


def test_nri_from_points_and_a_file(viewer, open_dock, run, qtbot, monkeypatch, tmp_path):
    viewer.add_labels(NEURONS, name="truth", visible=False, **PLACE)
    viewer.add_labels(np.minimum(NEURONS, 5), name="result", **PLACE)
    voxels = np.array([[0, 12, 12], [5, 12, 12], [0, 60, 60], [0, 60, 36]])
    viewer.add_points(
        voxels * PLACE["scale"] + PLACE["translate"], name="synapses", units=PLACE["units"]
    )
    dock = scoring(open_dock)
    run(dock, dock.scores.run_button)
    assert "NRI 0.667" in dock.scores.summary.text()
    np.savetxt(tmp_path / "s.csv", voxels[:3], "%d", ",", header="z,y,x", comments="")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(tmp_path / "s.csv"), ""))
    dock.scores.more.expand()
    qtbot.wait(100)
    run(dock, dock.scores.open_button)
    run(dock, dock.scores.run_button)
    assert "NRI 1.000" in dock.scores.summary.text()


def test_skeletons_alone_give_the_run_length(viewer, open_dock, run, monkeypatch, tmp_path):
    labels = np.ones((8, 20, 100), np.uint8)
    labels[..., 50:] = 2
    viewer.add_labels(labels, name="result", scale=NM10, units="nm")
    nodes = [f"{n + 1} 0 {45 + 100 * n} 100 40 1 {n or -1}" for n in range(10)]
    (path := tmp_path / "one.swc").write_text("\n".join(nodes))
    dock = scoring(open_dock)
    page = dock.scores
    assert "open a truth" in page.run_button.text()
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
    page.skeletons.activated.emit(1)
    page.options.show({"skeleton_unit": "nm"})
    run(dock, page.run_button)
    # Two runs of 0.4 µm, on a neuron of 0.9 µm.
    assert f"Run length {2 * 0.4**2 / 0.9:.3g} µm" in page.summary.text()
    assert "splits 1, mergers 0" in page.summary.text()
    assert not page.plot.isVisible()
    assert dock.copy_button.command.arguments["skeletons"] == str(path)
