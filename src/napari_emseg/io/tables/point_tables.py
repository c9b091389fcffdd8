"""The points in a table: which columns hold them, and their rows. Importing this loads pandas."""

import csv
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Message
from napari_emseg.io.tables.origins import DATASET, VOLUME
from napari_emseg.io.tables.reading import cells_of, first_cell, numbers_in
from napari_emseg.io.volumes.axes import nm_per

PRE, POST = "pre", "post"
STATUSES = "given", "found", "confirmed", "rejected"

_SIDES = {
    PRE: {"pre", "presyn", "presynaptic", "tbar", "bar", "source", "src", "from"},
    POST: {"post", "postsyn", "postsynaptic", "psd", "partner", "target", "dst", "to"},
}
_CENTRES = {"ctr", "centre", "center", "centroid", "cleft", "mid", "middle", "midpoint"}
_NOT_SITES = {"size", "width", "scale", "resolution", "offset", "soma", "nucleus", "bb", "bbox"}
_VOXEL_UNITS = ("px", "pixel", "pixels", "vx", "vox", "voxel", "voxels")
# CAVE's, neuPrint's and neuroglancer's columns of whole points, or any that names its order.
_WHOLE_POINT = re.compile(
    r"(\w+[_ ])?pt[_ ]position|(\w+[._])?location(_\w+)?|coordinate [12]( \(if applicable\))?"
    r"|(\w+[_ ])?(xyz|zyx)([_ ]\w+)?",
    re.I,
)
_ORIGINS = {
    # The last two are of our own tables of synapses and of objects.
    DATASET: r"pt[_ ]position|^body_?id|^coordinate 1$|^area_nm2$|^leaves_volume$",
    VOLUME: r"^axis-0$",
}
_OURS_WITHOUT_AREA = {"pre_z", "pre_neuron", "score", "status"}  # where no voxel size is known
_MOST_TITLE_LINES = 1000
# A failed formula, such as #DIV/0! or #N/A, is no comment.
_COMMENT = r"#(?![A-Z¡¿/0]+[!?]|N/[AD]\b|NV\b)"
_SUMMARY = r"(?i)(?:(?:grand )?totals?|sum(?:me|a)?|somme|gesamt|mean|average|median)[ :]*$"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_GAP = r"[^\w.+-]"
_ABSENT = ("", "nan", "NaN", "NA")
_MOST_LINES_NAMED = 5


class Site(NamedTuple):
    """Where each row has one kind of site.

    Attributes:
        words: What the names say beside axes and units, such as "pre".
        columns: Those of z, y and x; or one, whose cells hold all three in the `order` given.
        nm: For each of the columns, the length of its unit, or None for voxels.
    """

    words: tuple[str, ...]
    columns: tuple[int, ...]
    nm: tuple[float | None, ...]
    order: str = "zyx"

    @property
    def side(self) -> str | None:
        """`PRE` or `POST`, if the names say one of them."""
        sides = [side for side, words in _SIDES.items() if words & {*self.words}]
        return sides[0] if len(sides) == 1 else None


class Header(NamedTuple):
    """The row of names, with its index among the lines."""

    line: int
    separator: str
    names: list[str]
    sites: list[Site]

    @property
    def origin(self) -> str | None:
        """What voxels count from, if the names are those of a known program."""
        for origin, pattern in _ORIGINS.items():
            if any(re.search(pattern, name, re.I) for name in self.names):
                return origin
        return DATASET if _OURS_WITHOUT_AREA.issubset(self.names) else None


def header_of(lines: Sequence[str], path: Path, synapses: bool = True) -> Header:
    """The first line that names the columns of some sites: of `synapses`, only their terminals."""
    # Spaces come last, as they also part the words of a title and the numbers of a point.
    for separators in (",;\t|", " "):
        for find, separator in itertools.product((_trios, _whole_points), separators):
            for at, line in enumerate(lines[:_MOST_TITLE_LINES]):
                line = line[: csv.field_size_limit()]
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                names = [cell.strip() for cell in cells]
                if separator == " " and names[:1] == ["#"]:  # as NumPy writes a header
                    del names[0]
                if sites := find(names, path):
                    sites = _terminals(sites, names, path) if synapses else sites
                    return Header(at, separator, names, sites)
    raise InputError(
        f"{path} has no row that names columns z, y and x",
        "add one, such as z,y,x" + " or pre_z,pre_y,pre_x,post_z,post_y,post_x" * synapses,
    )


def _parts(name: str) -> tuple[list[str], tuple[str, ...], float | None]:
    """A column's axes, its other words, and its unit in nm."""
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    # In capitals or without them, a name such as preX has no seam.
    seamless = (re.fullmatch(r"(pre|post)([zyx])|([zyx])(pre|post)", word) for word in words)
    words = [
        part
        for word, two in zip(words, seamless, strict=True)
        for part in (filter(None, two.groups()) if two else [word])
    ]
    axes = [word for word in words if word in ("z", "y", "x", "zyx", "xyz")]
    lengths = {word: nm for word in words if len(word) > 1 and (nm := nm_per(word))}
    others = tuple(word for word in words if word not in (*axes, *lengths, *_VOXEL_UNITS))
    return axes, others, next(iter(lengths.values()), None)


