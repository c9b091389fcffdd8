"""Answers on disk, for an image that has no project to hold them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from napari_emseg.agglomerate.constraints import Constraint, checked_constraints
from napari_emseg.core.errors import InputError
from napari_emseg.painting.database import Schema, holds_work, reading, writing

_COLUMNS = "az, ay, ax, bz, by, bx, same"
_ROW = "(?, ?, ?, ?, ?, ?, ?)"
_TYPED = ", ".join(f"{name} INTEGER NOT NULL" for name in _COLUMNS.split(", "))
LAYOUT = Schema("answers", 1, f"answers (number INTEGER PRIMARY KEY, {_TYPED})")


class AnswerFile:
    """`answers`, the latest last, on a volume of `shape`. Change them, and then `save`."""

    def __init__(self, path: Path, shape: Sequence[int]) -> None:
        self.path, self._shape = path, tuple(shape)
        self.answers: list[Constraint] = []
        self._saved: set[Constraint] = set()

    def read(self) -> None:
        """Take up what the file holds, if there is one."""
        if not holds_work(self.path):
            return
        with reading(self.path, LAYOUT) as (database, manifest):
            if tuple(manifest["shape"]) != self._shape:
                raise ValueError("it is of another volume")
            rows = database.execute(f"SELECT {_COLUMNS} FROM answers ORDER BY number").fetchall()
            stored = list(dict.fromkeys(Constraint(r[:3], r[3:6], bool(r[6])) for r in rows))
            self.answers = _consistent(stored, self._shape)
        self._saved = set(stored)  # so the next save removes those that were overruled

    def save(self) -> None:
        """Write what has changed. After a failure, the next call writes that too."""
        if set(self.answers) == self._saved:
            return
        with writing(self.path, LAYOUT, {"shape": self._shape}) as (database, new):
            gone = self._saved.difference(self.answers)
            added = [answer for answer in self.answers if new or answer not in self._saved]
            database.executemany(
                f"DELETE FROM answers WHERE ({_COLUMNS}) = {_ROW}", map(_row, [*gone, *added])
            )
            database.executemany(
                f"INSERT INTO answers ({_COLUMNS}) VALUES {_ROW}", map(_row, added)
            )
        self._saved = set(self.answers)


def _row(answer: Constraint) -> tuple[int, ...]:
    return tuple(map(int, (*answer.a, *answer.b, answer.same)))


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
