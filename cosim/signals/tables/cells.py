"""The cells of a table: their text, and their conversion to numbers.

`read_values` has the rule for a column of values:

=============================================  ==========================================================
a cell that holds                              is
=============================================  ==========================================================
a number                                       that number
ON or TRUE, OFF or FALSE                       1 or 0, if the column has no other numbers than these
nothing, NaN, or a status such as Bad or #N/A  a gap
something like a number, such as <0.1          refused: to leave those out would bias what remains
a state such as OFF, among other numbers       refused in an input, which would wrongly keep its value
any other word                                 a gap, with a warning that quotes it
=============================================  ==========================================================
"""

from __future__ import annotations

import datetime
import re
import warnings
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base import errors
from ...base.errors import InputError

# What may group the digits of a number: the mark that is not the decimal one, a space or an apostrophe.
_THOUSANDS_MARK = {".": ",", ",": "."}
_SPACES = r"[\s\u00a0\u202f'’]"
# East Asian text has full-width forms of the digits and signs, at a fixed distance from those of ASCII.
_FULL_WIDTH_NUMBER = re.compile(r"[＋-：\s]+")
_TO_ASCII = {code: code - 0xFEE0 for code in range(ord("＋"), ord("：") + 1)}


class TextRow(NamedTuple):
    """A row of a file, with the number of the ``line`` on which it begins, counted from 1."""

    line: int
    cells: list[str]


class TableColumn(NamedTuple):
    """One column. ``cells`` holds trimmed text, or floats, durations or date-times if the source had such types.

    The index of ``cells`` is named "line" for a file and "row" otherwise, and messages use it to point to a cell.
    """

    title: str
    units: str
    cells: pd.Series


def is_calendar(cells: pd.Series) -> bool:
    """Whether the cells are the dates of cftime, which has the calendars of climate models."""
    return len(cells) > 0 and hasattr(cells.iloc[0], "calendar")


def is_text(cells: pd.Series) -> bool:
    return cells.dtype.kind == "O" and not is_calendar(cells)


def clean(cell: str) -> str:
    """A cell without its padding, and without the ="..." or leading apostrophe by which a spreadsheet protects text."""
    if not cell.isascii():
        cell = (cell.translate(_TO_ASCII) if _FULL_WIDTH_NUMBER.fullmatch(cell) else cell).replace("\u200b", "")
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    return cell.removeprefix("'")


def as_text(value: Any) -> str:
    """A cell of a workbook or a DataFrame, as a CSV file would have it."""
    if isinstance(value, str):
        return clean(" ".join(value.splitlines()))
    # For a cell that holds a list, isna gives an array.
    if pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.timedelta):
        sign = "-" if value.days < 0 else ""
        minutes, seconds = divmod(round(abs(value.total_seconds()), 6), 60)
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating | Decimal) and np.isfinite(float(value)):
        number = float(value)
        if number.is_integer():
            return str(int(number))
        # 1.25 is written as 125e-2, which reads the same whichever decimal mark the column's other cells use.
        _, digits, exponent = Decimal(repr(number)).as_tuple()
        sign = "-" if number < 0 else ""
        return f"{sign}{''.join(map(str, digits))}e{exponent}"
    return str(int(value) if isinstance(value, bool | np.bool_) else value)


def quoted(cell: Any) -> str:
    """A cell for a message: shortened if it is long, and with a number such as 125e-2 shown as 1.25."""
    is_float = isinstance(cell, float) or re.fullmatch(r"-?\d+e-\d+", str(cell))
    text = f"{float(cell):.15g}" if is_float else str(cell)
    return repr(text if len(text) <= 80 else f"{text[:77]}...")


def _number_pattern(decimal: str) -> str:
    """The pattern of a number with this decimal mark. Its thousands may be grouped by the other mark, or by spaces."""
    point = re.escape(decimal)
    group = rf"(?:{re.escape(_THOUSANDS_MARK[decimal])}|{_SPACES})"
    return rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"


def _with_ascii_minus(cells: pd.Series) -> pd.Series:
    return cells.str.replace("[−–]", "-", regex=True)


_NUMBER = re.compile(f"{_number_pattern('.')}|{_number_pattern(',')}")


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_NUMBER.fullmatch(cell.replace("−", "-").replace("–", "-")))
    return isinstance(cell, float) and not np.isnan(cell)


def may_number_rows(cells: pd.Series) -> bool:
    """Whether the cells are whole numbers, as row numbers are even after some rows have been dropped."""
    if is_text(cells):
        return all(map(str.isdigit, cells))
    return cells.dtype.kind in "iuf" and bool((cells % 1 == 0).all())


