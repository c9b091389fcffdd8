"""A table that gives neurons their types and colours. Importing this loads pandas."""

import csv
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from napari_emseg.core.errors import InputError
from napari_emseg.io.files.soundness import damage_named
from napari_emseg.io.tables.reading import cells_of, lines_of

# Without case, spaces or underscores, and the likeliest first: CAVE's "id" only counts its rows.
_NAMES = {
    "neuron": ("neuron", "neuronid", "bodyid", "ptrootid", "rootid", "segmentid", "label", "id"),
    "type": ("type", "celltype"),
    "colour": ("colour", "color"),
}
_MOST_TITLE_LINES = 20


def read_neuron_types(path: Path) -> dict[int, dict[str, str]]:
    """By id, the "type" and the "colour", where the table has them. An empty cell says nothing."""
    if not path.is_file():
        raise InputError(f"there is no file {path}", "check its name")
    with damage_named(path):
        lines = lines_of(path, verbatim=True)
        start, separator, columns = _header_of(lines, path)
        cells = cells_of(lines[start:], separator, start + 1, path).iloc[1:]
    found: dict[int, dict[str, str]] = {}
    for line, *texts in cells[list(columns.values())].itertuples():
        row = {name: text.strip() for name, text in zip(columns, texts, strict=True)}
        neuron = row.pop("neuron")
        # The apostrophe is what our own tables put before text that looks like a formula.
        said = {name: re.sub(r"^'(?=[-=+@])", "", text) for name, text in row.items() if text}
        if not said:
            continue
        # With a fraction or an exponent, a long id has been through a float, and been rounded.
        if not (digits := re.fullmatch(r"([0-9]{1,20})|([0-9]{1,15})[.,]0", neuron)):
            raise InputError(
                f"{neuron[:60]!r} in line {line} of {path} is not a neuron's id",
                "give all its digits, and nothing else",
            )
        known = found.setdefault(int(digits[1] or digits[2]), {})
        for name, text in said.items():
            if known.setdefault(name, text) != text:
                raise InputError(
                    f"line {line} of {path} gives neuron {neuron} a second {name}", "keep one"
                )
    return found


def _header_of(lines: Sequence[str], path: Path) -> tuple[int, str, dict[str, int]]:
    """Its line, its separator, and the places of the columns that it has."""
    for (at, line), separator in itertools.product(enumerate(lines[:_MOST_TITLE_LINES]), ",;\t|"):
        cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator))
        names = [re.sub(r"[\W_]", "", cell).lower() for cell in cells]
        columns = {
            column: names.index(present[0])
            for column, spellings in _NAMES.items()
            if (present := [name for name in spellings if name in names])
        }
        if "neuron" in columns and len(columns) > 1:
            return at, separator, columns
    raise InputError(
        f"{path} has no row that names the columns neuron and type",
        "add one, such as neuron,type or neuron,type,colour",
    )
