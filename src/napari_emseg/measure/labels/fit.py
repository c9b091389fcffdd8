"""Whether labels lie on an image, or would lie on it much better if mirrored, turned or moved."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_emseg.core.arrays import numbered
from napari_emseg.core.blocks import Box
from napari_emseg.core.lazy import Array
from napari_emseg.measure.labels.sample import Window

Marks = Callable[[np.ndarray], np.ndarray]
"""From a (y, x) section to values that stand out along its membranes."""

_LEAST_SIDE, _LINE_PIXELS, _SHADING_PIXELS = 32, 3, 15
_LEAST_SHIFT, _MOST_SECTIONS = 3, 4
_CLEAR_DEVIATIONS, _CLEAR_GAIN, _LEAST_FIT = 6, 2, 0.12
_CHANCE_DEVIATIONS, _NO_FIT = 3, 0.06
_MANY_PROFILES, _MANY_IN_ONE = 12, 6
_MOST_WALLS = 0.8


class Pose(NamedTuple):
    """Where in the image a label's voxel belongs.

    Attributes:
        axes: The image's axis along each of the labels' z, y and x.
        mirrored: Those of the labels' axes that run backwards.
        sections: How many further on in the image.
    """

    axes: tuple[int, ...] = (0, 1, 2)
    mirrored: tuple[int, ...] = ()
    sections: int = 0

    def under(self, window: Window, image: Array) -> np.ndarray | None:
        """The (y, x) values of `image` there, unless it ends before."""
        z = window.z + self.sections
        if not 0 <= z < image.shape[0]:
            return None
        box = [slice(z, z + 1), *window.box]
        for axis in self.mirrored:
            box[axis] = slice(*(image.shape[axis] - n for n in (box[axis].stop, box[axis].start)))
        own: Box = tuple(box[self.axes.index(axis)] for axis in range(3))
        return np.flip(np.asarray(image[own]).transpose(self.axes), self.mirrored)[0]

    def __str__(self) -> str:
        if self.sections:
            return f"shifted by {self.sections:+} along z"
        swapped = " and ".join("zyx"[axis] for axis in range(3) if self.axes[axis] != axis)
        mirrored = " and ".join("zyx"[axis] for axis in self.mirrored)
        ways = [f"transposed in {swapped}"] * bool(swapped)
        return ", then ".join([f"mirrored along {mirrored}"] * bool(mirrored) + ways)


class Fit(NamedTuple):
    """How labels lie on an image.

    Attributes:
        better: In words, what would make them fit far better, if anything does.
        unrelated: Their many borders meet the image's lines no more often than by chance.
    """

    better: str = ""
    unrelated: bool = False


def fit_of(windows: Sequence[Window], marks: Marks, image: Array, image_marks: Marks) -> Fit:
    """From the correlation of their marks, in either sign, as membranes may be dark or bright."""
    if not windows or min(windows[0].ids.shape) < _LEAST_SIDE:
        return Fit()
    ours = np.stack([_lines(marks(window.ids)) for window in windows])

    def theirs(pose: Pose) -> np.ndarray:
        found = (pose.under(window, image) for window in windows)
        return np.stack([0 * ours[0] if v is None else _lines(image_marks(v)) for v in found])

    # The correlation at every shift within the sections. Nearly all show what chance gives.
    spectrum = (fft.rfft2(theirs(Pose())) * fft.rfft2(ours).conj()).mean(axis=0)
    by_shift = np.abs(fft.irfft2(spectrum, ours.shape[1:]))
    here, chance = by_shift[0, 0], float(np.sqrt(np.mean(by_shift**2)))
    if not chance:
        return Fit()
    needed = max(_CLEAR_GAIN * here, _CLEAR_DEVIATIONS * chance, _LEAST_FIT)
    if needed > 1:
        return Fit()
    fits = {str(pose): abs(np.vdot(ours, theirs(pose))) / len(ours) for pose in _poses(image.shape)}
    sides = np.array(by_shift.shape)
    y, x = (np.unravel_index(by_shift.argmax(), by_shift.shape) + sides // 2) % sides - sides // 2
    # Among so many shifts, a few simple shapes always find one that fits.
    profiles = [len(numbered(window.ids)[0]) - 1 for window in windows]
    if (
        max(abs(y), abs(x)) >= _LEAST_SHIFT
        and sum(profiles) >= _MANY_PROFILES
        and max(profiles) >= _MANY_IN_ONE
    ):
        fits[f"shifted by {y:+} along y and {x:+} along x"] = by_shift.max()
    best = max(fits, key=fits.__getitem__)
    if fits[best] > needed:
        return Fit(best)
    dense = (
        np.mean([window.ids != 0 for window in windows]) > 0.5
        and np.mean(profiles) >= _MANY_PROFILES
    )
    return Fit(unrelated=bool(dense and here < min(_CHANCE_DEVIATIONS * chance, _NO_FIT)))


def _poses(shape: Sequence[int]) -> Iterator[Pose]:
    for mirrored in ((1,), (2,), (1, 2), (0,), (0, 1)):
        yield Pose(mirrored=mirrored)
    if shape[1] == shape[2]:
        yield from (Pose((0, 2, 1), mirrored) for mirrored in ((), (1,), (2,), (1, 2)))
    if shape[0] == shape[2]:
        yield Pose((2, 1, 0))
    for sections in range(1, _MOST_SECTIONS + 1):
        yield from (Pose(sections=sections), Pose(sections=-sections))


def _lines(values: np.ndarray) -> np.ndarray:
    """What is about as thin as a membrane, scaled to a length of 1."""
    if values.dtype == bool and values.mean() > _MOST_WALLS:  # the few gaps would match by chance
        return np.zeros(values.shape, np.float32)
    fine = ndimage.uniform_filter(np.nan_to_num(values.astype(np.float32)), _LINE_PIXELS)
    lines = fine - ndimage.uniform_filter(fine, _SHADING_PIXELS)
    return lines / (np.linalg.norm(lines) or 1)
