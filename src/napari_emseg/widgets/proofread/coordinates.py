"""Reading and writing a place or a neuron as text."""

import re
from collections.abc import Sequence

import numpy as np

from napari_emseg.core.errors import InputError
from napari_emseg.proofread.storage.folder import Placement

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_GAP = r"[\s,;()\[\]{}\"']"
_FORMS = "type an id, ids as #3 #5, a voxel as z, y, x, or name the axes as x 3, y 2, z 1"


def spelt_out(voxel: Sequence[int]) -> str:
    """A voxel with its axes named, so that no reader can take them in the wrong order."""
    return ", ".join(f"{axis} {at}" for axis, at in zip("zyx", voxel, strict=True))


def ids_in(text: str) -> list[int]:
    """One whole number is an id, and so is each that follows a #. Other text has none."""
    if re.fullmatch(rf"{_GAP}*(?:\d{{1,20}}|(?:#\d{{1,20}}{_GAP}*)+){_GAP}*", text):
        return [int(digits) for digits in re.findall(r"\d+", text)]
    return []


def point_in(text: str, placement: Placement) -> np.ndarray:
    """A (z, y, x) in voxels, from three numbers.

    They are in that order, unless each is named or "xyz" comes first. With "nm" last, they are
    lengths in the tissue.
    """
    text = text.strip().lower()
    in_nm, text = text.endswith("nm"), text.removesuffix("nm")
    order = re.match(r"(xyz|zyx)\s*[:=]?", text)
    rest = text[order.end() :] if order else text
    item = rf"(?:([xyz])[\"']?\s*[:=]?\s*)?({_NUMBER})"
    found = re.findall(item, rest)
    names = "".join(name for name, _ in found) or (order[1] if order else "zyx")
    if len(found) != 3 or sorted(names) != list("xyz") or re.sub(f"{item}|{_GAP}", "", rest):
        raise InputError("that is neither a neuron nor a place", f"{_FORMS}")
    point = np.array([float(found[names.index(axis)][1]) for axis in "zyx"])
    if not in_nm:
        return point
    if placement.voxel_size is None:
        raise InputError("this project has no voxel size", "give the place in voxels")
    return (point - placement.offset) / placement.voxel_size
