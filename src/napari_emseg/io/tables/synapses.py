"""Synapses and their terminals, from a table, NeuroProof's or neuroglancer's JSON, or CREMI."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from napari_emseg.core.errors import InputError, absent
from napari_emseg.core.messages import Message
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.tables.origins import DATASET, VOLUME
from napari_emseg.io.tables.point_tables import POST, PRE
from napari_emseg.io.volumes.access import Name
from napari_emseg.io.volumes.axes import lengths_in_nm
from napari_emseg.io.volumes.formats import hdf5

_TABLES, _COMPRESSED = (".csv", ".tsv", ".tab", ".txt"), (".gz", ".bz2", ".xz")
_OTHER_TABLES = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers", ".parquet", ".feather", ".pkl")
_NO_PAIRS = np.zeros((0, 2), np.int64)

FILE_FILTER = f"Synapses (*{' *'.join((*_TABLES, *_COMPRESSED, '.json', *hdf5.SUFFIXES))})"
"""For a file dialog."""


class Terminals(NamedTuple):
    """The sites in a file, and how its program counts.

    Attributes:
        points: (n, 3) z, y, x, in voxels or `in_nm`.
        origin: `DATASET` or `VOLUME`, if the file's form tells.
        notices: Of what is left out.
    """

    points: np.ndarray
    in_nm: bool
    origin: str | None = None
    y_runs: str = "down"
    notices: tuple[Message, ...] = ()


class SynapseFile(NamedTuple):
    """`pairs` has the rows of `terminals` before and after each synapse, and `notices` of those.

    Attributes:
        statuses: In our own tables, one of `point_tables.STATUSES` for each pair.
        scores, areas: The same, with 0 for one that is not known. Areas are in nm².
    """

    terminals: Terminals
    pairs: np.ndarray
    notices: tuple[Message, ...] = ()
    statuses: np.ndarray | None = None
    scores: np.ndarray = np.zeros(0)
    areas: np.ndarray = np.zeros(0)


class Frame(NamedTuple):
    """A pandas table, which is read as its CSV would be."""

    lines: list[str]

    def __str__(self) -> str:
        return "the table"


def table_in(synapses: Any) -> Name | Frame | None:
    """A file, or a pandas table whose columns have names. None for plain voxels."""
    if isinstance(synapses, str | os.PathLike):
        return synapses
    if hasattr(synapses, "to_csv") and any(isinstance(name, str) for name in synapses):
        return Frame(synapses.to_csv(index=False).splitlines())
    return None


def lists_synapses(name: str | os.PathLike[str]) -> bool:
    """Whether a file is meant as a list of them, and not as a volume."""
    path = Path(name).expanduser()
    suffix = Path(path.stem if path.suffix.lower() in _COMPRESSED else path).suffix.lower()
    if suffix in hdf5.SUFFIXES and path.is_file():
        with damage_named(path), h5py.File(path) as file:
            return "annotations/locations" in file
    return suffix in (*_TABLES, *_OTHER_TABLES, ".json")


def read_terminals(name: Name | Frame) -> Terminals:
    """Every pre- and postsynaptic site of a file, but for those of rejected synapses."""
    terminals, pairs, _, statuses, *_ = _read(name)
    if statuses is None:
        return terminals
    rejected = pairs[statuses == "rejected"].ravel()
    return terminals._replace(points=np.delete(terminals.points, rejected, axis=0))


def read_synapses(name: Name | Frame) -> SynapseFile:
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


def _read(name: Name | Frame) -> SynapseFile:
    if isinstance(name, Frame):
        return _from_table(Path(str(name)), name.lines)
    path = Path(name).expanduser()
    if not path.is_file():
        raise absent(path)
    suffix = path.suffix.lower()
    unpacked = Path(path.stem).suffix.lower() if suffix in _COMPRESSED else suffix
    with damage_named(path):
        if unpacked in _TABLES:
            found = _from_table(path)
        elif suffix == ".json":
            found = _from_json(path)
        elif suffix in hdf5.SUFFIXES:
            found = _from_cremi(path)
        elif suffix in _OTHER_TABLES:
            raise InputError(f"{path} is no table of plain text", "give CSV, as Save As writes it")
        else:
            raise InputError(f"{path} is no kind of synapse file", "give CSV, JSON or HDF5")
        points = found.terminals.points
        if not points.size:
            raise InputError(f"{path} holds no synapses", "choose another file")
        if points.shape[1:] != (3,) or not np.isfinite(points).all():
            raise ValueError("a location is not three numbers")
    return found


def _from_table(path: Path, lines: list[str] | None = None) -> SynapseFile:
    from napari_emseg.io.tables.point_tables import read_points, verdicts_in
    from napari_emseg.io.tables.reading import lines_of

    points, header, left_out, _ = table = read_points(lines or lines_of(path), path)
    present, sides = ~np.isnan(points).all(axis=2), [site.side for site in header.sites]
    rows = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
    before, after = ([at for at, found in enumerate(sides) if found == s] for s in (PRE, POST))
    notices: tuple[Message, ...] = ()
    if len(sides) == 2 and sides.count(None) > 0:
        first = before[0] if before else 1 - after[0] if after else 0
        before, after = [first], [1 - first]
        which = f"in {path}, the {'second' if first else 'first'} point of each row"
        cure = "name them pre_z, post_z and so on to be sure"
        notices = (Message(f"{which} is taken to be presynaptic", cure),)
    pairs = _NO_PAIRS
    if len(before) == 1 and after:
        pairs = np.vstack([rows[:, [before[0], at]] for at in after])
    in_nm = header.sites[0].nm[0] is not None
    terminals = Terminals(points[present], in_nm, header.origin, notices=left_out)
    whole, verdicts = (pairs >= 0).all(axis=1), verdicts_in(table, path) or ()
    said = (np.resize(column, len(pairs))[whole] for column in verdicts)
    return SynapseFile(terminals, pairs[whole], notices, *said)


def _from_json(path: Path) -> SynapseFile:
    content = json.loads(path.read_bytes())
    if isinstance(content, dict) and "data" in content:
        return _from_neuroproof(content)
    if isinstance(content, dict) and {"layers", "annotations"} & content.keys():
        return _from_neuroglancer(content, path)
    raise InputError(
        f'{path} has neither "data" of T-bars nor "layers" of annotations',
        "give NeuroProof's JSON, neuroglancer's state, or a CSV",
    )


def _from_neuroglancer(state: dict[str, Any], path: Path) -> SynapseFile:
    """A viewer's state or one layer. A line is a synapse, and a point a site without a partner."""
    layers = state.get("layers", [state])
    layers = layers.values() if isinstance(layers, dict) else layers  # older ones go by name
    layers = [layer for layer in layers if layer.get("annotations")]
    if len(layers) != 1:
        raise InputError(
            f"{path} has annotations in {len(layers)} layers", "keep one, with the synapses"
        )
    source, marks = layers[0].get("source"), layers[0]["annotations"]
    own = source.get("transform", {}) if isinstance(source, dict) else {}
    if "matrix" in own:
        raise InputError(f"the annotations in {path} are transformed", "give them as a CSV")
    axes = own.get("inputDimensions") or own.get("outputDimensions") or state.get("dimensions")
    axes = axes or dict.fromkeys("xyz", (1, ""))
    size = lengths_in_nm([axes[axis] for axis in "zyx"])
    ends = [mark[end] for mark in marks if mark["type"] == "line" for end in ("pointA", "pointB")]
    lone = [mark["point"] for mark in marks if mark["type"] == "point"]
    points = np.reshape(ends + lone, (-1, len(axes)))[:, [[*axes].index(axis) for axis in "zyx"]]
    shapes = len(marks) - len(ends) // 2 - len(lone)
    left_out = (Message(f"{shapes:,} boxes and other shapes in {path} are left out"),) * bool(
        shapes
    )
    return SynapseFile(
        Terminals(points * (size or 1.0), size is not None, DATASET, notices=left_out),
        np.arange(len(ends)).reshape(-1, 2),
        (Message(f"in {path}, the first point of each line is taken to be presynaptic"),),
    )


