"""Between napari's layers and our volumes."""

import weakref
from collections.abc import Iterable, MutableMapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from napari import Viewer
from napari.layers import Image, Labels, Layer, Points

from napari_emseg.core.volume import Volume
from napari_emseg.io.volumes.addresses import Folder
from napari_emseg.proofread import Placement
from napari_emseg.widgets.common.layers.views import View

LayerData = tuple[Any, dict[str, Any], str]
"""A layer as napari's readers give it: its data, its keywords and its kind."""
_ROLE, _SOURCE, _FILE = "emseg role", "emseg source", "emseg file"
_PART = "emseg part"
THICKNESS = "emseg thickness"
"""In the metadata of a single section, whose scale has no z."""
_PLACEMENT = ("scale", "translate", "units")
_Kind = TypeVar("_Kind", Image, Labels)
_set_aside: MutableMapping[Layer, list[Layer]] = weakref.WeakKeyDictionary()
"""Layers that are out of the viewer for now, by their source."""


def volume_of(layer: Layer) -> Volume:
    """A layer's data at full resolution, with its voxel size and offset."""
    data = layer.data[0] if layer.multiscale else layer.data
    return Volume(data.snapshot() if isinstance(data, View) else data, *place_of(layer))


def place_of(layer: Layer) -> Placement:
    """In nm if the layer's units are lengths. Else it has no size, and is shifted in voxels."""
    units, scale = layer.units[-3:], np.abs(layer.scale[-3:])
    has_size = all(unit.is_compatible_with("nm") for unit in units)
    factor = np.array([(1 * unit).m_as("nm") for unit in units]) if has_size else 1 / scale
    size, offset = (
        tuple(float(f"{length:.9g}") for length in lengths * factor)
        for lengths in (scale, layer.translate[-3:])
    )
    if len(size) == 2:
        size, offset = (layer.metadata.get(THICKNESS, size[0]), *size), (0.0, *offset)
    return Placement(size if has_size else None, offset)


def placement_of(volume: Volume) -> dict[str, Any]:
    """The keywords that put a new layer where `volume` lies."""
    extra = len(volume.data.shape) - 3
    placement: dict[str, Any] = {"translate": (0,) * extra + tuple(volume.offset)}
    if volume.voxel_size is not None:
        placement |= {"scale": (1,) * extra + volume.voxel_size, "units": ("nm",) * (3 + extra)}
    return placement


def axis_names(count: int) -> tuple[str, ...]:
    """For napari's sliders, which it would otherwise call -3 and so on."""
    return (*map(str, range(-count, -3)), *"zyx")[-count:]


def name_axes(layer: Layer, source: Layer) -> None:
    """Give `layer` the `axis_names`, unless the axes of its `source` have been named already."""
    if source.axis_labels[-1] == "-1":  # napari's own
        layer.axis_labels = axis_names(layer.ndim)


def stack_placed_like(layer: Layer) -> dict[str, Any]:
    """The keywords that lay a new (z, y, x) layer over `layer`, whether or not that has a size."""
    if (place := place_of(layer)).voxel_size is not None:
        return {"scale": place.voxel_size, "translate": place.offset, "units": ("nm",) * 3}
    return {"scale": (1, *layer.scale)[-3:], "translate": (0, *layer.translate)[-3:]}


def tagged(role: str) -> dict[str, Any]:
    """The metadata of a layer that we make as `role`."""
    return {_ROLE: role}


def read_from(path: Folder, inner: str | None = None) -> dict[str, Any]:
    """The metadata of a layer that we read from a file or an address."""
    return {_FILE: f"{path.resolve()}:{inner}" if inner else str(path.resolve())}


def part_of_file(whole: Layer, box: str, level: int) -> dict[str, Any]:
    """The metadata of a layer that is this box and level of what `whole` was read from."""
    return {_FILE: file_of(whole), _PART: {"box": box, "level": level or None}}


def part_read(layer: Layer) -> dict[str, Any]:
    """The keywords of `read_volume` that make `layer` of its file."""
    return layer.metadata.get(_PART, {})


