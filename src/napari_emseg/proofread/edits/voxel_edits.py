"""Keeping sizes and contacts true when a stroke or a cut moves voxels to new fragments."""

from collections.abc import Sequence

import numpy as np

from napari_emseg.core.blocks import Box, bounding_box, corner_of, grown, shared_part
from napari_emseg.core.threads import in_threads
from napari_emseg.graph.region_graph import pair_keys
from napari_emseg.proofread.contacts import HALO, Contacts, find_contacts
from napari_emseg.proofread.edits import columns
from napari_emseg.proofread.edits.edit import Edit, Patch
from napari_emseg.proofread.state import State

_DRAWN_BOUNDARY = 0.98  # the boundary probability where the user has drawn one


def with_patches(
    state: State, edit: Edit, pieces: Sequence[tuple[Box, np.ndarray, int]], inherit: bool
) -> Edit:
    """`edit`, with each (box, mask, body) made a new fragment of that body, or erased for body 0.

    Args:
        inherit: The pieces are cut from fragments, whose boundary probabilities they keep.
    """
    patches, added = list[Patch](), list[tuple[int, list[int]]]()
    for box, mask, body in pieces:
        tight = bounding_box(mask)
        corner = corner_of(box) + corner_of(tight)
        fragment = len(state.body.rows) + len(added) if body else 0
        patches.append(Patch.of(corner, mask[tight], fragment))
        if body:
            added.append((body, [*corner, *(corner + mask[tight].shape)]))
    whole = tuple(
        slice(min(side.start for side in sides), max(side.stop for side in sides))
        for sides in zip(*(patch.box for patch in patches), strict=True)
    )
    around = grown(whole, HALO, state.fragments.shape)
    before = state.fragments.read(around)
    after, sizes, parents = before.copy(), [], {}
    for patch in patches:
        part, mask = after[shared_part(around, patch.box)[0]], patch.mask()
        lost, counts = _counts(part[mask])
        sizes += [*zip(lost, -counts, strict=True), (patch.fragment, counts.sum())]
        parents[patch.fragment] = lost[0]
        part[mask] = patch.fragment
    old, new = in_threads(
        lambda volume: find_contacts(volume, corner_of(around), (0, 0, 0), state.counted_size),
        (before, after),
    )
    edit = edit.replace(
        patches=tuple(patches),
        new_fragments=np.array(added, columns.NEW_FRAGMENT),
        size_changes=np.array(sizes, columns.SIZE_CHANGE),
    )
    return _with_contacts(state, edit, old, new, parents if inherit else {})


def _counts(fragments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if fragments.min() == fragments.max():  # a cut, whose piece may be too large to sort quickly
        return fragments[:1], np.array([len(fragments)])
    return np.unique(fragments, return_counts=True)


def _with_contacts(
    state: State, edit: Edit, old: Contacts, new: Contacts, parents: dict[int, int]
) -> Edit:
    gains = dict(zip(new.keys.tolist(), new.area.tolist(), strict=True))
    for key, area in zip(old.keys.tolist(), old.area.tolist(), strict=True):
        gains[key] = gains.get(key, 0) - area
    gains = {key: gain for key, gain in gains.items() if gain}
    involved = np.unique([*(key >> 32 for key in gains), *parents.values()]).astype(np.int64)
    known = state.contacts_of(involved[involved < len(state.body.rows)])
    numbers = dict(zip(pair_keys(state.ends.rows[known]).tolist(), known.tolist(), strict=True))
    changes = [(numbers[key], gain) for key, gain in gains.items() if key in numbers]
    fresh = np.isin(new.keys, [key for key in gains if key not in numbers])
    bodies = np.concatenate([state.body.rows, edit.new_fragments["body"]])[new.ends[fresh]]
    boundary = np.where(bodies[:, 0] == bodies[:, 1], 0, _DRAWN_BOUNDARY)
    if parents:
        origins = [[parents.get(end, end) for end in ends] for ends in new.ends[fresh].tolist()]
        for row, key in enumerate(pair_keys(np.reshape(origins, (-1, 2))).tolist()):
            boundary[row] = (
                state.boundary_probability.rows[numbers[key]] if key in numbers else _DRAWN_BOUNDARY
            )
    contacts = {name: column[fresh] for name, column in new._asdict().items()}
    return edit.replace(
        area_changes=np.array(changes, columns.AREA_CHANGE),
        new_contacts=columns.table(
            columns.NEW_CONTACT, len(boundary), **contacts, boundary_probability=boundary
        ),
    )
