"""Where a new project is kept, if the user does not say."""

import itertools
import os
import re
from pathlib import Path

from napari.layers import Layer
from qtpy.QtCore import QStandardPaths

from napari_emseg.io.volumes.registry import split_name
from napari_emseg.proofread import SUFFIX
from napari_emseg.widgets.common.layers.volumes import file_of, source_of

_STORES = (".zarr", ".n5", ".precomputed", SUFFIX)
_LONGEST_NAME = 60


def own_folder() -> Path:
    """For the projects of images that have no file, or none that a project could lie beside."""
    documents = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.DocumentsLocation)
    return Path(documents or Path.home()) / "napari-emseg"


def new_project_folder(*layers: Layer | None) -> Path:
    """An unused name beside the file of the first of these that has one, or in `own_folder`."""
    given = [layer for layer in layers if layer is not None]
    for layer in given:
        if (source := source_of(layer)) is not None:
            given.append(source)
    files = [_outermost(split_name(name)[0]) for layer in given if (name := file_of(layer))]
    file = next((file for file in files if file.exists() and _is_a_home(file.parent)), None)
    if file is None:
        folder, stem = own_folder(), re.sub(r"[^\w -]+", "-", given[0].name)
    else:
        folder, stem = file.parent, file.name.partition(".")[0]
    stem = stem[:_LONGEST_NAME].strip(" -") or "project"
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    paths = (folder / f"{name}{SUFFIX}" for name in names)
    return next(path for path in paths if not os.path.lexists(path))


def _outermost(path: Path) -> Path:
    """Nothing may be put inside a folder that is itself a volume."""
    return next((x for x in reversed(path.parents) if x.suffix.lower() in _STORES), path)


def _is_a_home(folder: Path) -> bool:
    """Work must not be kept where it is hidden, or where the system clears things away."""
    cache = QStandardPaths.writableLocation(QStandardPaths.StandardLocation.GenericCacheLocation)
    hidden = any(part.startswith(".") or part == "AppData" for part in folder.parts)
    return (
        os.access(folder, os.W_OK) and not hidden and not (cache and folder.is_relative_to(cache))
    )
