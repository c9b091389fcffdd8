"""Plain zarr arrays, and OME-Zarr images with their scales and labels."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_emseg.core.blocks import Box
from napari_emseg.core.errors import InputError
from napari_emseg.io.volumes import absent_chunks
from napari_emseg.io.volumes.addresses import Address, Folder
from napari_emseg.io.volumes.attributes import has_offset_in_voxels, named_axes, placement
from napari_emseg.io.volumes.axes import letters_of, overruled
from napari_emseg.io.volumes.formats import zarr_metadata
from napari_emseg.io.volumes.formats.zarr_metadata import Node, is_zarr, node_at, volumes_under
from napari_emseg.io.volumes.remote import RemoteArray
from napari_emseg.io.volumes.sources import Coverage, Source, only_volume, unlisted
from napari_emseg.io.volumes.stored import Contents, Grid, Place, arranged, pyramid_of

# zarr runs whichever codecs a file names, and one that it knows of unpickles.
_HARMLESS_CODECS = {
    *("bytes", "transpose", "sharding_indexed", "astype", "packbits", "shuffle"),
    *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd"),
    *("bitround", "delta", "fixedscaleoffset", "quantize"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
}
_NAMING = ("name", "id")


class _Array(Source):
    def __init__(self, path: Path, inner: str, ours: bool = False) -> None:
        array = _opened(path / inner)
        super().__init__(path, inner, array.shape, array.dtype, array.chunks)
        self._opened, self._ours = array, ours

    def open(self) -> Any:
        array = _opened(self.path / (self.inner or ""))
        self.require_unchanged(array.shape, array.dtype)
        return array

    def read(self, box: Box) -> np.ndarray:
        self.require_present()
        if self._ours:
            for place in absent_chunks.chunks_under(box, self.opened.shards or self.opened.chunks):
                self._has(place)
        return self.opened[box]

    def coverage(self) -> Coverage | None:
        folder, array = self.path / (self.inner or ""), self.opened
        key = array.metadata.encode_chunk_key
        pattern = re.escape(key((0,) * array.ndim)).replace("0", r"\d+")
        if not absent_chunks.require_findable(folder, re.compile(pattern).fullmatch):
            return Coverage(self._has((0,) * array.ndim), 1)
        return absent_chunks.coverage_of(self.shape, array.shards or array.chunks, self._has)

    def stored_chunks(self) -> Iterator[Box] | None:
        return None if self._ours else stored_chunks_in(self.path / (self.inner or ""), self.opened)

    def _has(self, place: tuple[int, ...]) -> bool:
        """Raises `InputError` for a chunk that is known to be lost."""
        file = self.path / (self.inner or "") / self.opened.metadata.encode_chunk_key(place)
        if not (found := absent_chunks.is_stored(file)) and self._ours:
            raise absent_chunks.lost(file)
        return found


def stored_chunks_in(folder: Path, array: Any) -> Iterator[Box] | None:
    """As in `Source`, of a zarr array in a folder."""
    if array.fill_value or not folder.is_dir():
        return None
    return absent_chunks.numbered_chunks(folder, array.shards or array.chunks)


def list_volumes(path: Path) -> list[str]:
    """The paths of a store's arrays and images. The root's is empty."""
    return ["/".join(found.relative_to(path).parts) for found in volumes_under(path)]


def open_volume(path: Folder, inner: str | None, axes: str | None) -> Contents:
    """The array or image at `inner`, or at the root, or else the store's only one."""
    node = node_at(path / (inner or ""))
    if node is None or not node.is_volume:
        if not isinstance(path, Address):
            return open_volume(path, only_volume(path, inner, list_volumes(path)), axes)
        if node is not None and "bioformats2raw.layout" in node.ome:
            return open_volume(path / "0", None, axes)
        raise unlisted(path)
    folder = (path / (inner or "")).resolve()
    if node.layout is None:
        multiscale = node.ome["multiscales"][0]
        datasets, image = multiscale["datasets"], node
        listed = enumerate(Path(inner or "", dataset["path"]).as_posix() for dataset in datasets)
        paths = {level: at for level, at in listed if not level or _was_copied(path / at)}
    elif scale := next(_as_a_scale(folder), None):
        image, multiscale, *datasets = scale
        paths = {0: inner or ""}
    else:
        return _plain(_source(path, inner or ""), node, axes)
    sources = [_source(path, at, zarr_metadata.is_ours(multiscale)) for at in paths.values()]
    ndim = len(sources[0].shape)
    # COSEM and funlib list the scales here, but place each by a transform or by its own attributes.
    attributes = {
        level: {"transform": datasets[level].get("transform"), **_attributes_at(path / at)}
        for level, at in paths.items()
    }
    named = zarr_metadata.axes_of(multiscale, ndim) or named_axes(attributes[0], ndim)
    axes, grids = overruled(named, axes, ndim), []
    # We also write an offset in nm with no unit, when there is no voxel size to go with it.
    is_nm = zarr_metadata.is_ours(multiscale) and not has_offset_in_voxels(attributes[0])
    for level in paths:
        place = zarr_metadata.placement(multiscale, datasets[level], axes)
        place, first = place._replace(in_voxels=place.in_voxels and not is_nm), _first_voxel(place)
        if place.voxel_size is None and (own := placement(attributes[level], axes)).voxel_size:
            place = own
        grids.append(Grid(level, place, first))
    labels = "image-label" in image.ome or folder.parent.name == "labels"
    known = labels or {"mode": True, "mean": False}.get(str(multiscale.get("type")))
    return pyramid_of([arranged(source, axes) for source in sources], grids, known)


