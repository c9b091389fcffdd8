"""From the synapses that a user gives, in a file or an array, to an edit."""

from typing import NamedTuple

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, notify, pass_on, reported
from napari_emseg.core.volume import Volume, describe
from napari_emseg.io.tables.origins import voxels_holding
from napari_emseg.io.tables.synapses import read_synapses, table_in
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.pipeline.terminals import in_voxels, require_no_reading
from napari_emseg.proofread.edits.edit import Edit
from napari_emseg.proofread.state import State
from napari_emseg.proofread.storage.chunks import ChunkedVolume
from napari_emseg.proofread.synapses import is_among, synapses_at


class Located(NamedTuple):
    """Rows that a worker has made ahead, and the state's revision that they hold for."""

    rows: np.ndarray
    revision: int


def synapse_rows(
    synapses: object, fragments: Volume, options: SynapseOptions, progress: Progress
) -> np.ndarray:
    """Rows of `SYNAPSE`, from a file or (n, 2, 3) voxels. What is left out is told."""
    if (table := table_in(synapses)) is not None:
        found = read_synapses(table)
        synapses = in_voxels(found.terminals, table, fragments, options, progress)[found.pairs]
        pass_on(progress, *found.notices)
    else:
        require_no_reading(options)
    return _within(checked_pairs(synapses), fragments.data, progress)


def checked_pairs(synapses: object) -> np.ndarray:
    """(n, 2, 3) whole numbers, as floats."""
    try:
        pairs = np.array(synapses, float, ndmin=3)
    except (TypeError, ValueError):
        pairs = np.zeros(0)
    if pairs.shape[1:] != (2, 3) or not len(pairs) or not np.isfinite(pairs).all():
        raise InputError(
            "a synapse is two voxels, (z, y, x) before and after it", "give at least one such pair"
        )
    return voxels_holding(pairs)


def addition(state: State, rows: np.ndarray, progress: Progress) -> Edit | None:
    """The edit that adds these rows. None if the project has them all."""
    known = is_among(rows["sites"], state.synapses.sites)
    if known.any():
        notify(progress, f"the project has {known.sum():,} of these synapses already")
    return (
        _edit(state, "add", rows[~known]).replace(new_synapses=rows[~known])
        if (~known).any()
        else None
    )


def removal(state: State, synapses: object) -> Edit:
    """The edit that deletes these, all of which the project must have."""
    pairs = checked_pairs(synapses).clip(-1, 2**31)
    if (absent := ~is_among(pairs, state.synapses.sites)).any():
        pre, post = map(tuple, pairs[absent][0].astype(int).tolist())
        raise InputError(f"there is no synapse from {pre} to {post}", "take them from `synapses`")
    rows = state.synapses.rows[state.synapses.among(pairs)]
    return _edit(state, "delete", rows).replace(old_synapses=rows)


def _edit(state: State, verb: str, rows: np.ndarray) -> Edit:
    if len(rows) > 1:
        return Edit(action=f"{verb} {len(rows):,} synapses", neurons=())
    neurons = state.ids.rows[state.body.rows[rows["fragments"][0]]].tolist()
    return Edit(
        action=f"{verb} synapse",
        neurons=tuple(filter(None, neurons)),
        voxel=tuple(rows["sites"][0, 0].tolist()),
    )


def _under(voxels: np.ndarray, fragments: ChunkedVolume, progress: Progress) -> np.ndarray:
    """A layer of chunks at a time, since many synapses mean reading the whole volume."""
    found, layers = np.empty(len(voxels), np.int64), voxels[:, 0] // fragments.chunks[0]
    for layer in reported(np.unique(layers).tolist(), "Finding the synapses' neurons", progress):
        found[layers == layer] = fragments.at(voxels[layers == layer])
    return found


def _within(pairs: np.ndarray, fragments: ChunkedVolume, progress: Progress) -> np.ndarray:
    inside, volume = ((pairs >= 0) & (pairs < fragments.shape)).all(axis=(1, 2)), fragments.shape
    if not inside.any():
        raise InputError(
            f"none of the {len(pairs):,} synapses lies within the {describe(volume)} voxels",
            "check their axes and units",
        )
    if not inside.all():
        notify(progress, f"{(~inside).sum():,} of {len(pairs):,} synapses reach outside the "
               "volume, and are left out")  # fmt: skip
    sites = np.unique(pairs[inside].astype(np.int64).reshape(-1, 6), axis=0)
    if repeats := inside.sum() - len(sites):
        notify(
            progress, f"{repeats:,} synapses have the same two voxels as another, and count once"
        )
    under = _under(sites.reshape(-1, 3), fragments, progress).reshape(-1, 2)
    if loose := np.count_nonzero(~under.all(axis=1)):
        notify(progress, f"{loose:,} of {len(sites):,} synapses have a site on no neuron, and "
               "connect nothing until it is painted")  # fmt: skip
    return synapses_at(sites, under)
