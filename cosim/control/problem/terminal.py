"""The user's constraints at the end of the horizon, as a term of the horizon problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...base.arrays import Array, column
from ...problems.constraints import trace_constraints
from ...problems.criteria import Criteria, Instant, Term
from ...problems.stage import Stage

_ROWS = "terminal constraints"


class TerminalConstraints(Term):
    """All stages have the same equations, so each gets these rows. `bounds` imposes them in the last stage only.

    A soft constraint gets a slack variable, whose cost is its weight.
    """

    def __init__(self, function: Callable[[Any], Any], criteria: Criteria) -> None:
        self._constraints = trace_constraints(function, criteria.values)
        self._residuals = criteria.compile(column(constraint.residual for constraint in self._constraints))
        self._scales = criteria.scale_of(self._residuals)
        self._lower: list[float] = []

    def add_to_horizon(self, stage: Stage, end: Instant) -> None:
        residuals = self._residuals(*end)
        self._lower = []
        smooth = stage.smooth(residuals)
        for i, ((name, _, equality, weight), scale) in enumerate(zip(self._constraints, self._scales)):
            labels = [f"the terminal constraint {name!r}"]
            rows = [residuals[i]] if equality else smooth[i]
            if weight is not None:
                slack = stage.free(f"terminal slack {i}", np.array([scale]), np.zeros(1))
                stage.bound(f"terminal slack {i}", labels, 0.0, np.inf)
                stage.cost += weight * slack
                # A soft equality becomes two inequalities.
                signs = (1, -1) if equality else (1,)
                rows = [sign * row - slack for sign in signs for row in rows]
            stage.constrain(_ROWS, labels * len(rows), column(rows), -np.inf, np.inf, scale)
            if weight is None:
                stage.written_as(residuals[i], equality)
            self._lower += [0.0 if equality and weight is None else -np.inf] * len(rows)

    def bounds(self, last: Array) -> dict[str, tuple[Array, Array]]:
        """The rows' lower and upper bounds by stage, given a column that is true at the ``last`` stage."""
        return {_ROWS: (np.where(last, self._lower, -np.inf), np.where(last, 0.0, np.inf))} if self._lower else {}
