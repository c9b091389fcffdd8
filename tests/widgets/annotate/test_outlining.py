import numpy as np
from helpers import NM10
from napari.utils._test_utils import read_only_mouse_event
from napari.utils.interactions import (
    mouse_move_callbacks,
    mouse_press_callbacks,
    mouse_release_callbacks,
)

from napari_emseg.model.model import contents_of
from napari_emseg.painting.file import OutlineFile
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.pipeline.quality import QualityWarning, Remedy
from napari_emseg.widgets.common.layers.volumes import remove_layers


def drag(viewer, layer, *voxels):
    steps = [(mouse_press_callbacks, "mouse_press", voxels[0])]
    steps += [(mouse_move_callbacks, "mouse_move", voxel) for voxel in voxels[1:]]
    for send, kind, voxel in [*steps, (mouse_release_callbacks, "mouse_release", voxels[-1])]:
        where = {"position": layer.data_to_world(voxel), "pos": 10 * np.array(voxel[1:])}
        where["is_dragging"] = kind == "mouse_move"
        send(viewer, read_only_mouse_event(type=kind, button=1, **where))


def test_from_a_guess_to_a_model(viewer, raw_layer, open_dock, run, click, wait):
    open_dock("Segment").take_step(QualityWarning("", "", Remedy.OUTLINE_CELLS))
    dock = open_dock("Annotate")
    wait(lambda: "em outlines" in viewer.layers and not dock.runner.busy)
    panel, guess, kept = dock.outlining, viewer.layers["em guess"], viewer.layers["em outlines"]
    (z,) = np.flatnonzero(guess.data.any(axis=(1, 2)))
    largest = 1 + np.argsort(np.bincount(guess.data[z].ravel())[1:])[::-1][:4]
    voxels = [(z, *np.argwhere(guess.data[z] == cell)[0]) for cell in largest]
    for voxel in voxels:
        drag(viewer, kept, voxel)
    assert np.array_equal(kept.data[z] > 0, np.isin(guess.data[z], largest))
    kept.undo()
    drag(viewer, kept, voxels[3], (z, 50, 50), (z, 0, 50))  # a drag only pans
    assert len(np.unique(kept.data)) == 4

    click(panel.tools["Cut"])
    y = int(np.median(np.nonzero(guess.data[z] == largest[0])[0]))
    drag(viewer, kept, (z, y, -5), (z, y, 500))
    assert len(np.unique(kept.data)) > 4
    click(panel.tools["Merge"])
    x = int(np.median(np.flatnonzero(kept.data[z, y - 1] * kept.data[z, y + 1])))
    for row in (y - 1, y + 1):
        drag(viewer, kept, (z, row, x))
    assert kept.data[z, y - 1, x] == kept.data[z, y + 1, x] > 0

    dock.options.show({"steps": 1})
    run(dock, panel.train_button)
    assert "Fine-tuned" in contents_of(dock.registry.model).card
    dock.tabs.bar.setCurrentIndex(0)
    assert panel._on_press not in viewer.mouse_drag_callbacks


def test_outlines_come_back_with_their_image_alone(viewer, raw, raw_layer, open_dock, run, wait):
    dock = open_dock("Annotate")
    dock.tabs.bar.setCurrentIndex(1)
    dock.outlining.tools["Keep"].click()
    kept = viewer.layers["em outlines"]
    drag(viewer, kept, (20, 40, 40))  # with no guess yet
    wait(lambda: kept.data[20, 40, 40])
    kept.paint((1, 9, 9), 70_000)
    expected, path = np.asarray(kept.data), ImageFolder(raw).outlines
    kept.paint((2, 9, 9), 5)
    wait(lambda: path.exists() and OutlineFile.open(path).labels[2, 9, 9] == 5)
    kept.undo()
    wait(lambda: np.array_equal(OutlineFile.open(path).labels, expected))
    assert len(np.unique(expected)) == 3
    assert str(path.parent) in dock.outlining.kept_in.text()

    raw_layer.data = raw[::-1]
    assert not dock.outlining.ready
    run(dock, dock.outlining.guess_button)
    kept.undo()
    assert not np.any(kept.data)

    remove_layers(viewer, list(viewer.layers))
    viewer.add_image(raw.copy(), name="again", scale=NM10, units=("nm",) * 3)
    wait(lambda: dock.outlining.ready)
    np.testing.assert_array_equal(viewer.layers["again outlines"].data, expected)
    assert dock.outlining.train_button.isEnabled()


def test_a_doubtful_result_offers_its_cure(viewer, raw_layer, open_dock, run, click):
    dock = open_dock("Agglomeration")
    dock.options.show({"method": "mean"})
    run(dock)
    assert dock.warning.isHidden()
    request = dock.request()
    request.options["threshold"] = 1.0
    dock.request = lambda *_: request
    run(dock)
    assert dock.warning.isVisible()
    assert dock.warning.text.text().startswith("Doubtful result: ")
    blobs = dock.neurons.count
    click(dock.warning.button)
    assert dock.warning.isHidden()
    assert dock.neurons.count > blobs + 5
