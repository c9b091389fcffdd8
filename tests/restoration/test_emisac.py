import numpy as np
import pytest
from helpers import CountingArray, flickering, quiet, real_data
from scipy import optimize
from skimage.metrics import structural_similarity

from napari_emseg import Cancelled, InputError, read_volume, restore
from napari_emseg.measure.quality import flicker
from napari_emseg.restoration.emisac import Correction, solve
from napari_emseg.restoration.sums import joined_sums, slab_sums

STEADY, FLICKERING = flickering()


def direct_solution(stack, block, gamma):
    """The paper's least squares, with a row for every pair of voxels."""
    grey = (stack - stack.mean()) / (6 * stack.std())
    z, y, x = np.indices(stack.shape)
    shape = (len(stack), y.max() // block + 1, x.max() // block + 1)
    count = np.prod(shape)
    unit = np.eye(2 * count).reshape(2, *shape, -1)
    gains, offsets = unit[:, z, y // block, x // block]
    rows = [np.diff(gains * grey[..., None] + offsets, axis=0)]
    rows += [gamma**0.5 * np.diff(unit, axis=axis) for axis in (2, 3)]
    matrix = np.concatenate([part.reshape(-1, 2 * count) for part in rows])
    lowest = np.repeat([1, -np.inf], count)
    found = optimize.lsq_linear(matrix, np.zeros(len(matrix)), (lowest, np.inf), "bvls", 1e-14).x
    found[count:] -= found[count:].mean()
    return found.reshape(2, *shape)


@pytest.mark.parametrize(("seed", "gamma"), [(0, 6.4), (1, 0.5), (2, 60)])
def test_the_sums_and_the_solver_give_the_direct_solution(seed, gamma):
    stack = flickering((4, 11, 14), seed)[1] + 10**6
    expected = direct_solution(stack, 4, gamma)
    assert expected[0].max() > 1.02  # so the bound holds for some gains, and not for all
    pairs = joined_sums([slab_sums(stack, 4, range(len(stack)), quiet)]).pairs
    assert np.allclose(solve(pairs, gamma, quiet, tolerance=1e-9), expected, atol=1e-4)
    assert np.allclose(solve(pairs, gamma, quiet), expected, atol=0.02)


def test_it_undoes_a_known_flicker():
    restored = restore(FLICKERING)
    assert flicker(restored) < flicker(FLICKERING) / 20
    assert np.corrcoef(restored.ravel(), STEADY.ravel())[0, 1] > 0.98
    assert np.corrcoef(FLICKERING.ravel(), STEADY.ravel())[0, 1] < 0.92


def test_parameters_are_linear_between_the_centres_of_blocks():
    parameters = np.array([[[1.0, 3.0]], [[0.0, 8.0]]])
    stack = np.array([[[10.0] * 8, [11.0, 9] * 4]])
    ((section, _),) = Correction({0: parameters}, 4, 10).applied(stack, "", quiet)
    share = np.array([0, 0, 1, 3, 5, 7, 8, 8]) / 8
    assert np.allclose(section, 10 + (1 + 2 * share) * (stack[0] - 10) + 8 * share)


@pytest.mark.parametrize("blank", [0, 128])
def test_blank_sections_are_kept_and_bridged(blank):
    stack = FLICKERING.astype(np.uint8)
    restored = restore(np.insert(stack, [0, 4, 4, 10], blank, axis=0))
    assert np.all(restored[[0, 5, 6, 13]] == blank)
    assert np.array_equal(np.delete(restored, [0, 5, 6, 13], axis=0), restore(stack))


@pytest.mark.parametrize("value", [0, 255])
def test_padding_is_kept_and_does_not_darken_its_neighbours(value):
    stack = FLICKERING.astype(np.uint8)
    padded, (y, x) = stack.copy(), np.indices(stack.shape[1:])
    padded[3][x + y < 60] = padded[4, :, -30:] = padded[7, :3] = value
    restored, padding = restore(padded).astype(float), padded != stack
    assert np.all(restored[padding] == value)
    apart = (restored - restore(stack))[~padding]
    assert np.abs(apart - apart.mean()).max() < 5


@pytest.mark.parametrize(("faded", "warned"), [(0.8, False), (0.2, True)])
def test_integers_are_squeezed_and_never_clipped(faded, warned):
    stack = np.rint(np.interp(STEADY, (STEADY.min(), STEADY.max()), (0, 255)))
    stack[5] = stack[5] * faded + 128 * (1 - faded) + 20
    stack[5, 40, 40:42] = 0, 255
    stack, reports = stack.astype(np.uint8), []
    exact = restore(stack, output_type="float32")
    assert exact.min() < -15
    restored = restore(stack, progress=reports.append)
    assert any("without clipping" in report.notice for report in reports) == warned
    assert (restored.dtype, restored.min()) == (np.uint8, 0)
    assert np.all(np.diff(restored.ravel()[exact.argsort(axis=None)].astype(int)) >= 0)
    assert max(np.ptp(exact[restored == grey]) for grey in np.unique(restored)) < (
        6 if warned else 2
    )
    middle = (exact > 64) & (exact < 191)
    assert warned or np.abs(restored - exact)[middle].max() < 0.51


@pytest.mark.parametrize("dtype", ["u2", ">i2", "f4", "i8"])
def test_any_type_gives_the_same(dtype):
    stack = FLICKERING.astype(np.uint8)
    restored = restore((stack * 100.0 + 500).astype(dtype))
    assert restored.dtype == np.dtype(dtype).newbyteorder("=")
    assert np.abs((restored - 500) / 100 - restore(stack)).max() < 0.6


def test_each_colour_has_its_own_correction():
    colours = np.stack([flickering(seed=seed)[1] for seed in range(3)])
    expected = np.stack([restore(colour, restore_block=4) for colour in colours])
    assert np.allclose(restore(colours, restore_block=4), expected)
    frames = restore(np.moveaxis(colours, 0, -1), restore_block=4)
    assert np.allclose(np.moveaxis(frames, -1, 0), expected)


@pytest.mark.parametrize(
    "stack", [FLICKERING[0], FLICKERING[:1], np.full((3, 9, 9), 7, np.uint8), FLICKERING[:, :1, :1]]
)
def test_what_has_no_flicker_stays(stack):
    assert np.allclose(restore(stack), stack)


def test_the_sums_take_one_pass():
    stack = CountingArray((30, 96, 112), FLICKERING)
    slab_sums(stack, 16, range(stack.shape[0]), quiet)
    assert stack.voxels_read == stack.size


def test_bad_input_and_cancelling():
    def cancel(report):
        raise Cancelled

    with pytest.raises(Cancelled):
        restore(FLICKERING, progress=cancel)
    with pytest.raises(InputError, match=r"holds NaN.* first at \(0, "):
        restore(np.where(FLICKERING > 150, np.nan, FLICKERING))
    with pytest.raises(InputError, match="at most 4 colours"):
        restore(np.zeros((5, 5, 9, 9)))
    with pytest.raises(InputError, match="complex"):
        restore(np.zeros((5, 9, 9), complex))
    huge = CountingArray((10**4,) * 3, FLICKERING)
    with pytest.raises(InputError, match="GB of memory"):
        restore(huge)
    assert huge.voxels_read == 0


def test_real_flicker_goes_and_detail_stays():
    raw = read_volume(f"{real_data('cortex-train.h5')}:raw").data[:16]
    restored = restore(raw, progress=quiet)
    assert flicker(restored) < flicker(raw) / 3
    assert np.mean(list(map(structural_similarity, raw, restored))) > 0.95
