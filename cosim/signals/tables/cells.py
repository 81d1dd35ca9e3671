"""Numbers from the text of a table's cells. What could mean two things is refused, never guessed."""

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

_SPACES = r"[\s\u00a0\u202f'’]"
_WIDE_NUMBER = re.compile(r"[＋-：\s]+")
_NARROW = {code: code - 0xFEE0 for code in range(ord("＋"), ord("：") + 1)}


class Row(NamedTuple):
    line: int
    cells: list[str]


class Column(NamedTuple):
    """``cells`` holds trimmed text, or a frame's numbers or times. Its index is the "line" or the "row"."""

    title: str
    units: str
    cells: pd.Series


def is_calendar(cells: pd.Series) -> bool:
    """Whether the cells are the dates of cftime, which has the calendars of climate models."""
    return len(cells) > 0 and hasattr(cells.iloc[0], "calendar")


def is_text(cells: pd.Series) -> bool:
    return cells.dtype.kind == "O" and not is_calendar(cells)


def clean(cell: str) -> str:
    """Without the padding, and the ="..." or leading apostrophe by which a spreadsheet protects text."""
    if not cell.isascii():
        cell = (cell.translate(_NARROW) if _WIDE_NUMBER.fullmatch(cell) else cell).replace("\u200b", "")
    cell = cell.strip()
    return (cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell).removeprefix("'")


def as_text(value: Any) -> str:
    """A cell of a workbook or a frame, as a CSV file would have it."""
    if isinstance(value, str):
        return clean(" ".join(value.splitlines()))
    if pd.isna(value) is True:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 6), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating | Decimal) and np.isfinite(number := float(value)):
        # Without a decimal mark, a number reads the same whichever mark the cells of text use.
        sign, digits, exponent = Decimal(repr(number)).as_tuple()
        return str(int(number)) if number.is_integer() else f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return str(int(value) if isinstance(value, bool | np.bool_) else value)


def quoted(cell: Any) -> str:
    """A cell for a message: not too long, and with a number of `as_text` as people write it."""
    is_float = isinstance(cell, float) or re.fullmatch(r"-?\d+e-\d+", str(cell))
    text = f"{float(cell):.15g}" if is_float else str(cell)
    return repr(text if len(text) <= 80 else f"{text[:77]}...")


def _number(decimal: str) -> str:
    """The pattern of a number, whose thousands may be grouped by the other mark or by spaces."""
    point, group = re.escape(decimal), rf"(?:{re.escape('.,'.replace(decimal, ''))}|{_SPACES})"
    return rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"


def _signed(cells: pd.Series) -> pd.Series:
    return cells.str.replace("[−–]", "-", regex=True)


_NUMBER = re.compile(f"{_number('.')}|{_number(',')}")


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_NUMBER.fullmatch(cell.replace("−", "-").replace("–", "-")))
    return isinstance(cell, float) and not np.isnan(cell)


def decimal_mark(cells: pd.Series, delimiter: str) -> str:
    """The mark that the numbers show they use: 1,5 or 1.234,5 settles it, and 1,234 alone does not."""
    cells = _signed(cells)
    point, comma = (cells.str.fullmatch(_number(mark)) for mark in ".,")
    for mark, only in ((".", point & ~comma), (",", comma & ~point)):
        other = (comma & ~point) if mark == "." else (point & ~comma)
        if only.any() and only.sum() >= other.sum():
            return mark
    unsure = cells[point & comma & cells.str.contains(r"[.,]")]
    # Where commas separate the fields, the point is the decimal mark.
    if unsure.empty or (delimiter == "," and not unsure.str.contains(",").any()):
        return "."
    raise InputError(
        f"{cells.index.name} {unsure.index[0]}: {quoted(unsure.iloc[0])} can be read in two ways. "
        "Give decimal='.' or decimal=','."
    )


def numbers(cells: pd.Series, decimal: str) -> pd.Series:
    """NaN where a cell is not a finite number."""
    if cells.dtype.kind == "f":
        return cells.where(np.isfinite(cells))
    if not is_text(cells):
        raise InputError(f"{quoted(cells.iloc[0])} is a time, where a number is needed.")
    cells = _signed(cells)
    plain = cells.where(cells.str.fullmatch(_number(decimal)), "nan").str.replace(_SPACES, "", regex=True)
    values = plain.str.replace(".,".replace(decimal, ""), "").str.replace(",", ".").astype(float)
    return values.where(np.isfinite(values))


def require(good: pd.Series, column: Column, complaint: str) -> None:
    if not good.all():
        line = good.idxmin()
        if str(column.cells[line]).startswith("="):
            complaint = "is a formula without a stored result. Open and save the file in a spreadsheet"
        place = f"{column.cells.index.name} {line}"
        raise InputError(f"{place}: {quoted(column.cells[line])} in the column {column.title!r} {complaint}.")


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
_LIKE_A_NUMBER = re.compile(r"=|[^#\d]*\d")


def read_values(column: Column, decimal: str, missing: str | None, held: bool) -> pd.Series:
    """A column's numbers, with NaN for its gaps.

    ``missing="error"`` refuses every gap, and ``"skip"`` makes a gap of what would be refused. A ``held`` column,
    such as an input, keeps its last value across a gap.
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
    met = errors.listing([quoted(word) for word in column.cells[words.index].unique()], 5)
    effect = "the value before them holds" if held else "they are left out"
    warnings.warn(
        f"The column {column.title!r} has cells that are no numbers, first at {words.index.name} {words.index[0]}: "
        f"{met}. They are taken as gaps, so {effect}.",
        RuntimeWarning,
        stacklevel=2,
    )
    return values
