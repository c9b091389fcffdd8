"""PLY and OBJ. Each takes (neuron id, (points, faces)), with points z, y, x, and writes x, y, z."""

import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

Meshes = Iterable[tuple[int, tuple[np.ndarray, np.ndarray]]]

_VERTEX = np.dtype([("xyz", "<f8", 3), ("object", "<u4")])
_FACE = np.dtype([("corners", "u1"), ("vertices", "<u4", 3)])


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
