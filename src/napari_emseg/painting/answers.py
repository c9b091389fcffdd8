"""Answers on disk, for an image that has no project to hold them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from napari_emseg.agglomerate.constraints import Constraint, checked_constraints
from napari_emseg.core.errors import InputError
from napari_emseg.painting.database import Verdicts, holds_work


class AnswerFile:
    """`answers`, the latest last, on a volume of `shape`. Change them, and then `save`."""

    def __init__(self, path: Path, shape: Sequence[int]) -> None:
        self.path, self._shape = path, tuple(shape)
        self.answers: list[Constraint] = []
        self._file = Verdicts(path, "answers", "az, ay, ax, bz, by, bx, same", shape)

    def read(self) -> None:
        """Take up what the file holds, if there is one."""
        if holds_work(self.path):
            with self._file.reading() as rows:
                stored = [Constraint(row[:3], row[3:6], bool(row[6])) for row in rows]
                self.answers = _consistent(stored, self._shape)

    def save(self) -> None:
        """Write what has changed. After a failure, the next call writes that too."""
        self._file.save((*answer.a, *answer.b, answer.same) for answer in self.answers)


def _consistent(answers: list[Constraint], shape: Sequence[int]) -> list[Constraint]:
    """Two windows may have contradicted each other, and then the later answer counts."""
    with suppress(InputError):
        return list(checked_constraints(answers, shape))
    kept: list[Constraint] = []
    for answer in reversed(answers):
        checked_constraints([answer], shape)  # one that is unsound alone is damage
        with suppress(InputError):
            kept = list(checked_constraints([answer, *kept], shape))
    return kept
