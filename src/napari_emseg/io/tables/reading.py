"""The cells and numbers of a table, as programs write them and as spreadsheets save them."""

import bz2
import gzip
import io
import lzma
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import charset_normalizer
import numpy as np
import pandas as pd

from napari_emseg.core.errors import InputError
from napari_emseg.core.memory import require_bytes, total_memory

_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
# Only numbers and plain names are read, so the Latin code page stands in for any other.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "latin_1"]
_MEMORY_PER_BYTE = 20
_MOST_SPARE_CELLS = 100
_GROUPED = {
    ".": r"[+-]?[1-9]\d{0,2}(?:[, '\u2019]\d{3})+(?:\.\d*)?",
    ",": r"[+-]?[1-9]\d{0,2}(?:[. '\u2019]\d{3})+(?:,\d*)?",
}


def lines_of(path: Path, *, verbatim: bool = False) -> list[str]:
    """The text of a file, which may be compressed. Unless `verbatim`, signs are normalised."""
    with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
        content = file.read(total_memory() // _MEMORY_PER_BYTE + 1)
    require_bytes(len(content) * _MEMORY_PER_BYTE, f"reading {path}", "keep only the rows needed")
    text = str(charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=99).best())
    if not verbatim:
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return re.split(r"\r\n?|\n", text.replace("\0", ""))


def cells_of(lines: Sequence[str], separator: str, first_line: int, path: Path) -> pd.DataFrame:
    """Every row as text, the header first, and indexed by the number of its line."""
    counts = [line.count(separator) for line in lines]
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join([*lines, ""])),
            sep=separator,
            names=range(min(max(counts), counts[0] + _MOST_SPARE_CELLS) + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if unclosed := re.search(r"inside string starting at row (\d+)", str(error)):
            raise _stray_quote(first_line + int(unclosed[1]), path) from None
        raise
    heights = np.ones(len(cells), int)
    if len(cells) < len(lines):
        rows = cells.agg("\0".join, axis=1)
        heights += rows.str.count("\n").to_numpy(int)
    cells.index = pd.Index(first_line + heights.cumsum() - heights)
    # A text may have several lines. But two stray quotation marks make one of the rows between.
    for line, row in cells[heights > 1].iterrows():
        for cell in row:
            has_numbers = "\n" in cell and re.search(r"\d[^\w.]+[\d.]+[^\w.]+\d", cell)
            if has_numbers and cell.count(separator) >= counts[0] // 2:
                raise _stray_quote(line, path)
    return cells


def _stray_quote(line: object, path: Path) -> InputError:
    return InputError(
        f"a quotation mark in line {line} of {path} takes in the rows after it", "remove it"
    )


def numbers_in(cells: pd.DataFrame, separator: str, path: Path) -> np.ndarray:
    """Each cell's finite number, or NaN. Where 1.200 could be either, the other cells decide."""
    codes, texts = pd.factorize(cells.to_numpy().ravel())
    codes, texts = codes.reshape(cells.shape), pd.Series(texts, dtype=object).str.strip()
    by_point, by_comma = _read_with(".", texts), _read_with(",", texts)
    only_point, only_comma = np.isnan(by_comma), np.isnan(by_point)
    has_points, has_commas = (only_point > only_comma).any(), (only_comma > only_point).any()
    if has_points == has_commas:
        unsure = (~only_point & ~only_comma & (by_point != by_comma))[codes]
        # Programs write points, to as many places all down a column. Semicolons come from
        # countries that write commas, and tabs from anywhere.
        if separator != ";":
            is_whole = (by_point == by_comma)[codes].any(axis=0) & (separator != ",")
            unsure &= texts.str.contains(",").to_numpy(bool)[codes] | is_whole
        if unsure.any():
            raise InputError(
                f"{first_cell(cells, unsure, path)} may be thousands or a fraction",
                "save with commas between cells, and without thousands separators",
            )
    numbers = np.where(only_comma | (~only_point & (has_commas > has_points)), by_comma, by_point)
    return numbers[codes]


def _read_with(mark: str, texts: pd.Series) -> np.ndarray:
    plain = texts.mask(
        texts.str.fullmatch(_GROUPED[mark]).astype(bool),
        texts.str.replace(rf"[^-\d{mark}]", "", regex=True),
    )
    swapped = plain.str.translate(str.maketrans(",.", ".,")) if mark == "," else plain
    numbers = pd.to_numeric(swapped, errors="coerce").to_numpy(float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def first_cell(cells: pd.DataFrame, among: np.ndarray, path: Path) -> str:
    """Its text and its line, for a message."""
    row, column = np.unravel_index(among.argmax(), cells.shape)
    text = cells.iat[row, column].strip()[:60]
    return f"{repr(text) if text else 'an empty cell'} in line {cells.index[row]} of {path}"
