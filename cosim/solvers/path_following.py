"""The sensitivity update: following a solution from the data that it was found for to new data.

The data move along a straight line, and one quadratic program (QP) is solved for each step along it, as in Algorithm
2 of Suwartadi et al. (2017). `PathFollowing` holds the user's options, and `follow` runs the algorithm.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, get_args

import numpy as np

from ..base import errors, limits
from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from ..base.readable import Readable
from ..problems.stage import Data
from .backend import Budget
from .qp.linearization import InfeasibleQP, Linearization, Method, QPStep

# The shortest step, as a fraction of the path.
_SHORTEST = 2.0**-10
# Newton's method is expected to converge from a point whose scaled KKT residual is below this.
_CONVERGENT_RESIDUAL = 0.1


@dataclass(frozen=True)
class PathFollowing(Readable):
    """How a prepared solution is corrected for new data, such as a measured state.

    Parameters
    ----------
    method : {"predictor-corrector", "predictor", "linear"}
        The QP that each step solves: Eq. 11, Eq. 10 or Eq. 6 of Suwartadi et al. (2017). Only the first notices,
        within a step, a constraint that becomes active or inactive.
    steps : int
        The number of equal steps. A step whose QP is infeasible is halved and tried again.
    tolerance : float, optional
        Adapt the steps so that the scaled KKT residual ends below this. Only for the predictor-corrector.

    Raises
    ------
    InputError
        If the method is unknown, a number is out of range, or another method is given a tolerance.

    Examples
    --------
    >>> scheme = cosim.AdvancedStep(update=cosim.PathFollowing(steps=4))
    >>> scheme.update.method, scheme.update.steps
    ('predictor-corrector', 4)
    """

    method: Method = "predictor-corrector"
    _: KW_ONLY
    steps: int = 1
    tolerance: float | None = None

    def __post_init__(self) -> None:
        errors.choice("path-following method", self.method, get_args(Method))
        limits.PATH_STEPS.check(errors.count("steps", self.steps), "The path has")
        if self.tolerance is not None:
            errors.positive("tolerance", self.tolerance)
            if self.method != "predictor-corrector":
                raise InputError(f"A tolerance needs the predictor-corrector: {self.method!r} corrects no error.")


class FollowedPath(NamedTuple):
    """The last step of a path, and the data that it ends at.

    ``solves`` counts the QPs. ``exact`` is false if one of them could be solved only approximately.
    """

    end: QPStep
    data: Data
    solves: int
    exact: bool


def follow(options: PathFollowing, start: Linearization, goal: Data, budget: Budget | None = None) -> FollowedPath:
    """Follow the solution from the point of ``start`` to the data ``goal``.

    Raises `InfeasibleQP` if even the shortest step is infeasible, and `NumericalError` if the tolerance is not
    reached or the time is up. Each QP that is tried counts as one iteration of the ``budget``.
    """
    budget = budget or Budget(np.inf)
    origin = start.point.data
    derivatives = start.derivatives
    tolerance = options.tolerance
    qp = start
    fraction = 0.0
    step_length = 1 / options.steps
    exact = True
    for solves in range(1, 4 * limits.PATH_STEPS.largest):
        next_fraction = 1.0 if fraction + step_length > 1 - 1e-9 else fraction + step_length
        data = goal if next_fraction == 1 else Data(*(_between(a, b, next_fraction) for a, b in zip(origin, goal)))
        budget.iterations += 1
        try:
            step = qp.step(data, budget.left)
        except TimeoutError:
            raise budget.overdue("the update") from None
        except InfeasibleQP:
            step_length = (next_fraction - fraction) / 2
            if step_length < _SHORTEST:
                raise InfeasibleQP(f"the update is infeasible beyond {fraction:.0%} of the way") from None
            continue
        if next_fraction == 1 and tolerance is None:
            return FollowedPath(step, goal, solves, exact and step.exact)
        point = step.point(data)
        if tolerance is not None:
            residual = point.residual
            if next_fraction == 1 and residual <= tolerance:
                return FollowedPath(step, goal, solves, True)
            # A step is kept if Newton's method will plausibly converge from it.
            if (
                residual > max(_CONVERGENT_RESIDUAL, tolerance, qp.point.residual)
                and next_fraction - fraction > _SHORTEST
            ):
                step_length = (next_fraction - fraction) / 2
                continue
            # At the end of the path, further steps are Newton corrections, which must lower the residual.
            if fraction == 1 and residual > qp.point.residual:
                break
            step_length *= 2
        qp = Linearization(derivatives, point, options.method)
        fraction = next_fraction
        exact = exact and step.exact
    if tolerance is None:
        # Only infeasible QPs have made the steps this short, so the caller may try a relaxed problem.
        raise InfeasibleQP(f"the update is infeasible but for tiny steps, which got {fraction:.0%} of the way")
    raise NumericalError(f"the update stalled at a KKT residual of {qp.point.residual:.1e}")


def _between(start: Array, end: Array, fraction: float) -> Array:
    """Interpolate linearly. Where either end is infinite, as an absent bound is, take ``end``."""
    both = np.isfinite(start) & np.isfinite(end)
    return end - (1 - fraction) * (np.where(both, end, 0.0) - np.where(both, start, 0.0))
