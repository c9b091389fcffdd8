"""Axes and place from the directions in space that NRRD and NIfTI give each stored axis."""

from collections.abc import Container, Sequence

import numpy as np

from napari_emseg.core.messages import Message
from napari_emseg.core.volume import Orientation, Volume
from napari_emseg.io.volumes.axes import nm_per
from napari_emseg.io.volumes.stored import Place, size_note

_COARSEST_NM = 1e5


def along_own_axes(steps: np.ndarray, origin: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """For each stored axis: the nearest of x, y and z, the voxel's length, and the offset.

    Nothing is mirrored or turned. An offset is measured along its own axis, which recovers the
    origin that ITK was given, although it saves x and y reversed in NIfTI.

    Args:
        steps: A row for each stored axis, with the (x, y, z) from one voxel to the next.
    """
    lengths = np.linalg.norm(steps, axis=1)
    directions = steps / np.where(lengths > 0, lengths, 1)[:, None]
    letters = "".join("xyz"[nearest] for nearest in np.abs(directions).argmax(axis=1))
    usual = "xyz"[: len(steps)]
    corner = directions @ origin + 0.0
    # Both formats' writers tend to keep 32 bits.
    lengths, corner = (np.array([float(f"{n:.7g}") for n in row]) for row in (lengths, corner))
    return letters if sorted(letters) == list(usual) else usual, lengths, corner


def orientation_of(
    letters: Sequence[str], steps: np.ndarray, origin: np.ndarray, unit: str, space: str
) -> Orientation | None:
    """From `steps` as `along_own_axes` takes them, whose axes are read as these `letters`."""
    if sorted(letters) != list("xyz") or steps.shape != (3, 3) or not np.linalg.det(steps):
        return None
    rows = tuple(tuple(steps[letters.index(letter)].tolist()) for letter in "zyx")
    return Orientation(rows, tuple(origin.tolist()), unit, space, (None, ()))


def in_space(
    volume: Volume, unit: str, units: Container[str] | None = None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The steps along x, y and z, the origin, and their unit, which is "" if it is not known.

    A volume that lies where its file did gets that file's own numbers, as many programs compare
    them with no regard to units.

    Args:
        unit: The one to use otherwise.
        units: Those that the format has, if it has not all.
    """
    kept, size, directions = volume.orientation, volume.voxel_size, np.eye(3)
    if kept:
        steps = np.array(kept.steps[::-1])
        if kept.read_as == (size, tuple(volume.offset)) and (units is None or kept.unit in units):
            return steps, np.array(kept.origin), kept.unit
        directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    nm = (size and nm_per(unit)) or 1
    steps = directions * np.reshape(size or (1, 1, 1), (3, 1))[::-1] / nm
    return steps, np.linalg.solve(directions, volume.offset[::-1]) / nm, unit if size else ""


def with_doubts(place: Place, steps: np.ndarray) -> Place:
    """Say what is odd. Programs for medical images write millimetres whatever the true unit."""
    size, doubts = place.voxel_size, [*place.notes]
    if size is not None and size[1:] == (1e6, 1e6):  # 1 mm is what "not set" looks like
        place = Place()
    elif size is not None and min(size[1:]) >= _COARSEST_NM:
        doubts.append(size_note(f"gives pixels of {size[2] / 1e6:g} mm", "if that is wrong, use"))
    strongest = np.take_along_axis(steps, np.abs(steps).argmax(axis=1)[:, None], 1).ravel()
    tilted = (np.abs(strongest) < 0.9999 * np.linalg.norm(steps, axis=1)).any()
    if tilted or (strongest < 0).sum() % 2:
        doubts.insert(0, Message("is mirrored or tilted in space, and was read as it is stored"))
    return place._replace(notes=tuple(doubts))