def file_of(layer: Layer) -> str | None:
    """The name of the volume that `layer` was read from, by any reader. It may have changed."""
    return layer.metadata.get(_FILE) or (
        layer.source.path and str(Path(layer.source.path).resolve())
    )


def role_of(layer: Layer) -> str | None:
    """What one of our steps made `layer` as, or None if it came from elsewhere."""
    return layer.metadata.get(_ROLE)


def source_of(layer: Layer) -> Layer | None:
    """The raw layer that `layer` was made from, if that still exists."""
    return layer.metadata.get(_SOURCE, lambda: None)()


def find_derived(viewer: Viewer, source: Layer | None, role: str) -> Layer | None:
    """The layer that was made from `source` as `role`, whatever it is called by now."""
    if source is None:
        return None
    layers = (*_set_aside.get(source, ()), *viewer.layers)
    return next((x for x in layers[::-1] if role_of(x) == role and source_of(x) is source), None)


def show_derived(
    viewer: Viewer, source: Layer, role: str, data: Any, kind: type[_Kind], **appearance: Any
) -> _Kind:
    """Show `data` over `source`, in the layer that had this role before or a new one.

    It cannot be painted, as a new run would replace the work.
    """
    layer = find_derived(viewer, source, role)
    ndim = source.ndim if data is source.data else data.ndim
    axes = slice(-ndim, None)
    placement = {name: getattr(source, name)[axes] for name in _PLACEMENT}
    if source.ndim == ndim:
        placement |= {name: getattr(source, name) for name in ("rotate", "shear", "affine")}
    if not isinstance(layer, kind):
        metadata = {_ROLE: role, _SOURCE: weakref.ref(source)}
        name = f"{source.name} {role}"
        layer = kind(data, name=name, metadata=metadata, **placement, **appearance)
        name_axes(layer, source)
        viewer.add_layer(layer)
    else:
        layer.data = data
        for name in _PLACEMENT:
            if tuple(getattr(layer, name)) != tuple(placement[name]):
                setattr(layer, name, placement[name])
        if not layer.visible:  # setting it redraws
            layer.visible = True
    if THICKNESS in source.metadata:
        layer.metadata[THICKNESS] = source.metadata[THICKNESS]
    layer.editable = False
    return layer


def remove_layers(viewer: Viewer, layers: Iterable[Layer | None]) -> None:
    """Remove those of `layers` that are still there."""
    for layer in layers:
        if layer is not None and not _take_back(layer) and layer in viewer.layers:
            # napari 0.9 flushes GL commands as it removes a layer, and crashes with no context.
            viewer.window._qt_viewer.canvas.native.makeCurrent()
            viewer.layers.remove(layer)


def set_aside(viewer: Viewer, layer: Layer) -> None:
    """Take a derived layer out of the viewer. `find_derived` finds it while its source lives."""
    remove_layers(viewer, [layer])
    if (source := source_of(layer)) is not None:
        _set_aside.setdefault(source, []).append(layer)


def bring_back(viewer: Viewer, layer: Layer) -> None:
    """Undo `set_aside`, unless the layer or its source has been removed since."""
    if _take_back(layer) and source_of(layer) in viewer.layers:
        viewer.add_layer(layer)


def _take_back(layer: Layer) -> bool:
    source = source_of(layer)
    waiting = [] if source is None else _set_aside.get(source, [])
    if found := layer in waiting:
        waiting.remove(layer)
    return found


def mark(
    viewer: Viewer, layer: Layer, voxel: tuple[int, ...], name: str = "error", role: str = "marker"
) -> Layer:
    """Ring a voxel of `layer`. Each layer has one ring of each role, which moves."""
    point, ring = [voxel[-layer.ndim :]], find_derived(viewer, layer, role)
    if ring is None:
        ring = Points(
            point,
            name=name,
            metadata={_ROLE: role, _SOURCE: weakref.ref(layer)},
            size=24,
            face_color="transparent",
            border_color="yellow",
            **{name: getattr(layer, name) for name in _PLACEMENT},
        )
        viewer.add_layer(ring)
    ring.data, ring.visible, ring.editable = point, True, False
    return ring
