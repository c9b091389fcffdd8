"""Bringing any order of axes to (channel,) z, y, x, and any unit of length to nm."""

from collections.abc import Sequence

import numpy as np

from napari_emseg.core.arrays import is_grey_rgb
from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import describe

MOST_CHANNELS = 4
_NM_PER_UNIT = {
    **dict.fromkeys(["pm", "picometer"], 1e-3),
    **dict.fromkeys(["å", "a", "angstrom", "ångström", "\\u00c5", "\\u212b"], 0.1),
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1.0),
    **dict.fromkeys(["um", "\u00b5m", "\u03bcm", "\\u00b5m", "micron"], 1e3),
    **dict.fromkeys(["micrometer", "micrometre"], 1e3),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1e6),
    **dict.fromkeys(["m", "meter", "metre"], 1e9),
}


def lengths_in_nm(lengths: Sequence[tuple[float, str]]) -> tuple[float, ...] | None:
    """Three (number, unit) pairs in nm, or None if a unit is no length (such as "pixel")."""
    converted = []
    for number, unit in lengths:
        name = unit.strip().lower()
        if factor := _NM_PER_UNIT.get(name) or _NM_PER_UNIT.get(name.removesuffix("s")):
            # Nine digits drop the conversion's noise: 0.004 µm is 4 nm, not 4.000000000000001.
            converted.append(float(f"{number * factor:.9g}"))
    return tuple(converted) if len(converted) == len(lengths) == 3 else None


def arrange(data: np.ndarray, axes: str | None, source: object) -> np.ndarray:
    """`data` as (z, y, x), or (channel, z, y, x) if it has several channels.

    Args:
        axes: A letter for each axis: z, y, x, and any other for channels. None to go by shape.
        source: Names the file in messages.
    """
    if axes is None:
        while data.ndim > 3 and 1 in data.shape[:-3]:
            data = data.squeeze(data.shape.index(1))
        axes = _axes_from_shape(data, source)
    if len(axes) != data.ndim or axes.count("z") > 1 or [*map(axes.count, "yx")] != [1, 1]:
        raise InputError(
            f"the axes {axes!r} do not fit {source}, of shape {describe(data.shape)}; "
            "give --axes a letter for each axis, such as zyx or zyxc"
        )
    if "z" not in axes:
        data, axes = data[None], "z" + axes
    others = [i for i, letter in enumerate(axes) if letter not in "zyx"]
    data = data.transpose(*others, *map(axes.index, "zyx"))
    if sum(n > 1 for n in data.shape[:-3]) > 1:
        raise InputError(f"{source} has both channels and time points; save one of them alone")
    data = data.reshape(-1, *data.shape[-3:])
    is_grey = len(data) == 1 or is_grey_rgb(np.moveaxis(data, 0, -1))
    return np.ascontiguousarray(data[0] if is_grey else data)


def _axes_from_shape(data: np.ndarray, source: object) -> str:
    few_first, few_last = (data.shape[i] <= MOST_CHANNELS for i in (0, -1))
    choices = {
        2: ["yx"],
        3: ["zyx", "yxc"] if few_last and data.shape[-1] > 1 else ["zyx"],
        4: ["czyx", "zyxc", "zcyx"],
    }.get(data.ndim, ["tczyx", "tzyxc"])
    if data.ndim in (3, 4) and is_grey_rgb(data):
        return "zyxc"[-data.ndim :]
    if data.ndim == 4 and few_first != few_last:
        return "zyxc" if few_last else "czyx"
    if len(choices) > 1:
        raise InputError(
            f"{source} has shape {describe(data.shape)} and does not name its axes; "
            f"give --axes {' or --axes '.join(choices)}"
        )
    return choices[0]
