"""Reads the cells of an .xlsx workbook as text, so that workbooks and CSV files can share all further rules.

A workbook is a zip archive of XML files. It stores dates and durations as numbers of days, and only a cell's display
format tells them from plain numbers.

openpyxl pads each row up to its last cell, which may be the 16,384th and hold nothing but a format. So its internal
sheet parser is used directly, which yields only the cells that the file has.
"""

from __future__ import annotations

import contextlib
import datetime
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ...base import limits
from ...base.errors import InputError
from .cells import TextRow, as_text

# A larger number of days is a date, even if its format shows no year. As a date, this number is in 1927.
_MAX_DURATION_DAYS = 10_000


class Workbook:
    """An open workbook. ``names`` lists all its sheets, and ``visible`` those that are not hidden.

    A small archive can unpack to a huge size, so each part is checked against the limits before it is read.
    """

    def __init__(self, raw: bytes) -> None:
        import openpyxl

        with _reporting_damage():
            self._sizes = {part.filename: part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()}
            shared = sum(size for name, size in self._sizes.items() if re.fullmatch(r"(xl/)?[^/]*\.xml", name))
            limits.TABLE_BYTES.check(shared, "its texts and styles unpack to")
            self._book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
        self.names = [sheet.title for sheet in self._book.worksheets]
        self.visible = [sheet.title for sheet in self._book.worksheets if sheet.sheet_state == "visible"]

    def rows(self, name: str) -> list[TextRow]:
        """The rows of one sheet, without the rows and the columns that are entirely empty."""
        sheet = self._book[name]
        limits.TABLE_BYTES.check(self._sizes.get(sheet._worksheet_path, 0), "it unpacks to")
        with _reporting_damage():
            columns = self._columns(sheet)
        lines = sorted({line for cells in columns for line in cells})
        limits.TABLE_CELLS.check(len(lines) * len(columns), "it has")
        return [TextRow(line, [cells.get(line, "") for cells in columns]) for line in lines]

    def _columns(self, sheet: Any) -> list[dict[int, str]]:
        """For each column that has any, the text of its cells by their row number."""
        from openpyxl.cell.read_only import ReadOnlyCell
        from openpyxl.styles.numbers import is_date_format, is_timedelta_format
        from openpyxl.utils.datetime import from_excel

        @functools.cache
        def kind_of_format(style: int) -> str:
            number_format = ReadOnlyCell(sheet, 1, 1, None, style_id=style).number_format if style else "General"
            if not is_date_format(number_format):
                return "number"
            if is_timedelta_format(number_format):
                return "duration"
            # A date shows its year. Quoted text and bracketed codes, such as a colour, are not part of the pattern.
            return "date" if "y" in re.sub(r'"[^"]*"|\[[^]]*\]', "", number_format).lower() else "time"

        columns: dict[int, dict[int, str]] = {}
        with_durations = set()
        for cell in _cells(sheet):
            value = cell["value"]
            kind = kind_of_format(cell["style_id"] or 0) if cell["data_type"] == "n" else "number"
            if kind != "number":
                # Among times of day, 24:00 is the number 1, and may be formatted as the calendar's first day.
                may_be_duration = kind == "time" or value < 1 or cell["column"] in with_durations
                is_duration = kind == "duration" or (may_be_duration and value < _MAX_DURATION_DAYS)
                try:
                    value = from_excel(value, self._book.epoch, is_duration)
                except (OverflowError, ValueError):
                    value = "#VALUE!"
            if isinstance(value, datetime.timedelta):
                with_durations.add(cell["column"])
            text = as_text(value)
            if text:
                columns.setdefault(cell["column"], {})[cell["row"]] = text
        return [columns[column] for column in sorted(columns)]


def _cells(sheet: Any) -> Iterator[dict[str, Any]]:
    """The cells that have a value. A formula has its stored result, or its own text if it was never computed."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            formula = element.find(FORMULA_TAG)
            # A formula whose result is empty text has no value either, but its type "str" shows that it was computed.
            if cell["value"] is None and formula is not None and element.get("t") != "str":
                cell |= {"value": f"={formula.text or ''}", "data_type": "f"}
            return cell

    with sheet._get_source() as source:
        for _, row in Parser(source, sheet._shared_strings, data_only=True).parse():
            yield from (cell for cell in row if cell["value"] is not None)


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    """Turns openpyxl's errors into an `InputError`, and silences its warnings about features that it ignores."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    # A damaged archive can raise almost any exception, depending on which part is damaged.
    except Exception as error:
        raise InputError(f"it is a workbook or archive, but not a readable .xlsx file ({error}).") from None
