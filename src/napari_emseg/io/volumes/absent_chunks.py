"""Finding the chunks that a store lacks, which its library would read as zeros without a word."""

import itertools
import math
import os
import random
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from napari_emseg.core.blocks import Box, box_at, covering, scaled
from napari_emseg.core.errors import InputError
from napari_emseg.io.volumes.sources import Coverage

MOST_SOUGHT = 4096
_CLUTTER = re.compile(
    r"\.(?!.*\.icloud$).*|.*\.(json|txt|md|partial)|thumbs\.db|desktop\.ini", re.I
)


def files_under(folder: Path) -> Iterator[str]:
    """What may be chunks, as paths within `folder`. No more is listed than is asked for."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if _CLUTTER.fullmatch(entry.name):
                continue
            if entry.is_dir():
                yield from (f"{entry.name}/{name}" for name in files_under(Path(entry)))
            else:
                yield entry.name


def first_files(folder: Path) -> list[str]:
    """Enough of `files_under` to show how the chunks are named."""
    return list(itertools.islice(files_under(folder), 32))


def require_findable(folder: Path, is_chunk: Callable[[str], object]) -> bool:
    """Whether there are chunks. Raise `InputError` if there are only files named otherwise."""
    names = first_files(folder)
    if names and not any(map(is_chunk, names)):
        raise InputError(
            f"{folder} holds files such as {names[0]}, but no chunk by the name that its metadata "
            "calls for",
            "unzip or download them, or copy the store again",
        )
    return bool(names)


def coverage_of(
    shape: Sequence[int], chunks: Sequence[int], is_there: Callable[[tuple[int, ...]], bool]
) -> Coverage:
    """Of a store that has some chunks: look for all, or for a sample of very many."""
    grid = [-(-n // side) for n, side in zip(shape, chunks, strict=True)]
    total, rng = math.prod(grid), random.Random(0)
    places = (
        list(itertools.product(*map(range, grid)))
        if total <= MOST_SOUGHT
        else [tuple(map(rng.randrange, grid)) for _ in range(MOST_SOUGHT)]
    )
    found = sum(map(is_there, places))
    if total <= MOST_SOUGHT:
        return Coverage(found, total)
    return Coverage(max(found * total // len(places), 1), total, exact=False)


def numbered_chunks(folder: Path, sides: Sequence[int], step: int = 1) -> Iterator[Box]:
    """Those whose files are named by their places in the grid. With a `step` of -1, x is first."""
    for name in files_under(folder):
        if len(place := re.findall(r"\d+", name)[::step]) == len(sides):
            yield scaled(box_at(map(int, place)), sides)


def chunks_under(box: Box, chunks: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """The places, in the grid of chunks, of those that `box` touches."""
    return itertools.product(*(range(span.start, span.stop) for span in covering(box, chunks)))


def lost(file: Path) -> InputError:
    """The error for a chunk that is absent from our own output, which has the blank ones too."""
    return InputError(f"the chunk {file} is lost", "copy or write the volume again")


def is_stored(file: Path) -> bool:
    """Whether a chunk's file is there. A link to nothing is a chunk that is certainly lost."""
    if not os.path.lexists(file):
        return False
    if not file.exists():
        raise InputError(
            f"{file} is a link to a file that is missing", "fetch the store's contents"
        )
    return True
