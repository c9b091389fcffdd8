from unittest import mock

import imageio.v3 as imageio
import numpy as np
import pytest
from helpers import NM10, cells, membranes, quiet

from napari_emseg import Project
from napari_emseg.widgets.common.chain.neurons import neurons_of
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.drawing.merges import run_of_neurons, run_of_project
from napari_emseg.widgets.common.drawing.on_screen import view_of
from napari_emseg.widgets.common.drawing.pixels import rgb_of
from napari_emseg.widgets.results.figures import page as figures
from napari_emseg.widgets.results.figures.legends import by_category, by_measurement

NEURONS = cells((12, 36, 48), 8, 0)
FRAGMENTS = NEURONS * 100 + cells(NEURONS.shape, 8, 1)
HUGE = 2**60


@pytest.fixture
def page(open_dock):
    dock = open_dock("Results")
    dock.turn_to(dock.figures)
    return dock.figures


@pytest.fixture
def save(page, run, monkeypatch, tmp_path):
    def saved(kind, name, width=192):
        monkeypatch.setattr(saving, "ask_where_to_save", lambda *_: str(tmp_path / name))
        page.kind.setCurrentText(kind)
        page.columns.setValue(width)
        page.seconds.setValue(1)
        run(page.dock, page.save_button)
        assert page.dock.status.text().startswith("Saved")
        return imageio.imread(tmp_path / name, index=None if name.endswith("gif") else 0)

    return saved


def pixels_like(picture, rgb):
    """Those of this hue, however they are shaded."""
    seen, wanted = (x - np.mean(x, -1, keepdims=True) for x in (picture[..., :3] / 255, rgb))
    lengths = np.linalg.norm(seen, axis=-1)
    return (seen @ wanted > 0.99 * lengths * np.linalg.norm(wanted)) & (lengths > 0.15)


def test_a_segmentations_figures_show_what_the_canvas_does(viewer, open_dock, run, page, save):
    viewer.add_image(-membranes(NEURONS), name="em", scale=NM10, units="nm")
    viewer.add_image(
        0.8 * membranes(NEURONS), name="boundaries", scale=NM10, units="nm", visible=False
    )
    viewer.add_labels(FRAGMENTS, name="fragments", scale=NM10, units="nm", visible=False)
    run(open_dock("Agglomeration"))
    page.kind.setCurrentText(figures.MERGES)
    assert page.caption.placeholderText().endswith("(delayed)")
    neurons = neurons_of(page.neurons.layer)
    neurons.hand_over(neurons.segmentation.rerun(quiet, method="mean"))
    assert page.caption.placeholderText().endswith("(mean)")
    assert run_of_neurons(neurons_of(page.neurons.layer))().caption.endswith("(mean)")
    frames = save(figures.MERGES, "a.gif")
    assert len(frames) == 12
    assert np.mean(frames[0] != frames[-1]) > 0.05
    assert len(save(figures.FLY_THROUGH, "b.gif")) == 12

    page.scale_bar.setChecked(False)
    viewer.fit_to_view()
    picture = save(figures.SECTION, "a.png")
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


