"""NIfTI-1 and NIfTI-2, through nibabel. They list x first, then y, z, time and channels."""

import gzip
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from napari_emseg.io.files.output import Output
from napari_emseg.io.files.room import require_room
from napari_emseg.io.volumes.attributes import place_of
from napari_emseg.io.volumes.axes import overruled
from napari_emseg.io.volumes.orientation import (
    along_own_axes,
    in_space,
    orientation_of,
    with_doubts,
)
from napari_emseg.io.volumes.sources import FlatSource, Source, WholeSource
from napari_emseg.io.volumes.stored import Contents, arranged
from napari_emseg.io.volumes.streaming import Writing, native_type, planes_of

_LABEL_INTENT = 1002
_SPACE, _UNITS = "right-anterior-superior", ("", "micron", "mm", "meter")
_TOWARDS_OWN_SPACE = {
    **dict.fromkeys(["left-posterior-superior", "lps"], (-1, -1, 1)),
    **dict.fromkeys(["left-anterior-superior", "las"], (-1, 1, 1)),
}
_LONGEST_NIFTI_1_SIDE = 2**15 - 1


class _Whole(WholeSource):
    def open(self) -> np.ndarray:
        image: Any = nibabel.load(self.path, mmap=False)
        voxels = np.asarray(image.dataobj).T
        if voxels.dtype.names:
            voxels = structured_to_unstructured(voxels)
        return voxels.astype(self.dtype, copy=False)


def open_volume(path: Path, _: str | None, axes: str | None) -> Contents:
    """The voxels as stored, but for any slope and intercept."""
    image: Any = nibabel.load(path)
    header, proxy = image.header, image.dataobj
    shape, dtype, count = image.shape[::-1], proxy.dtype, min(len(image.shape), 3)
    is_scaled = (proxy.slope, proxy.inter) != (1, 0)
    colours = (len(dtype.names),) if dtype.names else ()
    source: Source
    if path.suffix.lower() == ".gz" or is_scaled:
        whole = (*shape, *colours)
        source = _Whole(path, None, whole, "u1" if colours else "f8" if is_scaled else dtype, whole)
    else:
        source = FlatSource(path, proxy.offset, (*shape, *colours), "u1" if colours else dtype)
    affine = image.affine
    if not (header["sform_code"] or header["qform_code"]):  # nibabel would make up a mirrored one
        affine = np.diag([*header["pixdim"][1:4], 1.0])
    steps = affine[:3, :count].T
    letters, size, corner = along_own_axes(steps, affine[:3, 3])
    named = (letters + "tccc")[: len(shape)][::-1] + "c" * len(colours)
    axes = overruled(named, axes, len(source.shape))
    unit = header.get_xyzt_units()[0].replace("unknown", "")
    place = with_doubts(place_of(size[::-1], corner[::-1], unit, axes), steps)
    array, labels = arranged(source, axes), header["intent_code"] == _LABEL_INTENT or None
    read_as = (array.axes[: len(shape)][::-1] + "z")[:3]
    orientation = orientation_of(read_as, affine[:3, :3].T, affine[:3, 3], unit, _SPACE)
    return Contents([array], place, labels, orientation=orientation)


def write(output: Output, job: Writing) -> None:
    """By default in µm, NIfTI's least unit. Channels go along the fifth axis, as it asks."""
    volume, dtype = job.volume, native_type(job.volume.data)
    packed = output.path.suffix.lower() == ".gz"
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(dtype.name, dtype))
    growth = dtype.itemsize / native_type(volume.data).itemsize
    require_room(output.path, volume.data, job.progress, growth=growth, packed=packed)
    shape = tuple(volume.data.shape[::-1])
    header = (
        nibabel.Nifti2Header if max(shape) > _LONGEST_NIFTI_1_SIDE else nibabel.Nifti1Header
    )()
    header.set_data_dtype(dtype)
    header.set_data_shape(shape if len(shape) == 3 else (*shape[:3], 1, shape[3]))
    steps, origin, unit = in_space(volume, "micron", _UNITS)
    space = volume.orientation.space.lower() if volume.orientation else _SPACE
    signs = _TOWARDS_OWN_SPACE.get(space, (1, 1, 1))
    affine = nibabel.affines.from_matvec((steps * signs).T, origin * signs)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units(unit or "unknown")
    header.set_intent("vector" if len(shape) == 4 else "label" if job.labels else "none")
    with (
        output.writing() as draft,
        gzip.open(draft, "wb", 1) if packed else draft.open("wb") as file,
    ):
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for plane in planes_of(volume.data, draft.parent, job.progress):
            file.write(np.ascontiguousarray(plane, dtype).data)
