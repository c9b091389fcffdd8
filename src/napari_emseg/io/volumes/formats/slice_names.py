"""The order of slices, from their names. A stray or missing one would shift all that follow."""

import re
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import date
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from napari_emseg.core.errors import InputError
from napari_emseg.io.volumes.axes import nm_per

_WHOLE = r"\d+"
_DECIMAL = r"\d+(?:[.,]\d+(?![.,]?\d))?"
_DAY = r"(?:(?P<day>(?:19|20)\d\d[-_.]?(?:0[1-9]|1[0-2])[-_.]?(?:[0-2]\d|3[01]))[-_ t]?)"
_CLOCK = r"(?P<clock>(?:[01]\d|2[0-3])(?(day)[-_.:h]?|[-_.:h])[0-5]\d[-_.:m]?[0-5]\d)(?!\d)"
_READINGS = [
    re.compile(rf"\+?(?P<minus>-?)(?:{number})")
    for number in (_WHOLE, _DECIMAL, f"{_DAY}?{_CLOCK}|{_DECIMAL}")
]
"""`2.10` may be two numbers or one, and `12-30-05` three or one. Each way is tried."""
_DEPTH = r"(?<![^\W\d_])(?:z|depth|pos|position)"
_NEVER_SHARED = {
    *("t", "tile", "g", "grid", "r", "row", "c", "col", "ch", "channel"),
    *("s", "sec", "section", "slice"),
}
"""Words before a number that, in one series, is the same in all names or differs in each."""


class _UnsureSign(InputError):
    """No other reading of the names can settle this."""


class Series(NamedTuple):
    """Slices in order, and their distance in nm if the names give depths such as `z=0.04um`."""

    files: list[Path]
    thickness: float | None = None
    remark: str = ""


class _Field(NamedTuple):
    """One place in the names: the words around it, and the number that each file has there."""

    before: str
    after: str
    values: dict[Path, Fraction]
    is_whole: bool
    may_be_negative: bool

    def steps(self, files: Sequence[Path]) -> list[Fraction]:
        return [self.values[b] - self.values[a] for a, b in pairwise(files)]

    @property
    def order(self) -> list[Path]:
        return sorted(self.values, key=self.values.__getitem__)

    @property
    def counts_files(self) -> bool:
        """Whether it mostly goes up by one from file to file, despite any gaps or repeats."""
        steps = self.steps(self.order)
        return self.is_whole and 2 * steps.count(Fraction(1)) >= len(steps)


def series_of(files: Sequence[Path]) -> Series:
    """Put slices in order, or raise `InputError` if their names do not make one even series."""
    files = sorted(files, key=lambda file: file.name.lower())
    if not any(re.search(_WHOLE, file.stem) for file in files):
        return Series(sorted(files, key=lambda file: file.stem.lower()))
    found, faults = [], []
    is_fraction = any(re.search(rf"(?:=|{_DEPTH}[\W_]?)-\d+[.,]\d", _stem(file)) for file in files)
    for reading in _READINGS[is_fraction:]:
        try:
            found.append(_series(files, _fields(files, reading)))
        except _UnsureSign:
            raise
        except InputError as error:
            faults.append(error)
    if not found:
        raise faults[-1]
    if any(series.files != found[0].files for series in found):
        raise _unordered(files)
    return found[-1]


def _fields(files: list[Path], reading: re.Pattern[str]) -> list[_Field]:
    """The numbers that vary."""
    texts = {file: tuple(reading.sub("/", _stem(file)).split("/")) for file in files}
    usual = Counter(texts.values()).most_common(1)[0][0]
    for file in files:
        if texts[file] != usual:
            raise InputError(f"{file} is not named like the other slices", "move it elsewhere")
    fields = []
    columns = zip(*(reading.finditer(_stem(file)) for file in files), strict=True)
    for (before, after), matches in zip(pairwise(usual), columns, strict=True):
        signed = _is_signed(before, matches)
        values = [_value(match) * (-1 if signed and match["minus"] else 1) for match in matches]
        if len(set(values)) > 1:
            whole = all(m[0].lstrip("+-").isdigit() and not _clock(m) for m in matches)
            words = re.findall(r"[^\W_]+", before)[-1:], re.findall(r"[^\W_]+", after)[:1]
            numbers = dict(zip(files, values, strict=True))
            doubt = not signed and _may_be_negative(before, after, matches)
            fields.append(_Field("".join(words[0]), "".join(words[1]), numbers, whole, doubt))
    return fields


def _stem(file: Path) -> str:
    return file.stem.lower().replace("\u2212", "-")


