"""The points in a table's rows. Importing this loads pandas."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Message
from napari_emseg.io.tables.point_columns import Header, Site, header_of
from napari_emseg.io.tables.reading import cells_of, first_cell, numbers_in

# A failed formula, such as #DIV/0! or #N/A, is no comment.
_COMMENT = r"#(?![A-Z¡¿/0]+[!?]|N/[AD]\b|NV\b)"
_SUMMARY = r"(?i)(?:(?:grand )?totals?|sum(?:me|a)?|somme|gesamt|mean|average|median)[ :]*$"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_GAP = r"[^\w.+-]"
_ABSENT = ("", "nan", "NaN", "NA")
_MOST_LINES_NAMED = 5


class PointTable(NamedTuple):
    """`points` is (rows, sites, 3) z, y, x in voxels or nm, with NaN where a row lacks a site."""

    points: np.ndarray
    header: Header
    notices: tuple[Message, ...]


def read_points(lines: list[str], path: Path) -> PointTable:
    """The sites of every row. Whatever could be a row and is left out gets a notice."""
    header = header_of(lines, path)
    cells = cells_of(lines[header.line :], header.separator, header.line + 1, path)
    cells, notices = _without_remarks(cells, lines, header, path)
    spare = cells.iloc[:, len(header.names) :].map(str.strip) != ""
    if len(lines_with_more := cells.index[spare.any(axis=1)]):
        raise InputError(
            f"line {lines_with_more[0]} of {path} has more cells than the header",
            "check its separators",
        )
    texts = pd.concat([_coordinates(cells, site) for site in header.sites], axis=1)
    numbers = numbers_in(texts, header.separator, path).reshape(-1, len(header.sites), 3)
    wrong = np.isnan(numbers)
    lacking = wrong.all(axis=2)  # a T-bar may have no partner
    blank = texts[lacking.any(axis=1)].map(str.strip).isin(_ABSENT).to_numpy()
    lacking[lacking.any(axis=1)] = blank.reshape(-1, len(header.sites), 3).all(axis=2)
    if (wrong := wrong & ~lacking[..., None]).any():
        raise InputError(
            f"{first_cell(texts, wrong, path)} is not a coordinate",
            "give a plain number, or remove the line",
        )
    notices += _told(cells.index[lacking.all(axis=1)], path, "left out, for lack of coordinates")
    units = [np.broadcast_to([nm or 1 for nm in site.nm], 3) for site in header.sites]
    return PointTable(numbers * units, header, notices)


def _without_remarks(
    cells: pd.DataFrame, lines: list[str], header: Header, path: Path
) -> tuple[pd.DataFrame, tuple[Message, ...]]:
    """Without headers, blank rows, comments, a spreadsheet's totals, and neuroglancer's boxes."""
    cells = cells[(cells != cells.iloc[0]).any(axis=1)]
    start = pd.Series([lines[at - 1] for at in cells.index], cells.index, object)
    start = start.str.lstrip(f' \t"{header.separator}')
    label = start.str.extract(rf'^([^"\{header.separator}]*)', expand=False)
    hashed = cells[label.str.match(_COMMENT).astype(bool)]
    is_number = pd.concat([_coordinates(hashed, site) for site in header.sites], axis=1).apply(
        lambda column: column.str.strip().str.replace(",", ".").str.fullmatch(_NUMBER)
    )
    is_row = is_number.all(axis=1) & label[hashed.index].str.match(r"#\S").astype(bool)  # id #1
    comments = hashed.index[~is_row]
    others = label.str.match(_SUMMARY).astype(bool)
    if {"Coordinate 1", "Type"} <= {*header.names}:
        others |= cells[header.names.index("Type")].isin(["AABB", "Ellipsoid"])
    doubted = hashed.index[~is_row & is_number.any(axis=1)].union(cells.index[others])
    notices = _told(doubted, path, "left out, as a comment, a total or a shape")
    notices += _told(hashed.index[is_row], path, "read like any other, despite a # in front")
    is_blank = (cells[start == ""].map(str.strip) == "").all(axis=1)
    return cells[~others].drop(comments.union(is_blank.index[is_blank]), errors="ignore"), notices


def _coordinates(cells: pd.DataFrame, site: Site) -> pd.DataFrame:
    """The text of z, y and x. A cell that should hold all three, and does not, stands as z."""
    if len(site.columns) == 3:
        return cells[list(site.columns)]
    whole = cells[site.columns[0]]
    numbers = f"{_GAP}+".join(rf"(?:{axis}{_GAP}+)?(?P<{axis}>{_NUMBER})" for axis in site.order)
    bare = whole.str.replace(r"np\.\w+|array|point|srid\W+\d+", "", regex=True)
    found = bare.str.extract(rf"^{_GAP}*{numbers}{_GAP}*$")[list("zyx")]
    return found.astype(object).fillna({"z": whole, "y": "", "x": ""})


def _told(lines: pd.Index, path: Path, what: str) -> tuple[Message, ...]:
    if not len(lines):
        return ()
    named = ", ".join(map(str, lines[:_MOST_LINES_NAMED]))
    if (more := len(lines) - _MOST_LINES_NAMED) > 0:
        named += f" and {more:,} more"
    subject = f"line {named} of {path} is" if len(lines) == 1 else f"lines {named} of {path} are"
    return (Message(f"{subject} {what}"),)
