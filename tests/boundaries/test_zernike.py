import numpy as np
import pytest
import torch
from scipy import ndimage

from napari_emseg.boundaries.pixels.bank import UNIT
from napari_emseg.boundaries.pixels.zernike import ZernikeBank, disk_basis, harmonics

CPU = torch.device("cpu")


def texture(side, sigma=2.0, seed=0):
    values = ndimage.gaussian_filter(
        np.random.default_rng(seed).standard_normal((side, side)), sigma
    )
    return (values / values.std()).astype(np.float32)


def features(bank, image):
    return bank(image[None], (slice(0, 1), *(slice(0, n) for n in image.shape)))[:, 0] / UNIT


def real_columns(radius, bands):
    basis, turns = disk_basis(radius, bands), harmonics(bands)[:, 1] > 0
    return np.concatenate([basis.real, basis.imag[turns]]).reshape(-1, basis[0].size)


def test_the_papers_18_bands_are_171_orthonormal_functions():
    columns = real_columns(30, 18)
    np.testing.assert_allclose(columns @ columns.T, np.eye(171), atol=1e-10)


def test_the_first_functions_are_the_textbook_polynomials():
    y, x = np.mgrid[-40:41, -40:41] / 40.5
    rho, turn, inside = np.hypot(y, x), x + 1j * y, np.hypot(y, x) < 1
    textbook = [rho**0, turn, 2 * rho**2 - 1, turn**2, (3 * rho**2 - 2) * turn, turn**3]
    for function, polynomial in zip(disk_basis(40, 4), textbook, strict=True):
        a, b = function[inside], polynomial[inside]
        assert np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b) > 0.9999
        assert not function[~inside].any()


def test_more_bands_reconstruct_the_disk_better():
    disk = (texture(41) * (disk_basis(20, 1)[0] != 0)).ravel()
    errors = []
    for bands in (5, 10, 15, 25):
        columns = real_columns(20, bands)
        errors.append(np.linalg.norm(disk - columns.T @ (columns @ disk)) / np.linalg.norm(disk))
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.1 < errors[1]


def test_the_fft_gives_each_disks_own_transform():
    image, basis = texture(40), disk_basis(9, 8)
    spectrum = ZernikeBank(9, 8, CPU).spectrum(image) * np.sqrt(np.count_nonzero(basis[0]))
    for y, x in (0, 0), (5, 17), (21, 21):
        direct = np.tensordot(basis.conj(), image[y : y + 19, x : x + 19])
        np.testing.assert_allclose(spectrum[:, y, x], direct, atol=1e-3)


def test_the_first_strong_harmonic_is_made_real_and_the_others_turn_with_it():
    image, bank, angular = texture(60), ZernikeBank(9, 8, CPU), harmonics(8)[:, 1]
    spectrum, found = bank.spectrum(image)[:, 20], features(bank, image)[:, 29, 9:-9]
    rows = np.cumsum(np.where(angular, 3, 1)) - np.where(angular, 3, 1)
    references = set()
    for harmonic, pixel in zip(spectrum.T, found.T, strict=True):
        strength = np.abs(harmonic) * (angular > 0)
        first = np.argmax(strength >= strength.max() / 2)
        normalised = (
            pixel[rows] + 1j * np.where(angular, pixel[np.minimum(rows + 1, len(pixel) - 1)], 0)
        ) / 4
        assert normalised[first] == pytest.approx(strength[first], abs=1e-3)
        angles = (np.angle(harmonic[first]) + 2 * np.pi * np.arange(angular[first])) / angular[
            first
        ]
        turned = harmonic * np.exp(-1j * np.outer(angles, angular))
        assert np.abs(turned - normalised)[:, 1:].max(axis=1).min() < 1e-3
        references.add(angular[first])
    assert max(references) > 1 == min(references)


@pytest.mark.parametrize("quarters", [1, 2, 3])
def test_quarter_turns_change_nothing(quarters):
    image, bank = texture(70), ZernikeBank(12, 18, CPU)
    turned = features(bank, np.rot90(image, quarters).copy())
    difference = np.abs(np.rot90(turned, -quarters, (1, 2)) - features(bank, image)).max(axis=0)
    # In the mirrored rim, symmetric disks tie.
    assert np.mean(difference[12:-12, 12:-12] < 0.002) > 0.999


def test_any_turn_changes_little_though_the_raw_spectrum_changes_wholly():
    bank, changes, raw_changes = ZernikeBank(20, 10, CPU), [], []
    for seed, degrees in enumerate(range(7, 360, 17)):
        image = texture(81, 3, seed)
        pair = image, ndimage.rotate(image, degrees, reshape=False, order=5)
        a, b = (features(bank, one)[:, 40, 40] for one in pair)
        changes.append(np.linalg.norm(a - b) / np.linalg.norm(a))
        a, b = (bank.spectrum(one)[:, 20, 20] for one in pair)
        raw_changes.append(np.linalg.norm(a - b) / np.linalg.norm(a))
    assert np.quantile(changes, 0.9) < 0.1  # a disk of pixels is not quite round
    assert np.median(raw_changes) > 1
