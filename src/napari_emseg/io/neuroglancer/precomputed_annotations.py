"""Lines as precomputed annotations, which neuroglancer shows beside a volume.

The format has three indexes: by id, by related segment, and by place. Points are given as
(z, y, x) in voxels, and are written as x, y, z.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_emseg.io.neuroglancer.precomputed_writing import write_info
from napari_emseg.io.volumes.tensorstores import library

_IN_A_CELL, _MOST_LEVELS = 10_000, 16
_IN_A_MINISHARD, _MOST_MINISHARD_BITS = 1000, 12


def write_lines(
    folder: Path,
    ends: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    voxel_size: Sequence[float],
    *,
    numbers: Mapping[str, np.ndarray],
    kinds: Mapping[str, tuple[np.ndarray, Sequence[str]]],
    related: Mapping[str, np.ndarray],
) -> None:
    """Write (n, 2, 3) `ends`, which get the ids from 1 on.

    Args:
        kinds: Properties that are one of some words: each line's index, and the words.
        related: By the name of each relationship, each line's segment, or 0.
    """
    folder.mkdir()
    ends, size = ends[..., ::-1], np.array(voxel_size[::-1], float)
    low, high = (bound[::-1] for bound in bounds)
    # Aligned, a record is padded to four bytes, as the format asks.
    fields = [("ends", "<f4", (2, 3)), *((n, "<f4") for n in numbers), *((n, "u1") for n in kinds)]
    records = np.zeros(len(ends), np.dtype(fields, align=True))
    for name, values in {"ends": ends, **numbers, **{n: k[0] for n, k in kinds.items()}}.items():
        records[name] = values
    plain = records.view(np.uint8).reshape(len(ends), -1)

    def listed(rows: np.ndarray) -> bytes:
        return len(rows).to_bytes(8, "little") + plain[rows].tobytes() + _u8(rows + 1)

    def single(row: int) -> bytes:
        segments = (ids[row : row + 1][ids[row : row + 1] > 0] for ids in related.values())
        lists = (len(some).to_bytes(4, "little") + _u8(some) for some in segments)
        return plain[row].tobytes() + b"".join(lists)

    relationships = []
    for name, ids in related.items():
        entries = ((key, listed(rows)) for key, rows in _groups(ids, np.flatnonzero(ids)))
        relationships.append({"id": name, **_sharded(folder, name, entries, len(ends))})
    by_id = _sharded(folder, "by_id", ((n + 1, single(n)) for n in range(len(ends))), len(ends))
    spatial, places = [], (ends.mean(axis=1) - low) / (high - low)
    for level, (grid, cells) in enumerate(_levels(places, (high - low) * size)):
        (folder / (key := f"spatial{level}")).mkdir()
        for cell, rows in cells:
            (folder / key / "_".join(map(str, cell))).write_bytes(listed(rows))
        shape = {"grid_shape": grid.tolist(), "chunk_size": ((high - low) / grid).tolist()}
        spatial.append({"key": key, **shape, "limit": max(len(rows) for _, rows in cells)})
    properties: list[dict[str, Any]] = [{"id": name, "type": "float32"} for name in numbers]
    for name, (_, words) in kinds.items():
        enum = {"enum_values": list(range(len(words))), "enum_labels": list(words)}
        properties.append({"id": name, "type": "uint8", **enum})
    info = {
        "@type": "neuroglancer_annotations_v1",
        "dimensions": {axis: [nm / 1e9, "m"] for axis, nm in zip("xyz", size, strict=True)},
        "lower_bound": low.tolist(),
        "upper_bound": high.tolist(),
        "annotation_type": "LINE",
        "properties": properties,
        "relationships": relationships,
        "by_id": by_id,
        "spatial": spatial,
    }
    write_info(folder, info)


def _u8(numbers: np.ndarray) -> bytes:
    return numbers.astype("<u8").tobytes()


def _groups(keys: np.ndarray, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Some rows by their keys, each group in the order given."""
    rows = rows[np.argsort(keys[rows], kind="stable")]
    distinct, firsts = np.unique(keys[rows], return_index=True)
    return zip(distinct.tolist(), np.split(rows, firsts)[1:], strict=True)


def _levels(
    places: np.ndarray, sides: np.ndarray
) -> Iterator[tuple[np.ndarray, list[tuple[Any, np.ndarray]]]]:
    """Ever finer grids over `places` from 0 to 1, each with a random sample of the rows left."""
    left, grid = np.random.default_rng(0).permutation(len(places)), np.ones(3, int)
    for level in itertools.count(1):
        cells = np.ravel_multi_index(tuple((places * grid).astype(int).T), tuple(grid))
        share = _IN_A_CELL / np.unique(cells[left], return_counts=True)[1].max()
        count = len(left) if level == _MOST_LEVELS else int(share * len(left))
        groups = _groups(cells, left[:count])
        yield grid, [(np.unravel_index(cell, tuple(grid)), rows) for cell, rows in groups]
        if not len(left := left[count:]):
            return
        grid = grid * (1 + (sides / grid > (sides / grid).max() / 2))


def _sharded(
    folder: Path, key: str, entries: Iterable[tuple[int, bytes]], most: int
) -> dict[str, Any]:
    """Write an index as one shard, in place of a file for each entry. Returns its description."""
    sharding = {
        "@type": "neuroglancer_uint64_sharded_v1",
        "hash": "murmurhash3_x86_128",
        "preshift_bits": 0,
        "shard_bits": 0,
        "minishard_bits": min((most // _IN_A_MINISHARD).bit_length(), _MOST_MINISHARD_BITS),
        "minishard_index_encoding": "gzip",
        "data_encoding": "raw",
    }
    base = {"driver": "file", "path": f"{folder / key}/"}
    spec = {"driver": "neuroglancer_uint64_sharded", "metadata": sharding, "base": base}
    try:
        with library().Transaction() as transaction:
            store = library().KvStore.open(spec).result().with_transaction(transaction)
            for number, value in entries:
                store[number.to_bytes(8, "big")] = value
    except ValueError as error:  # as tensorstore reports a full disk
        raise OSError(error) from error
    return {"key": key, "sharding": sharding}
