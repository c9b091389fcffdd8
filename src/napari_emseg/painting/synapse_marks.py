"""Marked and judged synapses on disk, for an image that has no project to hold them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_emseg.painting.database import Verdicts, holds_work

Pair = tuple[int, ...]
"""A presynaptic voxel's z, y and x, and then the postsynaptic one's."""
_COLUMNS = "pre_z, pre_y, pre_x, post_z, post_y, post_x, synapse"


class SynapseMarks:
    """`verdicts` says which pairs are synapses, the latest last. Change them, and then `save`."""

    def __init__(self, path: Path, shape: Sequence[int]) -> None:
        self.path, self._shape = path, tuple(shape)
        self.verdicts: dict[Pair, bool] = {}
        self._file = Verdicts(path, "synapses", _COLUMNS, shape)

    def sites(self, verdict: bool) -> np.ndarray:
        """The (n, 2, 3) voxels of those that are synapses, or of those that are none."""
        pairs = [pair for pair, said in self.verdicts.items() if said == verdict]
        return np.array(pairs, np.int64).reshape(-1, 2, 3)

    def read(self) -> None:
        """Take up what the file holds, if there is one."""
        if holds_work(self.path):
            with self._file.reading() as rows:
                stored = {row[:6]: bool(row[6]) for row in rows}
                if (np.reshape([*stored], (-1, 3)) >= self._shape).any():
                    raise ValueError("it is of another volume")
            self.verdicts = stored

    def save(self) -> None:
        """Write what has changed. After a failure, the next call writes that too."""
        self._file.save((*pair, said) for pair, said in self.verdicts.items())
