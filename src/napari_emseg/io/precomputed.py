"""Neuroglancer's precomputed volumes, in a local folder."""

from pathlib import Path

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.io.attributes import in_nm
from napari_emseg.io.stored import Contents, arranged
from napari_emseg.io.tensorstores import TensorStore
from napari_emseg.io.zarr_nodes import read_json

_DRIVER = "neuroglancer_precomputed"


def is_precomputed(folder: Path) -> bool:
    """Whether `folder` has the `info` of a volume."""
    info = folder / "info"
    return info.is_file() and b'"scales"' in info.read_bytes()


def open_volume(path: Path, _: str | None, axes: str | None) -> Contents:
    """Every scale that is there, finest first. A download often has only some of those listed."""
    info = read_json(path / "info")
    listed = sorted(enumerate(info["scales"]), key=lambda pair: np.prod(pair[1]["resolution"]))
    scales = [(index, scale) for index, scale in listed if (path / scale["key"]).is_dir()]
    if not scales:
        raise InputError(f"{path} has none of the scales that its info lists; copy it again")
    finest = scales[0][1]
    # tensorstore would take these chunks for missing, and so for zeros.
    if next((path / finest["key"]).iterdir(), path).suffix in (".gz", ".br"):
        raise InputError(f"the chunks of {path} are zipped one by one; unzip them where they are")
    levels = [
        arranged(TensorStore(path, scale["key"], "", driver=_DRIVER, scale_index=index), "czyx")
        for index, scale in scales
    ]
    size = np.array(finest["resolution"], float)
    offset = size * finest.get("voxel_offset", 0)
    placement = in_nm(size, "nm", "xyz"), in_nm(offset, "nm", "xyz")
    return Contents(levels, *placement, info.get("type") == "segmentation")
