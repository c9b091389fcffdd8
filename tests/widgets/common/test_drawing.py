import numpy as np
import pytest
from helpers import cells, quiet
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QColor
from qtpy.QtTest import QTest

from napari_emseg import InputError, Volume
from napari_emseg.core.lazy import ObjectMask
from napari_emseg.measure.colouring import palette, touching_pairs
from napari_emseg.widgets.common.drawing.merges import MergeRun, colours_along, film_of_merges
from napari_emseg.widgets.common.drawing.page import Drawing, Page, length_in_words
from napari_emseg.widgets.common.drawing.pixels import packed, rgba_of
from napari_emseg.widgets.common.drawing.scene import (
    FACE_ON,
    Framing,
    SceneView,
    Sheet,
    points_of,
    render,
    turned,
)
from napari_emseg.widgets.common.drawing.sections import (
    Greys,
    Overlay,
    Section,
    SectionPicture,
    Window,
)
from napari_emseg.widgets.common.drawing.surfaces import (
    ColouredSurface,
    Raster,
    Surface,
    balls,
    tubes,
)
from napari_emseg.widgets.results.figures.subjects import Subject, ids_in_text

HUGE = 2**60
FROM_ABOVE = np.array([[0.0, 0, 1], [0, 1, 0], [-1, 0, 0]])


@pytest.mark.parametrize(("pixel_size", "length"), [(1, 100), (3, 500), (7.5, 1000)])
def test_the_scale_bar_has_its_stated_length(qapp, pixel_size, length):
    page = Page(width=800, height=300, background="transparent")
    rows, columns = page.room(np.array([1, 4]))
    picture = page.set(Drawing(np.zeros((rows, columns), np.uint32), pixel_size))
    assert picture.shape == (300, 800, 4)
    edges = np.flatnonzero(np.diff(np.pad(picture[..., 3] == 255, [(0, 0), (1, 1)]).ravel()))
    assert np.max(edges[1::2] - edges[::2]) == round(length / pixel_size)


def test_lengths_and_ids_in_words():
    assert [length_in_words(n, True) for n in (0.5, 500, 2000)] == ["0.5 nm", "500 nm", "2 µm"]
    assert length_in_words(20, False) == "20 voxels"
    assert ids_in_text(f" 3,{HUGE + 1}; 3") == [3, HUGE + 1]
    for text in ("1.5", "-2", "0", "²", str(2**64)):
        with pytest.raises(InputError, match="not a neuron's id"):
            ids_in_text(text)


def test_a_section_keeps_proportions_and_puts_labels_where_they_lie():
    raw = Volume(np.full((4, 6, 12), 100, np.uint8), (30, 10, 10), (0, 0, 0))
    labels = Volume(np.full((1, 6, 2), HUGE, np.uint64), (30, 10, 20), (60, 0, 45))
    greys = Greys(raw, (0, 255), 1, packed(np.linspace(0, np.ones(3), 256)))
    overlay = Overlay(labels, lambda ids: (ids == HUGE)[..., None] * np.array([1, 0, 0]), 1, False)
    across_y = Window((1, 0, 2), np.array([-15, -5]), np.array([120, 120]), 20)
    drawing = SectionPicture(Section(across_y, greys, overlay), (24, 24)).drawn()
    expected = np.full((24, 24, 4), (100, 100, 100, 255))
    expected[12:18, 8:16] = 255, 0, 0, 255
    assert np.array_equal(rgba_of(drawing.pixels), expected)
    assert drawing.pixel_size == 5


def test_surfaces_have_their_true_size_and_hide_what_is_behind():
    labels = np.zeros((12, 40, 80), np.uint64)
    labels[:4], labels[8:, 10:30, :20] = HUGE + 1, HUGE + 2
    subject = Subject(Volume(labels, (20, 10, 10)))
    assert subject.find(1, quiet) == [HUGE + 1]
    with pytest.raises(InputError, match=f"no neuron {HUGE} in"):
        subject.find([HUGE], quiet)
    solids = list(map(ColouredSurface, subject.surfaces([HUGE + 1, HUGE + 2], quiet), np.eye(3)))
    framing = Framing.around(points_of(solids), FROM_ABOVE, turning=True)
    front, back = (render(solids, (60, 120), turned(FROM_ABOVE, a), framing) for a in (0, 180))
    front, back = (d._replace(pixels=rgba_of(d.pixels)) for d in (front, back))
    area = front.pixels[..., 3].sum() / 255 * front.pixel_size**2
    assert area == pytest.approx(400 * 800, rel=0.03)
    green = [np.greater(d.pixels[..., 1], d.pixels[..., 0]) for d in (front, back)]
    assert green[0].sum() * front.pixel_size**2 == pytest.approx(200 * 200, rel=0.12)
    assert not green[0][:, 60:].any()
    assert not green[1].any()


