"""Laying all cuts and strokes over each other, to get *pieces* that no version divides."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from napari_emseg.core.blocks import Box, bounding_box, corner_of, shape_of, shared_part
from napari_emseg.core.progress import Progress, reported
from napari_emseg.proofread.edits.edit import Edit, Patch
from napari_emseg.proofread.edits.voxel_edits import with_patches
from napari_emseg.proofread.state import State
from napari_emseg.proofread.storage.chunks import Place
from napari_emseg.proofread.voxels import Voxel, voxel_within

_Cover = tuple[int, tuple[int, ...]]  # a starting fragment, and the masks that lie over it


class Overlay:
    """The first pieces are what no patch covers of the starting fragments.

    Attributes:
        state: Has the pieces for fragments, with their contacts. Its bodies mean nothing.
        start: Each piece's starting fragment.
        sizes: Each piece's voxels. Piece 0, the untouched background, counts as having none.
    """

    def __init__(self, state: State, patches: Iterable[Patch], progress: Progress) -> None:
        masks = sorted({patch._replace(fragment=0) for patch in patches})
        self.state, self._under, starts = state, defaultdict[Patch, list[int]](list), []
        found = sorted(_covers(state, masks, progress).items())
        for (start, over), parts in reported(found, "Laying the strokes together", progress):
            for number in over:
                self._under[masks[number]].append(len(state.body.rows))
            starts.append(start)
            piece = (*_joined(parts), 1)
            state.apply(with_patches(state, Edit(action="", neurons=()), [piece], False))
        self.start = np.r_[np.arange(state.first_fragments), starts].astype(np.int64)
        self.sizes = np.r_[0, state.size.rows[1:]]

    def under(self, patch: Patch) -> list[int]:
        """The pieces that make up a patch."""
        return self._under[patch._replace(fragment=0)]

    def at(self, pairs: Sequence[Sequence[Voxel]]) -> np.ndarray:
        """(n, 2): the pieces at n pairs of voxels."""
        return self.state.fragments.at(np.array(pairs, np.int64).reshape(-1, 3)).reshape(-1, 2)

    def voxel_in(self, piece: int) -> Voxel:
        """One well inside it."""
        return voxel_within(self.state, piece)

    def largest(self, pieces: np.ndarray) -> int:
        """The one with the most voxels."""
        return int(pieces[self.sizes[pieces].argmax()])

    def nearest(self, these: np.ndarray, among: np.ndarray) -> int:
        """The piece of `among` that touches `these` most, or else the largest. 0 if it is empty."""
        contacts = self.state.contacts_of(these)
        ends = self.state.ends.rows[contacts].ravel()
        area = np.repeat(self.state.area.rows[contacts], 2) * np.isin(ends, among)
        if area.any():
            return int(ends[area.argmax()])
        return self.largest(among) if len(among) else 0


def _covers(state: State, masks: list[Patch], progress: Progress) -> dict[_Cover, list[Patch]]:
    """The voxels of each piece, chunk by chunk."""
    within, found = defaultdict[Place, list[int]](list), defaultdict(list)
    for number, patch in enumerate(masks):
        for place in state.fragments.places(patch.box):
            within[place].append(number)
    for place in reported(sorted(within), "Comparing the strokes and cuts", progress):
        box = state.fragments.box_of(place)
        volume, covers = state.fragments.read(box).astype(np.int64), list[_Cover]()
        for number in within[place]:  # a covered voxel holds -1 - its index in `covers`
            in_box, in_patch = shared_part(box, masks[number].box)
            mask = masks[number].mask()[in_patch]
            values, which = np.unique(volume[in_box][mask], return_inverse=True)
            volume[in_box][mask] = -1 - len(covers) - which
            before = [covers[-1 - value] if value < 0 else (value, ()) for value in values.tolist()]
            covers += [(start, (*over, number)) for start, over in before]
        for value in np.unique(volume[volume < 0]).tolist():
            tight = bounding_box(mask := volume == value)
            corner = corner_of(box) + corner_of(tight)
            found[covers[-1 - value]].append(Patch.of(corner, mask[tight], 0))
    return found


def _joined(patches: list[Patch]) -> tuple[Box, np.ndarray]:
    sides = zip(*(patch.box for patch in patches), strict=True)
    box = tuple(slice(min(s.start for s in axis), max(s.stop for s in axis)) for axis in sides)
    mask = np.zeros(shape_of(box), bool)
    for patch in patches:
        mask[shared_part(box, patch.box)[0]] |= patch.mask()
    return box, mask
