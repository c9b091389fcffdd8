import numpy as np
import pytest
from helpers import flickering
from scipy import ndimage, stats

from napari_emseg.measure.quality import Niqe, fit_asymmetric_gaussian, flicker, niqe_of_planes


@pytest.mark.parametrize("shape", [0.7, 2, 4])
def test_a_generalised_gaussian_is_recovered(shape):
    rng = np.random.default_rng(0)
    sizes = np.abs(stats.gennorm.rvs(shape, size=400_000, random_state=rng))
    values = np.where(rng.random(len(sizes)) < 1 / 3, -sizes, 2 * sizes)
    variance = stats.gennorm.var(shape)
    found = np.ravel(fit_asymmetric_gaussian(values[None]))
    assert found == pytest.approx([shape, values.mean(), variance, 4 * variance], rel=0.04)


def test_niqe_rises_with_any_damage():
    rng = np.random.default_rng(0)
    images = 128 + 150 * ndimage.gaussian_filter(rng.standard_normal((12, 96, 96)), (0, 1, 1))
    model, others = Niqe.fit(images[:8], 32), images[8:]
    stripes = [model.score(others + size * rng.normal(size=(4, 96, 1))) for size in (0, 10, 40)]
    assert stripes == sorted(stripes)
    assert model.score(ndimage.gaussian_filter(others, (0, 1, 1))) > 2 * stripes[0]
    assert Niqe.fit(np.zeros((3, 96, 96)), 32) is None


def test_flicker_shows_across_sections_and_not_within():
    steady = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((32, 96, 96)), 1)
    shifts = np.random.default_rng(1).normal(0, steady.std(), (32, 1, 1))
    scores = niqe_of_planes(steady + shifts, steady)
    assert scores["x-y"][0] == pytest.approx(scores["x-y"][1], rel=0.01)
    assert all(scores[plane][0] > 2 * scores[plane][1] for plane in ("x-z", "y-z"))
    assert niqe_of_planes(*flickering()) == {}


def test_flicker_of_a_known_stack():
    board = np.indices((128, 128)).sum(axis=0) % 2 * 4.0
    assert flicker(np.stack([board, board + 6, 0 * board, board])) == pytest.approx(3)
