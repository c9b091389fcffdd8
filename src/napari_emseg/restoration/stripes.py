"""Straight stripes across sections: a FIB's curtains, scan lines, and a knife's marks or chatter.

Angles are in degrees, from the y axis towards x.
"""

import numpy as np
from scipy import fft, ndimage

from napari_emseg.restoration.tissue import without_background

ANY_ANGLE = np.inf
"""Each section has its own, as after they were turned to align them."""
_SHORTEST_SIDE = 48
_ANGLES = np.arange(-90, 90, 0.25)
_LEAST_PEAK, _PEAK_BY_CHANCE, _MOST_DIRECTIONS, _APART = 1.3, 0.5, 2, 4
_LEAST_OWN_PEAK, _SAME_ANGLE = 1.6, 0.7
_BANDS = ((0.7, 3), (3, 12))
_LEAST_ALONG_AXIS, _LEAST_ASLANT, _CHANCE = 0.3, 0.5, 3.0
_WIDEST_SOUGHT, _WIDEST, _STRETCH, _DECOY, _FEWEST_PIXELS = 65, 255, 100, 20, 8


class _Lines:
    """A section's pixels, sorted into parallel lines that are each cut into `count` stretches."""

    def __init__(self, shape: tuple[int, ...], angle: float, count: int) -> None:
        y, x = np.indices(shape, np.float32, sparse=True)
        cos, sin = np.float32(np.cos(np.radians(angle))), np.float32(np.sin(np.radians(angle)))
        across, along = x * cos - y * sin, y * cos + x * sin
        self.line = np.rint(across - across.min()).astype(np.intp)
        self.along = (along - along.min()) * (count / (np.ptp(along) + 1))
        self._table = count, int(self.line.max()) + 1
        self._cells = (self.along.astype(np.intp) * self._table[1] + self.line).ravel()

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(stretch, line)."""
        return np.bincount(self._cells, values.ravel(), np.prod(self._table)).reshape(self._table)

    def means(self, detail: np.ndarray, tissue: np.ndarray) -> np.ndarray:
        """The same. Those of a few pixels say little, and are drawn towards 0."""
        return self.sums(detail) / np.maximum(self.sums(tissue), _FEWEST_PIXELS)


def stripe_angles(sample: np.ndarray, tissue: np.ndarray) -> list[float]:
    """The directions in which a (section, y, x) sample has stripes, if any.

    Stripes are a line in the spectrum. So is one straight membrane, but only stripes make the two
    halves of a section alike over most of its width.
    """
    if min(sample.shape[1:]) < _SHORTEST_SIDE:
        return []
    detail = without_background(sample, tissue, _WIDEST_SOUGHT)
    peaks, found = _spectral_lines(detail), []
    if peaks.max() >= _LEAST_PEAK or _own_angle(detail[-1], tissue[-1]) is not None:
        own = [_own_angle(*pair) for pair in zip(detail, tissue, strict=True)]
        angles = np.array([angle for angle in own if angle is not None])
        apart = _between(angles, _ANGLES[peaks.argmax()]) > _SAME_ANGLE
        if len(angles) > len(own) / 2 and apart.sum() >= 2:
            return [ANY_ANGLE] * _MOST_DIRECTIONS
    for _ in range(_MOST_DIRECTIONS):
        angle = float(_ANGLES[peaks.argmax()])
        if peaks.max() < _LEAST_PEAK + _PEAK_BY_CHANCE / len(sample):
            break
        peaks[_between(_ANGLES, angle) < _APART] = 0
        axis = 90.0 * round(angle / 90)
        if abs(np.radians(angle - axis)) * min(sample.shape[1:]) < 1.5:
            angle = abs(axis)
        if _agreement(detail, tissue, angle) > (_LEAST_ASLANT if angle % 90 else _LEAST_ALONG_AXIS):
            found.append(angle)
    return found


def without_stripes(sections: np.ndarray, tissue: np.ndarray, angle: float) -> np.ndarray:
    """(section, y, x), less the means along its stripes, which may fade along their length.

    Tissue has a share in those means too. It has as much in the means along other directions, so a
    Wiener filter can leave that share in, and a section with no stripes hardly changes.
    """
    if angle == ANY_ANGLE:
        result = sections.astype(np.float32)
        for section, within in zip(result[:, None], tissue[:, None], strict=True):
            detail = without_background(section, within, _WIDEST_SOUGHT)
            if (its := _own_angle(detail[0], within[0])) is not None:
                section[:] = without_stripes(section, within, its)
        return result
    shape = sections.shape[1:]
    length = np.abs([np.cos(np.radians(angle)), np.sin(np.radians(angle))]) @ shape
    count = max(round(length / _STRETCH), 1)
    own, *decoys = (_Lines(shape, angle + turn, count) for turn in (0, -_DECOY, _DECOY))
    place = np.clip(own.along - 0.5, 0, count - 1)
    before = place.astype(np.intp)
    after, share = np.minimum(before + 1, count - 1), place - before
    size, result = fft.next_fast_len(2 * sum(shape), True), sections.astype(np.float32)

    def spectra(lines: _Lines, detail: np.ndarray, within: np.ndarray) -> tuple[np.ndarray, ...]:
        means, counts = lines.means(detail, within), lines.sums(within)
        power = np.square(np.abs(_transformed(means * np.sqrt(counts), size)))
        power = ndimage.gaussian_filter1d(power, size / 60) / max(np.count_nonzero(counts), 1)
        return _transformed(means, size), power

    for section, within in zip(result, tissue, strict=True):
        detail = without_background(section, within, _WIDEST)
        spectrum, power = spectra(own, detail, within)
        usual = np.mean([spectra(lines, detail, within)[1] for lines in decoys], axis=0)
        stripes = fft.irfft(spectrum * np.clip(1 - usual / (power + 1e-12), 0, 1), size)
        stripes = fft.idct(stripes, axis=0, norm="ortho")
        section -= (1 - share) * stripes[before, own.line] + share * stripes[after, own.line]
    return result


def _own_angle(detail: np.ndarray, tissue: np.ndarray) -> float | None:
    """That of one section's stripes, if it plainly has some."""
    peaks = _spectral_lines(detail[None])
    angle = float(_ANGLES[peaks.argmax()])
    if peaks.max() < _LEAST_OWN_PEAK:
        return None
    return angle if _agreement(detail[None], tissue[None], angle) > _LEAST_ALONG_AXIS else None


