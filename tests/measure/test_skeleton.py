import numpy as np
import pytest
from helpers import NM10, ball, places, quiet, rod
from scipy import ndimage

from napari_emseg.core.blocks import whole
from napari_emseg.measure.contact_areas import contact_areas
from napari_emseg.measure.morphometry import morphometry_of
from napari_emseg.measure.skeleton import mended, skeleton_of
from napari_emseg.measure.solid import Solid

SIZES = [NM10, (40, 4, 4), (30, 6, 6)]
GRID = places((410, 410, 1610))
TUBE = rod(GRID, (0, 0, -900), (0, 0, 900), 150)


def traced(mask, size=NM10):
    size = np.array(size, float)
    return skeleton_of(mended(Solid.of(mask, [whole(mask.shape)]), size), size)


def measured(mask, size=NM10):
    return morphometry_of(Solid.of(mask, [whole(mask.shape)]), np.array(size, float))


def trees_and_tips(skeleton):
    return np.count_nonzero(skeleton.parents < 0), np.count_nonzero(skeleton.degrees < 2)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("end", [(300, 300, 300), (450, 130, 0), (90, 210, 440)])
def test_an_oblique_tube(size, end):
    end, radius = np.array(end), 70
    found = measured(rod(places(2 * end + 260, size), -end, end, radius), size)
    length = 2 * np.linalg.norm(end)
    assert found.cable_length == pytest.approx(length, rel=0.03)
    assert found.surface == pytest.approx(2 * np.pi * radius * (length + radius), rel=0.05)
    assert (found.mean_radius, found.max_radius) == pytest.approx((radius, radius), rel=0.1)
    assert (found.branch_points, found.tips, found.leaves_volume) == (0, 2, False)


@pytest.mark.parametrize("size", SIZES)
def test_a_sphere(size):
    found = measured(ball(places((520,) * 3, size), (7, 3, 1), 200), size)
    assert found.surface == pytest.approx(4 * np.pi * 200**2, rel=0.03)
    assert found.max_radius == pytest.approx(200, abs=25)


@pytest.mark.parametrize("size", SIZES)
def test_a_tube_leaves_through_the_middle_of_its_cuts(size):
    mask = rod(places((1200, 480, 1200), size), (-900, 0, -450), (900, 0, 450), 160)
    skeleton, middle = traced(mask, size), np.subtract(mask.shape, 1) * size / 2
    tips = np.sort(skeleton.points[skeleton.degrees < 2] - middle, axis=0)
    assert tips == pytest.approx(np.outer([-1, 1], [1, 0, 0.5]) * middle[0], abs=10)
    assert skeleton.lengths.sum() == pytest.approx(middle[0] * 5**0.5, rel=0.02)


@pytest.mark.parametrize(
    "missing",
    [
        rod(GRID, (0, 0, -400), (0, 0, 400), 90),
        rod(GRID, (0, 0, -900), (0, 0, 900), 130)
        & (np.random.default_rng(0).random(TUBE.shape) < 0.002),
        abs(GRID[0] - 5) < 10,
        abs(GRID[1] - 10) < 25,
        abs(GRID[2] - 50) < 25,
    ],
    ids=["mitochondrion", "specks", "lost sections", "seam along it", "seam across it"],
)
def test_what_is_missing_inside_changes_nothing(missing):
    assert [*measured(TUBE & ~missing)] == pytest.approx([*measured(TUBE)], rel=0.03)
    assert measured(TUBE)[:3] == pytest.approx((1600, 2 * np.pi * 150 * 1600, 150), rel=0.04)


@pytest.mark.parametrize(
    "cavity", [((0, 0, -900), (0, 0, 900)), ((0, 0, 0), (0, 0, 900)), ((0, 70, -400), (0, 70, 400))]
)
def test_a_cavity_that_is_open_adds_no_branch(cavity):
    skeleton = traced(TUBE & ~rod(GRID, *cavity, 90))
    assert trees_and_tips(skeleton) == (1, 2)
    assert skeleton.lengths.sum() == pytest.approx(1600, rel=0.12)


