"""What in one section is not tissue: regions of one value, and any writing on them.

Tissue is noisy, so it is flat only where it saturates. It nears that value gradually, whereas
padding and seams begin with a step.
"""

import enum
import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_emseg.core.kernels import kernel

_LEAST_AT_EDGE, _LEAST_WITHIN, _LEAST_LINE, _LARGEST_LETTER = 32, 200, 12, 300
"""Areas, in pixels."""
_ABRUPT, _SHARP, _SURELY_SHARP = 0.6, 0.65, 0.85
"""The step at a region's rim, as a share of that to any pixel of the tissue."""
_FEWEST_GREYS, _WIDEST_SEAM, _FEWEST_LETTERS = 12, 24, 3
_FAR, _ROWS_MEASURED, _LONGEST_SPUR, _GRID = 8, 32, 2, 12
_NOISE_MARGIN, _NOTABLY_WIDER = 6, 1.03
_AROUND = np.ones((3, 3), bool)


class Defect(enum.IntFlag):
    """The kinds of what is not tissue."""

    PADDING = enum.auto()
    SEAM = enum.auto()
    DATA_BAR = enum.auto()
    BLANK_PATCH = enum.auto()


class Texture(NamedTuple):
    """Sums over pixels of tissue and those below them, which add up over the parts of a section.

    Attributes:
        equal: How many of the `pairs` have one value.
        near, far: Squared differences to the next row, and to one several rows on.
    """

    pairs: float
    equal: float
    near: float
    far: float


def tissue_in(section: np.ndarray) -> tuple[np.ndarray, Defect]:
    """Where a (y, x) image shows tissue, and what else it shows."""
    section = np.ascontiguousarray(section, np.uint8 if section.dtype == np.uint8 else np.float64)
    sharp, blank = _blank(section)
    if (evened := _with_even_padding(section)) is not None:
        wider = blank | _blank(evened, only_at_edge=True)[1]
        blank = wider if wider.sum() > _NOTABLY_WIDER * blank.sum() else blank
    if not (blank.all() or np.array_equal(blank, sharp) or _ends_abruptly(section, blank)):
        blank = sharp
    if blank.all() or not blank.any():
        return ~blank, Defect(0)
    letters = _letters(section, blank)
    return ~(blank | (letters > 0)), _kinds(blank, letters)


