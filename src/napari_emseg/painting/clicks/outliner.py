"""What every way of outlining shares: crops that are prepared ahead, and carrying an outline on."""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.core.lazy import Array
from napari_emseg.core.progress import Progress, Report, silent
from napari_emseg.painting.regions import Region
from napari_emseg.pipeline.choice import guessed_size
from napari_emseg.pipeline.job import Job
from napari_emseg.pipeline.steps.preparing import known_voxel_size

Pixel = tuple[int, ...]
CARRYING = "Carrying the outline"
_CROP_NM, _SIDES, _STRIDE = 3072, (160, 4096), 0.6
_VIEWS_KEPT = 4
_LEAST_OVERLAP, _LONGEST_GAP = 0.5, 2


class Prompt(NamedTuple):
    """What the user has said of one outline in the section `z`, as (y, x) pixels.

    Attributes:
        corners: Two opposite ones of a box around it, or none.
    """

    z: int
    inside: tuple[Pixel, ...] = ()
    outside: tuple[Pixel, ...] = ()
    corners: tuple[Pixel, ...] = ()

    def without(self, pixel: Pixel, so_far: Region | None) -> "Prompt":
        """With a click outside. If that is in a separate part, the clicks that added it go."""
        part = so_far and so_far.part_at((self.z, *pixel))
        others = tuple(at for at in self.inside if not (part and part.holds((self.z, *at))))
        return self._replace(inside=others or self.inside, outside=(*self.outside, pixel))

    def relative_to(self, corner: Sequence[int]) -> "Prompt":
        """The same, counted from a (z, y, x) voxel."""
        z, top, left = corner
        groups = (tuple((y - top, x - left) for y, x in pixels) for pixels in self[1:])
        return Prompt(self.z - z, *groups)


class Crop(NamedTuple):
    """A part of the stack that is prepared at once. It may reach past the volume's far faces."""

    corner: tuple[int, ...]
    sides: tuple[int, ...]

    def box(self, shape: Sequence[int]) -> Box:
        """Its voxels in a volume."""
        spans = zip(self.corner, self.sides, shape, strict=True)
        return tuple(slice(at, min(at + side, n)) for at, side, n in spans)