def test_pieces_that_touch_differ_in_every_frame_and_end_in_the_layers_colours():
    fragments = cells((1, 40, 40), 40, 0)
    touching = touching_pairs(fragments)
    pairs, ids = [], np.arange(fragments.max() + 1)
    for a, b in np.random.default_rng(0).permutation(touching)[:28]:
        pairs.append((a, b))
        ids[ids == ids[b]] = ids[a]
    run, steps = MergeRun(fragments, np.array(pairs), ids, 0), np.arange(0, 29, 4)
    rows, states = colours_along(run, fragments[0], steps, palette().__getitem__, quiet)
    for table, colours in states:
        assert np.not_equal(*colours[touching_pairs(table[rows]).T]).all()
    assert len(np.unique(states[0][0][rows])) == len(np.unique(fragments))
    assert np.array_equal(states[-1][1][states[-1][0][rows]], ids[fragments[0]])


def test_triangles_are_drawn_as_a_ray_through_each_pixel_finds_them():
    points = np.random.default_rng(0).uniform(-10, 40, (30, 3)).astype(np.float32)
    faces, (y, x) = np.arange(30, dtype=np.int32).reshape(-1, 1, 3), np.mgrid[:24, :32]
    normals = points / np.linalg.norm(points, axis=1, keepdims=True)
    solids = [ColouredSurface(Surface(points, normals, face), np.ones(3)) for face in faces]
    raster, expected = Raster(np.eye(3, 4), (24, 32)).draw(solids), []
    for corners in points[faces[:, 0]]:
        weights = np.stack([x, y, x * 0 + 1], -1) @ np.linalg.inv(np.c_[corners[:, :2], [1] * 3])
        expected.append(np.where(weights.min(-1) >= 0, weights @ corners[:, 2], np.inf))
    assert np.allclose(raster.depths, np.min(expected, 0), atol=1e-3)
    assert np.array_equal(raster.owners, np.where(raster.pixels, np.argmin(expected, 0), -1))
    assert 0.3 < (raster.pixels > 0).mean() < 1


@pytest.mark.parametrize("seed", range(4))
def test_translucent_surfaces_blend_by_depth_in_whatever_order_they_come(seed):
    rng, normals = np.random.default_rng(seed), np.tile(np.float32([0, 0, 1]), (3, 1))
    solids, expected = [], np.zeros(3)
    for depth, opacity in zip((5, 4, 3, 2, 1), (0.5, 1, 0.3, 0.6, 0.2), strict=True):
        points = np.float32([[-1, -1, depth], [9, -1, depth], [-1, 9, depth]])
        solid = ColouredSurface(Surface(points, normals, np.int32([[0, 1, 2]])), rng.random(3))
        alone = rgba_of(Raster(np.eye(3, 4), (1, 1)).draw([solid]).pixels)[0, 0, :3]
        expected += opacity * (alone - expected)
        solids.append(solid._replace(opacity=opacity))
    raster = Raster(np.eye(3, 4), (1, 1)).draw([solids[at] for at in rng.permutation(5)])
    assert rgba_of(raster.pixels)[0, 0] == pytest.approx([*expected, 255], abs=3)


