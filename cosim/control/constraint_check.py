"""Checks a solved plan against the hard constraints as the user wrote them.

A solver sees only the rows that were made of them: split into smooth pieces, scaled, and shared out over a scenario
tree. Evaluating the user's own expressions on its answer keeps a mistake on that way from passing for a solution.
"""

from __future__ import annotations

import numpy as np

from ..base.arrays import BufferedFunction
from ..base.errors import NumericalError
from ..problems.stage import StageProblem
from ..solvers.backend import ACCEPTABLE
from ..solvers.kkt import Point


class ConstraintCheck:
    """For solutions of a ``problem`` with at most so many ``stages``."""

    def __init__(self, problem: StageProblem, stages: int) -> None:
        self._problem = problem
        self._stages = stages
        if (written := problem.as_written) is not None:
            self._violations = BufferedFunction(written.function, stages)
            self._rows = np.concatenate(written.rows)
            self._starts = np.cumsum([0, *map(len, written.rows[:-1])])

    def check(self, solution: Point, tolerated: float) -> str:
        """Describe the largest violation, or return "" if it is within the solvers' tolerance.

        One that is a larger share of its constraint's scale than is ``tolerated`` raises `NumericalError`.
        """
        if (written := self._problem.as_written) is None:
            return ""
        data = solution.data
        arguments = [solution.stages, data.p]
        stages = len(data.p)
        if stages < self._stages:
            # The horizon of a batch has shrunk.
            arguments = [np.resize(rows, (self._stages, rows.shape[1])) for rows in arguments]
        violations = self._violations.first(*arguments)[:stages]
        if violations.max() <= ACCEPTABLE:
            return ""
        # Rows are left without a bound where they are not imposed: before a move can reach them, or before the end.
        imposed = np.logical_and.reduceat(np.isfinite(data.upper[:, self._rows]), self._starts, axis=1)
        violations = np.where(imposed, violations, 0.0)
        stage, i = divmod(int(violations.argmax()), violations.shape[1])
        share = violations[stage, i]
        if share <= ACCEPTABLE:
            return ""
        amount = "has no value" if np.isnan(share) else f"is violated by {share * written.scale[i]:.4g}"
        description = f"{written.labels[i]} {amount}{self._problem.locate(stage, stages)}"
        if not share <= tolerated:
            raise NumericalError(f"the solver's plan was rejected, since {description}")
        return f"relaxed: {description}"
