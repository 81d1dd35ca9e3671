"""Finding a table in a CSV file or a workbook, however a historian or a spreadsheet has saved it."""

from __future__ import annotations

import codecs
import csv
import re
from pathlib import Path

import pandas as pd

from ...base import errors, limits
from ...base.errors import InputError
from .cells import Row, clean
from .columns import Request, Table, arrange
from .titles import TIME_NAMES, matches, split
from .workbooks import Workbook

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
# A spreadsheet's errors, such as #REF!, #N/A and ####, are cells and not comments.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#+[,;|\t])")
_HEADER_WITHIN = 200
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/'+TZeE-]*([AP]M)?")
_END = "\0"


def read_table(path: Path, request: Request, sheet: str | None, encoding: str | None) -> Table:
    """The table that has the requested columns. Its cells are still text."""
    try:
        limits.TABLE_BYTES.check(path.stat().st_size, "it has")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{(error.strerror or 'it cannot be read').lower()}.") from None
    if raw.startswith(b"PK\x03\x04"):
        return _table(*_sheet(Workbook(raw), request, sheet), "\t", request)
    if raw.startswith(_OLD_WORKBOOK):
        raise InputError("it is an .xls workbook, or one with a password. Save it as a plain .xlsx file, or as CSV.")
    if sheet is not None:
        raise InputError("it is not an .xlsx workbook, so it has no sheets. Leave out sheet=.")
    text, guessed = _decode(raw, encoding)
    limits.TABLE_CELLS.check(max(map(text.count, "\r\n")), "its first column has")
    lines = re.split(r"\r\n|\r|\n", text.replace("\x1a", "").replace("\0", ""))
    candidates = [
        (Row(number, _fields(line, delimiter)), delimiter)
        for number, line in enumerate(lines[:_HEADER_WITHIN], 1)
        for delimiter in "\t;|,"
        if not line.lower().strip('"').startswith("sep=")
    ]
    header, delimiter = _header(candidates, request, guessed)
    return _table(header, _body(lines, header, delimiter), delimiter, request)


def _sheet(book: Workbook, request: Request, name: str | None) -> tuple[Row, list[Row]]:
    """The header and the rows under it: of the named sheet, or of the only one that has the columns."""
    if name is not None:
        errors.choice("sheet", name, book.names)
    found = {}
    reasons = []
    for title in book.visible if name is None else [name]:
        try:
            rows = book.rows(title)
            candidates = [(Row(line, _trimmed(cells)), "\t") for line, cells in rows[:_HEADER_WITHIN]]
            header, _ = _header(candidates, request, guessed=False)
            body = [row for row in rows if row.line > header.line and not _COMMENT.match("\t".join(row.cells))]
            found[title] = (header, body)
        except InputError as error:
            reasons.append(f"sheet {title!r}: {error}")
    if len(found) > 1:
        raise InputError(f"several sheets have such a table: {errors.listing(found)}. Pick one with sheet=.")
    if not found:
        raise InputError(" ".join(reasons) or "it has no visible sheet.")
    return found.popitem()[1]