def test_a_projects_figures_follow_its_edits(viewer, page, click, wait, run, save, tmp_path):
    labels = np.zeros((6, 20, 40), np.uint64)
    labels[..., :10], labels[..., 10:20], labels[..., 30:] = HUGE + 1, HUGE + 2, HUGE + 3
    Project.create(tmp_path / "p.emseg", labels, voxel_size=NM10).close()
    dock = page.dock
    assert "no neurons" in page.save_button.text()
    (layer,) = viewer.open(tmp_path / "p.emseg", plugin="napari-emseg")
    project = layer.data.project
    page.kind.setCurrentText(figures.MERGES)
    run(dock, page.preview_button)
    assert dock.status.text().startswith("Nothing has been merged")

    page.background.setCurrentText("transparent")
    page.scale_bar.setChecked(False)
    for x in (15, 35, 5, 35):
        page.scene.pick.picked.emit((0, 0, x))
    assert page.scene.ids.text() == f"{HUGE + 2}, {HUGE + 1}"
    page.rows.setValue(128)
    picture = save(figures.IN_3D, "a.tif")
    assert picture.shape == (128, 192, 4)
    assert (picture[0, 0, 3], picture[64, 70, 3]) == (0, 255)
    shade = picture[64, 70, :3] / 255
    assert np.corrcoef(shade, layer.get_color(HUGE + 1)[:3])[0, 1] > 0.99

    project.merge((0, 0, 5), (0, 0, 35))
    project.merge((0, 0, 5), (0, 0, 15))
    merges = run_of_project(project)()
    assert (merges.pairs.tolist(), merges.neurons) == ([[1, 2], [1, 3]], 1)
    assert len(save(figures.MERGES, "a.gif")) == 3
    page.kind.setCurrentText(figures.TURNTABLE)
    run(dock, page.preview_button)
    assert f"no neuron {HUGE + 2}" in dock.status.text()
    page.scene.ids.clear()
    assert len(save(figures.TURNTABLE, "b.gif")) == 12

    kept = (tmp_path / "b.gif").read_bytes()
    page.seconds.setValue(100)
    click(page.save_button)
    wait(lambda: dock.status.text() == "Filming…")
    click(dock.cancel_button)
    wait(lambda: not list(tmp_path.glob(".emseg-*")))
    assert (tmp_path / "b.gif").read_bytes() == kept
    project.close()


