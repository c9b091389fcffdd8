"""The one way in which commands read their volumes, which is where --box and --level apply.

Both count in the command's main volume: RAW, or else the largest. Each other volume gives what it
has of the same tissue.
"""

import math
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext

from napari_emseg.cli.terminal import terminal_progress
from napari_emseg.core.blocks import Box, corner_of, whole
from napari_emseg.core.errors import InputError
from napari_emseg.core.placement import Cutout, with_voxel_size
from napari_emseg.core.progress import silent
from napari_emseg.core.volume import Volume
from napari_emseg.io.volumes.access import open_contents, require_fetchable, volume_from
from napari_emseg.io.volumes.addresses import is_address
from napari_emseg.io.volumes.boxes import as_text, at_level, bounds_of, matching, voxels_in, within
from napari_emseg.io.volumes.stored import Contents

_FIRST = ("raw", "volume", "input", "objects")
_COMPARED = ("segmentation", "truth")
_COVERING_A_PART = ("project", "labels", "neurons", "classes", "skeletons", *_COMPARED)
"""A command reads no more of its main volume than these cover."""


def read(name: str, arguments: Namespace, lazy: bool | None = None) -> Volume:
    """One of the command's volumes. By default it is `lazy` if the command can go by blocks."""
    lazy = "workers" in arguments if lazy is None else lazy
    part = chosen_part(name, arguments)
    with terminal_progress() if is_address(name) and not lazy else nullcontext(silent) as progress:
        volume = volume_from(part, lazy=lazy, progress=progress)
    size = getattr(arguments, "voxel_size", None)
    is_main = isinstance(volume, Cutout) and name == _main_name(arguments)
    return with_voxel_size(volume, size) if size and is_main else volume


def chosen_part(name: str, arguments: Namespace) -> Contents:
    """The same, with what its file says of it."""
    contents, asked = _opened(name, arguments), (arguments.box, arguments.level) != (None, None)
    if not (asked or is_address(name)):
        return contents
    main, box = _main(arguments)
    if name != _main_name(arguments):
        return matching(contents, main, box, getattr(arguments, "voxel_size", None))
    part = main if arguments.box is None else within(main, box)
    others = [getattr(arguments, key, None) for key in _COVERING_A_PART]
    if arguments.box or all(other == name or is_address(other) for other in others if other):
        require_fetchable(part)
    return part


def voxel_in_box(voxel: Sequence[int], arguments: Namespace) -> tuple[int, ...]:
    """A voxel that is counted as the box is, as an index of what was read."""
    if arguments.box is None:
        return tuple(voxel)
    bounds = bounds_of(within(*_main(arguments)))
    if not all(side.start <= at < side.stop for at, side in zip(voxel, bounds, strict=True)):
        raise InputError(
            f"the voxel {','.join(map(str, voxel))} lies outside the box {as_text(bounds)}",
            "count it as the box is counted",
        )
    return tuple((voxel - corner_of(bounds)).tolist())


def _main(arguments: Namespace) -> tuple[Contents, Box]:
    """At its level, with the indices of the box."""
    main = at_level(_opened(_main_name(arguments), arguments), arguments.level)
    if arguments.box is None:
        return main, whole(main.levels[0].shape[-3:])
    return main, voxels_in(main, arguments.box)


def _main_name(arguments: Namespace) -> str:
    given = vars(arguments)
    if first := next(filter(None, map(given.get, _FIRST)), None):
        return first
    names = [given[key] for key in _COMPARED if given.get(key)]
    return max(names, key=lambda name: math.prod(_opened(name, arguments).levels[0].shape[-3:]))


def _opened(name: str, arguments: Namespace) -> Contents:
    """Once for each command, which spares a server its requests."""
    opened = vars(arguments).setdefault("opened_volumes", {})
    if name not in opened:
        opened[name] = open_contents(name, arguments.axes)
    return opened[name]
