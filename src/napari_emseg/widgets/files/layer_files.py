"""napari's reader, writer and samples."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
import numpy as np
from napari.layers import Image, Layer
from napari.utils.notifications import show_info, show_warning

from napari_emseg.core.arrays import load
from napari_emseg.core.errors import InputError
from napari_emseg.core.label_codes import decoding_of
from napari_emseg.core.messages import Message, as_flag
from napari_emseg.core.progress import Progress, unwatched
from napari_emseg.core.volume import Volume
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.volumes.access import store_volume
from napari_emseg.io.volumes.addresses import Address, is_address
from napari_emseg.io.volumes.formats import slices
from napari_emseg.io.volumes.kinds import looks_like_coloured_labels, looks_like_labels
from napari_emseg.io.volumes.registry import HDF5, SLICES, TIFF, Format, format_at, input_named
from napari_emseg.model.model import SUFFIX as MODEL_SUFFIX
from napari_emseg.painting.file import SUFFIX as STROKES_SUFFIX
from napari_emseg.painting.file import StrokeFile
from napari_emseg.proofread import is_project
from napari_emseg.samples import download
from napari_emseg.samples.neuropil import PACKAGED, packaged_neuropil
from napari_emseg.widgets.annotate.paint_layers import stroke_layer
from napari_emseg.widgets.common.dock.model_registry import ModelRegistry
from napari_emseg.widgets.common.layers.project_view import open_project, project_layers
from napari_emseg.widgets.common.layers.stored_layers import (
    address_layer,
    layer_data,
    with_contents,
)
from napari_emseg.widgets.common.layers.volumes import (
    LayerData,
    file_of,
    read_from,
    role_of,
    volume_of,
)


def get_reader(path: str | list[str]) -> Callable[[str], list[Any]] | None:
    """Our reader, for one file, a project, strokes, a model, or a folder that is a volume."""
    if isinstance(path, list):
        return None
    if is_address(path):
        return read_layers
    if is_project(Path(path)):
        return lambda name: project_layers(open_project(name))
    if Path(path).suffix.lower() == STROKES_SUFFIX:
        return lambda name: [stroke_layer(StrokeFile.open(Path(name)))]
    if Path(path).suffix.lower() == MODEL_SUFFIX:
        return _use_model
    if format_at(Path(path)) is SLICES and not slices.list_slices(Path(path)):
        return None
    return read_layers


def _use_model(name: str) -> list[tuple[None]]:
    if (viewer := napari.current_viewer()) is None:
        raise InputError("a model is no layer", "open it with Model.load")
    ModelRegistry.of(viewer).open(name)
    show_info("The docks now use this model.")
    return [(None,)]  # napari's sign that all went well, with no layer to add


def read_layers(name: str) -> list[LayerData]:
    """One layer for each volume of a file or store. One that fails does not hold back the rest."""
    kind, path, inner = input_named(name)
    if isinstance(path, Address):
        with damage_named(path):
            contents = kind.open_volume(path, None, None)
        for notice in contents.notices:
            show_warning(_for_convert(notice))
        return [address_layer(contents)]
    stem = path.name if kind is SLICES else path.stem.removesuffix(".ome").removesuffix(".nii")
    with damage_named(path):
        inners = kind.list_volumes(path) if inner is None and kind.list_volumes else []
    titles: dict[str | None, str] = {one or None: f"{stem} {one}".strip() for one in inners}
    if kind is HDF5 and None in titles:  # NeuroProof's, under the name that the docks look for
        titles["stack"] = f"{stem} supervoxels"
    layers, faults = [], []
    for one, title in (titles or {inner: inner or stem}).items():
        try:
            layers.append(_read_layer(kind, path, one, title))
        except InputError as error:
            faults.append(_for_convert(error.message))
    if not layers:
        raise InputError(faults[0])
    for fault in faults:
        show_warning(fault)
    # The raw image goes underneath, and the rest start hidden, so that it is what is seen.
    layers.sort(key=lambda layer: (layer[2] == "labels", "raw" not in layer[1]["name"].lower()))
    for _, keywords, _ in layers[1:]:
        keywords["visible"] = False
    return layers


def _for_convert(message: Message) -> str:
    """napari's reader takes no options, so a cure that needs one goes through the command."""
    if message.options:
        choices = " or ".join(map(as_flag, message.options))
        message = dataclasses.replace(message, cure=f"run emseg convert with {choices}")
    return message.worded(as_flag)