def _trios(names: list[str], path: Path) -> list[Site]:
    found: dict[tuple[str, ...], dict[str, tuple[int, float | None]]] = {}
    napari_axes = [name for name in names if re.fullmatch(r"axis-\d", name)]
    repeated = ""
    for column, name in enumerate(names):
        is_napari = len(napari_axes) == 3 and name in napari_axes
        axes, words, nm = _parts("zyx"[napari_axes.index(name)] if is_napari else name)
        if len(axes) != 1 or len(axes[0]) != 1 or _NOT_SITES & {*words}:
            continue
        earlier = found.setdefault(words, {}).get(axes[0])
        if earlier and (earlier[1] is None) == (nm is None):
            repeated = name
        elif not earlier or nm:  # a length leaves no doubt about the origin or the grid
            found[words][axes[0]] = column, nm
    whole = {words: axes for words, axes in found.items() if len(axes) == 3}
    if whole and repeated:
        raise InputError(f"{path} has more than one column like {repeated!r}", "remove one")
    if whole and (partial := [axes for axes in found.values() if len(axes) == 2]):
        name = names[next(iter(partial[0].values()))[0]]
        raise InputError(f"{path} lacks one of z, y and x to go with {name!r}", "add that column")
    return [
        Site(words, tuple(axes[a][0] for a in "zyx"), tuple(axes[a][1] for a in "zyx"))
        for words, axes in whole.items()
    ]


def _whole_points(names: list[str], _: Path) -> list[Site]:
    parts = {at: _parts(name) for at, name in enumerate(names) if _WHOLE_POINT.fullmatch(name)}
    return [
        Site(words, (column,), (nm,), "zyx" if axes == ["zyx"] else "xyz")
        for column, (axes, words, nm) in parts.items()
        if not _NOT_SITES & {*words}
    ]


def _terminals(sites: list[Site], names: list[str], path: Path) -> list[Site]:
    """A synapse's centre lies in the cleft, so it belongs to neither neuron."""
    sites = [site for site in sites if site.side or not _CENTRES & {*site.words}]
    if not sites:
        raise InputError(
            f"{path} gives only the centres of synapses, which lie between two neurons",
            "give their pre- and postsynaptic sites",
        )
    if {PRE, POST} <= {site.side for site in sites}:
        sites = [site for site in sites if site.side]
    for side in _SIDES:
        ours = [site for site in sites if site.side == side]
        if len({tuple(word for word in site.words if not word.isdigit()) for site in ours}) > 1:
            both = " and ".join(repr(names[site.columns[0]]) for site in ours)
            raise InputError(f"in {path}, {both} could each be the {side}synaptic site", "keep one")
    if len({nm is None for site in sites for nm in site.nm}) > 1:
        raise InputError(f"{path} gives a unit of length for only some columns", "name it in all")
    return sites


class PointTable(NamedTuple):
    """`points` is (rows, sites, 3) z, y, x in voxels or nm, with NaN where a row lacks a site."""

    points: np.ndarray
    header: Header
    notices: tuple[Message, ...]
    cells: pd.DataFrame


def read_points(lines: list[str], path: Path, synapses: bool = True) -> PointTable:
    """The sites of every row. Whatever could be a row and is left out gets a notice."""
    header = header_of(lines, path, synapses)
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
    return PointTable(numbers * units, header, notices, cells)


def verdicts_in(table: PointTable, path: Path) -> tuple[np.ndarray, ...] | None:
    """Each row's columns of `SynapseFile` from `statuses` on, if the table is one of ours."""
    names, cells = table.header.names, table.cells
    if not {"pre_z", "post_z", "score"} <= {*names} or not {"area_nm2", "status"} & {*names}:
        return None
    columns = []
    for name, most in (("score", 1), ("area_nm2", 1e12)):
        values = np.zeros(len(cells))
        if name in names:
            values = numbers_in(cells[[names.index(name)]], table.header.separator, path)[:, 0]
        columns.append(np.where((values > 0) & (values <= most), values, 0))
    if "status" not in names:
        return np.full(len(cells), "found"), *columns
    words = cells[names.index("status")].str.strip().str.lower().replace("", "given")
    if (known := words.isin(STATUSES)).all():
        return words.to_numpy(), *columns
    if "area_nm2" not in names:  # then it is another program's column
        return None
    raise InputError(
        f"line {cells.index[~known][0]} of {path} has the status {words[~known].iloc[0]!r}",
        f"write {', '.join(STATUSES)} or nothing",
    )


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