def _between(angles: np.ndarray, other: float) -> np.ndarray:
    return np.abs((angles - other + 90) % 180 - 90)


def _transformed(table: np.ndarray, size: int) -> np.ndarray:
    """By cosines along the lines, of which an even stripe needs only the first; by waves across."""
    return fft.rfft(fft.dct(table, axis=0, norm="ortho"), size)


def _spectral_lines(detail: np.ndarray) -> np.ndarray:
    """For each of `_ANGLES`, the power of stripes that way, over that of directions nearby."""
    height, width = detail.shape[1:]
    window = np.outer(np.hanning(height), np.hanning(width)).astype(np.float32)
    power = np.square(np.abs(fft.rfft2(detail * window))).sum(axis=0)
    waves, turns = np.geomspace(0.015, 0.4, 64)[:, None], np.radians(_ANGLES)
    places = -waves * np.sin(turns) * height % height, waves * np.cos(turns) * width
    polar = ndimage.map_coordinates(power, places, order=1, mode="grid-wrap")
    ratios = (polar / (np.median(polar, axis=1, keepdims=True) + 1e-12)).mean(axis=0)
    return ratios / (ndimage.median_filter(ratios, 121, mode="wrap") + 1e-12)


def _agreement(detail: np.ndarray, tissue: np.ndarray, angle: float) -> float:
    """The correlation in sign, beyond chance, between the two halves of the lines at `angle`."""
    lines, scores = _Lines(detail.shape[1:], angle, 2), []
    for section, within in zip(detail, tissue, strict=True):
        means, counts = lines.means(section, within), lines.sums(within)
        both = counts.min(axis=0) >= max(counts.max() / 3, _FEWEST_PIXELS)
        row = []
        for fine, coarse in _BANDS:
            band = np.subtract(*(ndimage.gaussian_filter1d(means, s) for s in (fine, coarse)))
            alike = np.sign(band[0, both] * band[1, both]).sum() / max(both.sum(), 1)
            row.append(np.sin(alike * np.pi / 2) - _CHANCE * (fine / max(both.sum(), 1)) ** 0.5)
        scores.append(row)
    # Curtains come and go, so half of the sample may have none.
    return float(np.sort(scores, axis=0)[len(scores) // 2 :].mean(axis=0).max())
