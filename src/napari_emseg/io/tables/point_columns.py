"""Which columns of a table hold synaptic sites, going by their names."""

import csv
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from napari_emseg.core.errors import InputError
from napari_emseg.io.tables.origins import DATASET, VOLUME
from napari_emseg.io.volumes.axes import nm_per

PRE, POST = "pre", "post"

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
_ORIGINS = {DATASET: r"pt[_ ]position|^body_?id|^coordinate 1$", VOLUME: r"^axis-0$"}
_MOST_TITLE_LINES = 1000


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
        return None


def header_of(lines: Sequence[str], path: Path) -> Header:
    """The first line that names the columns of some sites."""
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
                    return Header(at, separator, names, _terminals(sites, names, path))
    raise InputError(
        f"{path} has no row that names columns z, y and x",
        "add one, such as z,y,x or pre_z,pre_y,pre_x,post_z,post_y,post_x",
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
