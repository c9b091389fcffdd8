import numpy as np
from helpers import serial_sections
from qtpy.QtWidgets import QFileDialog

NEURONS, _ = serial_sections()
PLACE = {"scale": (30, 12, 12), "translate": (300, 24, 0), "units": ("nm",) * 3}


def test_nri_from_points_and_a_file(viewer, open_dock, run, qtbot, monkeypatch, tmp_path):
    viewer.add_labels(NEURONS, name="truth", visible=False, **PLACE)
    viewer.add_labels(np.minimum(NEURONS, 5), name="result", **PLACE)
    voxels = np.array([[0, 12, 12], [5, 12, 12], [0, 60, 60], [0, 60, 36]])
    viewer.add_points(
        voxels * PLACE["scale"] + PLACE["translate"], name="synapses", units=PLACE["units"]
    )
    evaluate = open_dock("Evaluate")
    run(evaluate)
    assert "NRI 0.667" in evaluate.scores.text()
    np.savetxt(tmp_path / "s.csv", voxels[:3], "%d", ",", header="z,y,x", comments="")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(tmp_path / "s.csv"), ""))
    evaluate.more.expand()
    qtbot.wait(100)
    run(evaluate, evaluate.open_button)
    run(evaluate)
    assert "NRI 1.000" in evaluate.scores.text()
