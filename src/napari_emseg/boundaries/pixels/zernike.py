"""Adapted Zernike features (Vázquez-Reina et al. 2011) of the disk around each pixel."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy import fft, special

from napari_emseg.boundaries.pixels.bank import fixed, read_mirrored
from napari_emseg.core.blocks import Box, shape_of
from napari_emseg.core.device import OnDevice
from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array

_STRONG = 0.5
_GAIN = 4.0  # most harmonics are faint, and fixed point would lose them
_RUN = 2048
_BATCH = 8


def harmonics(bands: int) -> np.ndarray:
    """(radial, angular) frequencies, low ones first. Negative angular ones are conjugates."""
    return np.array([(n, m) for n in range(bands) for m in range(n % 2, n + 1, 2)])


@lru_cache(4)
def disk_basis(radius: int, bands: int) -> np.ndarray:
    """The discrete Zernike basis, (harmonic, y, x) complex, which is 0 outside the disk.

    The real and imaginary parts are the orthonormal columns that QR makes of the sampled cosine
    and sine polynomials. QR treats columns in order, so later bands would not change these.
    """
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1] / (radius + 0.5)
    inside = np.hypot(y, x) < 1
    rho, theta = np.hypot(y, x)[inside], np.arctan2(y, x)[inside]
    columns = []
    for n, m in harmonics(bands):
        radial = rho**m * special.eval_jacobi((n - m) // 2, 0, m, 2 * rho**2 - 1)
        columns += [radial * np.cos(m * theta), radial * np.sin(m * theta)][: 1 + bool(m)]
    q, r = np.linalg.qr(np.transpose(columns))
    orthonormal = iter((q * np.sign(np.diag(r))).T)
    basis = np.zeros((len(harmonics(bands)), *inside.shape), complex)
    for function, (_, m) in zip(basis, harmonics(bands), strict=True):
        function[inside] = next(orthonormal) + (1j * next(orthonormal) if m else 0)
    return basis


class ZernikeBank:
    """Each harmonic's normalised real part, and if it turns, its imaginary part and magnitude."""

    block = (1, 256, 256)

    def __init__(self, radius: int, bands: int, device: torch.device) -> None:
        self._radius, self._bands, self._device = (
            radius,
            bands,
            OnDevice(device, lambda where: where),
        )
        self._angular = np.ascontiguousarray(harmonics(bands)[:, 1])
        self.count = len(self._angular) + 2 * int(np.count_nonzero(self._angular))

    def __call__(self, image: Array, box: Box) -> np.ndarray:
        patch = read_mirrored(image, box, (0, self._radius, self._radius))
        depth, height, width = shape_of(box)
        features = np.empty((depth, self.count, height * width), np.int16)
        for section, result in zip(patch, features, strict=True):
            parts = self.spectrum(section).reshape(len(self._angular), -1).view(np.float32)
            _normalise(parts, self._angular, result)
        return np.ascontiguousarray(features.swapaxes(0, 1)).reshape(-1, depth, height, width)

    def spectrum(self, section: np.ndarray) -> np.ndarray:
        """The transform of every disk that fits in `section`, (harmonic, y, x) complex64."""
        return self._device.run(lambda device: self._spectrum_on(device, section))

    def _spectrum_on(self, device: torch.device, section: np.ndarray) -> np.ndarray:
        size = tuple(fft.next_fast_len(n, real=True) for n in section.shape)
        kernels = _kernel_spectra(self._radius, self._bands, size, device)
        transformed = torch.fft.fft2(torch.from_numpy(section).to(device), size)
        height, width = (n - 2 * self._radius for n in section.shape)
        result = torch.empty((len(kernels), height, width), dtype=torch.complex64)
        for batch, part in zip(kernels.split(_BATCH), result.split(_BATCH), strict=True):
            part.copy_(torch.fft.ifft2(batch * transformed)[:, :height, :width])
        return result.numpy()


