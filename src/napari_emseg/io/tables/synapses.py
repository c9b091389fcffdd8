"""Synapses and their terminals, from a table, NeuroProof's JSON, or CREMI's HDF5."""

import json
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from napari_emseg.core.errors import InputError, absent
from napari_emseg.core.messages import Message
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.tables.point_tables import read_points
from napari_emseg.io.volumes.access import Name
from napari_emseg.io.volumes.formats import hdf5

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_BEFORE = {"pre", "presyn", "presynaptic", "tbar", "bar", "source", "src", "from"}
_AFTER = {"post", "postsyn", "postsynaptic", "psd", "partner", "target", "dst", "to"}
_NO_PAIRS = np.zeros((0, 2), np.int64)


class Terminals(NamedTuple):
    """(n, 3) z, y, x: voxels of the volume, or if `in_nm` places in the tissue."""

    points: np.ndarray
    in_nm: bool
    from_raveler: bool = False


class SynapseFile(NamedTuple):
    """`pairs` has the rows of `terminals` before and after each synapse."""

    terminals: Terminals
    pairs: np.ndarray
    notices: tuple[Message, ...] = ()


def read_terminals(name: Name) -> Terminals:
    """Every pre- and postsynaptic site of a file."""
    return _read(name).terminals


def read_synapses(name: Name) -> SynapseFile:
    """A file that also says which site is before and which after each synapse."""
    found = _read(name)
    if not len(found.pairs):
        raise InputError(
            f"{name} does not say which sites are partners",
            "give a table with a row for each synapse, under "
            "pre_z,pre_y,pre_x,post_z,post_y,post_x",
        )
    if alone := len(found.terminals.points) - len(np.unique(found.pairs)):
        notice = Message(f"{alone:,} sites in {name} have no partner, and are left out")
        return found._replace(notices=(*found.notices, notice))
    return found


def _read(name: Name) -> SynapseFile:
    path = Path(name).expanduser()
    if not path.is_file():
        raise absent(path)
    suffix = path.suffix.lower()
    with damage_named(path):
        if suffix in TABLE_SUFFIXES:
            found = _from_table(path)
        elif suffix == ".json":
            found = _from_neuroproof(path)
        elif suffix in hdf5.SUFFIXES:
            found = _from_cremi(path)
        elif suffix in _WORKBOOKS:
            raise InputError(f"{path} is a workbook", "give CSV, which Save As can write")
        else:
            raise InputError(f"{path} is no kind of synapse file", "give CSV, JSON or HDF5")
        points = found.terminals.points
        if not points.size:
            raise InputError(f"{path} holds no synapses", "choose another file")
        if points.shape[1:] != (3,) or not np.isfinite(points).all():
            raise ValueError("a location is not three numbers")
    return found


def _from_table(path: Path) -> SynapseFile:
    points, kinds, in_nm = read_points(path)
    present = ~np.isnan(points).all(axis=2)
    rows = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
    before, after = (
        [at for at, kind in enumerate(kinds) if w & {*kind}] for w in (_BEFORE, _AFTER)
    )
    notices: tuple[Message, ...] = ()
    if len(kinds) == 2 and not (before and after):
        first = before[0] if before else 1 - after[0] if after else 0
        before, after = [first], [1 - first]
        which = f"in {path}, the {'second' if first else 'first'} trio of columns"
        cure = "name them pre_z, post_z and so on to be sure"
        notices = (Message(f"{which} is taken to be presynaptic", cure),)
    pairs = _NO_PAIRS
    if len(before) == 1 and after and before[0] not in after:
        pairs = np.vstack([rows[:, [before[0], at]] for at in after])
    return SynapseFile(Terminals(points[present], in_nm), pairs[(pairs >= 0).all(axis=1)], notices)


def _from_neuroproof(path: Path) -> SynapseFile:
    content = json.loads(path.read_bytes())
    if not isinstance(content, dict) or "data" not in content:
        raise InputError(f'{path} has no "data" of T-bars', "give NeuroProof's JSON, or a CSV")
    sites = [site for one in content["data"] for site in (one["T-bar"], *one.get("partners", ()))]
    points = np.array([site["location"][::-1] for site in sites], float)
    counts = np.array([1 + len(one.get("partners", ())) for one in content["data"]], np.int64)
    pairs = np.column_stack([np.repeat(np.cumsum(counts) - counts, counts), np.arange(len(sites))])
    from_raveler = content.get("metadata", {}).get("software") == "Raveler"
    return SynapseFile(Terminals(points, False, from_raveler), pairs[pairs[:, 0] != pairs[:, 1]])


def _from_cremi(path: Path) -> SynapseFile:
    with h5py.File(path) as file:
        if "annotations/locations" not in file:
            raise InputError(
                f"{path} has no annotations/locations", "give a file in CREMI's layout"
            )
        group = file["annotations"]
        points = np.asarray(group["locations"], float).reshape(-1, 3)
        sites, pairs = np.ones(len(points), bool), _NO_PAIRS
        if "types" in group:
            sites = np.array(["synaptic_site" in kind for kind in group["types"].asstr()], bool)
        if "ids" in group and "presynaptic_site/partners" in group:
            row_of = {key: row for row, key in enumerate(group["ids"][...][sites].tolist())}
            partners = np.reshape(group["presynaptic_site/partners"], (-1, 2)).tolist()
            listed = [[row_of[a], row_of[b]] for a, b in partners if a in row_of and b in row_of]
            pairs = np.array(listed, np.int64).reshape(-1, 2)
        return SynapseFile(Terminals(points[sites] + group.attrs.get("offset", 0), True), pairs)
