"""Files of skeletons: SWC is written, and SWC, a zip of them or NML is read."""

import io
import itertools
import json
import re
import time
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_bytes
from napari_emseg.io.files.soundness import damage_named

Skeleton = tuple[np.ndarray, ...]

_UNDEFINED_TYPE = 0
NM_PER_UNIT = {"nm": 1.0, "um": 1000.0}
VOXELS = "voxels"
_MEMORY_PER_BYTE = 20
_SPELLINGS = {
    "nm": "nm|nanomet(?:er|re)s?",
    "um": "[uµμ]m|microns?|micromet(?:er|re)s?",
    VOXELS: "voxels?|pixels?",
}
# "8 nanometer", which navis writes of voxels, is none of these.
_STATED_UNIT = r"(?:\bunits?\W+(?:1(?:\.0)? )?|\bin |\b[xz] ?[(\[])({})\b"
_OUR_NEURON = re.compile(r"^# neuron \d+: nodes (\d+) to \d+", re.MULTILINE)


def write(path: Path, skeletons: Iterable[tuple[int, Skeleton]], unit: str) -> None:
    """All neurons, given with their ids, in one file. The header lists each one's nodes."""
    header, lines = [f"# node type x y z radius parent, in {unit}"], list[str]()
    for neuron, skeleton in skeletons:
        first = len(lines) + 1
        lines += _nodes(skeleton, first)
        header.append(f"# neuron {neuron}: nodes {first} to {len(lines)}")
    path.write_text("\n".join([*header, *lines, ""]), encoding="ascii")


def write_zip(path: Path, skeletons: Iterable[tuple[int, Skeleton, dict[str, Any]]]) -> None:
    """`ID.swc` for each neuron. What else is given of it goes on a `Meta` line, as navis has it."""
    with zipfile.ZipFile(path, "w") as archive:
        for neuron, skeleton, facts in skeletons:
            meta = json.dumps({"id": neuron, **facts})  # one line of ASCII, whatever a note holds
            lines = ["# node type x y z radius parent", f"# Meta: {meta}", *_nodes(skeleton, 1), ""]
            member = zipfile.ZipInfo(f"{neuron}.swc", time.localtime()[:6])
            member.external_attr = 0o644 << 16  # or only its owner could read it, once unzipped
            archive.writestr(member, "\n".join(lines), zipfile.ZIP_DEFLATED)


def _nodes(skeleton: Skeleton, first: int) -> Iterator[str]:
    for node, ((z, y, x), radius, parent) in enumerate(zip(*skeleton, strict=True), first):
        link = parent + first if parent >= 0 else -1
        yield f"{node} {_UNDEFINED_TYPE} {x:.10g} {y:.10g} {z:.10g} {radius:.6g} {link}"


class Tracing(NamedTuple):
    """Some neurons' skeletons.

    Attributes:
        points: (n, 3) z, y and x, in the file's numbers.
        edges: (m, 2) rows of those.
        neurons: For each point, the number of its neuron. None if the file does not tell.
        unit: "nm", "um" or "voxels", if the file says so.
        voxel_size: In nm, if the file gives that of its voxels.
    """

    points: np.ndarray
    edges: np.ndarray
    neurons: np.ndarray | None
    unit: str | None = None
    voxel_size: tuple[float, ...] | None = None


def read_tracing(path: Path) -> Tracing:
    """A neuron is a tree of an NML file, one of several SWC files, or what our header lists."""
    if not path.is_file():
        raise InputError(f"{path} is not a file", "name an .swc, an .nml, or a .zip of them")
    with damage_named(path):
        parts = [
            _nml(content, name) if name.lower().endswith(".nml") else _swc(content, name, alone)
            for name, content, alone in _files(path)
        ]
    if not any(len(part.edges) for part in parts):
        raise InputError(f"{path} has no two nodes that are joined", "give SWC or NML skeletons")
    if len(parts) == 1:
        return parts[0]
    stated = {part[3:] for part in parts if part.unit} or {(None, None)}
    if len(stated) > 1:
        raise InputError(f"the files in {path} differ in their units", "save them all in one")
    firsts = np.cumsum([0, *(len(part.points) for part in parts[:-1])])
    return Tracing(
        np.vstack([part.points for part in parts]),
        np.vstack([part.edges + first for part, first in zip(parts, firsts, strict=True)]),
        np.hstack([part.neurons + first for part, first in zip(parts, firsts, strict=True)]),
        *stated.pop(),
    )