@lru_cache(2)
def _kernel_spectra(
    radius: int, bands: int, size: tuple[int, ...], device: torch.device
) -> torch.Tensor:
    """Scaled so that the first harmonic is the disk's mean."""
    basis = disk_basis(radius, bands)
    scaled = (basis / math.sqrt(np.count_nonzero(basis[0]))).astype(np.complex64)
    return torch.fft.fft2(torch.from_numpy(scaled).to(device), size).conj_physical()


@kernel(fastmath=True, error_model="numpy")
def _normalise(parts: np.ndarray, angular: np.ndarray, features: np.ndarray) -> None:
    """Turn each pixel's spectrum to its own reference direction.

    Args:
        parts: (harmonic, 2 * pixel), with real and imaginary parts in turn.
    """
    power = np.zeros((len(angular), _RUN), np.float32)
    cosines, sines = np.empty((2, angular.max() + 1, _RUN), np.float32)
    cosines[0], sines[0] = 1, 0
    for start in range(0, features.shape[1], _RUN):
        count = min(_RUN, features.shape[1] - start)
        for h in range(len(angular)):
            values = parts[h, 2 * start :]
            for i in range(count):
                power[h, i] = values[2 * i] ** 2 + values[2 * i + 1] ** 2
        first, guide = _references(power, angular)
        for i in range(count):
            angle = _direction(parts, 2 * (start + i), first[i], angular[first[i]], guide[i])
            cosines[1, i], sines[1, i] = math.cos(angle), -math.sin(angle)
        for m in range(2, len(cosines)):
            for i in range(count):
                cosines[m, i] = cosines[m - 1, i] * cosines[1, i] - sines[m - 1, i] * sines[1, i]
                sines[m, i] = sines[m - 1, i] * cosines[1, i] + cosines[m - 1, i] * sines[1, i]
        row = 0
        for h, m in enumerate(angular):
            values, gain = parts[h, 2 * start :], np.float32(_GAIN if h else 1)
            real = features[row, start:]
            for i in range(count):
                real[i] = fixed(
                    gain * (values[2 * i] * cosines[m, i] - values[2 * i + 1] * sines[m, i])
                )
            if m:
                imaginary, magnitude = features[row + 1, start:], features[row + 2, start:]
                for i in range(count):
                    turned = values[2 * i] * sines[m, i] + values[2 * i + 1] * cosines[m, i]
                    imaginary[i] = fixed(gain * turned)
                    magnitude[i] = fixed(gain * math.sqrt(power[h, i]))
            row += 3 if m else 1


@kernel(fastmath=True)
def _references(power: np.ndarray, angular: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pixel, the first strong harmonic that turns, and the strongest that turns once."""
    strongest, once = np.zeros(_RUN, np.float32), np.zeros(_RUN, np.float32)
    first, guide = np.ones(_RUN, np.int32), np.ones(_RUN, np.int32)
    for h in np.flatnonzero(angular):
        values = power[h]
        for i in range(_RUN):
            strongest[i] = max(strongest[i], values[i])
        for i in range(_RUN if angular[h] == 1 else 0):
            guide[i] = np.int32(h) if values[i] > once[i] else guide[i]
            once[i] = max(once[i], values[i])
    for h in np.flatnonzero(angular)[::-1]:
        values = power[h]
        for i in range(_RUN):
            first[i] = (
                np.int32(h) if values[i] >= np.float32(_STRONG**2) * strongest[i] else first[i]
            )
    return first, guide


@kernel(fastmath=True, error_model="numpy", inline="always")
def _direction(parts: np.ndarray, at: int, first: int, turns: int, guide: int) -> float:
    """The angle at which the harmonic `first` is real and positive.

    There are as many such angles as it has `turns`. The one nearest to the `guide`'s is taken.
    """
    angle = math.atan2(parts[first, at + 1], parts[first, at]) / turns
    if turns == 1:
        return angle
    period, towards = 2 * math.pi / turns, math.atan2(parts[guide, at + 1], parts[guide, at])
    return angle + period * math.floor((towards - angle) / period + 0.5)
