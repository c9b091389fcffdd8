"""Neuroglancer's encoding of one chunk of ids: each small block has a table, and indices into it.

In 32-bit words, a chunk is a 1, two words of header for each block, and the tables and indices.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

_WIDTHS = np.array([0, 1, 2, 4, 8, 16])


def encode(ids: np.ndarray, block: Sequence[int]) -> bytes:
    """A (z, y, x) chunk of uint32 or uint64. The voxels of a block must be a multiple of 32."""
    spare = [(0, -n % side) for n, side in zip(ids.shape, block, strict=True)]
    padded = np.pad(ids, spare, mode="edge")
    sides = np.column_stack([np.floor_divide(padded.shape, block), block]).ravel()
    rows = padded.reshape(sides).transpose(0, 2, 4, 1, 3, 5).reshape(-1, math.prod(block))
    tables, counts, indices = _tabulated(rows)
    table_words = tables.astype(ids.dtype.newbyteorder("<")).view("<u4")
    table_at = 2 * len(rows) + (np.cumsum(counts) - counts) * (ids.itemsize // 4)
    widths = _WIDTHS[np.searchsorted(1 << _WIDTHS, counts)]
    indices_at, packed = np.zeros(len(rows), int), []
    end = 2 * len(rows) + len(table_words)
    for width in np.unique(widths[widths > 0]).tolist():
        chosen = widths == width
        shifted = indices[chosen].reshape(-1, 32 // width) << _shifts(width)
        packed.append(np.bitwise_or.reduce(shifted, axis=1))
        indices_at[chosen] = np.arange(end, end + len(shifted), rows.shape[1] * width // 32)
        end += len(shifted)
    headers = np.column_stack([table_at | widths << 24, indices_at]).ravel()
    return np.concatenate([[1], headers, table_words, *packed]).astype("<u4").tobytes()


def decode(
    encoded: bytes, shape: Sequence[int], dtype: DTypeLike, block: Sequence[int]
) -> np.ndarray:
    """The chunk that `encode` was given. This checks nothing, so it is not for users' files."""
    grid, voxels = -(-np.array(shape) // block), math.prod(block)
    words = np.frombuffer(encoded, "<u4")[1:]
    first, indices_at = words[: 2 * grid.prod()].reshape(-1, 2).T
    widths, table_at = first >> 24, first & 0xFFFFFF
    indices = np.zeros((len(widths), voxels), np.uint32)
    for width in np.unique(widths[widths > 0]).tolist():
        chosen = widths == width
        packed = words[indices_at[chosen, None] + np.arange(voxels * width // 32)]
        unpacked = (packed[..., None] >> _shifts(width)) & (2**width - 1)
        indices[chosen] = unpacked.reshape(-1, voxels)
    stored = np.dtype(dtype).newbyteorder("<")
    # Tables follow one another from an even word on, so even 64-bit ids are in step with the start.
    ids = np.frombuffer(words, stored, words.nbytes // stored.itemsize)
    rows = ids[table_at[:, None] // (stored.itemsize // 4) + indices]
    padded = rows.reshape(*grid, *block).transpose(0, 3, 1, 4, 2, 5).reshape(grid * block)
    return padded[tuple(map(slice, shape))]


def _shifts(width: int) -> np.ndarray:
    """Where each index lies in its word."""
    return np.arange(0, 32, width, dtype=np.uint32)


def _tabulated(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's distinct ids, one row after another; their counts; and each voxel's index."""
    # Only the start of each run of equal ids is sorted, and runs are long.
    starts = np.ones(rows.shape, bool)
    starts[:, 1:] = rows[:, 1:] != rows[:, :-1]
    at = np.flatnonzero(starts)
    row, ids = at // rows.shape[1], rows.ravel()[at]
    order = np.lexsort((ids, row))
    ids, new = ids[order], np.ones(len(at), bool)
    new[1:] = (ids[1:] != ids[:-1]) | (row[1:] != row[:-1])
    counts = np.bincount(row[new])
    of_runs = np.empty(len(at), np.uint32)
    of_runs[order] = np.cumsum(new) - 1 - (np.cumsum(counts) - counts)[row]
    return ids[new], counts, np.repeat(of_runs, np.diff(at, append=rows.size)).reshape(rows.shape)
