import imageio.v3 as imageio
import numpy as np
import pytest
from helpers import NM10, cells, membranes

from napari_emseg import Project
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.dock.docking import opened_dock
from napari_emseg.widgets.common.drawing.merges import run_of_project
from napari_emseg.widgets.common.drawing.on_screen import view_of
from napari_emseg.widgets.figures import dock as figures

NEURONS = cells((12, 36, 48), 8, 0)
FRAGMENTS = NEURONS * 100 + cells(NEURONS.shape, 8, 1)
HUGE = 2**60


@pytest.fixture
def save(run, monkeypatch, tmp_path):
    def saved(dock, kind, name):
        monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / name))
        dock.kind.setCurrentText(kind)
        dock.columns.setValue(192)
        dock.seconds.setValue(1)
        run(dock)
        assert dock.status.text().startswith("Saved")
        return imageio.imread(tmp_path / name, index=None if name.endswith("gif") else 0)

    return saved


def test_a_segmentations_figures_show_what_the_canvas_does(viewer, open_dock, run, click, save):
    viewer.add_image(-membranes(NEURONS), name="em", scale=NM10, units="nm")
    viewer.add_image(
        0.8 * membranes(NEURONS), name="boundaries", scale=NM10, units="nm", visible=False
    )
    viewer.add_labels(FRAGMENTS, name="fragments", scale=NM10, units="nm", visible=False)
    merging = open_dock("Agglomerate")
    run(merging)
    click(merging.movie_button)
    dock = opened_dock(viewer, "Figures")
    assert dock.kind.currentText() == figures.MERGES
    frames = save(dock, figures.MERGES, "a.gif")
    assert len(frames) == 12
    assert np.mean(frames[0] != frames[-1]) > 0.05
    assert len(save(dock, figures.FLY_THROUGH, "b.gif")) == 12

    dock.scale_bar.setChecked(False)
    viewer.fit_to_view()
    picture = save(dock, figures.SECTION, "a.png")
    canvas = viewer.export_figure(scale_factor=4, flash=False)[..., :3]
    assert picture.shape == canvas.shape == (144, 192, 3)
    gaps = np.abs(picture.astype(int) - canvas).max(axis=2)[2::4, 2::4]
    assert np.median(gaps) <= 2
    assert np.mean(gaps > 40) < 0.02

    viewer.dims.ndisplay, viewer.scene.camera.angles = 3, (20, 50, 100)
    right, down, _ = view_of(viewer)
    for layer in viewer.layers:
        layer.visible = False
    centre = np.array(viewer.scene.camera.center)
    viewer.add_points(
        [centre + 90 * right, centre + 90 * down], size=30, face_color=["red", "blue"]
    )
    canvas = viewer.screenshot(flash=False).astype(int)
    for channel, expected in ((0, (0, 1)), (2, (1, 0))):
        place = np.argwhere(canvas[..., channel] > canvas[..., 1] + 100).mean(axis=0)
        way = place - np.array(canvas.shape[:2]) / 2
        assert way / np.linalg.norm(way) == pytest.approx(expected, abs=0.05)


def test_a_projects_figures_follow_its_edits(viewer, open_dock, click, wait, run, save, tmp_path):
    labels = np.zeros((6, 20, 40), np.uint64)
    labels[..., :10], labels[..., 10:20], labels[..., 30:] = HUGE + 1, HUGE + 2, HUGE + 3
    Project.create(tmp_path / "p.emseg", labels, voxel_size=NM10).close()
    dock = open_dock("Figures")
    assert "no neurons" in dock.run_button.text()
    (layer,) = viewer.open(tmp_path / "p.emseg", plugin="napari-emseg")
    project = layer.data.project
    dock.kind.setCurrentText(figures.MERGES)
    run(dock, dock.preview_button)
    assert dock.status.text().startswith("Nothing has been merged")

    dock.ground.setCurrentText("transparent")
    dock.scale_bar.setChecked(False)
    for x in (15, 35, 5, 35):
        dock.pick.picked.emit((0, 0, x))
    assert dock.ids.text() == f"{HUGE + 2}, {HUGE + 1}"
    dock.rows.setValue(128)
    picture = save(dock, figures.IN_3D, "a.tif")
    assert picture.shape == (128, 192, 4)
    assert (picture[0, 0, 3], picture[64, 70, 3]) == (0, 255)
    shade = picture[64, 70, :3] / 255
    assert np.corrcoef(shade, layer.get_color(HUGE + 1)[:3])[0, 1] > 0.99

    project.merge((0, 0, 5), (0, 0, 35))
    project.merge((0, 0, 5), (0, 0, 15))
    merges = run_of_project(project)()
    assert (merges.pairs.tolist(), merges.neurons) == ([[1, 2], [1, 3]], 1)
    assert len(save(dock, figures.MERGES, "a.gif")) == 3
    dock.kind.setCurrentText(figures.TURNTABLE)
    run(dock, dock.preview_button)
    assert f"no neuron {HUGE + 2}" in dock.status.text()
    dock.ids.clear()
    assert len(save(dock, figures.TURNTABLE, "b.gif")) == 12

    kept = (tmp_path / "b.gif").read_bytes()
    dock.seconds.setValue(100)
    click(dock.run_button)
    wait(lambda: dock.status.text() == "Filming…")
    click(dock.cancel_button)
    wait(lambda: not list(tmp_path.glob(".emseg-*")))
    assert (tmp_path / "b.gif").read_bytes() == kept
    project.close()


def test_neurons_are_drawn_as_proofread_shows_them(viewer, open_dock, save, tmp_path):
    labels = np.zeros((20, 20, 20), np.uint64)
    labels[:6], labels[8:12], labels[14:] = HUGE + 1, HUGE + 2, HUGE + 3
    Project.create(tmp_path / "p.emseg", labels, voxel_size=NM10).close()
    proofread, dock = open_dock("Proofread"), open_dock("Figures")
    (layer,) = viewer.open(tmp_path / "p.emseg", plugin="napari-emseg")
    open_dock("Figures").scale_bar.setChecked(False)

    def in_front():
        picture = save(dock, figures.IN_3D, "a.png")
        shade = picture[len(picture) // 2, 96] / 255
        likeness = [np.corrcoef(shade, layer.get_color(HUGE + n)[:3])[0, 1] for n in (1, 2, 3)]
        return 1 + np.argmax(likeness)

    assert in_front() == 1
    proofread.panel.session.select((19, 0, 0))
    dock.ids.setText(f"{HUGE + 1}, {HUGE + 3}")
    shapes = proofread.panel.views.shapes
    shapes.turn = np.diag([-1, 1, -1]) @ shapes.turn
    assert in_front() == 3
    dock.ids.clear()
    shapes.turn = np.diag([-1, 1, -1]) @ shapes.turn
    assert in_front() == 3
    proofread.close_project()
