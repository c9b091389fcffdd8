"""The public call that outlines whatever lies at each of some points: `outline`."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_emseg.core.errors import InputError, absent
from napari_emseg.core.lazy import Array
from napari_emseg.core.messages import Setting
from napari_emseg.core.options import refuse_unknown, require_boolean
from napari_emseg.core.progress import (
    Progress,
    as_part,
    notify,
    one_by_one,
    pass_on,
    unwatched,
)
from napari_emseg.core.volume import Volume, describe
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.tables.origins import (
    DATASET,
    first_voxel,
    origin_of,
    usual_origin,
    voxels_holding,
)
from napari_emseg.model.model import Model
from napari_emseg.painting.clicks import sam
from napari_emseg.painting.clicks.membranes import MembraneOutliner
from napari_emseg.painting.clicks.options import OUTLINE_OPTIONS, OutlineOptions
from napari_emseg.painting.clicks.outliner import Outliner, Prompt
from napari_emseg.painting.squares import Squares
from napari_emseg.pipeline.destination import Destination
from napari_emseg.pipeline.job import Job, placed

Name = str | os.PathLike[str]


class OutlineMethod(NamedTuple):
    """The arguments of `outline` that choose what outlines."""

    outline_by: str = "auto"
    sam_folder: Name | None = None
    download: bool = False

    def outliner(self, job: Job, progress: Progress) -> Outliner:
        """For a job's raw volume. It may download and load a network."""
        asked = self.outline_by == "sam" or self.sam_folder is not None or self.download
        if self.outline_by != "membranes":
            if asked or sam.weights_at_hand():
                weights = sam.weights_file(self.sam_folder, self.download, progress)
                return sam.SamOutliner(job, weights, progress)
            cure = ("for organelles, set ", Setting("outline_by", "sam"))
            notify(progress, "the outlines follow the membranes, and so are of whole cells", cure)
        return MembraneOutliner(job, progress)


def outline(
    raw: Any,
    points: Any,
    *,
    carry: bool = False,
    download: bool = False,
    sam_folder: Name | None = None,
    model: Model | Name | None = None,
    voxel_size: Sequence[float] | None = None,
    output: Name | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Any:
    """Outline what lies at each point, in its section. Other arguments are those of `segment`.

    Args:
        points: (n, 3) voxels as z, y, x, or a CSV file with such columns.
        carry: Follow each outline through the neighbouring sections.
        download: Fetch Segment Anything's weights from huggingface.co, unless they are at hand.
        sam_folder: Read them from this copy of facebook/sam2.1-hiera-tiny instead.
        **options: Those of `emseg outline`, such as `outline_by="membranes"`.

    Returns:
        uint32 ids in the shape of `raw`: 1 for the first point, and so on. Of two points in one
        object, only one gets an outline.
    """
    refuse_unknown(options, OUTLINE_OPTIONS)
    require_boolean(carry=carry, download=download)
    job = Job.of(placed(raw, voxel_size), model, options)
    method = OutlineMethod(OutlineOptions.pick(options).outline_by, sam_folder, download)
    destination = Destination(output, overwrite, "labels", (raw, model, _file(points)))
    labels, _ = outlines_to(job, points, method, carry, destination, progress or unwatched)
    return labels[0] if len(job.raw.data.shape) == 2 else labels


def outlines_to(
    job: Job,
    points: Any,
    method: OutlineMethod,
    carry: bool,
    destination: Destination,
    progress: Progress,
) -> tuple[Array, int]:
    """The ids that were delivered, and how many there are."""
    raw = job.checked(progress).raw
    destination.check(raw.data.shape, 4)
    voxels = _checked_voxels(points, raw, progress)
    outliner, ids = method.outliner(job, progress), Squares(raw.data.shape, np.uint32)

    # By crop, so that none is prepared twice.
    rows, count = sorted(range(len(voxels)), key=lambda row: outliner.crop_at(voxels[row])), 0
    for done, row in enumerate(rows):
        part, (z, *pixel) = as_part(progress, "Outlining", done, len(rows)), voxels[row]
        found = None if ids[voxels[row]] else outliner.outline(Prompt(z, (tuple(pixel),)), part)
        if found is None or found.lies_in(ids):
            continue
        further = (x for step in (-1, 1) * carry for x in outliner.carried(found, step, ids, part))
        for box, mask in (found, *further):
            ids[box] = np.where(mask & (ids[box] == 0), row + 1, ids[box])
        count += 1
    if count < len(voxels):
        notify(
            progress,
            f"{len(voxels) - count:,} of the {len(voxels):,} points have no outline of their own, "
            "as they lie in another's, or nothing was found there",
        )
    volume = dataclasses.replace(raw, data=ids)
    return destination.deliver(volume, one_by_one(progress), progress), count


def _file(points: Any) -> Path | None:
    return Path(points).expanduser() if isinstance(points, str | os.PathLike) else None


def _checked_voxels(points: Any, raw: Volume, progress: Progress) -> list[tuple[int, ...]]:
    shape = raw.data.shape
    if path := _file(points):
        if not path.is_file():
            raise absent(path)
        with damage_named(path):
            voxels = _from_table(None, path, raw, progress)
    elif hasattr(points, "to_csv"):
        lines = points.to_csv(index=False).splitlines()
        voxels = _from_table(lines, Path("the table"), raw, progress)
    else:
        voxels = _from_numbers(points, shape[0])
    if not len(voxels):
        raise InputError("there are no points", "give one in each object")
    if (outside := ~((voxels >= 0) & (voxels < shape)).all(axis=1)).any():
        raise InputError(
            f"point {outside.argmax() + 1} is not among the {describe(shape)} voxels",
            "give z, y, x within them",
        )
    return list(map(tuple, voxels.astype(int).tolist()))


def _from_numbers(points: Any, depth: int) -> np.ndarray:
    try:
        given = np.atleast_2d(np.asarray(points, float))
        if depth == 1 and given.shape[1:] == (2,):
            given = np.insert(given, 0, 0, axis=1)
        return voxels_holding(given.reshape(len(given) if given.size else 0, 3))
    except (TypeError, ValueError):
        raise InputError("the points are not rows of z, y, x", "give those, or a CSV") from None


def _from_table(lines: list[str] | None, path: Path, raw: Volume, progress: Progress) -> np.ndarray:
    from napari_emseg.io.tables.point_tables import read_points  # loads pandas
    from napari_emseg.io.tables.reading import lines_of

    points, header, notices, _ = read_points(lines or lines_of(path), path, synapses=False)
    if len(header.sites) > 1:
        raise InputError(f"{path} has several points in a row", "keep one set of z, y and x")
    pass_on(progress, *notices)
    points = points[~np.isnan(points).all(axis=2)]
    if header.sites[0].nm[0] is not None:
        if raw.voxel_size is None:
            cure = "set ", Setting("voxel_size")
            raise InputError(f"{path} gives lengths, and the image has no voxel size", cure)
        return voxels_holding((points - raw.offset) / raw.voxel_size)
    voxels, first = (
        voxels_holding(points, header.origin == DATASET),
        first_voxel(raw.voxel_size, raw.offset),
    )
    usual = usual_origin(header.origin, raw)
    origin = origin_of(voxels, first, raw.data.shape, usual) if len(voxels) else DATASET
    if origin is None:
        raise InputError(
            f"the image has an offset, and the voxels in {path} fit both with it and without it",
            "give the points in nm, in columns such as x_nm",
        )
    return voxels - first * (origin == DATASET)
