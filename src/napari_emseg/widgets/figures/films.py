"""The kinds of figure. A picture is a film of one frame."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from napari_emseg.core.errors import InputError
from napari_emseg.core.progress import Progress
from napari_emseg.io.files.output import Output
from napari_emseg.measure.colouring import palette
from napari_emseg.widgets.figures.merges import MergeRun, colours_along
from napari_emseg.widgets.figures.page import Drawing, Page
from napari_emseg.widgets.figures.rendering import Framing, Surfaces, render, turned
from napari_emseg.widgets.figures.sections import Greys, Overlay, Section, Window, spacing_of

PICTURE_FORMATS = {".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF"}


@dataclass(frozen=True)
class Film(Sequence[np.ndarray]):
    """Frames that are drawn as they are asked for.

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


def section(page: Page, window: Window, greys: Greys | None, overlay: Overlay | None) -> Film:
    """The section in `window`."""
    return Film(page, lambda _: Section(window, page.room(window.extent), greys).drawn(overlay))


def fly_through(
    page: Page, window: Window, greys: Greys | None, overlay: Overlay | None, frames: int
) -> Film:
    """`window` goes through the whole stack, leaving sections out if there are too few frames."""
    source = greys or overlay
    assert source is not None
    volume, axis = source.volume, window.axes[0]
    count, page = volume.data.shape[axis], dataclasses.replace(page, counted=True)
    indices = (np.linspace(0, count, frames).astype(int)).clip(max=count - 1).tolist()

    @functools.lru_cache(1)
    def draw(index: int) -> Drawing:
        depth = volume.offset[axis] + index * spacing_of(volume)[axis]
        cut = Section(window._replace(depth=depth), page.room(window.extent), greys)
        return cut.drawn(overlay)._replace(counter=f"{'zyx'[axis]} = {index:,}")

    return Film(page, lambda at: draw(indices[at]), frames)


def merging(
    page: Page,
    window: Window,
    greys: Greys | None,
    overlay: Overlay,
    run: MergeRun,
    frames: int,
    progress: Progress,
) -> Film:
    """The section in `window` goes from fragments to neurons."""
    if not (last := len(run.pairs)):
        raise InputError("nothing has been merged in that layer", "merge more, or choose another")
    page = dataclasses.replace(page, counted=True)
    cut, steps = Section(window, page.room(window.extent), greys), np.linspace(0, last, frames)
    steps = np.rint(steps).astype(int)
    fragments = cut.ids_in(dataclasses.replace(overlay.volume, data=run.fragments))
    rows, states = colours_along(run, fragments, steps, overlay.rgb, progress)

    def draw(at: int) -> Drawing:
        (table, colours), left = states[at], last - steps[at]
        drawing = cut.drawn(overlay._replace(rgb=lambda ids: palette()[colours[ids]]), table[rows])
        count = f"{run.neurons + left:,} {'pieces' if left else 'neurons'}"
        return drawing._replace(counter=f"Merge {steps[at]:,} of {last:,}: {count}")

    return Film(page, draw, frames)


def turntable(page: Page, surfaces: Surfaces, view: np.ndarray, frames: int) -> Film:
    """One whole turn about the page's upright. With one frame, this is the picture in 3D."""
    framing = Framing.around(surfaces.points, view, turning=frames > 1)
    shape = page.room(framing.extent)
    return Film(
        page,
        lambda at: render(surfaces, turned(view, 360 * at / frames), framing, shape),
        frames,
        0,
    )


def require_picture_name(path: Path) -> None:
    """Raise `InputError` unless `write_picture` knows its kind."""
    if path.suffix.lower() not in PICTURE_FORMATS:
        raise InputError(f"{path.name} is no kind of picture", "end its name with .png or .tif")


def write_picture(path: Path, picture: np.ndarray) -> None:
    """RGBA, which is stored as RGB if none of it is transparent."""
    image = Image.fromarray(picture[..., :3] if picture[..., 3].min() == 255 else picture)
    kind = PICTURE_FORMATS[path.suffix.lower()]
    with Output(path, overwrite=True).writing() as draft:
        image.save(draft, kind, compression="tiff_adobe_deflate" if kind == "TIFF" else None)
