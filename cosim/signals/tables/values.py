"""The values of a column: the one rule for numbers, switches, gaps and other words.

=============================================  ==========================================================
a cell that holds                              is
=============================================  ==========================================================
a number                                       that number
ON or TRUE, OFF or FALSE                       1 or 0, if the column has no other numbers than these
nothing, NaN, or a status such as Bad or #N/A  a gap
something like a number, such as <0.1          refused: to leave those out would bias what remains
a state such as OFF, among other numbers       refused if the column is held, since the value did change
any other word                                 a gap, with a warning that quotes it
=============================================  ==========================================================
"""

from __future__ import annotations

import re
import warnings

import pandas as pd

from ...base import errors
from ...base.errors import InputError
from .cells import Column, is_text, numbers, quoted, require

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
