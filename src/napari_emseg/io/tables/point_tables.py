"""Tables of points, as programs write them and as spreadsheets save them."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.io.volumes.axes import lengths_in_nm

_VOXEL_UNITS = ("px", "pixel", "pixels", "vx", "vox", "voxel", "voxels")
_NOT_PLACES = {"size", "width", "scale", "resolution", "offset"}
# A failed formula, such as #DIV/0! or #N/A, is no comment.
_COMMENT = re.compile(r"\s*#(?![A-Z\u00a1\u00bf/0]+[!?]|N/[AD]\b|NV\b)")
_SUMMARY = re.compile(r"(grand )?totals?|sum(me|a)?|somme|gesamt|mean|average|median", re.I)
_Columns = dict[tuple[str, ...], dict[str, tuple[int, float | None]]]
_Trios = dict[tuple[str, ...], list[tuple[int, float | None]]]
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\u2019]\d{3})+(,\d*)?"),
}


class PointTable(NamedTuple):
    """(rows, kinds, 3) z, y, x, with NaN where a row lacks a kind of point, such as pre or post."""

    points: np.ndarray
    kinds: list[tuple[str, ...]]  # the other words in each trio's names
    in_nm: bool


def read_points(path: Path) -> PointTable:
    """The points in every trio of columns that are named for z, y and x."""
    text = _decoded(path.read_bytes())
    for delimiter in ",;\t|":
        rows = list(csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True))
        for line, header in enumerate(rows, 1):
            if trios := _trios(header, path):
                return _points(rows[line:], line + 1, header, trios, delimiter, path)
    raise InputError(
        f"{path} has no row that names columns z, y and x",
        "add one, such as z,y,x or pre_z,pre_y,pre_x,post_z,post_y,post_x",
    )


def _decoded(content: bytes) -> str:
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    # Only numbers and plain names are read, so the Latin code page stands in for any other.
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def _trios(header: list[str], path: Path) -> _Trios:
    """For each kind of point, such as pre and post: each axis's column, and its nm or None."""
    found: _Columns = {}
    napari_axes = [name for name in header if re.fullmatch(r"axis-\d", name.strip())]
    for column, name in enumerate(header):
        if len(napari_axes) == 3 and name in napari_axes:
            name = "zyx"[napari_axes.index(name)]
        words = re.findall(
            r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[xyzXYZ])(?=\d)", " ", name).lower()
        )
        axes = [word for word in words if word in ("z", "y", "x")]
        if len(axes) != 1 or _NOT_PLACES & {*words}:
            continue
        lengths = {w: nm[0] for w in words if len(w) > 1 and (nm := lengths_in_nm([(1, w)] * 3))}
        kind = tuple(word for word in words if word not in (*axes, *lengths, *_VOXEL_UNITS))
        if axes[0] in found.setdefault(kind, {}):
            raise InputError(f"{path} has more than one column like {name!r}", "remove one")
        found[kind][axes[0]] = column, next(iter(lengths.values()), None)
    whole = {kind: [axes[axis] for axis in "zyx"] for kind, axes in found.items() if len(axes) == 3}
    if whole and (partial := [axes for axes in found.values() if len(axes) == 2]):
        name = header[next(iter(partial[0].values()))[0]]
        raise InputError(f"{path} lacks one of z, y and x to go with {name!r}", "add that column")
    if len({nm is None for trio in whole.values() for _, nm in trio}) > 1:
        raise InputError(f"{path} gives a unit of length for only some columns", "name it in all")
    return whole


def _points(
    rows: list[list[str]],
    first_line: int,
    header: list[str],
    trios: _Trios,
    delimiter: str,
    path: Path,
) -> PointTable:
    found, present = [], []
    for line, row in enumerate(rows, first_line):
        if row == header or _is_remark(row):
            continue
        where = f"line {line} of {path}"
        if "".join(row[len(header) :]).strip():
            raise InputError(f"{where} has more cells than the header", "check its separators")
        for trio in trios.values():
            cells = [(row[at].strip() if at < len(row) else "", nm or 1) for at, nm in trio]
            present.append(any(cell for cell, _ in cells))  # a T-bar may lack a partner
            if present[-1]:
                found += [(cell, nm, where) for cell, nm in cells]
    mark = decimal_mark({cell for cell, *_ in found})
    numbers = [coordinate(cell, mark, delimiter, where) * nm for cell, nm, where in found]
    points = np.full((len(present), 3), np.nan)
    points[np.array(present, bool)] = np.reshape(numbers, (-1, 3))
    in_nm = next(iter(trios.values()))[0][1] is not None
    return PointTable(points.reshape(-1, len(trios), 3), list(trios), in_nm)


def _is_remark(row: list[str]) -> bool:
    """Whether a row is a comment, or the totals that a spreadsheet has under its table."""
    first = next((cell for cell in row if cell.strip()), "")
    return bool(_COMMENT.match(first) or _SUMMARY.fullmatch(first.strip(" :")))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of a table, if some of its cells can be read with only one, and all those agree."""
    marks = {next(iter(found)) for cell in cells if len(found := _readings(cell)) == 1}
    return marks.pop() if len(marks) == 1 else None


def coordinate(cell: str, mark: str | None, delimiter: str, where: str) -> float:
    """A cell's number. Where 1.200 could be either, the table's `mark` decides."""
    readings = _readings(cell)
    if not readings:
        raise InputError(
            f"{cell!r} in {where} is not a coordinate", "give a plain number, or remove the line"
        )
    if len({*readings.values()}) == 1:
        return readings.popitem()[1]
    # Programs write points, and semicolons come from places that write commas.
    if mark is None and ("," in cell or delimiter == ";"):
        raise InputError(
            f"{cell!r} in {where} may be thousands or a fraction",
            "save with commas between cells, and without thousands separators",
        )
    return readings[mark or "."]


def _readings(cell: str) -> dict[str, float]:
    """The finite number under each decimal mark that gives one."""
    readings = {}
    for mark, other in (".,", ",."):
        plain = re.sub(rf"[^-\d{mark}]", "", cell) if _GROUPED[mark].fullmatch(cell) else cell
        try:
            if other not in plain and math.isfinite(number := float(plain.replace(",", "."))):
                readings[mark] = number
        except ValueError:
            continue
    return readings
