"""A project's bookmarks and its last view. They are no edits, so they have a file of their own."""

import json
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Message
from napari_emseg.io.files.atomic import replacing
from napari_emseg.io.files.soundness import require_known_version
from napari_emseg.proofread.voxels import Voxel

FILE, DAMAGED_FILE = "places.json", "places-damaged.json"
FORMAT, VERSION = "napari-emseg list of places", 1
LAYOUTS = ("one", "four", "3D")
ONE, FOUR, SHAPES = LAYOUTS


class Bookmark(NamedTuple):
    """A voxel, and what the user has noted of it."""

    voxel: Voxel
    note: str = ""


class Viewpoint(NamedTuple):
    """What the sections show.

    Attributes:
        voxel: The crosshair.
        centre: The middle of the views, in voxels.
        zoom: Screen pixels to a voxel along x.
        axis: The axis across which the main view cuts.
    """

    voxel: Voxel
    centre: tuple[float, ...]
    zoom: float
    axis: int


class LastView(NamedTuple):
    """How the window was left. A neuron is known by a voxel, since an edit may change its id."""

    place: Viewpoint
    layout: str = ONE
    outlines: bool = False
    selected: Voxel | None = None
    pinned: tuple[Voxel, ...] = ()


class Places(NamedTuple):
    """What the file holds. `notice` says why one that is there could not be read."""

    bookmarks: tuple[Bookmark, ...] = ()
    view: LastView | None = None
    notice: Message | None = None


def read_places(project: Path, shape: Sequence[int]) -> Places:
    """Those of the project in this folder, of this shape. Without a sound file there are none."""
    try:
        return _read(project / FILE, shape)
    except FileNotFoundError:
        return Places()
    except InputError as error:
        return Places(notice=error.message)
    except _DAMAGE:
        notice = f"{FILE} is damaged, so no bookmarks are shown; it will be kept as {DAMAGED_FILE}"
        return Places(notice=Message(notice))


def write_places(project: Path, shape: Sequence[int], places: Places) -> None:
    """For the holder of the project's lock. A later release's file is refused, and left alone."""
    path, view = project / FILE, places.view
    try:
        _read(path, shape)
    except InputError:
        raise
    except _DAMAGE:
        with suppress(OSError):
            path.replace(project / DAMAGED_FILE)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "bookmarks": [bookmark._asdict() for bookmark in places.bookmarks],
        "view": view and view._asdict() | {"place": view.place._asdict()},
    }
    with replacing(path) as draft:
        draft.write_text(json.dumps(content), encoding="utf-8")


def join_bookmarks(copies: Iterable[Path], project: Path, shape: Sequence[int]) -> list[str]:
    """Give `project` each bookmark of any of `copies` once, sorted by voxel and note.

    Returns:
        A notice for each copy whose bookmarks could not be read.
    """
    read = {copy: read_places(copy, shape) for copy in copies}
    if bookmarks := sorted({one for places in read.values() for one in places.bookmarks}):
        write_places(project, shape, Places(tuple(bookmarks)))
    unread = (copy for copy, places in read.items() if places.notice)
    return sorted(f"the bookmarks of {copy} could not be read, and are left out" for copy in unread)


_DAMAGE = (OSError, ValueError, TypeError, KeyError, OverflowError, RecursionError)


def _read(path: Path, shape: Sequence[int]) -> Places:
    content = json.loads(path.read_bytes())
    require_known_version(path, content, FORMAT, VERSION)
    bookmarks = [
        Bookmark(_voxel(one["voxel"], shape), str(one["note"])) for one in content["bookmarks"]
    ]
    try:
        return Places(tuple(bookmarks), _view(content["view"], shape))
    except _DAMAGE:  # a view is not worth the loss of the bookmarks
        return Places(tuple(bookmarks))


def _view(view: Any, shape: Sequence[int]) -> LastView:
    place = view["place"]
    z, y, x = map(float, place["centre"])
    zoom, axis = float(place["zoom"]), (0, 1, 2).index(place["axis"])
    if not (0 < zoom < 1e6 and math.isfinite(z + y + x) and view["layout"] in LAYOUTS):
        raise ValueError("no window can show that")
    return LastView(
        Viewpoint(_voxel(place["voxel"], shape), (z, y, x), zoom, axis),
        view["layout"],
        bool(view["outlines"]),
        None if view["selected"] is None else _voxel(view["selected"], shape),
        tuple(_voxel(voxel, shape) for voxel in view["pinned"]),
    )


def _voxel(numbers: Any, shape: Sequence[int]) -> Voxel:
    voxel = tuple(map(int, numbers))
    if not all(0 <= at < n for at, n in zip(voxel, shape, strict=True)):
        raise ValueError("a voxel lies outside the volume")
    return voxel
