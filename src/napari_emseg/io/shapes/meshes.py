"""PLY, OBJ and binary glTF 2.0. Points are given as z, y, x, and written as x, y, z."""

import json
import shutil
import struct
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting

Meshes = Iterable[tuple[int, tuple[np.ndarray, np.ndarray]]]

_VERTEX = np.dtype([("xyz", "<f8", 3), ("object", "<u4")])
_FACE = np.dtype([("corners", "u1"), ("vertices", "<u4", 3)])
_MOST_BYTES, _MOVED_AT_ONCE = 2**32 - 1, 2**20
_FLOAT, _UNSIGNED = 5126, 5125
_VERTICES, _INDICES = 34962, 34963


def write_obj(path: Path, meshes: Meshes, unit: str) -> None:
    """One named object for each neuron."""
    with path.open("w", encoding="ascii") as file:
        file.write(f"# x, y, z in {unit}\n")
        written = 1
        for neuron, (points, faces) in meshes:
            file.write(f"o neuron_{neuron}\n")
            for line, rows in (
                ("v %.10g %.10g %.10g\n", points[:, ::-1]),
                ("f %d %d %d\n", faces + written),
            ):
                file.write(line * len(rows) % tuple(rows.ravel().tolist()))
            written += len(points)


def write_ply(path: Path, meshes: Meshes, unit: str) -> None:
    """Binary PLY. It has no 64-bit integers, so comments give the id of each `object` number."""
    comments, vertex_count, face_count = [], 0, 0
    # The header counts what follows, so the rest waits on disk, not in memory.
    with (
        tempfile.TemporaryFile(dir=path.parent) as first,
        tempfile.TemporaryFile(dir=path.parent) as second,
    ):
        for number, (neuron, (points, faces)) in enumerate(meshes):
            vertices, triangles = np.empty(len(points), _VERTEX), np.empty(len(faces), _FACE)
            vertices["xyz"], vertices["object"] = points[:, ::-1], number
            triangles["corners"], triangles["vertices"] = 3, faces + vertex_count
            first.write(vertices.tobytes())
            second.write(triangles.tobytes())
            comments.append(f"comment object {number} is neuron {neuron}")
            vertex_count, face_count = vertex_count + len(points), face_count + len(faces)
        header = [
            "ply",
            "format binary_little_endian 1.0",
            f"comment x, y, z in {unit}",
            *comments,
            f"element vertex {vertex_count}",
            *(f"property double {axis}" for axis in "xyz"),
            "property uint object",
            f"element face {face_count}",
            "property list uchar uint vertex_indices",
            "end_header\n",
        ]
        with path.open("wb") as file:
            file.write("\n".join(header).encode("ascii"))
            for part in (first, second):
                part.seek(0)
                shutil.copyfileobj(part, file)


class Object(NamedTuple):
    """A mesh with (z, y, x) points, an sRGB colour from 0 to 1, and text to keep with it."""

    name: str
    mesh: tuple[np.ndarray, np.ndarray]
    colour: Sequence[float]
    extras: dict[str, str]


def write(path: Path, objects: Iterable[Object], metres: float) -> None:
    """Points are written as x, y, z. glTF counts in metres, and `metres` is the points' unit.

    That goes into each object's scale, since viewers weld points that are 1e-8 apart.
    """
    lists: dict[str, list[Any]] = {
        name: [] for name in ("nodes", "meshes", "materials", "accessors", "bufferViews")
    }
    with path.open("w+b") as file:
        for one in objects:
            _add(one, metres, lists, file)
            _require_within_limit(file.tell())
        length = file.tell()
        scene: dict[str, Any] = {"asset": {"version": "2.0", "generator": "napari-emseg"}}
        if length:  # glTF allows no empty list
            scene |= lists | {"buffers": [{"byteLength": length}], "scene": 0}
            scene["scenes"] = [{"nodes": list(range(len(lists["nodes"])))}]
        text = json.dumps(scene, separators=(",", ":")).encode("ascii")
        text += b" " * (-len(text) % 4)
        total = 20 + len(text) + (length and 8 + length)
        _require_within_limit(total)
        head = struct.pack("<4sIII4s", b"glTF", 2, total, len(text), b"JSON") + text
        _put_in_front(file, head + struct.pack("<I4s", length, b"BIN") * bool(length))


def _put_in_front(file: BinaryIO, head: bytes) -> None:
    """What is written moves up within the file, as a second copy would take twice the room."""
    length = file.tell()
    for start in reversed(range(0, length, _MOVED_AT_ONCE)):
        file.seek(start)
        part = file.read(min(_MOVED_AT_ONCE, length - start))
        file.seek(start + len(head))
        file.write(part)
    file.seek(0)
    file.write(head)


def _add(one: Object, metres: float, lists: dict[str, list[Any]], arrays: BinaryIO) -> None:
    number = len(lists["nodes"])
    points, corners = one.mesh[0][:, ::-1].astype("<f4"), one.mesh[1].astype("<u4").ravel()
    bounds = {  # an axis at a time is several times as quick
        "min": [float(axis.min()) for axis in points.T],
        "max": [float(axis.max()) for axis in points.T],
    }
    for array, target, layout in (
        (points, _VERTICES, {"componentType": _FLOAT, "type": "VEC3", **bounds}),
        (corners, _INDICES, {"componentType": _UNSIGNED, "type": "SCALAR"}),
    ):
        view = {"buffer": 0, "byteOffset": arrays.tell(), "byteLength": array.nbytes}
        lists["accessors"].append(
            {"bufferView": len(lists["bufferViews"]), "count": len(array), **layout}
        )
        lists["bufferViews"].append(view | {"target": target})
        arrays.write(array.tobytes())
    matt = {"baseColorFactor": [*map(_linear, one.colour), 1], "metallicFactor": 0}
    lists["materials"].append({"name": one.name, "pbrMetallicRoughness": matt})
    faces = {"attributes": {"POSITION": 2 * number}, "indices": 2 * number + 1, "material": number}
    lists["meshes"].append({"name": one.name, "primitives": [faces]})
    node = {"name": one.name, "mesh": number, "scale": [metres] * 3, "extras": one.extras}
    lists["nodes"].append(node)


def _linear(srgb: float) -> float:
    """glTF's materials hold light, not the numbers that a screen is sent."""
    return round(srgb / 12.92 if srgb <= 0.04045 else ((srgb + 0.055) / 1.055) ** 2.4, 5)


def _require_within_limit(length: int) -> None:
    if length > _MOST_BYTES:
        raise InputError(
            "the meshes pass 4 GB, which a .glb cannot hold",
            ("choose fewer with ", Setting("neurons"), ", or export .precomputed"),
        )
