"""Films, and saving them from any dock. A picture is a film of one frame."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress, Report, notify
from napari_emseg.io.files.output import Output
from napari_emseg.io.films import (
    FRAMES_A_SECOND,
    film_kinds,
    require_encoder,
    require_picture_name,
    write_movie,
    write_picture,
)
from napari_emseg.widgets.common.controls import saving
from napari_emseg.widgets.common.controls.basic import Action
from napari_emseg.widgets.common.dock.base import Dock
from napari_emseg.widgets.common.drawing.page import Drawing, Page
from napari_emseg.widgets.common.drawing.scene import Framing, Sheet, points_of, render, turned
from napari_emseg.widgets.common.drawing.sections import Section, SectionPicture, spacing_of
from napari_emseg.widgets.common.drawing.surfaces import ColouredSurface

_PICTURE_KINDS = {".png": "PNG", ".tif": "TIFF"}
_SLIDE = Page(width=1280, height=720)


@dataclass(frozen=True)
class Film(Sequence[np.ndarray]):
    """Frames that are drawn as they are asked for, in any order.

    Attributes:
        pause: The seconds for which to hold each end, which is 0 for a film that goes round.
    """

    page: Page
    draw: Callable[[int], Drawing]
    frames: int = 1
    pause: float = 1.0

    def __len__(self) -> int:
        return self.frames

    def __getitem__(self, index: Any) -> Any:
        return self.picture(index)[..., :3]

    def picture(self, index: int) -> np.ndarray:
        """One frame, with its transparency."""
        return self.page.set(self.draw(range(self.frames)[index]))


Maker = Callable[[Page, int, Progress], Film]
"""For a worker: a film on this page, of so many frames. It reads no widget and no layer."""


def page_for(page: Page, section: Section) -> Page:
    """`page`, with a scale bar in the section's unit."""
    source = section.greys or section.overlay
    assert source is not None
    return dataclasses.replace(page, in_nm=source.volume.voxel_size is not None)


def still(page: Page, section: Section) -> Film:
    """The picture of a section."""
    shape = page.room(section.window.extent)
    return Film(page_for(page, section), lambda _: SectionPicture(section, shape).drawn())


def fly_through(page: Page, section: Section, frames: int) -> Film:
    """Its window goes through the whole stack, leaving sections out if there are too few frames."""
    source, window = section.greys or section.overlay, section.window
    assert source is not None
    volume, axis = source.volume, window.axes[0]
    count, page = volume.data.shape[axis], dataclasses.replace(page, counted=True)
    indices = (np.linspace(0, count, frames).astype(int)).clip(max=count - 1).tolist()

    @functools.lru_cache(1)
    def draw(index: int) -> Drawing:
        depth = volume.offset[axis] + index * spacing_of(volume)[axis]
        there = section._replace(window=window._replace(depth=depth))
        drawing = SectionPicture(there, page.room(window.extent)).drawn()
        return drawing._replace(counter=f"{'zyx'[axis]} = {index:,}")

    return Film(page_for(page, section), lambda at: draw(indices[at]), frames)


def turntable(
    page: Page,
    solids: Sequence[ColouredSurface],
    view: np.ndarray,
    frames: int,
    sheet: Sheet | None = None,
) -> Film:
    """One whole turn about the page's upright. With one frame, this is the picture in 3D."""
    framing = Framing.around(points_of(solids, sheet), view, turning=frames > 1)
    shape = page.room(framing.extent)

    def draw(at: int) -> Drawing:
        return render(solids, shape, turned(view, 360 * at / frames), framing, sheet)

    return Film(page, draw, frames, 0)


def made(make: Maker, page: Page, frames: int, progress: Progress) -> Film:
    """With a notice if its scale bar is not in nm."""
    film = make(page, frames, progress)
    if film.page.scale_bar and not film.page.in_nm:
        notify(progress, "the layer has no voxel size, so the scale bar counts voxels")
    return film


def save(
    dock: Dock,
    make: Maker,
    page: Page,
    stem: str,
    seconds: float | None,
    show: Callable[[np.ndarray], object] | None = None,
) -> None:
    """Ask for a file, and draw it as the dock's job. Raises `InputError` if it cannot start.

    Args:
        seconds: The length of a film, or None for a picture.
        show: Is given the last frame, once it is saved.
    """
    name = saving.ask_where_to_save(dock, "Save", film_kinds() if seconds else _PICTURE_KINDS, stem)
    if name is None:
        return
    path = Path(name)
    (require_encoder if seconds else require_picture_name)(path)
    Output(path, True, dock.input_files()).check()

    def work(progress: Progress) -> np.ndarray:
        frames = round(seconds * FRAMES_A_SECOND[path.suffix.lower()]) if seconds else 1
        film = made(make, page, frames, progress)
        progress(Report("Drawing", 0))
        picture = film.picture(-1)
        if seconds:
            write_movie(path, film, progress, film.pause)
        else:
            progress(Report("Writing", 0.5))
            write_picture(path, picture)
        return picture

    def finish(picture: np.ndarray) -> None:
        if show is not None:
            show(picture)
        dock.status.setText(f"Saved {path}")

    dock.start(work, finish)


class FilmButton(Action):
    """Films what a dock shows, at the size of a slide.

    Args:
        stem: The file name to suggest.
        request: Takes what is shown now from the widgets and layers. It may raise `InputError`.
    """

    def __init__(
        self, dock: Dock, stem: str, request: Callable[[], Maker], seconds: float = 10
    ) -> None:
        super().__init__("Save a film…", "Film what is shown, as an MP4 or a GIF.", self._save)
        self._dock, self._stem, self._request = dock, stem, request
        self.page, self.seconds = _SLIDE, seconds

    def _save(self) -> None:
        try:
            save(self._dock, self._request(), self.page, self._stem, self.seconds)
        except InputError as error:
            self._dock.show_error(error)
