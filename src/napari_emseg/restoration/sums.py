"""The one pass over a stack that gathers all that EMISAC's objective depends on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_emseg.core.arrays import load
from napari_emseg.core.kernels import kernel
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, Report

STAGE = "Comparing sections"
_SHORTEST_PADDING = 8
_DEVIATIONS_IN_RANGE = 6


class Sums(NamedTuple):
    """Intensities are measured from `mean`, in units of `span`.

    Attributes:
        sections: Those that are not blank. Each makes a pair with the next of them.
        pairs: (6, pair, row, column): over a block's pixels that show tissue in both the earlier
            section a and the later b, the sums of 1, a, b, a², b² and ab.
    """

    sections: list[int]
    pairs: np.ndarray
    mean: float
    span: float


def read_section(stack: Array, z: int) -> tuple[np.ndarray, np.ndarray]:
    """A section as float64, and where it shows tissue. A section of one value shows none.

    What the stack masks is none. Nor is a straight run of the lowest or highest value from an edge.
    """
    values = stack[z]
    section = load(values, f"section {z}").astype(np.float64, order="C")
    low, high = section.min(), section.max()
    tissue = np.full(section.shape, low < high)
    if low < high:
        _clear_padding(section, low, high, tissue)
    if np.ma.is_masked(values):
        tissue &= ~np.ma.getmaskarray(values)
    return section, tissue


class Slab(NamedTuple):
    """What some sections add to `Sums`, with intensities measured from `origin`.

    Attributes:
        moments: Over their tissue, the sums of 1, of intensities and of their squares.
    """

    sections: np.ndarray
    pairs: np.ndarray
    moments: np.ndarray
    origin: np.ndarray


def slab_sums(stack: Array, block: int, own: range, progress: Progress) -> Slab:
    """The sections in `own`, each paired with the next that is not blank, which may lie beyond."""
    depth, height, width = stack.shape
    pairs = np.zeros((6, len(own) - (own.stop == depth), -(-height // block), -(-width // block)))
    sections: list[int] = []
    origin, moments, earlier, paired = 0.0, np.zeros(3), None, 0
    for z in range(own.start, depth):
        if z not in own and paired == len(sections):
            break
        progress(Report(STAGE, min((z - own.start) / len(own), 1)))
        section, tissue = read_section(stack, z)
        if not tissue.any():
            continue
        if earlier is None:  # sums of squares about a far origin would lose their digits
            origin = float(section[tissue].mean())
        section -= origin
        if earlier is not None:
            _add_pair(*earlier, section, tissue, block, pairs[:, paired])
            paired += 1
        if z in own:
            moments += _moments(section, tissue)
            sections.append(z)
        earlier = section, tissue
    return Slab(np.array(sections, int), pairs[:, :paired], moments, np.array(origin))


def joined_sums(slabs: Sequence[Slab]) -> Sums:
    """The `Sums` of consecutive slabs, which are used up."""
    counts, totals, squares = np.array([slab.moments for slab in slabs]).T
    origins, pixels = np.array([slab.origin for slab in slabs]), max(counts.sum(), 1)
    mean = float((totals + counts * origins).sum() / pixels)
    shifts = mean - origins
    variance = (squares + shifts * (shifts * counts - 2 * totals)).sum() / pixels
    span = _DEVIATIONS_IN_RANGE * max(float(variance), 0) ** 0.5 or 1.0
    for (_, pairs, *_), shift in zip(slabs, shifts, strict=True):
        count, a, b, aa, bb, ab = pairs
        for product, first, second in ((aa, a, a), (bb, b, b), (ab, a, b)):
            product += shift * (shift * count - first - second)
        pairs[1:3] -= shift * count
        pairs[1:3] /= span
        pairs[3:] /= span**2
    pairs = slabs[0].pairs if len(slabs) == 1 else np.concatenate([s.pairs for s in slabs], axis=1)
    sections = np.concatenate([slab.sections for slab in slabs]).tolist()
    return Sums(sections, np.ascontiguousarray(pairs), mean, span)


@kernel()
def _clear_padding(section: np.ndarray, low: float, high: float, tissue: np.ndarray) -> None:
    for y in range(section.shape[0]):
        _clear_run(section[y], low, high, tissue[y])
        _clear_run(section[y, ::-1], low, high, tissue[y, ::-1])
    for x in range(section.shape[1]):
        _clear_run(section[:, x], low, high, tissue[:, x])
        _clear_run(section[::-1, x], low, high, tissue[::-1, x])


@kernel(inline="always")
def _clear_run(line: np.ndarray, low: float, high: float, tissue: np.ndarray) -> None:
    if line[0] == low or line[0] == high:
        length = 1
        while length < len(line) and line[length] == line[0]:
            length += 1
        if length >= _SHORTEST_PADDING:
            tissue[:length] = False


@kernel(fastmath=True)
def _moments(section: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    count = total = squares = 0.0
    for y in range(section.shape[0]):
        for x in range(section.shape[1]):
            value = section[y, x] * tissue[y, x]
            count, total, squares = count + tissue[y, x], total + value, squares + value * value
    return np.array([count, total, squares])


@kernel(fastmath=True)
def _add_pair(
    first: np.ndarray,
    in_first: np.ndarray,
    second: np.ndarray,
    in_second: np.ndarray,
    block: int,
    sums: np.ndarray,
) -> None:
    height, width = first.shape
    for y in range(height):
        for column in range(sums.shape[2]):
            n = a = b = aa = bb = ab = 0.0
            for x in range(column * block, min((column + 1) * block, width)):
                if in_first[y, x] and in_second[y, x]:
                    p, q = first[y, x], second[y, x]
                    n, a, b, aa, bb, ab = n + 1, a + p, b + q, aa + p * p, bb + q * q, ab + p * q
            for index, value in enumerate((n, a, b, aa, bb, ab)):
                sums[index, y // block, column] += value
