"""Tables of points, as programs write them and as spreadsheets save them."""

import codecs
import csv
import io
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.io.axes import lengths_in_nm

_VOXEL_UNITS = ("px", "pixel", "pixels", "vx", "vox", "voxel", "voxels")
_NOT_PLACES = {"size", "width", "scale", "resolution", "offset"}
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
_Columns = dict[tuple[str, ...], dict[str, tuple[int, float | None]]]


def read_points(path: Path) -> tuple[np.ndarray, bool]:
    """(n, 3) z, y, x from every trio of columns so named, and whether they are nm, not voxels."""
    text = _decoded(path.read_bytes())
    for delimiter in ",;\t|":
        rows = list(csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True))
        for line, header in enumerate(rows, 1):
            if trios := _trios(header, path):
                return _points(rows[line:], line + 1, header, trios, delimiter, path)
    raise InputError(
        f"{path} has no row that names columns z, y and x; add one, such as z,y,x or "
        "pre_z,pre_y,pre_x,post_z,post_y,post_x"
    )


def _decoded(content: bytes) -> str:
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only numbers and plain names are read, so the Latin code page stands in for any other.
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def _trios(header: list[str], path: Path) -> list[list[tuple[int, float | None]]]:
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
            raise InputError(f"{path} has more than one column like {name!r}; remove one")
        found[kind][axes[0]] = column, next(iter(lengths.values()), None)
    whole = [[axes[axis] for axis in "zyx"] for axes in found.values() if len(axes) == 3]
    if whole and (partial := [axes for axes in found.values() if len(axes) == 2]):
        name = header[next(iter(partial[0].values()))[0]]
        raise InputError(f"{path} lacks one of z, y and x to go with {name!r}; add that column")
    if len({nm is None for trio in whole for _, nm in trio}) > 1:
        raise InputError(f"{path} gives a unit of length for only some columns; name it in all")
    return whole


def _points(
    rows: list[list[str]],
    first_line: int,
    header: list[str],
    trios: list[list[tuple[int, float | None]]],
    delimiter: str,
    path: Path,
) -> tuple[np.ndarray, bool]:
    points = []
    for line, row in enumerate(rows, first_line):
        if row == header or "".join(row).lstrip().startswith("#"):
            continue
        where = f"line {line} of {path}"
        if "".join(row[len(header) :]).strip():
            raise InputError(f"{where} has more cells than the header; check its separators")
        for trio in trios:
            cells = [row[column].strip() if column < len(row) else "" for column, _ in trio]
            if any(cells):  # a T-bar may lack a partner
                numbers = [_number(cell, delimiter, where) for cell in cells]
                points.append([n * (nm or 1) for n, (_, nm) in zip(numbers, trio, strict=True)])
    return np.array(points, float).reshape(-1, 3), trios[0][0][1] is not None


def _number(cell: str, delimiter: str, where: str) -> float:
    if _THOUSANDS.fullmatch(cell) and ("," in cell or delimiter == ";"):
        raise InputError(
            f"{cell!r} in {where} may be thousands or a fraction; "
            "save with commas between cells, and without thousands separators"
        )
    try:
        if math.isfinite(number := float(cell.replace(",", "."))):
            return number
    except ValueError:
        pass
    raise InputError(
        f"{cell!r} in {where} is not a coordinate; give a plain number, or remove the line"
    )
