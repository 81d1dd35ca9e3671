"""Numbers and times from the text of a table's cells. What could mean two things is refused, never guessed."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd

from .errors import InputError

_SPACES = r"[\s\u00a0\u202f'’]"
_DAY_AND_MONTH = r"^(\d{1,2})([./-])(\d{1,2})[./-](?:\d{4}|\d{2})\b"


def _number(decimal: str) -> str:
    """The pattern of a number, whose thousands may be grouped by the other mark or by spaces."""
    point, group = re.escape(decimal), rf"(?:{re.escape('.,'.replace(decimal, ''))}|{_SPACES})"
    return rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"


def _signed(cells: pd.Series) -> pd.Series:
    return cells.str.replace("[−–]", "-", regex=True)


def is_number(cells: pd.Series) -> pd.Series:
    return _signed(cells).str.fullmatch(_number(".")) | _signed(cells).str.fullmatch(_number(","))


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
        f"line {unsure.index[0]}: {unsure.iloc[0]!r} can be read in two ways. Give decimal='.' or decimal=','."
    )


def numbers(cells: pd.Series, decimal: str) -> pd.Series:
    """NaN where a cell is not a finite number."""
    cells = _signed(cells)
    plain = cells.where(cells.str.fullmatch(_number(decimal)), "nan").str.replace(_SPACES, "", regex=True)
    values = plain.str.replace(".,".replace(decimal, ""), "").str.replace(",", ".").astype(float)
    return values.where(np.isfinite(values))


def moments(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Date-times, or durations for cells such as 01:30:00; NaT where a cell is neither."""
    if re.fullmatch(r"\d+:\d\d(:\d\d([.,]\d+)?)?", cells.iloc[0]):
        padded = cells.where(cells.str.count(":") != 1, cells + ":00").str.replace(",", ".")
        return pd.to_timedelta(padded.where(padded.str.contains(":")), errors="coerce")
    parts = cells.str.extract(_DAY_AND_MONTH).dropna()
    if len(parts):
        first, second = parts[0].astype(int), parts[2].astype(int)
        if dayfirst is None and ((first > 12).any() or (parts[1] == ".").all()):
            dayfirst = True
        elif dayfirst is None and ((second > 12).any() or (first == second).all()):
            dayfirst = False
        elif dayfirst is None:
            line = (first != second).idxmax()
            raise InputError(
                f"line {line}: in {cells[line]!r} the day may come first or second. Give dayfirst=True or False."
            )
        # pandas would quietly swap an impossible month with the day.
        cells = cells.mask(((second if dayfirst else first) > 12).reindex(cells.index, fill_value=False), "")
    zoned = cells.str.contains(r"\d:\d\d(?:[.,]\d+)?\s*(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$")
    dated = cells.str.contains(r"\d[./-]\d+[./-]\d|[A-Za-z]{3}.*\d|\d[ -][A-Za-z]{3}|^\d{8}T")
    # Times with and without a zone cannot be put in order, so the kind of the first row decides.
    cells = cells.where(dated & (zoned == zoned.iloc[0]))
    with warnings.catch_warnings(action="ignore"):
        return pd.to_datetime(cells, format="mixed", dayfirst=bool(dayfirst), utc=bool(zoned.iloc[0]), errors="coerce")
