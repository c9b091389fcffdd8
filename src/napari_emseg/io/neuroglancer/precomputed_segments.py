"""The meshes, skeletons and properties that go with precomputed labels.

Points are given as (z, y, x) in nm, and are written as x, y, z.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.io.neuroglancer.precomputed_writing import SEGMENT_FOLDERS, write_info

MESHES, SKELETONS, PROPERTIES = SEGMENT_FOLDERS
FOLDERS = {name: name for name in SEGMENT_FOLDERS}
"""What the labels' `info` has to say for neuroglancer to find them."""

_BITS = 16
_IDENTITY = np.eye(3, 4, dtype=int).ravel().tolist()


def start_shapes(root: Path) -> None:
    """Make the folders that `write_mesh` and `write_skeleton` fill."""
    # The simpler, legacy format of meshes needs a colon in its files' names, which Windows forbids.
    meshes = {"vertex_quantization_bits": _BITS, "transform": _IDENTITY, "lod_scale_multiplier": 1}
    write_info(root / MESHES, {"@type": "neuroglancer_multilod_draco", **meshes})
    radius = {"id": "radius", "data_type": "float32", "num_components": 1}
    skeletons = {"transform": _IDENTITY, "vertex_attributes": [radius]}
    write_info(root / SKELETONS, {"@type": "neuroglancer_skeletons", **skeletons})


def write_mesh(root: Path, neuron: int, mesh: tuple[np.ndarray, np.ndarray]) -> None:
    """One level of detail, in one Draco fragment, whose points count steps across its box."""
    import DracoPy

    points, faces = mesh[0][:, ::-1], mesh[1]
    corner = points.min(0).astype("<f4")
    sides = (points.max(0) - corner).astype("<f4")
    steps = np.rint(np.clip((points - corner) / sides, 0, 1) * (2**_BITS - 1))
    fragment = DracoPy.encode(
        np.ascontiguousarray(steps, np.uint32), faces.astype(np.uint32), quantization_bits=_BITS
    )
    manifest = (
        sides,
        corner,
        np.array([1], "<u4"),  # levels
        np.array([1, 0, 0, 0], "<f4"),  # the level's scale, and its offset
        np.array([1, 0, 0, 0, len(fragment)], "<u4"),  # fragments, and its one's place and bytes
    )
    (root / MESHES / str(neuron)).write_bytes(fragment)
    (root / MESHES / f"{neuron}.index").write_bytes(b"".join(part.tobytes() for part in manifest))


def write_skeleton(root: Path, neuron: int, skeleton: tuple[np.ndarray, ...]) -> None:
    """Points, radii and parents, where a root's parent is -1."""
    points, radii, parents = skeleton
    children = np.flatnonzero(parents >= 0)
    parts = (
        np.array([len(points), len(children)], "<u4"),
        points[:, ::-1].astype("<f4"),
        np.column_stack([parents[children], children]).astype("<u4"),
        radii.astype("<f4"),
    )
    (root / SKELETONS / str(neuron)).write_bytes(b"".join(part.tobytes() for part in parts))


def write_properties(
    root: Path,
    neurons: Sequence[int],
    *,
    notes: Sequence[str] | None,
    statuses: Sequence[str],
    numbers: dict[str, np.ndarray],
) -> None:
    """The note is a neuron's label, which is shown and searched, and the status is its tag."""
    tags = sorted(set(statuses))
    properties: list[dict[str, Any]] = [
        {
            "id": "status",
            "type": "tags",
            "tags": [tag.replace(" ", "-") for tag in tags],
            "values": [[tags.index(status)] for status in statuses],
        },
    ]
    if notes is not None:
        properties.insert(0, {"id": "note", "type": "label", "values": notes})
    for name, values in numbers.items():
        whole = values.dtype.kind in "iu" and values.max(initial=0) < 2**32
        kind = {"type": "number", "data_type": "uint32" if whole else "float32"}
        properties.append({"id": name, **kind, "values": values.tolist()})
    inline = {"ids": list(map(str, neurons)), "properties": properties}
    write_info(root / PROPERTIES, {"@type": "neuroglancer_segment_properties", "inline": inline})
