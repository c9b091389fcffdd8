"""Marked and judged synapses on disk, for an image that has no project to hold them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_emseg.painting.database import Schema, holds_work, reading, writing

Pair = tuple[int, ...]
"""A presynaptic voxel's z, y and x, and then the postsynaptic one's."""
_SITES = "pre_z, pre_y, pre_x, post_z, post_y, post_x"
_TYPED = ", ".join(f"{name} INTEGER NOT NULL" for name in (*_SITES.split(", "), "synapse"))
LAYOUT = Schema("synapses", 1, f"synapses (number INTEGER PRIMARY KEY, {_TYPED})")


class SynapseMarks:
    """`verdicts` says which pairs are synapses, the latest last. Change them, and then `save`."""

    def __init__(self, path: Path, shape: Sequence[int]) -> None:
        self.path, self._shape = path, tuple(shape)
        self.verdicts: dict[Pair, bool] = {}
        self._saved: dict[Pair, bool] = {}

    def sites(self, verdict: bool) -> np.ndarray:
        """The (n, 2, 3) voxels of those that are synapses, or of those that are none."""
        pairs = [pair for pair, said in self.verdicts.items() if said == verdict]
        return np.array(pairs, np.int64).reshape(-1, 2, 3)

    def read(self) -> None:
        """Take up what the file holds, if there is one."""
        if not holds_work(self.path):
            return
        with reading(self.path, LAYOUT) as (database, manifest):
            rows = database.execute(f"SELECT {_SITES}, synapse FROM synapses ORDER BY number")
            stored = {tuple(map(int, row[:6])): bool(row[6]) for row in rows}
            voxels = np.reshape([*stored], (-1, 3))
            if tuple(manifest["shape"]) != self._shape or (voxels >= self._shape).any():
                raise ValueError("it is of another volume")
        self.verdicts, self._saved = stored, dict(stored)

    def save(self) -> None:
        """Write what has changed. After a failure, the next call writes that too."""
        if self.verdicts == self._saved:
            return
        with writing(self.path, LAYOUT, {"shape": self._shape}) as (database, new):
            added = [p for p, said in self.verdicts.items() if new or self._saved.get(p) != said]
            database.executemany(
                f"DELETE FROM synapses WHERE ({_SITES}) = (?, ?, ?, ?, ?, ?)",
                [*(self._saved.keys() - self.verdicts.keys()), *added],
            )
            database.executemany(
                f"INSERT INTO synapses ({_SITES}, synapse) VALUES (?, ?, ?, ?, ?, ?, ?)",
                [(*pair, self.verdicts[pair]) for pair in added],
            )
        self._saved = dict(self.verdicts)
