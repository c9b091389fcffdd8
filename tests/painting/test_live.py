import numpy as np
import pytest
from helpers import NM10, CountingArray, painted_on, quiet

import napari_emseg
from napari_emseg import InputError, Model, Volume
from napari_emseg.boundaries.pixels.store import Tile
from napari_emseg.painting.live import LiveClassifier, class_and_doubt, most_doubtful
from napari_emseg.painting.strokes import Strokes

TILE = Tile(0, (20, 0, 0))


@pytest.fixture
def strokes(truth):
    strokes = Strokes(truth.shape)
    strokes[...] = painted_on(truth)
    return strokes


def live(raw, method="filters", **options):
    return LiveClassifier(Volume(raw, NM10), method, Model.bundled(), options)


@pytest.mark.parametrize("method", ["pretrained", "filters", "zernike", "filters+kmeans"])
def test_the_preview_in_any_plane_is_what_the_model_predicts_for_the_volume(raw, strokes, method):
    image, tiles = 255 - raw, [TILE, Tile(1, (0, 9, 0)), Tile(2, (0, 0, 30))]
    seen = live(image, method, bands=6).predict(strokes, tiles, quiet)
    size = {"voxel_size": NM10, "progress": quiet}
    expected = class_and_doubt(napari_emseg.predict(image, model=seen.learnt.model, **size))
    headless = napari_emseg.train(image, classes=strokes, boundary_method=method, bands=6, **size)
    for tile in tiles:
        assert np.mean(seen.tiles[tile][0] == expected[0][tile.box(raw.shape)]) > 0.999
    assert (
        np.mean(
            class_and_doubt(napari_emseg.predict(image, model=headless, **size))[0] == expected[0]
        )
        > 0.97
    )


def test_undoing_a_stroke_gives_the_earlier_prediction_back(raw, strokes):
    classifier = live(raw)
    first = classifier.predict(strokes.snapshot(), [TILE], quiet)
    assert classifier.predict(strokes.snapshot(), [], quiet).learnt is first.learnt
    strokes[20, 10:20, 10:20] = 3
    assert np.all(
        classifier.predict(strokes.snapshot(), [TILE], quiet).tiles[TILE][0, 0, 12:18, 12:18] == 3
    )
    strokes[20, 10:20, 10:20] = 0
    np.testing.assert_array_equal(
        classifier.predict(strokes, [TILE], quiet).tiles[TILE], first.tiles[TILE]
    )


def test_one_class_gives_a_reason_and_no_model(raw):
    strokes = Strokes(raw.shape)
    strokes[0, 0, :5] = 1
    seen = live(raw).predict(strokes, [TILE], quiet)
    assert (seen.tiles, seen.learnt.model) == ({}, None)
    with pytest.raises(InputError, match="only membrane is painted"):
        live(raw).advise(strokes, [TILE], quiet)


@pytest.mark.parametrize("method", ["filters", "pretrained"])
def test_of_a_terabyte_only_the_view_is_read_and_only_once(raw, method):
    huge, tile = CountingArray((10_000,) * 3, raw), Tile(0, (5000, 5120, 5120))
    strokes, classifier = Strokes(huge.shape), live(huge, method)
    strokes[5000, 5130:5140, 5130], strokes[5000, 5130:5140, 5150] = 1, 2
    assert classifier.predict(strokes.snapshot(), [tile], quiet).tiles[tile].shape == (
        2,
        1,
        256,
        256,
    )
    read = huge.voxels_read
    assert read < 6_000_000
    strokes[5000, 5200:5210, 5130] = 2
    assert classifier.predict(strokes, [tile], quiet).learnt.painted.counts()[1] == 20
    assert huge.voxels_read == read


def test_doubt_is_one_minus_the_lead():
    probabilities = np.array([[0.1, 0.5, 1], [0.7, 0.5, 0], [0.2, 0, 0]], np.float32)
    assert class_and_doubt(probabilities).tolist() == [[2, 1, 1], [128, 255, 0]]


def test_advice_prefers_a_doubtful_area_to_a_line_and_avoids_paint_and_earlier_advice():
    strokes, doubt = Strokes((30, 200, 200)), np.zeros((1, 200, 200), np.uint8)
    doubt[0, 5] = 255
    for centre, level in ((50, 200), (100, 150), (150, 100)):
        doubt[0, centre - 8 : centre + 9, centre - 8 : centre + 9] = level
    assert most_doubtful({TILE: doubt}, strokes, []) == (20, 50, 50)
    strokes[20, 50, 50] = 1
    assert most_doubtful({TILE: doubt}, strokes, []) == (20, 100, 100)
    assert most_doubtful({TILE: doubt}, strokes, [(21, 100, 100)]) == (20, 150, 150)
