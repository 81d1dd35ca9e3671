"""The largest sizes that the library accepts.

A size is checked here before the work that it causes, so a request that would fill the memory is refused at once.
The manual's table of limits lists the same numbers.
"""

from __future__ import annotations

from typing import NamedTuple

from .errors import InputError


class SizeLimit(NamedTuple):
    """The ``largest`` number allowed of something. ``unit`` says what is counted, in the plural."""

    largest: int
    unit: str

    def check(self, count: float, subject: str, advice: str = "") -> None:
        """Refuse a ``count`` above the limit. ``subject`` begins the message, as in "The model has"."""
        if count <= self.largest:
            return
        if count < 10**15:
            shown = f"{count:,.0f}"
        elif count < 10**300:
            shown = f"{count:.3g}"
        else:
            # A larger integer may not be convertible to a float.
            shown = "over 1e300"
        ending = f": {advice}." if advice else "."
        raise InputError(f"{subject} {shown} {self.unit}. The limit is {self.largest:,}{ending}")


STATES = SizeLimit(2_000, "states")
VARIABLES = SizeLimit(2_000_000, "variables")
STEPS = SizeLimit(2_000_000, "steps")
PREDICTED_PERIODS = SizeLimit(10_000, "periods")
RECORDED_VALUES = SizeLimit(500_000_000, "values")
MODEL_VARIABLES = SizeLimit(1_000_000, "entries")
PARAMETER_ENTRIES = SizeLimit(50_000_000, "entries")
DENSE_STATES = SizeLimit(10_000, "states")
DEAD_TIME_PERIODS = SizeLimit(2_000, "periods")
COLLOCATION_DEGREE = SizeLimit(9, "collocation points in an element")
COLLOCATION_VARIABLES = SizeLimit(25_000, "collocation variables")
SCENARIOS = SizeLimit(1_000, "scenarios")
WINDOW = SizeLimit(1_000, "readings")
WINDOW_COVARIANCES = SizeLimit(200_000_000, "covariance entries")
PARAMETRIC_VARIABLES = SizeLimit(5_000, "variables")
SWEEP_CASES = SizeLimit(100_000, "cases")
PATH_STEPS = SizeLimit(100, "steps")
SYMBOLIC_MATRIX_ROWS = SizeLimit(12, "rows")
CELLS = SizeLimit(20_000_000, "cells")
TRIED_INPUTS = SizeLimit(10_000_000, "combinations of inputs")
CELL_INPUT_PAIRS = SizeLimit(200_000_000, "pairs of a cell and an input")
TABLE_BYTES = SizeLimit(500_000_000, "bytes")
TABLE_CELLS = SizeLimit(50_000_000, "cells")
FIT_STEPS = SizeLimit(1_000_000, "steps")
