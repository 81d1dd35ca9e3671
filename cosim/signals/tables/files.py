"""Finds the table in a CSV file or a workbook, however a historian or a spreadsheet has saved it.

Titles and comments may precede the table, and its delimiter is not declared. So each of the first lines is split by
each delimiter, and `_find_header` picks the best header among them. A workbook's rows are treated as tab-separated
text.
"""

from __future__ import annotations

import codecs
import csv
import re
from pathlib import Path

import pandas as pd

from ...base import errors, limits
from ...base.errors import InputError
from .cells import TextRow, clean
from .columns import DataTable, ReadOptions, arrange
from .titles import TIME_NAMES, matches, split
from .workbooks import Workbook

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ZIP_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
# A spreadsheet's errors, such as #REF!, #N/A and ####, are cells and not comments.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|#+[,;|\t])")
_HEADER_SEARCH_LINES = 200
_DELIMITERS = "\t;|,"
# A cell that looks like a number or a date, and so like data.
_NUMERIC = re.compile(r"[-+−]?[.,]?\d[\d\s.,:/'+TZeE-]*([AP]M)?")
_SENTINEL = "\0"


def file_table(path: Path, options: ReadOptions) -> DataTable:
    """The file's table that has the requested columns. Its cells are still text."""
    try:
        limits.TABLE_BYTES.check(path.stat().st_size, "it has")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{(error.strerror or 'it cannot be read').lower()}.") from None
    if raw.startswith(_ZIP_SIGNATURE):
        return _table(*_sheet_rows(Workbook(raw), options), "\t", options)
    if raw.startswith(_XLS_SIGNATURE):
        raise InputError("it is an .xls workbook, or one with a password. Save it as a plain .xlsx file, or as CSV.")
    if options.sheet is not None:
        raise InputError("it is not an .xlsx workbook, so it has no sheets. Leave out sheet=.")
    text, encoding_guessed = _decode(raw, options.encoding)
    limits.TABLE_CELLS.check(max(text.count("\r"), text.count("\n")), "its first column has")
    # Old loggers end a file with Ctrl-Z, or pad it with zero bytes.
    lines = re.split(r"\r\n|\r|\n", text.replace("\x1a", "").replace("\0", ""))
    # A line such as "sep=;" is a hint for spreadsheets, and never the header.
    candidates = [
        (TextRow(number, _fields(line, delimiter)), delimiter)
        for number, line in enumerate(lines[:_HEADER_SEARCH_LINES], 1)
        for delimiter in _DELIMITERS
        if not line.lower().strip('"').startswith("sep=")
    ]
    header, delimiter = _find_header(candidates, options, encoding_guessed)
    return _table(header, _body(lines, header, delimiter), delimiter, options)


def _sheet_rows(book: Workbook, options: ReadOptions) -> tuple[TextRow, list[TextRow]]:
    """The header and the rows under it: of the named sheet, or of the only one that has the columns."""
    name = options.sheet
    if name is not None:
        errors.choice("sheet", name, book.names)
    found = {}
    reasons = []
    for title in book.visible if name is None else [name]:
        try:
            rows = book.rows(title)
            candidates = [(TextRow(line, _trimmed(cells)), "\t") for line, cells in rows[:_HEADER_SEARCH_LINES]]
            header, _ = _find_header(candidates, options, encoding_guessed=False)
            body = [row for row in rows if row.line > header.line and not _COMMENT.match("\t".join(row.cells))]
            found[title] = (header, body)
        except InputError as error:
            reasons.append(f"sheet {title!r}: {error}")
    if len(found) > 1:
        raise InputError(f"several sheets have such a table: {errors.listing(found)}. Pick one with sheet=.")
    if not found:
        raise InputError(" ".join(reasons) or "it has no visible sheet.")
    return found.popitem()[1]


