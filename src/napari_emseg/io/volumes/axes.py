"""What the axes of a stored array are, and any unit of length in nm."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import cache

from napari_emseg.core.errors import InputError
from napari_emseg.core.messages import Setting
from napari_emseg.core.volume import describe

MOST_CHANNELS = 4
_USUAL_UNITS = {
    r"nm|nanometer": 1.0,
    r"um|â?\u03bcm|micron|micrometer": 1e3,
    r"[aå](ngstr[oö]m)?": 0.1,
}
"""These spare nearly every command the quarter of a second that pint takes to start."""
_TIME = ("t", "time", "frame")


def nm_per(unit: str) -> float | None:
    """A unit of length in nm, however it is spelt, or None if it is none (such as "pixel")."""
    # ImageJ escapes what is not ASCII, and Unicode has two signs each for micro and ångström.
    name = re.sub(r"\\+u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), unit)
    name = unicodedata.normalize("NFKC", name).strip().lower().replace("metre", "meter")
    name = name.removesuffix("s") if len(name) > 3 else name
    for pattern, length in _USUAL_UNITS.items():
        if re.fullmatch(pattern, name):
            return length
    # Only metric ones: to pint a "px" is a length, and a file in inches tells of its printing.
    return _by_pint(name) if re.fullmatch(r"[fpcdk]?m|mm|[a-z]*meter", name) else None


@cache
def _by_pint(name: str) -> float | None:
    import pint

    units = pint.get_application_registry()
    return float(f"{units.Quantity(1, name).m_as('nm'):.9g}") if name in units else None


def lengths_in_nm(lengths: Sequence[tuple[float, str]]) -> tuple[float, ...] | None:
    """Three (number, unit) pairs in nm, or None if a unit is no length."""
    # Nine digits drop the conversion's noise: 0.004 µm is 4 nm, not 4.000000000000001.
    converted = [float(f"{n * factor:.9g}") for n, unit in lengths if (factor := nm_per(unit))]
    return tuple(converted) if len(converted) == len(lengths) == 3 else None


def letters_of(names: Sequence[str | None], ndim: int, kinds: Sequence[str] = ()) -> str | None:
    """A letter for each axis that a file names, or None unless it shows where y and x are.

    Args:
        kinds: "space", "time" or another word for each axis. Where the names do not tell,
            the spatial axes are z, y, x in their order.
    """
    names = list(names[0] or "") if len(names) == 1 else names
    words = [str(name).lower() for name in names]
    by_name = [word if word in ("z", "y", "x") else "t" if word in _TIME else "c" for word in words]
    spatial = ["t", "z", "y", "x"]
    by_kind = [
        spatial.pop() if kind == "space" and spatial else "t" if kind == "time" else "c"
        for kind in reversed(kinds)
    ]
    for letters in (by_name, by_kind[::-1]):
        if len(letters) == ndim and {"y", "x"} <= set(letters):
            return "".join(letters)
    return None


def overruled(named: str | None, given: str | None, ndim: int) -> str | None:
    """The user's axes if there are as many as the array has, and otherwise the file's.

    Many programs call the third axis time, so in a file with no z that is z.
    """
    if given and len(given) == ndim:
        return given.lower()
    return named.replace("t", "z", 1) if named and "z" not in named else named


def with_time_as_depth(axes: str, shape: Sequence[int]) -> str:
    """Of a series in time of single sections, the axes that make it a stack."""
    sizes = dict(zip(axes, shape, strict=False))
    if axes.count("t") == 1 and sizes.get("t", 1) > 1 and sizes.get("z") == 1:
        return axes.translate(str.maketrans("tz", "zt"))
    return axes


def require_fitting(axes: str, shape: Sequence[int], source: object) -> None:
    """Raise `InputError` unless `axes` make (channel,) z, y, x of `shape`."""
    if len(axes) != len(shape) or axes.count("z") > 1 or [*map(axes.count, "yx")] != [1, 1]:
        raise InputError(
            f"the axes {axes!r} do not fit {source}, of shape {describe(shape)}",
            ("give ", Setting("axes"), " a letter for each axis, such as zyx or zyxc"),
        )
    if sum(n > 1 for letter, n in zip(axes, shape, strict=True) if letter not in "zyx") > 1:
        raise InputError(f"{source} has both channels and time points", "save one of them alone")


def axes_from_shape(shape: Sequence[int], is_grey: Callable[[str], bool], source: object) -> str:
    """The axes of an array that does not name them.

    Args:
        is_grey: Whether, under the given axes, the channels are the equal colours of grey.
    """
    kept = list(range(len(shape)))
    while len(kept) > 3 and (idle := [axis for axis in kept[:-3] if shape[axis] == 1]):
        kept.remove(idle[0])

    def in_full(axes: str) -> str:
        letters = dict(zip(kept, axes, strict=False))
        return "".join(letters.get(axis, "t") for axis in range(len(shape)))

    few_first, few_last = (shape[kept[i]] <= MOST_CHANNELS for i in (0, -1))
    if len(kept) in (3, 4) and few_last and is_grey(in_colour := in_full("zyxc"[-len(kept) :])):
        return in_colour
    if len(kept) == 4 and few_first != few_last:
        return in_full("zyxc" if few_last else "czyx")
    choices = {
        2: ["yx"],
        3: ["zyx", "yxc"] if few_last and shape[-1] > 1 else ["zyx"],
        4: ["czyx", "zyxc", "zcyx"],
    }.get(len(kept), ["tczyx", "tzyxc"])
    if len(choices) > 1:
        raise InputError(
            f"{source} has shape {describe(shape)} and does not name its axes",
            (
                "give ",
                *[part for c in choices for part in (" or ", Setting("axes", in_full(c)))][1:],
            ),
        )
    return in_full(choices[0])