def _source(path: Folder, inner: str, ours: bool = False) -> Source:
    if not isinstance(path, Address):
        return _Array(path, inner, ours)
    node = node_at(path / inner)
    if node is None or node.layout is None:
        raise InputError(f"the array {path / inner} is missing", "check the address")
    return RemoteArray(path / inner, complete=ours, driver="zarr3" if node.version == 3 else "zarr")


def _was_copied(level: Folder) -> bool:
    """A copy may leave some out, or their chunks."""
    return is_zarr(level) and (isinstance(level, Address) or bool(absent_chunks.first_files(level)))


def _attributes_at(folder: Folder) -> dict[str, Any]:
    return node.attributes if (node := node_at(folder)) else {}


def _first_voxel(place: Place) -> tuple[int, ...]:
    """Neuroglancer counts in OME's translation."""
    with np.errstate(all="ignore"):
        exact = np.divide(place.offset or (0, 0, 0), place.voxel_size or 1)
    return tuple(round(n) if np.isfinite(n) else 0 for n in exact.tolist())


def _plain(source: Source, node: Node, axes: str | None) -> Contents:
    ndim = len(source.shape)
    names = (node.layout or {}).get("dimension_names") or ()
    axes = overruled(named_axes(node.attributes, ndim) or letters_of(names, ndim), axes, ndim)
    return Contents([arranged(source, axes)], placement(node.attributes, axes))


def _as_a_scale(folder: Folder) -> Iterator[tuple[Any, ...]]:
    """The image, multiscale and dataset that list the array in `folder`, if any does."""
    for parent in folder.parents:
        if (node := node_at(parent)) is None:
            return
        for multiscale in node.ome.get("multiscales", ()):
            for dataset in multiscale["datasets"]:
                if parent / dataset["path"] == folder:
                    yield node, multiscale, dataset


def _opened(folder: Path) -> Any:
    node = node_at(folder)
    if node is None or node.layout is None:
        raise InputError(f"the array {folder} is missing", "copy the store again")
    if strange := set(_codecs_in(node.layout)) - _HARMLESS_CODECS:
        raise InputError(
            f"{folder} is packed with {', '.join(sorted(strange))}, which is not known to be safe "
            "to open",
            "save it with blosc, gzip or zstd",
        )
    version: Any = node.version
    array: Any = zarr.open_array(folder.resolve(), mode="r", zarr_format=version)
    if version == 2 and not node.layout.get("dimension_separator"):
        # Older writers nested the chunks in folders without recording that they did.
        nested = re.compile("/".join([r"\d+"] * array.ndim))
        if any(map(nested.fullmatch, absent_chunks.first_files(folder))):
            layout = dataclasses.replace(array.metadata, dimension_separator="/")
            return zarr.Array(zarr.AsyncArray(layout, array.store_path))
    return array


def _codecs_in(layout: dict[str, Any]) -> Iterator[str]:
    """The names of an array's codecs, with those inside its shards."""
    for key in ("compressor", "filters", "codecs", "index_codecs"):
        listed = layout.get(key) or []
        for codec in listed if isinstance(listed, list) else [listed]:
            codec = codec if isinstance(codec, dict) else {"name": codec}
            for named in (codec, codec.get("configuration") or {}):
                yield from (str(named[k]).removeprefix("numcodecs.") for k in _NAMING if k in named)
            yield from _codecs_in(codec.get("configuration") or {})
