"""Newton steps for a solution that is far below its scales.

A regulator about zero reveals no size until it is measured, and a solver's tolerance may then exceed the whole plan.
A Newton step is the same in any units.
"""

from __future__ import annotations

import contextlib

import numpy as np

from ...base.arrays import Array, largest
from ...base.errors import NumericalError
from ...problems.stage import Iterate
from ..kkt import Derivatives, Point
from ..qp.linearization import Linearization

# As shares: of its scale, below which a variable is small; of its size, its error; and of the largest value, rounding.
_SMALL, _ACCURACY, _ROUNDING = 1e-2, 1e-6, 1e-13
_ZERO = 1e-40
_MOST_STEPS, _PATIENCE = 12, 2


def refined(derivatives: Derivatives, solution: Point, guess: Iterate, unsized: Array) -> Point:
    """The solution, accurate for the size that the ``unsized`` columns of its stages turn out to have."""
    best = _newton(derivatives, solution, solution, unsized)
    if not _is_resolved(best, unsized) and largest(best.stages) < _SMALL:
        # The solver's rounding may have taken it further from the solution than its guess was.
        best = _newton(derivatives, derivatives.point(guess, solution.data), best, unsized)
    return best


def _newton(derivatives: Derivatives, point: Point, best: Point, unsized: Array) -> Point:
    stalled, least = 0, point.residual
    with contextlib.suppress(NumericalError):
        for _ in range(_MOST_STEPS):
            if stalled > _PATIENCE or _is_resolved(best, unsized):
                break
            step = Linearization(derivatives, point).step(point.data)
            point = derivatives.point(step.iterate, point.data)
            least, stalled = (point.residual, 0) if point.residual < least else (least, stalled + 1)
            best = point if step.exact and point.residual < best.residual else best
    return best


def _is_resolved(solution: Point, unsized: Array) -> bool:
    sizes = np.abs(solution.stages[:, unsized]).max(axis=0)
    size = sizes[sizes > 0].min() if sizes.any() else 0.0
    return bool(size >= _SMALL or solution.residual <= max(_ACCURACY * size, rounding(solution)))


def rounding(solution: Point) -> float:
    """The residual that rounding explains. Newton steps approach a solution of exactly zero for ever."""
    return max(_ROUNDING * max(map(largest, solution.iterate)), _ZERO)
