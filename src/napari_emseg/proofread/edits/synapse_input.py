"""From the synapses that a user gives, in a file or an array, or that are found, to their rows."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, notify, pass_on, reported
from napari_emseg.core.volume import ASSUMED_VOXEL_SIZE, Volume, describe
from napari_emseg.detection.synapses.found import FoundSynapses
from napari_emseg.io.tables.origins import voxels_holding
from napari_emseg.io.tables.synapses import read_synapses, table_in
from napari_emseg.pipeline.options import SynapseOptions
from napari_emseg.pipeline.terminals import in_voxels, require_no_reading
from napari_emseg.proofread.edits.columns import SYNAPSE, table
from napari_emseg.proofread.edits.columns import SynapseStatus as Status
from napari_emseg.proofread.storage.chunks import ChunkedVolume
from napari_emseg.proofread.synapses import counts
from napari_emseg.proofread.wiring import area_unit

LEAST_CANDIDATE = 0.15
"""Contacts with this score are kept to be asked about, even if they do not count."""
_SNAP_NM, _VOXELS_AT_ONCE = 50, 1_000_000


class Located(NamedTuple):
    """Rows that a worker has made ahead, and the state's revision that they hold for.

    Attributes:
        anew: They are all that a search has found, and so take the place of earlier finds.
    """

    rows: np.ndarray
    revision: int
    anew: bool = False


def synapse_rows(
    synapses: object,
    fragments: Volume,
    ids: np.ndarray,
    options: SynapseOptions,
    progress: Progress,
) -> np.ndarray:
    """Rows of `SYNAPSE`, from a file or (n, 2, 3) voxels. What is moved or left out is told.

    Args:
        ids: That of each fragment's neuron.
    """
    size, columns = fragments.voxel_size or ASSUMED_VOXEL_SIZE, dict[str, Any]()
    if (source := table_in(synapses)) is not None:
        found = read_synapses(source)
        synapses = in_voxels(found.terminals, source, fragments, options, progress)[found.pairs]
        pass_on(progress, *found.notices)
        if found.statuses is not None:
            statuses = [Status[word.upper()] for word in found.statuses]
            columns = {"status": statuses, "score": found.scores}
            columns["area"] = found.areas / area_unit(size)
    else:
        require_no_reading(options)
    pairs, shape = checked_pairs(synapses), fragments.data.shape
    inside = ((pairs >= 0) & (pairs < shape)).all(axis=(1, 2))
    if not inside.any():
        raise InputError(
            f"none of the {len(pairs):,} synapses lies within the {describe(shape)} voxels",
            "check their axes and units",
        )
    if not inside.all():
        notify(progress, f"{(~inside).sum():,} of {len(pairs):,} synapses reach outside the "
               "volume, and are left out")  # fmt: skip
    rows = table(SYNAPSE, len(pairs), sites=pairs, **columns)[inside]
    return on_neurons(rows, fragments.data, ids, size, progress)


def found_rows(
    found: FoundSynapses, least: float, fragments: Volume, progress: Progress
) -> np.ndarray:
    """Those with a score under `least` are only candidates."""
    status = np.where(found.scores >= least, Status.FOUND, Status.CANDIDATE)
    area = found.areas / area_unit(fragments.voxel_size or ASSUMED_VOXEL_SIZE)
    columns = {"sites": found.sites, "status": status, "score": found.scores, "area": area}
    return located(_once_each(table(SYNAPSE, len(found), **columns)), fragments.data, progress)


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


def located(rows: np.ndarray, fragments: ChunkedVolume, progress: Progress) -> np.ndarray:
    """With their fragments. By layers of chunks, as many synapses mean reading the whole volume."""
    rows, voxels = rows.copy(), rows["sites"].reshape(-1, 3)
    found, layers = np.empty(len(voxels), np.int64), voxels[:, 0] // fragments.chunks[0]
    for layer in reported(np.unique(layers).tolist(), "Finding the synapses' neurons", progress):
        found[layers == layer] = fragments.at(voxels[layers == layer])
    rows["fragments"] = found.reshape(-1, 2)
    return rows


def on_neurons(
    rows: np.ndarray,
    fragments: ChunkedVolume,
    body: np.ndarray,
    size: tuple[float, ...],
    progress: Progress,
) -> np.ndarray:
    """Located, each once, and with the sites that lie just off a neuron moved onto it."""
    rows = located(rows, fragments, progress)
    loose = rows["fragments"] == 0
    sites, under = rows["sites"].copy(), rows["fragments"].copy()
    sites[loose], under[loose] = snapped(sites[loose], fragments, body, size)
    # A site whose own neuron is missing from the labels must not land on its partner.
    moved = loose & (under > 0) & (body[under] != body[under[:, ::-1]])
    rows["sites"][moved], rows["fragments"][moved] = sites[moved], under[moved]
    if moved.any():
        notify(progress, f"{moved.sum():,} sites lay just off a neuron, and are moved onto it")
    count, rows = len(rows), _once_each(rows)
    if repeats := count - len(rows):
        notify(
            progress, f"{repeats:,} synapses have the same two voxels as another, and count once"
        )
    if left := np.count_nonzero(~rows["fragments"].all(axis=1) & counts(rows)):
        notify(progress, f"{left:,} of {len(rows):,} synapses have a site on no neuron, and "
               "connect nothing until it is painted")  # fmt: skip
    return rows


def snapped(
    voxels: np.ndarray, fragments: ChunkedVolume, body: np.ndarray, size: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Each one's nearest voxel in a neuron, and the fragment, or 0 unless just one is near."""
    reach = np.minimum(_SNAP_NM // np.array(size), 25).astype(int)
    steps = np.array([*itertools.product(*(range(-n, n + 1) for n in reach))])
    away = np.linalg.norm(steps * size, axis=1)
    steps = steps[np.argsort(away, kind="stable")[: np.count_nonzero(away < _SNAP_NM)]]
    places, under = voxels.copy(), np.zeros(len(voxels), np.int64)
    order = np.lexsort((voxels // fragments.chunks).T)
    for first in range(0, len(order), batch := max(_VOXELS_AT_ONCE // len(steps), 1)):
        some = order[first : first + batch]
        around = (voxels[some, None] + steps).clip(0, np.subtract(fragments.shape, 1))
        there = fragments.at(around.reshape(-1, 3)).reshape(len(some), -1)
        nearest = np.arange(len(some)), (there > 0).argmax(axis=1)
        alone = ((body[there] == body[there[nearest]][:, None]) | (there == 0)).all(axis=1)
        places[some], under[some] = around[nearest], there[nearest] * alone
    return places, under


def _once_each(rows: np.ndarray) -> np.ndarray:
    """Of those with the same two voxels, the one with the firmest status."""
    rows = rows[np.argsort(rows["status"], kind="stable")]
    return rows[np.unique(rows["sites"].reshape(-1, 6), axis=0, return_index=True)[1]]
