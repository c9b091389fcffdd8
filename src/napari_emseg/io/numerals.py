"""Numbers as spreadsheets spell them, with either decimal mark and with thousands grouped."""

import math
import re
from collections.abc import Iterable

from napari_emseg.core.errors import InputError

_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '\u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '\u2019]\d{3})+(,\d*)?"),
}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of a table, if some of its cells can be read with only one, and all those agree."""
    marks = {next(iter(found)) for cell in cells if len(found := _readings(cell)) == 1}
    return marks.pop() if len(marks) == 1 else None


def coordinate(cell: str, mark: str | None, delimiter: str, where: str) -> float:
    """A cell's number. Where 1.200 could be either, the table's `mark` decides."""
    readings = _readings(cell)
    if not readings:
        raise InputError(
            f"{cell!r} in {where} is not a coordinate; give a plain number, or remove the line"
        )
    if len({*readings.values()}) == 1:
        return readings.popitem()[1]
    # Programs write points, and semicolons come from places that write commas.
    if mark is None and ("," in cell or delimiter == ";"):
        raise InputError(
            f"{cell!r} in {where} may be thousands or a fraction; "
            "save with commas between cells, and without thousands separators"
        )
    return readings[mark or "."]


def _readings(cell: str) -> dict[str, float]:
    """The finite number under each decimal mark that gives one."""
    readings = {}
    for mark, other in (".,", ",."):
        plain = re.sub(rf"[^-\d{mark}]", "", cell) if _GROUPED[mark].fullmatch(cell) else cell
        try:
            if other not in plain and math.isfinite(number := float(plain.replace(",", "."))):
                readings[mark] = number
        except ValueError:
            continue
    return readings