def test_neurons_are_drawn_as_proofread_shows_them(viewer, page, save, tmp_path):
    labels = np.zeros((20, 20, 20), np.uint64)
    labels[:6], labels[8:12], labels[14:] = HUGE + 1, HUGE + 2, HUGE + 3
    Project.create(tmp_path / "p.emseg", labels, voxel_size=NM10).close()
    (layer,) = viewer.open(tmp_path / "p.emseg", plugin="napari-emseg")
    page.scale_bar.setChecked(False)

    def in_front():
        picture = save(figures.IN_3D, "a.png")
        shade = picture[len(picture) // 2, 96] / 255
        likeness = [np.corrcoef(shade, layer.get_color(HUGE + n)[:3])[0, 1] for n in (1, 2, 3)]
        return 1 + np.argmax(likeness)

    assert in_front() == 1
    layer.data.shown, layer.data.turn = [HUGE + 3], np.diag([-1, 1, -1]) @ layer.data.turn
    page.scene.ids.setText(f"{HUGE + 1}, {HUGE + 3}")
    assert in_front() == 3
    page.scene.ids.clear()
    layer.data.turn = np.diag([-1, 1, -1]) @ layer.data.turn
    assert in_front() == 3
    layer.data.project.close()


def test_categories_and_measurements_get_colours_that_their_legends_state():
    every = [f"type {n}" for n in range(30)]
    assert len(np.unique(by_category("Type", every, every).rgb, axis=0)) == 30
    some = by_category("Type", ["type 7", "", "type 7"], every)
    assert np.array_equal(some.rgb[0], by_category("Type", every, every).rgb[7])
    some.legend.paint(panel := mock.Mock())
    (_, entries), _ = panel.key.call_args
    assert [name for name, _ in entries] == ["type 7", "not given"]
    assert [rgb_of(colour) for _, colour in entries] == pytest.approx(some.rgb[:2], abs=0.003)
    for values in ([1.0, 10, 1000], [0.0, 0.1, 0.4], [0, 1, 2], [4.0]):
        scheme = by_measurement("Length", np.array(values))
        scheme.legend.paint(panel)
        (_, bar, ticks), _ = panel.colour_bar.call_args
        places = {float(words.replace(",", "")): at for at, words in ticks.items()}
        stated = bar[[round(255 * places[value]) for value in values]]
        assert stated == pytest.approx(scheme.rgb, abs=0.01)


def test_a_scene_shows_types_and_what_lies_inside(viewer, page, save, tmp_path):
    labels = np.zeros((16, 60, 80), np.uint64)
    labels[2:14, 4:16], labels[2:14, 24:36, :40], labels[2:14, 44:56] = 1, HUGE + 1, 3
    raw = np.full(labels.shape, 90, np.uint8)
    raw[0, 0, :2] = 0, 255
    with Project.create(tmp_path / "p.emseg", labels, raw=raw, voxel_size=NM10) as project:
        project.mark(1, type="pyramidal")
        project.mark(3, type="pyramidal")
        project.mark(HUGE + 1, type="<b>basket")
        project.add_synapses([[(8, 10, 20), (8, 30, 20)]])
    viewer.open(tmp_path / "p.emseg", plugin="napari-emseg")
    scene, basket, pyramidal = page.scene, rgb_of("#56b4e9"), rgb_of("#e69f00")
    page.colour_by.setCurrentText("Type")
    for kind in (figures.SECTION, figures.IN_3D):
        picture = save(kind, "a.png", 400)
        drawn = [pixels_like(picture[:, :300], rgb).sum() for rgb in (basket, pyramidal)]
        assert drawn[1] / drawn[0] == pytest.approx(4, rel=0.1)
        assert all(pixels_like(picture[:, 310:], rgb).any() for rgb in (basket, pyramidal))

    page.legend.setChecked(False)
    page.scale_bar.setChecked(False)
    page.background.setCurrentText("transparent")
    scene.opacity_of.setCurrentText("3")
    scene.opacity.setValue(40)
    alpha = save(figures.IN_3D, "a.png", 400)[:, 100, 3]
    assert alpha[[20, 130, -20]] == pytest.approx([255, 255, 0.4 * 255], abs=2)

    scene.skeletons.setChecked(True)
    scene.synapses.setChecked(True)
    picture = save(figures.IN_3D, "a.png", 400)
    zoom = 400 / 80 / 1.03

    def voxel_of(pixels):
        return (np.argwhere(pixels).mean(axis=0) + 0.5 - np.divide(pixels.shape, 2)) / zoom + (
            29.5,
            39.5,
        )

    solid = picture[..., 3] > 150
    solid[:, :30] = solid[:, 170:] = solid[:15] = solid[55:] = False
    assert voxel_of(solid)[0] == pytest.approx(9.5, abs=1)
    red = (picture[..., 0] > 3 * picture[..., 1].astype(int)) & (picture[..., 3] == 255)
    assert voxel_of(red) == pytest.approx((10, 20), abs=0.5)

    scene.section.setChecked(True)
    assert scene.turn.value()
    greys = save(figures.IN_3D, "a.png", 400)
    grey = greys[(np.ptp(greys[..., :3], axis=2) == 0) & (greys[..., 3] == 255), 0]
    assert len(grey) > 10_000
    page.neurons.layer.data.project.close()


def test_plain_labels_are_coloured_by_their_shapes(viewer, page, save):
    labels = np.zeros((12, 40, 80), np.int32)
    labels[2:10, 4:12], labels[2:10, 24:32, :30] = 70_000, 5
    viewer.add_labels(labels, name="cells")
    assert page.colour_by.findText("Type") < 0
    page.colour_by.setCurrentText("Cable length")
    page.legend.setChecked(False)
    shortest, longest = by_measurement("", np.array([1.0, 2])).rgb
    for kind in (figures.SECTION, figures.IN_3D):
        picture = save(kind, "a.png")
        above, below = (np.argwhere(pixels_like(picture, rgb)) for rgb in (longest, shortest))
        assert above[:, 0].mean() < below[:, 0].mean()
    assert "counts voxels" in page.dock.notices.text()
    assert len(save(figures.FLY_THROUGH, "a.gif")) > 2


def test_chosen_colours_are_kept_and_hidden_types_are_left_out(viewer, page, save, tmp_path):
    labels = np.zeros((6, 40, 40), np.uint64)
    labels[:, :8], labels[:, 16:24], labels[:, 32:] = 1, 2, HUGE
    with Project.create(tmp_path / "p.emseg", labels, voxel_size=NM10) as project:
        project.mark([1, 2], colour="#ff8800")
        project.mark(HUGE, type="glia", colour="#0044ff")
    (layer,) = viewer.open(tmp_path / "p.emseg", plugin="napari-emseg")
    for hidden, share in (([], 1 / 3), (["glia"], 0), ([""], 1)):
        layer.data.hide_types(hidden)
        for kind in (figures.SECTION, figures.IN_3D):
            picture = save(kind, "a.png")
            orange, blue = (pixels_like(picture, rgb_of(c)).sum() for c in ("#ff8800", "#0044ff"))
            assert blue / (orange + blue) == pytest.approx(share, abs=0.03)
    layer.data.project.close()