def test_a_sheet_lies_where_it_is_put_and_hides_only_what_is_behind(qapp):
    halves = packed(np.eye(3)[[0, 0, 2, 2]])[None]
    sheet = Sheet(halves, np.array([0, -20, -40]), np.array([0, 0, 80]), np.array([0, 40, 0]))
    solids = [ColouredSurface(balls(np.array([[-9, 10, 0], [9, -10, 0]]), 4), np.eye(3)[1])]
    framing = Framing(np.zeros(3), np.array([60, 100]))
    for angle, left, near in ((0, 0, 40), (20, 0, 40), (180, 2, 20)):
        picture = rgba_of(render(solids, (60, 100), turned(FACE_ON, angle), framing, sheet).pixels)
        area = 40 * 80 * abs(np.cos(np.radians(angle)))
        assert picture[..., 3].sum() / 255 == pytest.approx(area, rel=0.01)
        assert picture[30, [20, 80], :3].argmax(axis=1).tolist() == [left, 2 - left]
        assert np.argwhere(picture[..., 1] > 100)[:, 0].mean() == pytest.approx(near - 0.5, abs=1)


def test_balls_and_tubes_have_their_size_and_a_drag_turns_them(qapp):
    ball = render([ColouredSurface(balls(np.zeros((1, 3)), 10), np.ones(3))], (50, 50))
    ends = np.array([[0.0, 0, 0], [0, 60, 80], [0, 60, 80]])
    solids = [ColouredSurface(tubes(ends[:-1], ends[1:], 2), np.eye(3)[0])]
    for drawing, area in ((ball, 314), (render(solids, (99, 99), FACE_ON), 380)):
        covered = (drawing.pixels >> 24).sum() / 255
        assert covered * drawing.pixel_size**2 == pytest.approx(area, rel=0.08)
    view = SceneView()
    view.show_solids(solids)
    view.resize(64, 64)
    before = view.grab().toImage()
    QTest.mousePress(view, Qt.MouseButton.LeftButton, pos=QPoint(5, 5))
    QTest.mouseMove(view, QPoint(60, 5))
    QTest.mouseRelease(view, Qt.MouseButton.LeftButton)
    assert view.grab().toImage() != before


@pytest.mark.parametrize(("kind", "first"), [("u1", 1), ("i4", 0), ("u8", 1), ("u8", HUGE)])
def test_a_mask_is_its_ids_within_its_boxes(kind, first):
    labels = np.random.default_rng(0).integers(0, 6, (4, 8, 8)).astype(kind) + first - bool(first)
    for ids in ([first + 1], [first, first + 2]):
        mask = ObjectMask(labels, ids, [[0, 1, 1, 2, 3, 3], [0, 1, 1, 4, 6, 6]])
        expected = np.zeros(labels.shape, bool)
        expected[mask.box] = np.isin(labels, np.array(ids, kind))[:, 1:6, 1:6]
        assert np.array_equal(mask[...], expected)
        assert not mask[:, 6:].any()


def test_a_film_of_merges_has_its_runs_caption_and_a_docks_panel_and_marks(qapp):
    fragments = np.arange(1, 5).repeat(5)[None, None].repeat(20, 1)
    run = MergeRun(fragments, np.array([[1, 2], [1, 3]]), np.array([0, 1, 1, 1, 4]), 2, "Ours")
    overlay = Overlay(Volume(fragments, (10, 10, 10)), palette().__getitem__, 1, False)
    section = Section(Window((0, 1, 2), np.full(2, -5), np.full(2, 200), 0), None, overlay)

    def panel(beside, step, frame):
        beside.curve({"energy": ([9, 4, 1], "#0000ff")}, step)

    def marks(painter, to_pixels, step, frame):
        assert to_pixels(np.array([0, 19.5, -0.5])) == pytest.approx([0, painter.device().height()])
        painter.fillRect(0, 0, 1 + frame, 1, QColor("#010203"))

    page = Page(width=400, caption="Another method")
    film = film_of_merges(
        page, section, run, 9, quiet, panel=panel, marks=marks, steps=[0, 1, 1, 2]
    )
    assert film.page.caption == "Ours"
    assert film.draw(2).counter == "Merge 1 of 2: 3 pieces"
    assert [(frame == (1, 2, 3)).all(axis=2).sum() for frame in film] == [1, 2, 3, 4]
    blue = [(frame[:, 220:] == (0, 0, 255)).all(axis=2).nonzero()[1].max() for frame in film]
    assert blue[0] < blue[1] == blue[2] < blue[3]