def _body(lines: list[str], header: Row, delimiter: str) -> list[Row]:
    """The rows under the header. Every cell is taken as text and judged later."""
    body = ["\n" if _COMMENT.match(line) else line.rstrip(delimiter) + "\n" for line in lines[header.line :]]
    limits.TABLE_CELLS.check(sum(line.count(delimiter) + 1 for line in body), "it has")
    # The last line is swallowed if a quotation mark is left open.
    reader = csv.reader([*body, _END], delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = header.line + 1
    usual = csv.field_size_limit(limits.TABLE_BYTES.largest)
    try:
        for cells in reader:
            rows.append(Row(line, [clean(cell) for cell in cells]))
            # A quoted cell may span lines.
            line = header.line + 1 + reader.line_num
    finally:
        csv.field_size_limit(usual)
    if (last := rows.pop()).line <= len(lines):
        raise InputError(f"line {last.line} opens a quotation mark that is never closed.")
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise InputError(
                f"line {row.line} has more fields than the header on line {header.line}. If its numbers have "
                "decimal commas, quote them or separate the fields with semicolons."
            )
    return rows


def _table(header: Row, rows: list[Row], delimiter: str, request: Request) -> Table:
    """Without the empty rows, the empty columns that nobody asked for, and a sheet's notes beside the table."""
    width = len(header.cells)
    rows = [row for row in rows if any(row.cells[:width])]
    if not rows:
        raise InputError("there are no rows under its header.")
    asked = [*request.names, *request.clock_titles(), *map(str, errors.mapping("where", request.where))]
    filled = {i for row in rows for i, cell in enumerate(row.cells[:width]) if cell}
    # An empty first column stays if it has a title, so that the next one is not taken for the time.
    kept = sorted(filled.union(*(matches(header.cells, name) for name in asked), [0] if header.cells[0] else []))
    limits.TABLE_CELLS.check(len(rows) * len(kept), "it has")
    cells = [[row.cells[i] if i < len(row.cells) else "" for i in kept] for row in rows]
    # Text of pandas' own type follows other rules for patterns, which depend on what is installed.
    frame = pd.DataFrame(cells, pd.Index([row.line for row in rows], name="line"), dtype=object)
    titles = [header.cells[i] for i in kept]
    return arrange(titles, [split(title)[1] for title in titles], frame, delimiter, request)


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed. Numbers read the same in all of them."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 10:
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


def _header(candidates: list[tuple[Row, str]], request: Request, guessed: bool) -> tuple[Row, str]:
    """The header and the delimiter, from the first lines as each delimiter splits them.

    It is the line that has the most of the requested names, and then one that names the time. Among equals it is the
    last before the numbers. If no line has a known name, it is the widest before them.
    """
    ranked = []
    below = None
    lines = [(row, delimiter) for row, delimiter in candidates if len(row.cells) > 1]
    # From the bottom up, so that ``below`` is the next line of numbers, with the first delimiter that splits it.
    for row, delimiter in reversed(lines):
        titles = [row.cells[0].lstrip("# "), *row.cells[1:]]
        numeric = sum(bool(_NUMERIC.fullmatch(cell)) for cell in row.cells) > 1
        timed = any(matches(titles, name) for name in request.clock_titles() or TIME_NAMES)
        named = sum(bool(matches(titles, name)) for name in request.names) if timed or not numeric else 0
        if numeric and not named:
            below = below if _COMMENT.match(delimiter.join(row.cells)) else (row.line, delimiter)
            continue
        following = [(line, mark) for line, mark in ([below] if below else []) if line > row.line]
        if not following or following[0][1] == delimiter:
            block = following[0][0] if following else lines[-1][0].line + 1
            place = (row.line, "\t;|,".index(delimiter)) if named or timed else (len(titles), -row.line)
            ranked.append(((named, timed, -block, place), Row(row.line, titles), delimiter))
    best = max(ranked, key=lambda entry: entry[0], default=None)
    if best is None:
        raise InputError(
            "no header was found. It needs a line of column names, above a column of times and one of values."
        )
    (named, *_), header, delimiter = best
    if request.names and not named:
        problem = str(errors.unknown("column", request.names[0], header.cells))
        if len(request.names) > 1:
            problem = (
                f"it has none of the columns {errors.listing(request.names)}, but {errors.listing(header.cells)}. "
                "Match other names with columns={name: title}."
            )
        hint = " The file is not UTF-8: if names look wrong, give its encoding=." * guessed
        raise InputError(f"line {header.line}: {problem}{hint}")
    return header, delimiter


def _fields(line: str, delimiter: str) -> list[str]:
    try:
        # The titles of a commented header may be quoted too.
        line = re.sub(r'^[# ]+(?=")', "", line)
        return _trimmed(
            [clean(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
        )
    except csv.Error:
        return []


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]
