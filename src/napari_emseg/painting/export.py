"""The public call that writes the work on an image as plain volumes: `export_annotations`."""

import csv
import dataclasses
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import fastremap
import numpy as np

from napari_emseg.core.arrays import RAW, lazy_stack, require_same_shape
from napari_emseg.core.blocks import corner_of, grown, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.placement import part_of
from napari_emseg.core.progress import Progress, as_part, notify, unwatched
from napari_emseg.io.files.output import Output, require_only_ours
from napari_emseg.io.tables.writing import write_csv
from napari_emseg.io.volumes.access import store_volume
from napari_emseg.painting.database import holds_work
from napari_emseg.painting.file import REJECTED, CorrectionFile, OutlineFile, StrokeFile
from napari_emseg.painting.folder import ImageFolder
from napari_emseg.painting.options import EXPORT_FORMATS
from napari_emseg.painting.squares import Squares
from napari_emseg.pipeline.job import placed

LIST = "emseg-annotations.csv"
_HEADER = ["file", "value", "meaning"]
_MOST_VOXELS_WHOLE, _MARGIN = 2**29, (4, 256, 256)


class _Labels(NamedTuple):
    """One volume to write, and what its values mean."""

    stem: str
    ids: Squares
    meanings: list[tuple[object, str]]


def export_annotations(
    raw: Any,
    output: str | os.PathLike[str],
    *,
    format: str = "tif",
    strokes: str | os.PathLike[str] | None = None,
    voxel_size: Sequence[float] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[Path]:
    """Write an image, with all that was made of it in the Annotate dock, for training elsewhere.

    Args:
        raw: The image, by whose content the work is found.
        output: A folder to make. Its `emseg-annotations.csv` says what each volume's values mean.
        format: tif, h5, zarr, nii.gz, nrrd or mrc.
        strokes: A .emseg-strokes file, instead of the strokes that are kept with the image.

    Returns:
        The volumes, of which the image is the first.
    """
    if format not in EXPORT_FORMATS:
        raise InputError(
            (Setting("format"), f" cannot be {format!r}"), f"choose {', '.join(EXPORT_FORMATS)}"
        )
    progress, volume = progress or unwatched, placed(raw, voxel_size, any_order=True)
    folder = Output(Path(output), overwrite, (raw, strokes), holds=_holds)
    folder.check()
    image = lazy_stack(volume.data, RAW)
    labels = [x for x in _labels_of(ImageFolder(image), strokes) if x.ids.squares]
    if not labels:
        raise InputError("no annotations are kept for this image", "make some in the Annotate dock")
    box = whole(image.shape)
    if np.prod(image.shape, dtype=float) > _MOST_VOXELS_WHOLE:
        squares = [at for one in labels for at in one.ids.squares]
        box = grown(labels[0].ids.box_around(squares), _MARGIN, image.shape)
        notify(progress, "the image is large, so only a box around the annotations is written")
    offset = tuple(np.add(volume.offset, corner_of(box) * (volume.voxel_size or 1)).tolist())
    volumes = {"raw": image} | {one.stem: one.ids for one in labels}
    rows = [[f"{x.stem}.{format}", *meaning] for x in labels for meaning in x.meanings]
    with folder.writing() as draft:
        draft.mkdir()
        for at, (stem, data) in enumerate(volumes.items()):
            store_volume(
                draft / f"{stem}.{format}",
                dataclasses.replace(volume, data=part_of(data, box), offset=offset),
                overwrite=False,
                dataset="labels" if at else "raw",
                labels=at > 0,
                progress=as_part(progress, "Writing", at, len(volumes)),
            )
        write_csv(draft / LIST, [_HEADER, [f"raw.{format}", "", "the image"], *rows])
    return [folder.path / f"{stem}.{format}" for stem in volumes]


def _labels_of(folder: ImageFolder, strokes: str | os.PathLike[str] | None) -> Iterator[_Labels]:
    unsaid = (0, "not annotated")
    if strokes is not None or holds_work(folder.strokes):
        painted = StrokeFile.open(Path(strokes or folder.strokes).expanduser()).strokes
        require_same_shape(painted.shape, "the strokes", folder.shape, RAW)
        yield _Labels("classes", painted, [unsaid, *enumerate(painted.names, 1)])
    if holds_work(folder.outlines):
        cells = _numbered(OutlineFile.open(folder.outlines).labels, lambda z, id: (z, id))
        yield _Labels("cells", cells, [unsaid, ("others", "a cell's profile in one section")])
    stems: list[str] = []
    for file in map(CorrectionFile.open, filter(holds_work, folder.all_corrections())):
        stem = re.sub(r"[\W_]+", "-", file.name.casefold()).strip("-")[:40]
        stems.append(stem := f"{stem}-{len(stems)}" if stem in stems else stem)
        objects = _numbered(file.labels, lambda _, key: key != REJECTED and key)
        yield _Labels(f"objects-{stem}", objects, [unsaid, ("others", f"a checked {file.name}")])
        rejected = _numbered(file.labels, lambda _, key: key == REJECTED)
        yield _Labels(f"rejected-{stem}", rejected, [unsaid, (1, f"no {file.name}")])


def _numbered(labels: Squares, identity: Callable[[int, int], object]) -> Squares:
    """With ids from 1 for each `identity` of a section and a value, and 0 for a false one."""
    numbers: dict[object, int] = {}
    tables = {}
    for at, square in sorted(labels.squares.items()):
        named = {value: value and identity(at[0], value) for value in np.unique(square).tolist()}
        tables[at] = {
            value: numbers.setdefault(name, len(numbers) + 1) if name else 0
            for value, name in named.items()
        }
    result = Squares(labels.shape, np.uint16 if len(numbers) < 2**16 else np.uint32)
    for at, table in tables.items():
        if any(table.values()):
            result.squares[at] = fastremap.remap(labels.squares[at], table).astype(result.dtype)
    return result


def _holds(output: Output) -> bool:
    """Only what an earlier export lists is ever replaced."""
    listed = set()
    if (path := output.path / LIST).is_file():
        with path.open(encoding="utf-8-sig", newline="") as file:
            listed = {LIST, *(row[0] for row in csv.reader(file) if row)}
    return require_only_ours(output.path, lambda within: within.parts[0] in listed)
