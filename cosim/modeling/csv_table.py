"""Finding a table in a CSV file, however a historian or a spreadsheet has saved it."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from . import errors
from .errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x89HDF": "NetCDF",
    b"CDF\x01": "NetCDF",
}
_WITH_UNITS = re.compile(r"(.*?)\s*[\[(]([^\[\]()]*)[\])]")
_TIME_NAMES = ("time", "timestamp", "datetime", "date time", "date/time", "date", "t")
# A spreadsheet's errors, such as #REF!, #N/A and ####, are cells and not comments.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#+[,;|\t])")
_HEADER_WITHIN = 200


class Column(NamedTuple):
    """``cells`` holds trimmed text, indexed by the line of the file."""

    title: str
    units: str
    cells: pd.Series


class Table(NamedTuple):
    time: Column
    values: Column
    delimiter: str


def read_table(path: Path, column: str | None, time: str | Sequence[str] | None, encoding: str | None) -> Table:
    text, guessed = _decode(path, encoding)
    # pandas would read 1e3, 007 and NA its own way, so every cell is taken as text and judged later.
    lines = [line + "\n" for line in re.split(r"\r\n|\r|\n", text.replace("\x1a", ""))]
    start, delimiter, titles = _header(lines, column, guessed)
    body = ["\n" if _COMMENT.match(line) else line for line in lines[start + 1 :]]
    width = max([len(titles), *(line.count(delimiter) + 1 for line in body)])
    options = {"header": None, "names": range(width), "dtype": str, "na_filter": False, "skip_blank_lines": False}
    try:
        frame = pd.read_csv(io.StringIO("".join(body) + "\n"), sep=delimiter, skipinitialspace=True, **options).fillna(
            ""
        )
    except pd.errors.ParserError:
        line = next((i for i, line in enumerate(body, start + 2) if line.count('"') % 2), start + 2)
        raise InputError(f"line {line} opens a quotation mark that is never closed.") from None
    # A quoted cell may span lines.
    spans = 1 + frame.apply(lambda cells: cells.str.count("\n")).sum(axis=1)
    frame = frame.set_index(start + 2 + spans.cumsum() - spans).map(_clean)
    frame = frame[(frame != "").any(axis=1)]
    surplus = (frame.iloc[:, len(titles) :] != "").any(axis=1)
    if surplus.any():
        raise InputError(
            f"line {surplus.idxmax()} has more fields than the header on line {start + 1}. If its numbers have "
            "decimal commas, quote them or separate the fields with semicolons."
        )

    clocks = [_find(titles, name) for name in ([time] if isinstance(time, str) else time or ())] or _clock(titles)
    if column is None and len(titles) - len(clocks) != 1:
        raise InputError(f"name the column to read. There are: {errors.listing(titles)}.")
    index = next(i for i in range(len(titles)) if i not in clocks) if column is None else _find(titles, column)
    if index in clocks:
        raise InputError(f"the column {titles[index]!r} is taken as the time. Name the time's column with time=.")
    stamps = frame[clocks[0]].str.cat([frame[i] for i in clocks[1:]], " ") if len(clocks) > 1 else frame[clocks[0]]
    columns = [
        Column(*_split(titles[i]), cells) for i, cells in ((clocks[0], stamps.str.strip()), (index, frame[index]))
    ]
    return Table(*_without_unit_rows(*columns), delimiter)


def _decode(path: Path, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed. Numbers read the same in all of them."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{(error.strerror or 'it cannot be read').lower()}.") from None
    for mark, kind in _NOT_TEXT.items():
        if raw.startswith(mark):
            raise InputError(f"it is {kind}, not text. Save it as CSV.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-le" if raw[1:200:2].count(0) >= raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").replace("\ufeff", ""), False
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(f"line {line} is not valid {encoding}. Give the right encoding=.") from None
    return raw.decode("cp1252", "replace"), True


def _clean(cell: str) -> str:
    """Without the padding, and the ="..." or leading apostrophe by which a spreadsheet protects text."""
    return re.sub(r'^="(.*)"$', r"\1", cell.replace("\u200b", "").strip()).removeprefix("'")


def _split(title: str) -> tuple[str, str]:
    """A name and its units, from ``price [EUR/MWh]`` or ``price (EUR/MWh)``."""
    match = _WITH_UNITS.fullmatch(title)
    return (match[1], match[2].strip()) if match and match[1] else (title, "")


def _key(title: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", title).replace("_", " ").split()).casefold()


def _matches(titles: list[str], name: str) -> list[int]:
    """The columns of that very name, or else those that differ from it only in case, spacing or units."""
    tests = (lambda t: t == name, lambda t: _split(t)[0] == name, lambda t: _key(name) in (_key(t), _key(_split(t)[0])))
    return next((found for test in tests if (found := [i for i, title in enumerate(titles) if test(title)])), [])


def _find(titles: list[str], name: str) -> int:
    found = _matches(titles, name)
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are called {name!r}. Rename one.")
    if not found:
        raise errors.unknown("column", name, titles)
    return found[0]


def _clock(titles: list[str]) -> list[int]:
    """A date column with a time column; one with a usual name; or the first."""
    date, clock = _matches(titles, "date"), _matches(titles, "time")
    if date and clock:
        return [date[0], clock[0]]
    return next((found[:1] for name in _TIME_NAMES if (found := _matches(titles, name))), [0])


def _header(lines: list[str], column: str | None, guessed: bool) -> tuple[int, str, list[str]]:
    """The header's index, the delimiter and the titles: the last line that names the column before the numbers."""
    rows = [
        (i, delimiter, cells)
        for i, line in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in "\t;|,"
        if len(cells := _fields(line, delimiter)) > 1 and not line.lower().strip('"').startswith("sep=")
    ]

    def numeric(cell: str) -> bool:
        return bool(re.fullmatch(r"[-+−]?[.,]?\d[\d\s.,:/'+TZeE-]*([AP]M)?", cell))

    data = [(i, delimiter) for i, delimiter, cells in rows if sum(map(numeric, cells)) > 1]
    data = [(i, delimiter) for i, delimiter in data if not _COMMENT.match(lines[i])]
    end, delimiter = data[0] if data else (_HEADER_WITHIN, None)
    above = [row for row in rows if row[0] < end and delimiter in (None, row[1])]
    if not above:
        raise InputError(
            "no header was found. It needs a line of column names, above a column of times and one of values."
        )
    named = [row for row in above if _matches(row[2], column or "") and column]
    timed = [row for row in named or above if any(_matches(row[2], name) for name in _TIME_NAMES)]
    chosen = (timed or named)[-1] if timed or named else max(above, key=lambda row: len(row[2]))
    if column is not None and not named:
        hint = " The file is not UTF-8: if names look wrong, give its encoding=." * guessed
        raise InputError(f"line {chosen[0] + 1}: {errors.unknown('column', column, chosen[2])}{hint}")
    return chosen


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        cells = [
            _clean(cell)
            for cell in next(csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True), [])
        ]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_unit_rows(time: Column, values: Column) -> tuple[Column, Column]:
    """Rows under the header in which neither cell starts like a number hold units or descriptions."""
    while len(time.cells) and not any(re.match(r"#|[-+−.,]*\d+(?!/[a-zA-Z])", c.cells.iloc[0]) for c in (time, values)):
        time, values = (
            Column(c.title, c.units or c.cells.iloc[0].strip("[]()"), c.cells.iloc[1:]) for c in (time, values)
        )
    if not len(time.cells):
        raise InputError("there are no rows under its header.")
    return time, values