def _is_signed(before: str, matches: Sequence[re.Match[str]]) -> bool:
    """A hyphen that every name has may only part two words, but not in `z=-1`, `z_-1` or `-1`."""
    is_sign = re.search(rf"=$|{_DEPTH}[\W_]$", before) or matches[0].start() == 0
    return bool(is_sign) or not all(match["minus"] for match in matches)


def _may_be_negative(before: str, after: str, matches: Sequence[re.Match[str]]) -> bool:
    """Whether that hyphen could still be a sign, as in `z-12` or `cut-40nm`. Nobody writes -0."""
    unit = "".join(re.findall(r"^[ _]?([^\W\d_]{2,})", after))
    likely = nm_per(unit) or re.search(rf"(?:{_DEPTH}|[\W_])$", before)
    return bool(matches[0]["minus"] and likely and all(map(_value, matches)))


def _clock(match: re.Match[str]) -> str:
    return re.sub(r"\D", "", match.groupdict().get("clock") or "")


def _value(match: re.Match[str]) -> Fraction:
    """A number, or a time in seconds."""
    if not (clock := _clock(match)):
        return Fraction(match[0].lstrip("-").replace(",", "."))
    day = re.sub(r"\D", "", match["day"] or "20000101")
    days = date(int(day[:4]), int(day[4:6]), 1).toordinal() + int(day[6:])
    return Fraction(((days * 24 + int(clock[:2])) * 60 + int(clock[2:4])) * 60 + int(clock[4:]))


def _series(files: list[Path], fields: list[_Field]) -> Series:
    if len(files) == 1:
        return Series(files)
    if not fields:
        raise _same_number(*files[:2])
    counters = [field for field in fields if field.counts_files]
    # Time stamps and measured depths are uneven, and matter only where nothing counts the files.
    judges = counters or _first(fields, _is_even) or _first(fields, _is_distinct)
    if not judges and len(fields) > 1:
        raise _unordered(files)
    judges = judges or fields
    order = judges[0].order
    for field in judges:
        if fault := _unevenness(field):
            raise fault
        if field.order not in (order, order[::-1]):
            raise _unordered(files)
    if any(_tells_tiles_apart(field, order) for field in fields):
        raise _unordered(files)
    if judges[0].may_be_negative:
        sure = [field for field in judges if not field.may_be_negative]
        if not sure:
            raise _UnsureSign(
                f"the hyphen in {order[0]} to {order[-1].name} could be a minus sign, which would "
                "reverse their order",
                "if it is, put = before it, and otherwise change it to _",
            )
        order = sure[0].order
    return _with_depths(order, fields)


def _first(fields: list[_Field], test: Callable[[_Field], bool]) -> list[_Field]:
    return list(filter(test, fields))[:1]


def _is_distinct(field: _Field) -> bool:
    return len(set(field.values.values())) == len(field.values)


def _is_even(field: _Field) -> bool:
    return _unevenness(field) is None


def _unevenness(field: _Field) -> InputError | None:
    order = field.order
    steps = field.steps(order)
    least = min(filter(None, steps))
    for (before, after), step in zip(pairwise(order), steps, strict=True):
        if step == 0:
            return _same_number(before, after)
        if step > (least if field.is_whole else 1.5 * least):  # depths and times are rounded
            return InputError(
                f"slices are missing between {before} and {after.name}", "add or renumber them"
            )
    return None


def _tells_tiles_apart(field: _Field, order: list[Path]) -> bool:
    """A number that is named so, or that starts again. A wafer's or a day's only goes up."""
    if not field.is_whole or _is_distinct(field):
        return False
    steps, values = field.steps(order), set(field.values.values())
    counts = min(values) <= 1 and max(values) - min(values) == len(values) - 1
    return field.before in _NEVER_SHARED or (counts and min(steps) < 0 < max(steps))


def _with_depths(order: list[Path], fields: list[_Field]) -> Series:
    for field in fields:
        if field.before == "z" and (factor := nm_per(field.after)):
            steps = [abs(step) for step in field.steps(order)]
            if max(steps) > 1.9 * statistics.median(steps):
                at = steps.index(max(steps))
                return Series(order, None, f"has a jump in depth after {order[at].name}")
            depth = abs(field.values[order[-1]] - field.values[order[0]])
            return Series(order, float(f"{depth / len(steps) * factor:.6g}"))
    return Series(order)


def _same_number(one: Path, other: Path) -> InputError:
    return InputError(f"{one} and {other.name} have the same number", "remove one")


def _unordered(files: list[Path]) -> InputError:
    return InputError(
        f"the numbers in the names from {files[0]} to {files[-1].name} do not make one series, as "
        "with several tiles or channels",
        "keep one image of each section, and number them in order",
    )
