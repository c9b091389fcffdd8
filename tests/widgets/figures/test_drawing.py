import numpy as np
import pytest
from helpers import cells, quiet

from napari_emseg import InputError, Volume
from napari_emseg.measure.colouring import palette, touching_pairs
from napari_emseg.widgets.figures.merges import MergeRun, colours_along
from napari_emseg.widgets.figures.page import Drawing, Page, length_in_words
from napari_emseg.widgets.figures.rendering import Framing, Surfaces, render, turned
from napari_emseg.widgets.figures.sections import Greys, Overlay, Section, Window
from napari_emseg.widgets.figures.subjects import ids_in_text, meshes_of

HUGE = 2**60
FROM_ABOVE = np.array([[0.0, 1, 0], [0, 0, 1], [-1, 0, 0]])


@pytest.mark.parametrize(("pixel_size", "length"), [(1, 100), (3, 500), (7.5, 1000)])
def test_the_scale_bar_has_its_stated_length(qapp, pixel_size, length):
    page = Page(width=800, height=300, ground="transparent")
    rows, columns = page.room(np.array([1, 4]))
    picture = page.set(Drawing(np.zeros((rows, columns, 4), np.uint8), pixel_size))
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
    greys = Greys(raw, (0, 255), np.arange(256, dtype=np.uint8).repeat(3).reshape(-1, 3))
    overlay = Overlay(labels, lambda ids: (ids == HUGE)[..., None] * np.array([1, 0, 0]), 1, False)
    across_y = Window((1, 0, 2), np.array([-15, -5]), np.array([120, 120]), 20)
    drawing = Section(across_y, (24, 24), greys).drawn(overlay)
    expected = np.full((24, 24, 4), (100, 100, 100, 255))
    expected[12:18, 8:16] = 255, 0, 0, 255
    assert np.array_equal(drawing.pixels, expected)
    assert drawing.pixel_size == 5


def test_surfaces_have_their_true_size_and_hide_what_is_behind():
    labels = np.zeros((12, 40, 80), np.uint64)
    labels[:4], labels[8:, 10:30, :20] = HUGE + 1, HUGE + 2
    spacing = np.array([20.0, 10, 10])
    assert list(meshes_of(labels, 1, spacing, quiet)) == [HUGE + 1]
    with pytest.raises(InputError, match=f"no neuron {HUGE} in"):
        meshes_of(labels, [HUGE], spacing, quiet)
    meshes = meshes_of(labels, [HUGE + 1, HUGE + 2], spacing, quiet)
    surfaces = Surfaces.joined(list(map(Surfaces.of, meshes.values(), np.eye(3))))
    framing = Framing.around(surfaces.points, FROM_ABOVE, turning=True)
    front, back = (render(surfaces, turned(FROM_ABOVE, a), framing, (60, 120)) for a in (0, 180))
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