def _read_layer(kind: Format, path: Path, inner: str | None, title: str) -> LayerData:
    with damage_named(path):
        contents = kind.open_volume(path, inner, None)
    volume, labels, coarser = contents.volume, contents.labels, contents.levels[1:]
    notices = contents.notices
    if labels is None and kind in (SLICES, TIFF) and looks_like_coloured_labels(volume.data, title):
        labels = True
    elif labels is None and volume.data.dtype == np.int8:
        labels = looks_like_labels(volume.data, title) or None
    ids, guess = decoding_of(volume.data) if labels else (volume.data, "")
    if ids is not volume.data:
        volume, coarser = dataclasses.replace(volume, data=ids), ()
        notices += [Message(f"{title} {guess}")] * bool(guess)
    elif ids.dtype == np.int8:
        labels = False  # it has negative values that are not ids, or is no labels at all
    for notice in notices:
        show_warning(_for_convert(notice))
    layer = layer_data(
        volume, title, labels=labels, coarser=coarser, metadata=read_from(path, inner)
    )
    return with_contents(layer, contents)


def write_image(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Save an Image layer. Our boundaries are saved as their affinities."""
    return _write(path, data, attributes, "image")


def write_labels(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Save a Labels layer."""
    return _write(path, data, attributes, "labels")


def _write(path: str, data: Any, attributes: dict[str, Any], kind: str) -> list[str]:
    kept = ("name", "scale", "translate", "units", "multiscale", "metadata", "rgb")
    # Hidden, and with limits, the layer reads none of its data.
    unread = {"visible": False} | ({"contrast_limits": (0, 1)} if kind == "image" else {})
    layer = Layer.create(data, {k: attributes[k] for k in kept if k in attributes} | unread, kind)
    volume = volume_of(layer)
    if getattr(layer, "rgb", False):
        colours = np.moveaxis(load(volume.data, layer.name), -1, 0)
        volume = dataclasses.replace(volume, data=colours[:, None] if layer.ndim == 2 else colours)
    # napari's dialog has asked about the file. Only the dataset of this name is replaced in it.
    dataset = role_of(layer) or layer.name.replace("/", " ")
    chosen: dict[str, Any] = {
        "dataset": dataset,
        "labels": kind == "labels",
        "inputs": _images_beside(layer),
    }
    store_volume(path, volume, overwrite=True, **chosen)
    return [path]


def _images_beside(layer: Layer) -> list[str | None]:
    """The files of the window's other images, from which `layer` may well have been made."""
    viewer = napari.current_viewer()
    images = [other for other in (viewer.layers if viewer else ()) if isinstance(other, Image)]
    return [file_of(image) for image in images if image.data is not layer.data]


def synthetic_sample() -> list[LayerData]:
    """Open Sample: the synthetic neuropil, with its truth."""
    layers = _sample("synthetic", *packaged_neuropil(), "generated by napari-emseg")
    for (_, keywords, _), dataset in zip(layers, ("raw", "labels"), strict=True):
        keywords["metadata"] |= read_from(PACKAGED, dataset)
    return layers


def fly_sample(progress: Progress = unwatched) -> list[LayerData]:
    """Open Sample: real fly FIB-SEM, with its truth."""
    return _sample(download.FLY.name, *download.FLY.fetch(progress), download.FLY.credit)


def cortex_sample(progress: Progress = unwatched) -> list[LayerData]:
    """Open Sample: serial sections of mouse cortex."""
    return _sample(download.CORTEX.name, *download.CORTEX.fetch(progress), download.CORTEX.credit)


def _sample(name: str, raw: Volume, truth: Volume | None, credit: str) -> list[LayerData]:
    layers = [layer_data(raw, name, labels=False, metadata={"credit": credit})]
    if truth is not None:
        look: dict[str, Any] = {"metadata": {"credit": credit}, "visible": False}
        layers.append(layer_data(truth, f"{name} truth", labels=True, **look))
    return layers