def _from_neuroproof(content: dict[str, Any]) -> SynapseFile:
    sites = [site for one in content["data"] for site in (one["T-bar"], *one.get("partners", ()))]
    points = np.array([site["location"][::-1] for site in sites], float)
    counts = np.array([1 + len(one.get("partners", ())) for one in content["data"]], np.int64)
    pairs = np.column_stack([np.repeat(np.cumsum(counts) - counts, counts), np.arange(len(sites))])
    return SynapseFile(Terminals(points, False, VOLUME, "up"), pairs[pairs[:, 0] != pairs[:, 1]])


def _from_cremi(path: Path) -> SynapseFile:
    with h5py.File(path) as file:
        if "annotations/locations" not in file:
            raise InputError(
                f"{path} has no annotations/locations", "give a file in CREMI's layout"
            )
        group = file["annotations"]
        points = np.asarray(group["locations"], float).reshape(-1, 3)
        sites, pairs, lost = np.ones(len(points), bool), _NO_PAIRS, 0
        if "types" in group:
            sites = np.array(["synaptic_site" in kind for kind in group["types"].asstr()], bool)
        if "ids" in group and "presynaptic_site/partners" in group:
            row_of = {key: row for row, key in enumerate(group["ids"][...][sites].tolist())}
            partners = np.reshape(group["presynaptic_site/partners"], (-1, 2)).tolist()
            listed = [[row_of[a], row_of[b]] for a, b in partners if a in row_of and b in row_of]
            pairs, lost = np.array(listed, np.int64).reshape(-1, 2), len(partners) - len(listed)
        terminals = Terminals(points[sites] + group.attrs.get("offset", 0), True)
    notice = Message(f"{lost:,} pairs in {path} name a site that it lacks, and are left out")
    return SynapseFile(terminals, pairs, (notice,) * bool(lost))
