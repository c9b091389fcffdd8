import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage

from napari_emseg.restoration.gaps import Bridged, Filled, Gaps
from napari_emseg.restoration.poses import Moved, sources_of
from napari_emseg.restoration.slips import beyond_jitter, displacements
from napari_emseg.restoration.tissue import Defect, tissue_in

Y, X = np.indices((96, 96))
SHAPES = {
    "frame": ((Y < 3) | (X >= 88), Defect.PADDING),
    "one row": (Y == 95, Defect.PADDING),
    "wedge": (Y + 3 * X < 60, Defect.PADDING),
    "round field": (np.hypot(Y - 48, X - 48) > 52, Defect.PADDING),
    "seam": (X == 40, Defect.SEAM),
    "slanting seam": (np.abs(X - 20 - Y / 2) < 1.5, Defect.SEAM),
    "seam into a frame": ((Y < 9) | (X == 40), Defect.PADDING | Defect.SEAM),
    "hole": (np.hypot(Y - 48, X - 40) < 14, Defect.BLANK_PATCH),
}


@pytest.mark.parametrize("fill", [0, 140, 255])
@pytest.mark.parametrize("name", SHAPES)
def test_a_blank_region_of_any_shape_and_grey_is_found_and_named(raw, name, fill):
    blank, kind = SHAPES[name]
    tissue, kinds = tissue_in(np.where(blank, fill, raw[7]))
    assert kinds == kind
    assert np.count_nonzero(tissue == blank) <= 8


def test_padding_with_noise_of_its_own_is_found(raw):
    blank, noise = SHAPES["frame"][0], np.random.default_rng(0).normal(0, 20, X.shape)
    tissue, _ = tissue_in(np.where(blank, 500 + noise, 1000 + 10.0 * raw[7]))
    assert np.array_equal(tissue, ~blank)


def test_blurred_padding_is_found_but_not_tissue_that_fades_to_black(raw):
    padded = ndimage.gaussian_filter(np.where(X < 20, 0, raw[7]), 0.8)
    assert not tissue_in(padded)[0][:, :17].any()
    fading = raw[7] * np.clip((X - 20) / 10, 0, 1)
    assert tissue_in(fading.astype(np.uint8))[0].all()


def test_a_data_bar_goes_with_its_writing(raw):
    bar = Image.new("L", (96, 18))
    ImageDraw.Draw(bar).text((3, 3), "2.00 kV x8000", fill=255)
    tissue, kinds = tissue_in(np.vstack([raw[7], np.asarray(bar)]))
    assert kinds == Defect.DATA_BAR
    assert tissue[:96].all()
    assert not tissue[96:].any()


@pytest.mark.parametrize("kept", [(0, 0.75), (0.15, 1)])
def test_saturated_tissue_is_tissue(raw, kept):
    clipped = raw.clip(*np.quantile(raw, kept).round())
    assert all(tissue_in(section)[0].all() for section in clipped)


def test_gaps_are_interpolated_only_if_short_and_closed():
    ramp = np.arange(1.0, 13)[:, None, None] * np.ones((12, 2, 2))
    tissue = ~np.isin(ramp, [1, 3, 4, 6, 7, 8, 10])
    gaps = Gaps(tissue, (2, 0, 0), np.arange(12) != 9, (10, 10, 10))
    expected = [0, 2, 3, 4, 5, 0, 0, 0, 9, 0, 11, 12]
    assert np.allclose(Filled(ramp, gaps, blend=True)[:, 0, 0], expected)
    assert Filled(ramp, gaps, blend=False)[2:4, 0, 0].tolist() == [2, 5]
    assert np.array_equal(Bridged(gaps)[:, 0, 0], np.array(expected) > 0)


def test_any_box_of_a_moved_and_filled_volume_is_that_of_the_whole():
    rng = np.random.default_rng(0)
    values, corners = rng.random((2, 7, 9, 8)), rng.integers(0, 4, (7, 2))
    sources = sources_of(np.column_stack([-corners, np.zeros(7)]), (9, 8))
    moved, tissue = (Moved(v, sources, (12, 11)) for v in (values, values[0] > 0.4))
    assert np.array_equal(Moved(moved, np.linalg.inv(sources), (9, 8))[...], values)
    gaps = Gaps(tissue, (2, 3, 3), np.ones(7, bool), (30, 6, 6))
    image = Moved(values[1], sources, (12, 11))
    for filled in [
        Filled(moved, gaps, blend=True),
        Filled(image, gaps, blend=True, extend=True),
    ] * 9:
        whole = filled[...]
        box = tuple(slice(*sorted(rng.choice(n + 1, 2, replace=False))) for n in whole.shape)
        assert np.allclose(filled[box], whole[box])


def test_a_section_that_slips_and_nearly_returns_moves_alone():
    found = displacements(6, {2: np.array([10, 0]), 3: np.array([-9, 1])})
    assert found.tolist() == [[0, 0], [0, 0], [10, 0], [0, 0], [0, 0], [0, 0]]
    assert displacements(4, {1: np.array([5, 5])})[:, 0].tolist() == [-5, 0, 0, 0]


def test_the_jitter_of_thick_sections_is_no_slip_unless_it_is_undone():
    slips = {2: (9, 0), 7: (0, 9), 8: (1, -9), 15: (14, 0)}
    slips = {z: np.array(slip) for z, slip in slips.items()}
    previous = {z: z - 1 for z in slips}
    assert list(beyond_jitter(slips, previous, (30, 6, 6))) == [7, 8, 15]
    assert list(beyond_jitter(slips, previous, (10, 10, 10))) == [2, 7, 8, 15]
