"""Synaptic terminals from a table, NeuroProof's JSON, or CREMI's HDF5."""

import json
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from napari_emseg.core.errors import InputError, absent
from napari_emseg.io import hdf5
from napari_emseg.io.damage import damage_named
from napari_emseg.io.point_tables import read_points
from napari_emseg.io.volumes import Name

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")


class Terminals(NamedTuple):
    """(n, 3) z, y, x: voxels of the volume, or if `in_nm` places in the tissue."""

    points: np.ndarray
    in_nm: bool
    from_raveler: bool = False


def read_terminals(name: Name) -> Terminals:
    """Every pre- and postsynaptic site of a file."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise absent(path)
    suffix = path.suffix.lower()
    with damage_named(path):
        if suffix in TABLE_SUFFIXES:
            terminals = Terminals(*read_points(path))
        elif suffix == ".json":
            terminals = _from_neuroproof(path)
        elif suffix in hdf5.SUFFIXES:
            terminals = _from_cremi(path)
        elif suffix in _WORKBOOKS:
            raise InputError(f"{path} is a workbook; give CSV, which Save As can write")
        else:
            raise InputError(f"{path} is no kind of synapse file; give CSV, JSON or HDF5")
        if not terminals.points.size:
            raise InputError(f"{path} holds no synapses; choose another file")
        if terminals.points.shape[1:] != (3,) or not np.isfinite(terminals.points).all():
            raise ValueError("a location is not three numbers")
    return terminals


def _from_neuroproof(path: Path) -> Terminals:
    content = json.loads(path.read_bytes())
    if not isinstance(content, dict) or "data" not in content:
        raise InputError(f'{path} has no "data" of T-bars; give NeuroProof\'s JSON, or a CSV')
    sites = [site for one in content["data"] for site in (one["T-bar"], *one.get("partners", ()))]
    points = np.array([site["location"][::-1] for site in sites], float)
    return Terminals(points, False, content.get("metadata", {}).get("software") == "Raveler")


def _from_cremi(path: Path) -> Terminals:
    with h5py.File(path) as file:
        if "annotations/locations" not in file:
            raise InputError(f"{path} has no annotations/locations; give a file in CREMI's layout")
        group = file["annotations"]
        points = np.asarray(group["locations"], float).reshape(-1, 3)
        if "types" in group:
            points = points[["synaptic_site" in kind for kind in group["types"].asstr()]]
        return Terminals(points + group.attrs.get("offset", 0), True)
