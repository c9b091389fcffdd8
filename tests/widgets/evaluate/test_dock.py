import numpy as np
from helpers import NM10
from qtpy.QtCore import Qt

from napari_emseg import evaluate

CROP = np.s_[:24, :64, :72]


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
        (truth_layer.data + 1) // 2,
        name="other tool",
        scale=NM10,
        translate=truth_layer.translate,
        units=truth_layer.units,
    )
    dock = open_dock("Evaluate")
    run(dock)
    assert dock.lists["merge"].count() > 0
    assert "Lowest VI" not in dock.scores.text()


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
    dock = open_dock("Evaluate")
    dock.segmentation.pick(viewer.layers["fragments"])
    run(dock)
    assert "VI 0.000" in dock.scores.text()
    assert "lined up by their offsets" in dock.notices.text()
