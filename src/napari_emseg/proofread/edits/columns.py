"""The columns of the tables that an edit holds, as numpy's structured types.

A voxel is (z, y, x). A body is a neuron's row in the state, where its id is the user's. A column
can be added to any of these with no new format: older records then read it as 0.
"""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_INT = np.int64

NEW_FRAGMENT = np.dtype([("body", _INT), ("box", _INT, 6)])
"""A box is its first voxel, and then the one past its last."""

SIZE_CHANGE = np.dtype([("fragment", _INT), ("gain", _INT)])

AREA_CHANGE = np.dtype([("contact", _INT), ("gain", _INT)])

NEW_CONTACT = np.dtype(
    [
        ("ends", _INT, 2),  # the two fragments
        ("area", _INT),
        ("point", _INT, 3),
        ("boundary_probability", np.float32),
    ],
    align=True,
)

MOVE = np.dtype([("fragment", _INT), ("before", _INT), ("after", _INT)])
"""A fragment goes from one body to another."""

RECOLOURING = np.dtype([("body", _INT), ("before", np.uint8), ("after", np.uint8)], align=True)
"""A neuron's automatic colour, as a row of the palette."""

DECISION = np.dtype([("same", bool), ("voxels", _INT, (2, 3)), ("fragments", _INT, 2)], align=True)
"""The user's word that two voxels do, or do not, lie in one neuron."""

ANSWER = np.dtype(
    [
        ("kind", _INT),  # the detector's MERGE or SPLIT
        ("log_odds", np.float64),  # of an error, as the detector gave them
        ("was_error", bool),
        ("fragments", _INT, 2),
    ],
    align=True,
)


class SynapseStatus(IntEnum):
    """Of two rows for one synapse, that with the lower status stands."""

    GIVEN = 0  # imported, or marked by hand
    CONFIRMED = 1
    DISPUTED = 2  # between combined copies
    REJECTED = 3
    FOUND = 4
    CANDIDATE = 5  # found, but too unlikely to count until it is confirmed


SYNAPSE = np.dtype(
    [
        ("sites", _INT, (2, 3)),
        ("fragments", _INT, 2),
        ("score", np.float32),  # the detector's, or 0
        ("area", np.float32),  # in squares of a voxel's mean side, or 0
        ("status", np.uint8),
    ],
    align=True,
)
"""The presynaptic voxel and fragment come first."""

OBJECT_SAMPLES = 15
OBJECT = np.dtype(
    [
        ("id", np.uint64),
        ("voxels", _INT),
        ("box", np.int32, 6),
        ("samples", np.int32, (OBJECT_SAMPLES, 3)),  # voxels spread through it
        ("fragments", np.int32, OBJECT_SAMPLES),
        ("end", _INT),  # of its bytes in the edit's `object_runs`
    ],
    align=True,
)


def table(dtype: np.dtype, count: int = 1, /, **columns: ArrayLike) -> np.ndarray:
    """`count` rows. Each column is broadcast over them, and any that is not given is 0."""
    rows: Any = np.zeros(count, dtype)
    for name, values in columns.items() if count else ():
        rows[name] = values
    return rows