def texture_of(section: np.ndarray, tissue: np.ndarray) -> Texture:
    """Measured down the columns, as a scanning beam smears its noise along the rows."""
    rows = np.arange(0, len(section) - _FAR, len(section) // _ROWS_MEASURED + 1)
    valid = tissue[rows] & tissue[rows + 1] & tissue[rows + _FAR]
    own, counts = section[rows].astype(np.float64), valid.sum(axis=1, keepdims=True).clip(1)
    steps = np.stack([(section[rows + step] - own) * valid for step in (1, _FAR)])
    # What a whole row shares is a scan line, and would pass for noise.
    near, far = (steps - steps.sum(axis=2, keepdims=True) / counts)[:, valid]
    return Texture(len(near), int(np.count_nonzero(steps[0, valid] == 0)), near @ near, far @ far)


def is_drawing(textures: np.ndarray) -> bool:
    """Whether a stack, by each section's `Texture`, has no noise to tell its tissue by."""
    total = Texture(*textures.sum(axis=0))
    return total.equal >= total.pairs / 2


def only_noise(textures: np.ndarray) -> np.ndarray:
    """The sections in which far pixels differ no more than near ones, unlike in the others."""
    pairs, _, near, far = textures.T
    measured = (pairs >= 500) & (near > 0)
    if not measured.any():
        return measured
    structure = far / np.where(measured, near, 1) - 1
    usual = np.quantile(structure[measured], 0.75)
    return measured & (usual > 0.5) & (structure < min(usual / 6, 0.25))


def without_background(sections: np.ndarray, tissue: np.ndarray, side: int) -> np.ndarray:
    """Less the mean of the tissue in the square around each pixel, and 0 outside the tissue."""

    def mean(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(values.astype(np.float32), side, axes=(-2, -1))

    if tissue.all():
        return sections - mean(sections)
    return (sections - mean(sections * tissue) / np.maximum(mean(tissue), 1e-6)) * tissue


def shrunk(sections: np.ndarray, by: int) -> np.ndarray:
    """The means of squares of this side, along the last two axes."""
    height, width = (n // by * by for n in sections.shape[-2:])
    rows = sum(sections[..., n:height:by, :].astype(np.float32) for n in range(by))
    return np.asarray(sum(np.asarray(rows)[..., n:width:by] for n in range(by))) / by**2


def _blank(section: np.ndarray, only_at_edge: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The regions that begin with a step; and with them, those that may be blurred padding."""
    regions, table = _flat_regions(section)
    if not len(table):
        return (np.zeros(section.shape, bool),) * 2
    rest = section[regions <= 0]
    rest = rest[:: len(rest) // 5000 + 1].astype(np.float64)
    if len(np.unique(rest)) < _FEWEST_GREYS:
        return (np.ones(section.shape, bool),) * 2

    def mask(chosen: np.ndarray) -> np.ndarray:
        chosen = chosen & (table[:, 2] >= min(section.shape) / 2 * only_at_edge)
        blank = np.r_[False, chosen][regions.clip(0)]
        return _without_spurs(blank) if chosen.any() else blank

    stepped, strange = _stepped(section, rest, table), _strange_at_edge(section, rest, table)
    sharp = mask(stepped)
    return sharp, mask(stepped | strange) if (strange & ~stepped).any() else sharp


def _ends_abruptly(section: np.ndarray, blank: np.ndarray) -> bool:
    """Blurred padding gives way to tissue within two pixels. Myelin that saturates takes longer."""
    apart = np.abs(section - np.median(section[blank]))
    rings = ndimage.distance_transform_cdt(~blank).ravel()
    means = (np.bincount(rings, apart.ravel()) / np.bincount(rings))[:_FAR]
    return bool((means[2:] - means[:-2]).max(initial=0) > _ABRUPT * apart[~blank].mean())


def _with_even_padding(section: np.ndarray) -> np.ndarray | None:
    """If the edge has a noisy grey well beyond those of the middle, a copy without that noise."""
    middle = section[tuple(slice(n // 4, n - n // 4, n // 96 + 1) for n in section.shape)]
    edge = np.concatenate([section[0], section[-1], section[:, 0], section[:, -1]])
    greys, edge = np.sort(middle.astype(np.float64), axis=None), edge.astype(np.float64)
    for sign, rank in itertools.product((-1, 1), (100, 10)):
        limit = greys[::-sign][len(greys) // rank]
        beyond = edge[sign * edge > sign * limit]
        if len(beyond) >= max(len(edge) / (8 if rank == 100 else 3), _LEAST_AT_EDGE):
            value = np.median(beyond)
            spread, gap = _NOISE_MARGIN * np.median(np.abs(beyond - value)), abs(value - limit)
            # If some tissue has that grey too, no more than the noise may be taken away.
            reach = gap / 2 if rank == 100 else spread
            if reach and spread < min(gap, greys.std() / 2):
                return np.where(sign * (section - value) > -reach, value, section)
    return None


def _stepped(section: np.ndarray, rest: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Which regions begin with a step."""
    values, _, at_edge, steps = table.T
    chosen = np.zeros(len(table), bool)
    for value in np.unique(values[steps > 0.25 * rest.std()]):
        # Where much tissue saturates, some of it has a sharp rim by chance.
        saturates = np.mean(rest == value) > 0.005 and value in (rest.min(), rest.max())
        doubtful = saturates & (at_edge < min(section.shape) / 2)
        sharp = np.where(doubtful, _SURELY_SHARP, _SHARP) * np.abs(rest - value).mean()
        chosen |= (values == value) & (steps > sharp)
    return chosen


def _strange_at_edge(section: np.ndarray, rest: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Which lie along the edge in a value that tissue lacks, as interpolated padding does."""
    values, areas, at_edge, _ = table.T
    chosen = np.zeros(len(table), bool)
    for value in np.unique(values[at_edge >= min(section.shape) / 2]):
        outer = (values == value) & (at_edge > 0)
        area = areas[outer].sum()
        elsewhere = np.count_nonzero(section == value) - area
        apart = np.abs(np.median(rest) - value) > rest.std()
        if apart and elsewhere < min(area / 10, (section.size - area) / 100):
            chosen |= outer
    return chosen


def _without_spurs(blank: np.ndarray) -> np.ndarray:
    """Give back the pixels of tissue that happen to have the value of a region beside them."""
    framed = np.pad(blank, 1, "edge")
    squares = framed[1:, 1:] & framed[1:, :-1] & framed[:-1, 1:] & framed[:-1, :-1]
    thick = squares[1:, 1:] | squares[1:, :-1] | squares[:-1, 1:] | squares[:-1, :-1]
    lines = ndimage.label(blank & ~thick, _AROUND)[0]
    return thick | ((lines > 0) & (np.bincount(lines.ravel()) > _LONGEST_SPUR)[lines])


def _letters(section: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """An id for each island that is too small or too even to be tissue."""
    islands, count = ndimage.label(~blank)
    areas = np.bincount(islands.ravel())
    even = np.bincount(islands[:, 1:][section[:, 1:] == section[:, :-1]], minlength=count + 1)
    drawn = (areas <= _LARGEST_LETTER) | (even > areas / 2)
    drawn[1 + areas[1:].argmax() if count else 0] = False
    return islands * drawn[islands]


def _kinds(blank: np.ndarray, letters: np.ndarray) -> Defect:
    parts, count = ndimage.label(blank | (letters > 0), _AROUND)
    framed, kinds = np.pad(parts, 1, "edge"), Defect(0)
    beside = framed[2:, 1:-1], framed[:-2, 1:-1], framed[1:-1, 2:], framed[1:-1, :-2]
    edges = np.concatenate([parts[0], parts[-1], parts[:, 0], parts[:, -1]])
    rims = np.concatenate([parts[other == 0] for other in beside])
    written = parts[letters > 0][np.unique(letters[letters > 0], return_index=True)[1]]
    counts = (np.bincount(ids, minlength=count + 1)[1:] for ids in (parts.ravel(), edges, rims))
    for number, (area, at_edge, rim) in enumerate(zip(*counts, strict=True), 1):
        if np.count_nonzero(written == number) >= _FEWEST_LETTERS and rim < at_edge:
            kinds |= Defect.DATA_BAR
        elif at_edge > rim / 4:
            kinds |= Defect.PADDING
        elif 2 * area / rim <= min(_WIDEST_SEAM, rim / 12):
            kinds |= Defect.SEAM
        else:
            kinds |= Defect.BLANK_PATCH
    # A seam that runs into padding is one part with it, but still divides the tissue.
    pieces = np.bincount(ndimage.label(parts == 0)[0].ravel())[1:]
    return kinds | Defect.SEAM if np.sum(pieces > pieces.sum() / 50) > 1 else kinds


def _flat_regions(section: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The large connected regions of one value, numbered from 1.

    Returns:
        Their numbers, with 0 or less elsewhere; and for each a row of its value, its area, its
        pixels on the section's edge, and the mean step to the pixels around it.
    """
    regions, queue = np.zeros(section.shape, np.int32), np.empty(section.size, np.int32)
    table = np.empty((section.size // _LEAST_AT_EDGE + 1, 4))
    return regions, table[: _number_flat_regions(section, regions, table, queue)]


@kernel(allocates=False)
def _number_flat_regions(
    section: np.ndarray, regions: np.ndarray, table: np.ndarray, queue: np.ndarray
) -> int:
    (height, width), count = section.shape, 0
    for row in range(height):
        # Any region that is large enough meets the section's edge, or crosses a line of this grid.
        step = _GRID if row % _GRID and row < height - 1 else 1
        for start in range(0, width + step - 1, step):
            column = min(start, width - 1)
            value = section[row, column]
            if regions[row, column] or _alike(section, row, column) < 2:
                continue
            regions[row, column], queue[0] = -1, row * width + column
            done, area, at_edge, rim, steps = 0, 1, 0, 0, 0.0
            while done < area:
                y, x = divmod(queue[done], width)
                done += 1
                at_edge += y == 0 or x == 0 or y == height - 1 or x == width - 1
                for i in range(max(y - 1, 0), min(y + 2, height)):
                    for j in range(max(x - 1, 0), min(x + 2, width)):
                        if section[i, j] != value:
                            rim, steps = rim + 1, steps + abs(float(section[i, j]) - float(value))
                        elif not regions[i, j]:
                            regions[i, j], queue[area] = -1, i * width + j
                            area += 1
            if area >= (_LEAST_AT_EDGE if at_edge >= _LEAST_LINE else _LEAST_WITHIN) or (
                at_edge >= 2 and area >= min(height, width) >= _LEAST_AT_EDGE
            ):
                table[count, 0], table[count, 1] = value, area
                table[count, 2], table[count, 3] = at_edge, steps / max(rim, 1)
                count += 1
                for index in range(area):
                    regions[queue[index] // width, queue[index] % width] = count
    return count


@kernel(inline="always")
def _alike(section: np.ndarray, y: int, x: int) -> int:
    """How many of a pixel's neighbours have its value. On the edge, all are taken to."""
    if not (0 < y < section.shape[0] - 1 and 0 < x < section.shape[1] - 1):
        return 8
    count = -1
    for down in range(3):
        for across in range(3):
            count += section[y + down - 1, x + across - 1] == section[y, x]
    return count
