"""CSV that spreadsheets open safely, and that programs still read exactly."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_SPREADSHEET_DIGITS = 15


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """UTF-8 with a byte-order mark, without which Excel garbles accents."""
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        plain, quoting = csv.writer(file), csv.writer(file, quoting=csv.QUOTE_ALL)
        for row in rows:
            cells = [_cell(value) for value in row]
            # Some spreadsheets split at a bare tab as well as at commas.
            (quoting if any("\t" in cell for cell in cells) else plain).writerow(cells)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    text = "" if value is None else str(value)
    # A spreadsheet would run this as a formula; the apostrophe keeps it text.
    if isinstance(value, str) and text.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + text
    # It would round this. The tab keeps it text there, and is mere white space to a program.
    # After the digits, it would make pandas round ids from 2**63 on.
    return "\t" * (len(text) > _SPREADSHEET_DIGITS and text.isdecimal()) + text