def _files(path: Path) -> list[tuple[str, bytes, bool]]:
    """Each one's name and content, and whether it is the only one."""
    too_large = f"reading {path}", "keep only the skeletons in the volume"
    if not zipfile.is_zipfile(path) and path.suffix.lower() != ".zip":
        require_bytes(path.stat().st_size * _MEMORY_PER_BYTE, *too_large)
        return [(str(path), path.read_bytes(), True)]
    with zipfile.ZipFile(path) as archive:
        names = [PurePosixPath(name.lower()) for name in archive.namelist()]
        members = [
            member
            for member, name in zip(archive.infolist(), names, strict=True)
            if name.name[:1] != "." and name.suffix in (".swc", ".nml")
        ]
        require_bytes(sum(member.file_size for member in members) * _MEMORY_PER_BYTE, *too_large)
        return [(f"{path}/{m.filename}", archive.read(m), len(members) == 1) for m in members]


def _swc(content: bytes, name: str, alone: bool) -> Tracing:
    text = io.TextIOWrapper(io.BytesIO(content), "utf-8-sig", "replace").read()
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        if words := line.partition("#")[0].split():
            try:
                node, _, x, y, z, _, parent = map(float, words[:7])
            except ValueError:
                raise InputError(
                    f"line {number} of {name} is {line[:60]!r}, and not a node of an SWC file",
                    "give UTF-8 text with seven numbers between spaces, and # before other lines",
                ) from None
            rows.append((node, parent, z, y, x))
    table = np.reshape(rows, (-1, 5))
    nodes, parents = table[:, :2].T
    linked = (parents >= 0) & (parents != nodes) & ((parents > 0) | (0 in nodes))
    edges = _edges(nodes, table[linked, :2], table[:, 2:], name)
    neurons: np.ndarray | None = None if alone else np.zeros(len(nodes), int)
    if firsts := sorted(map(int, _OUR_NEURON.findall(text))):
        neurons = np.digitize(nodes, [*firsts[1:], np.inf])
    header = "\n".join(re.findall("#.*", text))
    stated = (re.search(_STATED_UNIT.format(words), header, re.I) for words in _SPELLINGS.values())
    units = list(itertools.compress(_SPELLINGS, stated))
    return Tracing(table[:, 2:], edges, neurons, units[0] if len(units) == 1 else None)


def _nml(content: bytes, name: str) -> Tracing:
    root = ElementTree.fromstring(content)
    trees = root.findall("thing")
    rows = [
        [tree, *(node.attrib[key] for key in ("id", "z", "y", "x"))]
        for tree, thing in enumerate(trees)
        for node in thing.iter("node")
    ]
    table = np.array(rows, float).reshape(-1, 5)
    ends = [[edge.attrib["source"], edge.attrib["target"]] for edge in root.iter("edge")]
    edges = _edges(table[:, 1], np.array(ends, float).reshape(-1, 2), table[:, 2:], name)
    size = None
    if (scale := root.find("parameters/scale")) is not None:
        nm = {"nanometer": 1, "micrometer": 1000}.get(scale.get("unit", "nanometer"), 0)
        size = tuple(float(scale.attrib[axis]) * nm for axis in "zyx")
    usable = size is not None and all(0 < side < np.inf for side in size) and size != (1, 1, 1)
    neurons = np.unique(table[:, 0], return_inverse=True)[1]
    return Tracing(table[:, 2:], edges, neurons, VOXELS, size if usable else None)


def _edges(nodes: np.ndarray, ends: np.ndarray, points: np.ndarray, name: str) -> np.ndarray:
    """(m, 2) rows, from the ids at the edges' ends."""
    ids, rows, counts = np.unique(nodes, return_index=True, return_counts=True)
    for faulty, fault in (
        (nodes[~np.isfinite(points).all(axis=1)], "has no place"),
        (ids[counts > 1], "is there twice"),
        (ends[~np.isin(ends, ids)], "is missing, though another is joined to it"),
    ):
        if len(faulty):
            raise InputError(f"node {faulty[0]:.0f} of {name} {fault}", "save the file again")
    return rows[np.searchsorted(ids, ends)]
