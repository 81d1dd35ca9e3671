"""The cells of an .xlsx workbook as text, so that one reader finds tables in workbooks and CSV files.

openpyxl's rows are padded up to their last cell, which may be the 16,384th and hold nothing but a format. So its
parser of sheets is used directly, which yields only the cells that the file has.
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
from .cells import Row, as_text

# A smaller count of days is a duration, if its cell shows no year. This one is in 1927.
_FIRST_DATE = 10_000


class Workbook:
    """``names`` are those of all sheets, and ``visible`` of those not hidden. A sheet is read when it is asked for."""

    def __init__(self, raw: bytes) -> None:
        import openpyxl

        with _reading():
            self._sizes = {part.filename: part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()}
            shared = sum(size for name, size in self._sizes.items() if re.fullmatch(r"(xl/)?[^/]*\.xml", name))
            limits.TABLE_BYTES.check(shared, "its texts and styles unpack to")
            self._book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
        self.names = [sheet.title for sheet in self._book.worksheets]
        self.visible = [sheet.title for sheet in self._book.worksheets if sheet.sheet_state == "visible"]

    def rows(self, name: str) -> list[Row]:
        """The rows that hold something, without the columns that hold nothing."""
        sheet = self._book[name]
        limits.TABLE_BYTES.check(self._sizes.get(sheet._worksheet_path, 0), "it unpacks to")
        with _reading():
            columns = self._columns(sheet)
        lines = sorted({line for cells in columns for line in cells})
        limits.TABLE_CELLS.check(len(lines) * len(columns), "it has")
        return [Row(line, [cells.get(line, "") for cells in columns]) for line in lines]

    def _columns(self, sheet: Any) -> list[dict[int, str]]:
        """For each column, the text in each row."""
        from openpyxl.cell.read_only import ReadOnlyCell
        from openpyxl.styles.numbers import is_date_format, is_timedelta_format
        from openpyxl.utils.datetime import from_excel

        @functools.cache
        def shown(style: int) -> str:
            form = ReadOnlyCell(sheet, 1, 1, None, style_id=style).number_format if style else "General"
            if not is_date_format(form):
                return "number"
            if is_timedelta_format(form):
                return "duration"
            return "date" if "y" in re.sub(r'"[^"]*"|\[[^]]*\]', "", form).lower() else "time"

        columns: dict[int, dict[int, str]] = {}
        with_durations = set()
        for cell in _cells(sheet):
            value = cell["value"]
            kind = shown(cell["style_id"] or 0) if cell["data_type"] == "n" else "number"
            if kind != "number":
                # 24:00 is the number 1, which may be shown as the calendar's first day, among times of day.
                elapsed = kind == "time" or value < 1 or cell["column"] in with_durations
                try:
                    value = from_excel(value, self._book.epoch, kind == "duration" or (elapsed and value < _FIRST_DATE))
                except (OverflowError, ValueError):
                    value = "#VALUE!"
            if isinstance(value, datetime.timedelta):
                with_durations.add(cell["column"])
            if text := as_text(value):
                columns.setdefault(cell["column"], {})[cell["row"]] = text
        return [columns[column] for column in sorted(columns)]


def _cells(sheet: Any) -> Iterator[dict[str, Any]]:
    """The cells that have a value. A formula has its stored result, or its own text if it was never computed."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            formula = element.find(FORMULA_TAG)
            # A result of the type "str" is stored even if it is empty.
            if cell["value"] is None and formula is not None and element.get("t") != "str":
                cell |= {"value": f"={formula.text or ''}", "data_type": "f"}
            return cell

    with sheet._get_source() as source:
        for _, row in Parser(source, sheet._shared_strings, data_only=True).parse():
            yield from (cell for cell in row if cell["value"] is not None)


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    # A damaged archive fails in the reader of any of its parts.
    except Exception as error:
        raise InputError(f"it is a workbook or archive, but not a readable .xlsx file ({error}).") from None
