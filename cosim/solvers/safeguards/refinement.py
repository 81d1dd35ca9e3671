"""Newton steps that refine a solution whose variables are far smaller than their scales.

If a regulator's set point and initial values are all zero, nothing in the problem tells how large its variables are.
Their default scales can then be so large that the solver's tolerance exceeds the whole plan. Newton's method does
not depend on scaling, so a few more of its steps restore the relative accuracy.
"""

from __future__ import annotations

import contextlib

import numpy as np

from ...base.arrays import Array, largest
from ...base.errors import NumericalError
from ...problems.stage import Iterate
from ..backend import Budget
from ..kkt import Derivatives, Point
from ..qp.linearization import Linearization

# A variable below this fraction of its scale is small.
_SMALL = 1e-2
# The KKT residual that is aimed for, relative to the size of the smallest variable.
_ACCURACY = 1e-6
# Round-off, relative to the largest variable or multiplier.
_ROUNDING = 1e-13
# A residual below this counts as zero, since Newton steps never quite reach a solution that is exactly zero.
_ZERO = 1e-40
_MOST_STEPS = 12
# Refinement stops after more than this many steps in a row without a new lowest residual.
_PATIENCE = 2


def refined(derivatives: Derivatives, solution: Point, guess: Iterate, unsized: Array, budget: Budget) -> Point:
    """Return the solution, made accurate relative to the size that its variables turn out to have.

    ``unsized`` selects the columns of `Point.stages` whose scale is only a default. ``guess`` is where the solver
    started. Refinement stops at the deadline of the ``budget``.
    """
    best = _newton(derivatives, solution, solution, unsized, budget)
    if not _is_resolved(best, unsized) and largest(best.stages) < _SMALL:
        # The solver's own error may have left it further from the solution than its guess was, so start from that.
        best = _newton(derivatives, derivatives.point(guess, solution.data), best, unsized, budget)
    return best


def _newton(derivatives: Derivatives, point: Point, best: Point, unsized: Array, budget: Budget) -> Point:
    """Take Newton steps from ``point``, and return the iterate with the lowest KKT residual, or ``best``."""
    stalled = 0
    least = point.residual
    with contextlib.suppress(NumericalError, TimeoutError):
        for _ in range(_MOST_STEPS):
            if stalled > _PATIENCE or _is_resolved(best, unsized):
                break
            step = Linearization(derivatives, point).step(point.data, budget.left)
            point = step.point(point.data)
            if point.residual < least:
                least = point.residual
                stalled = 0
            else:
                stalled += 1
            if step.exact and point.residual < best.residual:
                best = point
    return best


def _is_resolved(solution: Point, unsized: Array) -> bool:
    """Whether the ``unsized`` variables are not small, or the KKT residual is small even compared with them."""
    sizes = np.abs(solution.stages[:, unsized]).max(axis=0)
    size = sizes[sizes > 0].min() if sizes.any() else 0.0
    return bool(size >= _SMALL or solution.residual <= max(_ACCURACY * size, rounding(solution)))


def rounding(solution: Point) -> float:
    """The KKT residual that round-off alone can explain at this solution."""
    return max(_ROUNDING * max(map(largest, solution.iterate)), _ZERO)
