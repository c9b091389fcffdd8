"""Reading and writing a place or a neuron as text."""

import re
from collections.abc import Sequence

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.core.volume import describe
from napari_emseg.io.tables.origins import DATASET, VOLUME, first_voxel, origin_of, voxels_holding
from napari_emseg.proofread.storage.folder import Placement

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_GAP = r"[\s,;()\[\]{}\"']"
_FORMS = "type an id, ids as #3 #5, a voxel as z, y, x, or name the axes as x 3, y 2, z 1"


def corner(placement: Placement) -> np.ndarray:
    """What to add to a voxel to count it from the dataset's origin, as neuroglancer does."""
    return first_voxel(*placement).astype(np.int64)


def spelt_out(voxel: Sequence[int], placement: Placement) -> str:
    """A voxel from the dataset's origin. Named axes keep any reader from taking them amiss."""
    return _named(corner(placement) + voxel)


def _named(voxel: np.ndarray) -> str:
    return ", ".join(f"{axis} {at:.0f}" for axis, at in zip("zyx", voxel, strict=True))


def ids_in(text: str) -> list[int]:
    """One whole number is an id, and so is each that follows a #. Other text has none."""
    if re.fullmatch(rf"{_GAP}*(?:\d{{1,20}}|(?:#\d{{1,20}}{_GAP}*)+){_GAP}*", text):
        return [int(digits) for digits in re.findall(r"\d+", text)]
    return []


def voxel_in(text: str, placement: Placement, shape: Sequence[int]) -> tuple[int, ...]:
    """The voxel of the volume that three numbers stand for.

    They are z, y, x, unless each is named or "xyz" comes first. With "nm" last, they are lengths
    in the tissue, and with "local" they count from the volume's first voxel. Other voxels count
    from whichever origin fits. If both do, named axes mean the dataset's, as `spelt_out` has it.
    """
    text = text.strip().lower()
    ending = next(end for end in ("nm", "local", "") if text.endswith(end))
    point, is_named = _point_in(text.removesuffix(ending))
    first = corner(placement)
    if ending == "nm":
        if placement.voxel_size is None:
            raise InputError("this project has no voxel size", "give the place in voxels")
        point = (point - placement.offset) / placement.voxel_size
    voxel = voxels_holding(point)
    origin = (
        VOLUME if ending else origin_of(voxel[None], first, shape, DATASET if is_named else None)
    )
    if origin is None:
        raise InputError(
            f"the volume's offset is {_named(first)}, and that voxel could count from there or "
            "from 0",
            f"type {_named(voxel)} to count from 0, or add the word local",
        )
    voxel -= first * (origin == DATASET)
    if not ((voxel >= 0) & (voxel < shape)).all():
        raise InputError(
            f"{_named(voxel + first)} is outside the volume",
            f"that has {describe(shape)} voxels from {_named(first)}",
        )
    return tuple(voxel.astype(int).tolist())


def _point_in(text: str) -> tuple[np.ndarray, bool]:
    """(z, y, x), and whether the text names its axes."""
    order = re.match(r"(xyz|zyx)\s*[:=]?", text)
    rest = text[order.end() :] if order else text
    item = rf"(?:([xyz])[\"']?\s*[:=]?\s*)?({_NUMBER})"
    found = re.findall(item, rest)
    names = "".join(name for name, _ in found) or (order[1] if order else "zyx")
    if len(found) != 3 or sorted(names) != list("xyz") or re.sub(f"{item}|{_GAP}", "", rest):
        raise InputError("that is neither a neuron nor a place", f"{_FORMS}")
    point = np.array([float(found[names.index(axis)][1]) for axis in "zyx"])
    return point, bool(order or found[0][0])
