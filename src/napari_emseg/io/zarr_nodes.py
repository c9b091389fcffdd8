"""The folders of a zarr store, of version 2 or 3, as far as their JSON tells."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from napari_emseg.io.damage import damage_named


class Node(NamedTuple):
    """A group or an array. Only an array has a `layout`: its shape, type, chunks and codecs."""

    version: int
    attributes: dict[str, Any]
    layout: dict[str, Any] | None

    @property
    def ome(self) -> dict[str, Any]:
        """OME's part of the attributes, which is under a key of its own from 0.5 on."""
        return self.attributes.get("ome", self.attributes)

    @property
    def is_volume(self) -> bool:
        """Whether it is an array of two axes or more, or an image with its scales."""
        if self.layout is None:
            return bool(self.ome.get("multiscales"))
        return len(self.layout["shape"]) >= 2


def is_zarr(folder: Path) -> bool:
    """Whether `folder` is a zarr group or array."""
    return any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def node_at(folder: Path) -> Node | None:
    """The group or array in `folder`, if there is one."""
    if not is_zarr(folder):
        return None
    if document := read_json(folder / "zarr.json"):
        layout = document if document.get("node_type") == "array" else None
        return Node(3, document.get("attributes") or {}, layout)
    return Node(2, read_json(folder / ".zattrs"), read_json(folder / ".zarray") or None)


def read_json(file: Path) -> dict[str, Any]:
    """A file's object, which is empty if there is no file."""
    if not file.is_file():
        return {}
    with damage_named(file):
        return dict(json.loads(file.read_bytes()))


def subfolders(folder: Path) -> list[Path]:
    """In order, without the hidden ones, which drafts are."""
    return sorted(child for child in folder.iterdir() if child.name[0] != "." and child.is_dir())


def volumes_under(folder: Path) -> Iterator[Path]:
    """Every array and image in or under `folder`. An image's own scales do not count."""
    node, scales = node_at(folder), set()
    if node is not None and node.is_volume:
        yield folder
    if node is not None and node.layout is not None:
        return
    for multiscale in node.ome.get("multiscales", ()) if node else ():
        scales |= {folder / dataset["path"] for dataset in multiscale["datasets"]}
    for child in subfolders(folder):
        yield from (found for found in volumes_under(child) if found not in scales)
