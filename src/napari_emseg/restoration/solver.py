"""EMISAC's quadratic program, over a gain and an offset for each block.

It is solved by accelerated projected gradients (FISTA, with restarts). Offsets have no bound, and
their part of the Hessian is nearly a Laplacian, so their step is taken in its cosine basis.
"""

import math

import numpy as np
from scipy import fft

from napari_emseg.core.kernels import kernel
from napari_emseg.core.progress import Progress, Report
from napari_emseg.core.threads import core_count

STAGE = "Finding the correction"
_MOST_STEPS = 3000


def solve(
    pairs: np.ndarray, gamma: float, progress: Progress, tolerance: float = 2e-5
) -> np.ndarray:
    """(2, section, row, column): gains of at least 1, and offsets whose mean is 0.

    Args:
        pairs: Those of `Sums`.
        gamma: The weight of smoothness within a section.
        tolerance: It stops when a step changes the parameters by less, as a root mean square.
    """
    shape = (pairs.shape[1] + 1, *pairs.shape[2:])
    gain_steps, offset_steps = _step_sizes(pairs, gamma, shape)
    current = np.stack([np.ones(shape), np.zeros(shape)])
    ahead, slope, momentum, done = current.copy(), np.empty_like(current), 1.0, 0.0
    for step in range(_MOST_STEPS):
        _half_gradient(pairs, gamma, ahead, slope)
        with fft.set_workers(core_count()):
            spectrum = fft.dctn(slope[1].astype(np.float32), norm="ortho", overwrite_x=True)
            descent = fft.idctn(spectrum * offset_steps, norm="ortho", overwrite_x=True)
        following = ahead.copy()
        np.maximum(ahead[0] - slope[0] * gain_steps, 1, out=following[0])
        following[1] -= descent
        change = np.subtract(following, current, out=current)
        size = math.sqrt(np.vdot(change, change) / change.size)
        if np.vdot(slope, change) > 0:  # momentum has carried it uphill
            momentum = 1.0
        earlier, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead, current = following + change * ((earlier - 1) / momentum), following
        # Just after a restart, steps are short for lack of momentum alone.
        if size < tolerance * min(earlier / 8, 1):
            break
        done = max(done, min(math.log(size) / math.log(tolerance), 1) ** 3, step / _MOST_STEPS)
        progress(Report(STAGE, done))
    return current


def _step_sizes(
    pairs: np.ndarray, gamma: float, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of a bound on the Hessian: twice bounds on its two diagonal blocks."""
    count, _, _, aa, bb, ab = pairs
    curvature = np.full(shape, 8.0 * gamma)
    curvature[:-1] += aa + np.abs(ab)
    curvature[1:] += bb + np.abs(ab)
    z, y, x = np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in shape))
    eigenvalues = count.max(initial=1) * z + gamma * (y + x)
    eigenvalues[0, 0, 0] = np.inf  # a shift of the whole stack changes nothing
    return 0.5 / curvature, (0.5 / eigenvalues).astype(np.float32)


@kernel(fastmath=True)
def _half_gradient(pairs: np.ndarray, gamma: float, at: np.ndarray, slope: np.ndarray) -> None:
    _, depth, rows, columns = at.shape
    for kind in range(2):
        for z in range(depth):
            plane = at[kind, z]
            for i in range(rows):
                up, down = max(i - 1, 0), min(i + 1, rows - 1)
                for j in range(columns):
                    beside = plane[i, max(j - 1, 0)] + plane[i, min(j + 1, columns - 1)]
                    around = beside + plane[up, j] + plane[down, j]
                    slope[kind, z, i, j] = gamma * (4 * plane[i, j] - around)
    for z in range(depth - 1):
        for i in range(rows):
            for j in range(columns):
                a, b, ab = pairs[1, z, i, j], pairs[2, z, i, j], pairs[5, z, i, j]
                first, second = at[0, z, i, j], at[0, z + 1, i, j]
                rise = at[1, z + 1, i, j] - at[1, z, i, j]
                jump = pairs[0, z, i, j] * rise + second * b - first * a
                slope[0, z, i, j] += first * pairs[3, z, i, j] - second * ab - rise * a
                slope[0, z + 1, i, j] += second * pairs[4, z, i, j] - first * ab + rise * b
                slope[1, z, i, j] -= jump
                slope[1, z + 1, i, j] += jump