class Outliner:
    """Outlines in the x-y sections of a job's raw volume, which may be of any size.

    Crops overlap, so that each pixel lies well inside one. An outline that does not fit
    into its crop is found again in one that is twice as wide. Calls are for workers.
    """

    depth: ClassVar[int] = 1
    """How many sections a crop has."""
    doublings: ClassVar[int]
    """How often a crop may be widened."""
    ahead: ClassVar[int]
    """The most crops of one view that are prepared before they are needed."""

    def __init__(self, job: Job, progress: Progress) -> None:
        self.job = job.checked(progress)
        raw = self.job.raw
        self.shape = tuple(raw.data.shape)
        self.size = raw.voxel_size or known_voxel_size(
            None, progress, guessed_size(raw.data, job.model)
        )
        self._side = np.clip(np.rint(_CROP_NM / np.array(self.size[1:])), *_SIDES).astype(int)
        self._prepared: OrderedDict[Crop, Any] = OrderedDict()
        self._preparing = threading.Lock()

    def analyse(self, crop: Crop, progress: Progress) -> Any:
        """The slow part, which needs no prompt."""
        raise NotImplementedError

    def candidates(self, analysed: Any, crop: Crop, prompt: Prompt) -> list[np.ndarray]:
        """(y, x) masks of the crop's box, the likeliest first. `prompt` counts from its corner."""
        raise NotImplementedError

    def prepare(self, crop: Crop, progress: Progress) -> Any:
        """`analyse`, unless that has been done. A crop that is ready waits for no other."""
        if (found := self._prepared.get(crop)) is None:
            with self._preparing:
                if (found := self._prepared.get(crop)) is None:
                    progress(Report("Looking at this section", 0.0))
                    found = self._prepared[crop] = self.analyse(crop, progress)
                    if len(self._prepared) > _VIEWS_KEPT * self.ahead:
                        self._prepared.popitem(last=False)
        return found

    def crop_at(self, voxel: Sequence[float], doubled: int = 0) -> Crop:
        """The one in whose middle a (z, y, x) voxel lies."""
        sides = self._side * 2**doubled
        last = np.maximum(np.subtract(self.shape[1:], sides), 0)
        stride = np.maximum(last, 1) / np.maximum(np.ceil(last / (_STRIDE * sides)), 1)
        starts = np.clip(
            np.rint(np.subtract(voxel[1:], sides / 2) / stride) * stride, 0, last
        ).astype(int)
        z = int(voxel[0]) // self.depth * self.depth
        return Crop((z, *starts.tolist()), (self.depth, *sides.tolist()))

    def crops_ahead(self, view: Box) -> list[Crop]:
        """Those that clicks in a `view` of one section would need, from its middle outwards."""
        z, middle = view[0].start, np.array([(side.start + side.stop) / 2 for side in view[1:]])
        near = self.ahead * self._side // 4
        along = [
            {*np.arange(max(side.start, at - reach), min(side.stop, at + reach), step // 2)}
            | {min(side.stop - 1, at + reach)}
            for side, at, reach, step in zip(view[1:], middle, near, self._side, strict=True)
        ]
        places = sorted(itertools.product(*along), key=lambda at: np.hypot(*(at - middle)))
        crops = dict.fromkeys(self.crop_at((z, *place)) for place in [tuple(middle), *places])
        return [crop for crop in list(crops)[: self.ahead] if crop not in self._prepared]

    def outline(
        self, prompt: Prompt, progress: Progress, like: Region | None = None
    ) -> Region | None:
        """The likeliest outline, or the one most `like` another. None if nothing is found."""
        pixels = np.array([*prompt.inside, *prompt.outside, *prompt.corners])
        low, high = pixels.min(axis=0), pixels.max(axis=0)
        middle = prompt.z, *np.mean([low, high], axis=0).tolist()
        crops = [self.crop_at(middle, n) for n in range(self.doublings + 1)]
        crops = [
            crop
            for crop in crops
            if max(crop.sides) <= _SIDES[1]
            and all(low >= crop.corner[1:])
            and all(high < np.add(crop.corner, crop.sides)[1:])
        ]
        if not crops:
            raise InputError("that is too large to outline at once", "outline it in parts")
        for crop in crops:
            box = (slice(prompt.z, prompt.z + 1), *crop.box(self.shape)[1:])
            analysed = self.prepare(crop, progress)
            masks = self.candidates(analysed, crop, prompt.relative_to(crop.corner))
            found = [region for mask in masks if (region := Region.of(mask[None], box))]
            if not found:
                return None
            best = found[0] if like is None else max(found, key=like.overlap)
            if not self._is_cut(best, box):
                break
        return best

    def carried(
        self, outline: Region, step: int, taken: Array, progress: Progress
    ) -> Iterator[Region]:
        """An outline of one section in each next one, up or down, while it changes only a little.

        Args:
            taken: The ids of all objects. It ends where it would run into one.
        """
        start, gap = outline.box[0].start, 0
        for z in range(start + step, self.shape[0] if step > 0 else -1, step):
            progress(Report(f"{CARRYING} to z = {z}", abs(z - start) / self.shape[0]))
            if (greys := self.job.raw.data[(z, *outline.box[1:])]).min() == greys.max():
                if (gap := gap + 1) > _LONGEST_GAP:
                    return
                continue  # a lost section
            prompt, gap = Prompt(z, (outline.widest(self.size)[0][1:],)), 0
            found = self.outline(prompt, silent, outline)
            if found is None or found.overlap(outline) < _LEAST_OVERLAP or found.lies_in(taken):
                return
            yield (outline := found)

    def _is_cut(self, found: Region, crop: Box) -> bool:
        spans = zip(found.box[1:], crop[1:], self.shape[1:], strict=True)
        return any(0 < own.start == of.start or own.stop == of.stop < n for own, of, n in spans)
