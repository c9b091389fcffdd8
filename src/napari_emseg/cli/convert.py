"""`emseg convert`."""

import dataclasses
from argparse import Namespace

from napari_emseg.cli.terminal import terminal_progress
from napari_emseg.cli.volumes import chosen_part
from napari_emseg.core.errors import InputError, warn
from napari_emseg.core.label_codes import decoding_of
from napari_emseg.core.messages import Message, Setting
from napari_emseg.core.placement import with_voxel_size
from napari_emseg.core.progress import pass_on
from napari_emseg.core.volume import describe
from napari_emseg.io.volumes.access import check_output, split_name, write_volume
from napari_emseg.io.volumes.addresses import public_name
from napari_emseg.io.volumes.axes import require_fitting
from napari_emseg.io.volumes.kinds import looks_like_labels
from napari_emseg.io.volumes.registry import PRECOMPUTED, ZARR, output_named
from napari_emseg.io.volumes.stored import size_note

_DATASET = "data"


def convert(arguments: Namespace) -> None:
    """Copy a volume into another format, a part at a time."""
    name, output = public_name(arguments.input), arguments.output
    contents = chosen_part(arguments.input, arguments)
    check_output(output, overwrite=arguments.overwrite, dataset=_DATASET, inputs=contents.levels)
    volume, stored = contents.volume, contents.levels[0]
    if arguments.axes and arguments.axes.lower() != stored.axes:
        # With one input, axes that do not apply to it are a mistake.
        require_fitting(arguments.axes.lower(), stored.source.shape, name)
        raise InputError(f"the format of {name} fixes its axes", ("leave out ", Setting("axes")))
    volume = with_voxel_size(volume, arguments.voxel_size or volume.voxel_size)
    labels = contents.labels if arguments.kind is None else arguments.kind == "labels"
    notices = []
    if labels:
        ids, guess = decoding_of(stored)
        volume = dataclasses.replace(volume, data=ids)
        notices += [Message(f"{name} {guess}")] * bool(guess)
    if labels is None and output_named(output, _DATASET)[0] in (ZARR, PRECOMPUTED):
        path, inner = split_name(name)
        labels = looks_like_labels(stored, inner or path.name)
        guess, other = ("labels", "image") if labels else ("an image", "labels")
        cure = "if it is not, use ", Setting("kind", other)
        notices.append(Message(f"{name} was taken for {guess}", cure))
    if volume.voxel_size is None:
        notices.append(size_note(f"{name} gives no voxel size, so none was written", "set it with"))
    for notice in contents.notices:
        warn(notice)
    with terminal_progress() as progress:
        how = {"overwrite": arguments.overwrite, "dataset": _DATASET, "labels": labels}
        write_volume(output, volume, progress=progress, **how)
        pass_on(progress, *notices)
    size = f" of {describe(volume.voxel_size)} nm" if volume.voxel_size else ""
    print(f"wrote {describe(volume.data.shape)} voxels{size} to {output}")