def test_a_ring_is_cut_once():
    z, y, x = places((150, 900, 900))
    skeleton = traced(np.hypot(np.hypot(y, x) - 350, z) <= 50)
    assert trees_and_tips(skeleton) == (1, 2)
    assert skeleton.lengths.sum() == pytest.approx(2 * np.pi * 350, rel=0.08)


@pytest.mark.parametrize("size", [NM10, (30, 6, 6)])
def test_every_spine_and_both_ends_of_the_shaft(size):
    grid = places((1500, 1500, 2400), size)
    mask = rod(grid, (0, 0, -1300), (0, 0, 1300), 250)
    feet, leans = [-950, -500, 0, 450, 900], [0, -250, 250, 0, 0]
    turns = 2.4 * np.arange(5)
    heads = np.column_stack([620 * np.sin(turns), 620 * np.cos(turns), np.add(feet, leans)])
    for foot, head in zip(feet, heads.tolist(), strict=True):
        mask |= rod(grid, (0, 0, foot), head, 30) | ball(grid, head, 80)
    skeleton = traced(mask, size)
    tips = skeleton.points[skeleton.degrees < 2] - np.subtract(mask.shape, 1) * size / 2
    wanted = np.vstack([heads, [(0, 0, -1200), (0, 0, 1200)]])
    assert len(tips) == 7
    assert np.linalg.norm(tips[:, None] - wanted, axis=2).min(axis=0).max() < 125


def test_the_root_is_the_soma_or_the_thickest_end():
    grid = places((700, 700, 2000))
    thin = rod(grid, (0, 0, -1100), (0, 0, 1100), 50)
    for x in (-200, 500):
        root = traced(thin | ball(grid, (0, 0, x), 300)).points[0]
        assert root == pytest.approx([345, 345, 995 + x], abs=60)
    tapering = np.hypot(*grid[:2]) < 100 + grid[2] / 20
    assert (traced(tapering).points[0, 2], traced(tapering[..., ::-1]).points[0, 2]) == (1990, 0)


def test_a_thin_neurite_that_shifts_between_sections_is_one_tree():
    size = (40, 4, 4)
    mask = np.zeros((12, 20, 200), bool)
    for z in range(12):
        mask[z, 5:12, 16 * z : 16 * z + 8] = True
    skeleton = traced(mask, size)
    assert trees_and_tips(skeleton) == (1, 2)
    assert skeleton.lengths.sum() == pytest.approx(11 * np.hypot(40, 64), rel=0.08)
    mask[4:8] = False
    assert trees_and_tips(traced(mask, size)) == (2, 4)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 60, 70), (2, 1, 50), (25, 30, 35)])
@pytest.mark.parametrize("share", [0.01, 0.3, 1])
def test_any_mask_gives_trees_inside_it(shape, share):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 1.5)
    mask, size = noise <= np.quantile(noise, share), np.array([20.0, 8, 8])
    points, radii, parents = traced(mask, size)
    assert mended(Solid.of(mask, [whole(shape)]), size).holds(points / size).all()
    assert (parents < np.arange(len(parents))).all()
    assert radii.min() > 0
    assert np.isfinite(measured(mask, size)).all()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("slopes", [(0, 0), (1, 1), (0.3, 0.1)])
@pytest.mark.parametrize("cleft", [0, 12])
def test_the_area_of_a_flat_contact(size, slopes, cleft):
    z, y, x = places((1320, 600, 600), size)
    height = z - slopes[0] * y - slopes[1] * x
    labels = np.where(height > cleft + 1, 9, 4 * (height <= 1))
    pairs, areas = contact_areas(labels, np.array(size, float), quiet)
    assert pairs.tolist() == [[4, 9]]
    assert areas[0] == pytest.approx(600**2 * np.linalg.norm([1, *slopes]), rel=0.05)