def decimal_mark(cells: pd.Series, delimiter: str) -> str:
    """The decimal mark that the numbers use. 1,5 or 1.234,5 settles it, but 1,234 alone does not."""
    cells = _with_ascii_minus(cells)
    fits_point = cells.str.fullmatch(_number_pattern("."))
    fits_comma = cells.str.fullmatch(_number_pattern(","))
    only_point = (fits_point & ~fits_comma).sum()
    only_comma = (fits_comma & ~fits_point).sum()
    if only_point or only_comma:
        return "." if only_point >= only_comma else ","
    ambiguous = cells[fits_point & fits_comma & cells.str.contains(r"[.,]")]
    # Where commas separate the fields, the point is the decimal mark.
    if ambiguous.empty or (delimiter == "," and not ambiguous.str.contains(",").any()):
        return "."
    raise InputError(
        f"{cells.index.name} {ambiguous.index[0]}: {quoted(ambiguous.iloc[0])} can be read in two ways. "
        "Give decimal='.' or decimal=','."
    )


def numbers(cells: pd.Series, decimal: str) -> pd.Series:
    """The cells as floats, with NaN for each that is not a finite number."""
    if cells.dtype.kind == "f":
        return cells.where(np.isfinite(cells))
    if not is_text(cells):
        raise InputError(f"{quoted(cells.iloc[0])} is a time, where a number is needed.")
    cells = _with_ascii_minus(cells)
    plain = cells.where(cells.str.fullmatch(_number_pattern(decimal)), "nan").str.replace(_SPACES, "", regex=True)
    values = plain.str.replace(_THOUSANDS_MARK[decimal], "").str.replace(",", ".").astype(float)
    return values.where(np.isfinite(values))


def require(good: pd.Series | list[bool], column: TableColumn, complaint: str) -> None:
    """Refuse the column's first cell that is not ``good``. The message quotes it and ends with the ``complaint``."""
    if isinstance(good, list):
        good = pd.Series(good, column.cells.index)
    if not good.all():
        line = good.idxmin()
        if str(column.cells[line]).startswith("="):
            complaint = "is a formula without a stored result. Open and save the file in a spreadsheet"
        place = f"{column.cells.index.name} {line}"
        raise InputError(f"{place}: {quoted(column.cells[line])} in the column {column.title!r} {complaint}.")


# The kinds of words in the table of the module's docstring, in lower case.
_SWITCH = {
    **dict.fromkeys(("true", "on", "yes", "wahr", "ein", "ja", "vrai", "verdadero"), 1.0),
    **dict.fromkeys(("false", "off", "no", "falsch", "aus", "nein", "faux", "falso"), 0.0),
}
_STATE = re.compile(
    "|".join(_SWITCH) + r"|open(ed)?|closed?|shut|stop(ped)?|start(ed)?|run(ning)?|idle|standby|trip(ped)?"
    r"|high|low|full|max|min|zero|auf|zu|(in)?active|(en|dis)abled"
)
_GAP = re.compile(
    r"|[-–—.?*/]+|#.*|[-+]?(nan|inf(inity)?)|<?n[./]?a\.?>?|nat|null|none|nil|missing|invalid|unknown|err(or)?"
    r"|bad\b.*|no (data|value|sample|result|good data)|(i/o )?timeout|(comm|calc) fail(ed|ure)?|not connect(ed)?"
    r"|scan off|intf shut|shutdown|pt created|configure|offline|uncertain|n/e"
)
# A formula, or any text with a digit that is not a spreadsheet's error, such as #DIV/0!.
_LIKE_A_NUMBER = re.compile(r"=|[^#\d]*\d")


def read_values(column: TableColumn, decimal: str, missing: str | None, held: bool) -> pd.Series:
    """A column's numbers, with NaN for its gaps.

    ``missing`` is None for the rule in the module's docstring. With "error", every gap is refused too. With "skip",
    what that rule refuses becomes a gap. ``held`` says that the column will keep its last value across a gap, as an
    input does.
    """
    values = numbers(column.cells, decimal)
    words = column.cells[values.isna()].str.casefold() if is_text(column.cells) else pd.Series([], dtype=object)
    if len(words) and values.dropna().isin((0, 1)).all():
        values = values.fillna(words.map(_SWITCH).astype(float))
        words = words[~words.isin(_SWITCH)]
    if missing == "error":
        require(values.notna(), column, "is not a number. Mend it, or give missing='skip'")
    words = words[[not _GAP.fullmatch(word) for word in words]]
    if words.empty:
        return values
    if missing is None:
        refused = words.map(lambda word: bool(_LIKE_A_NUMBER.match(word) or (held and _STATE.fullmatch(word))))
        require(~refused, column, "is not a number. Write the number that it stands for, or leave it empty")
    if held and values.isna().all():
        raise InputError(f"the column {column.title!r} has no numbers, but {quoted(column.cells[words.index[0]])}.")
    examples = errors.listing([quoted(word) for word in column.cells[words.index].unique()], 5)
    effect = "the value before them holds" if held else "they are left out"
    warnings.warn(
        f"The column {column.title!r} has cells that are no numbers, first at {words.index.name} {words.index[0]}: "
        f"{examples}. They are taken as gaps, so {effect}.",
        RuntimeWarning,
        stacklevel=2,
    )
    return values