def _body(lines: list[str], header: TextRow, delimiter: str) -> list[TextRow]:
    """The rows under the header, split into cells of text. A comment becomes an empty row."""
    body = ["\n" if _COMMENT.match(line) else line.rstrip(delimiter) + "\n" for line in lines[header.line :]]
    limits.TABLE_CELLS.check(sum(line.count(delimiter) + 1 for line in body), "it has")
    # A quotation mark that is left open swallows all further lines. That shows when the sentinel has no row of its own.
    reader = csv.reader([*body, _SENTINEL], delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = header.line + 1
    # The limit on a field's length is global to the csv module, so it is put back afterwards.
    previous_limit = csv.field_size_limit(limits.TABLE_BYTES.largest)
    try:
        for cells in reader:
            rows.append(TextRow(line, [clean(cell) for cell in cells]))
            # A quoted cell may span lines.
            line = header.line + 1 + reader.line_num
    finally:
        csv.field_size_limit(previous_limit)
    last = rows.pop()
    if last.line <= len(lines):
        raise InputError(f"line {last.line} opens a quotation mark that is never closed.")
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise InputError(
                f"line {row.line} has more fields than the header on line {header.line}. If its numbers have "
                "decimal commas, quote them or separate the fields with semicolons."
            )
    return rows


def _table(header: TextRow, rows: list[TextRow], delimiter: str, options: ReadOptions) -> DataTable:
    """The rows as a table, without empty rows, empty columns that were not requested, and notes to its right."""
    width = len(header.cells)
    rows = [row for row in rows if any(row.cells[:width])]
    if not rows:
        raise InputError("there are no rows under its header.")
    asked = [*options.names, *options.time_titles(), *options.where_titles()]
    filled = {i for row in rows for i, cell in enumerate(row.cells[:width]) if cell}
    if header.cells[0]:
        # Even an empty first column stays if it has a title, so that the next one is not taken for the time.
        filled.add(0)
    kept = sorted(filled.union(*(matches(header.cells, name) for name in asked)))
    limits.TABLE_CELLS.check(len(rows) * len(kept), "it has")
    cells = [[row.cells[i] if i < len(row.cells) else "" for i in kept] for row in rows]
    # With pandas' own string type, regular expressions would follow other rules if PyArrow is installed.
    frame = pd.DataFrame(cells, pd.Index([row.line for row in rows], name="line"), dtype=object)
    titles = [header.cells[i] for i in kept]
    return arrange(titles, [split(title)[1] for title in titles], frame, delimiter, options)


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed. A wrong guess garbles titles, but never numbers."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), encoding)
    head = raw[:200]
    if encoding is None and head.count(0) > len(head) // 10:
        # In UTF-16, an ASCII character has a zero byte, which is the second one if the order is little-endian.
        encoding = "utf-16-le" if head[1::2].count(0) >= head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").replace("\ufeff", ""), False
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = raw[: error.start].count(b"\n") + 1
            raise InputError(f"line {line} is not valid {encoding}. Give the right encoding=.") from None
    return raw.decode("cp1252", "replace"), True


def _find_header(
    candidates: list[tuple[TextRow, str]], options: ReadOptions, encoding_guessed: bool
) -> tuple[TextRow, str]:
    """The header and the delimiter. ``candidates`` has each of the first lines as each delimiter splits it.

    The header is the line with the most of the requested names, and among those one that names the time. Ties go to the
    first block of data in the file, and to the last line above that block. If no line has a known name, the header is
    the line with the most cells above that block.
    """
    lines = [(row, delimiter) for row, delimiter in candidates if len(row.cells) > 1]
    ranked = []
    # The lines are visited from the bottom up. These two describe the nearest line of data seen so far.
    data_line = 0
    data_delimiter = ""
    for row, delimiter in reversed(lines):
        # The header may be written as a comment.
        titles = [row.cells[0].lstrip("# "), *row.cells[1:]]
        looks_like_data = sum(bool(_NUMERIC.fullmatch(cell)) for cell in row.cells) > 1
        names_time = any(matches(titles, name) for name in options.time_titles() or TIME_NAMES)
        # Titles may be numbers, such as years, but only on a line that names the time too.
        names_found = 0
        if names_time or not looks_like_data:
            names_found = sum(bool(matches(titles, name)) for name in options.names)
        if looks_like_data and not names_found:
            if not _COMMENT.match(delimiter.join(row.cells)):
                data_line = row.line
                data_delimiter = delimiter
            continue
        has_data_below = data_line > row.line
        if has_data_below and delimiter != data_delimiter:
            continue
        block = data_line if has_data_below else lines[-1][0].line + 1
        tie_break = (row.line, _DELIMITERS.index(delimiter)) if names_found or names_time else (len(titles), -row.line)
        ranked.append(((names_found, names_time, -block, tie_break), TextRow(row.line, titles), delimiter))
    if not ranked:
        raise InputError(
            "no header was found. It needs a line of column names, above a column of times and one of values."
        )
    (names_found, *_), header, delimiter = max(ranked, key=lambda entry: entry[0])
    if options.names and not names_found:
        problem = str(errors.unknown("column", options.names[0], header.cells))
        if len(options.names) > 1:
            problem = (
                f"it has none of the columns {errors.listing(options.names)}, but {errors.listing(header.cells)}. "
                "Match other names with columns={name: title}."
            )
        if encoding_guessed:
            problem += " The file is not UTF-8: if names look wrong, give its encoding=."
        raise InputError(f"line {header.line}: {problem}")
    return header, delimiter


def _fields(line: str, delimiter: str) -> list[str]:
    """The cells of one line, or none if it cannot be split."""
    # In a header that is written as a comment, the # would hide the quotation mark of the first title.
    line = re.sub(r'^[# ]+(?=")', "", line)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return _trimmed([clean(cell) for cell in cells])


def _trimmed(cells: list[str]) -> list[str]:
    """The cells up to the last one that is not empty."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]
