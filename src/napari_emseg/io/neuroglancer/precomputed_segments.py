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
    types: Sequence[str],
    colours: np.ndarray,
    numbers: dict[str, np.ndarray],
) -> None:
    """A neuron's label, which is shown and searched, is its note if there are any, else its type.

    Its status and its type are tags. The format has no colours, so those go in as plain text.
    """
    # A tag has no space, and two may not differ in case alone.
    words = [
        [word.replace(" ", "-").lower() for word in (status, kind and f"type:{kind}") if word]
        for status, kind in zip(statuses, types, strict=True)
    ]
    tags = {tag: at for at, tag in enumerate(sorted(set().union(*words)))}
    tagged = [sorted(tags[word] for word in own) for own in words]
    properties: list[dict[str, Any]] = [
        {"id": "status", "type": "tags", "tags": list(tags), "values": tagged}
    ]
    if notes is not None:
        properties.insert(0, {"id": "note", "type": "label", "values": notes})
    if any(types):
        shown = "label" if notes is None else "string"
        properties.append({"id": "type", "type": shown, "values": types})
    codes = ["#" + rgb.tobytes().hex() for rgb in np.rint(255 * colours).astype(np.uint8)]
    properties.append({"id": "colour", "type": "string", "values": codes})
    for name, values in numbers.items():
        whole = values.dtype.kind in "iu" and values.max(initial=0) < 2**32
        kind = {"type": "number", "data_type": "uint32" if whole else "float32"}
        properties.append({"id": name, **kind, "values": values.tolist()})
    inline = {"ids": list(map(str, neurons)), "properties": properties}
    write_info(root / PROPERTIES, {"@type": "neuroglancer_segment_properties", "inline": inline})
