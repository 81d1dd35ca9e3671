"""Following a solution from the data it was found for to new data (Suwartadi et al. 2017, Algorithm 2)."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, get_args

import numpy as np

from ..base import errors, limits
from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from ..problems.stage import Data
from .qp.linearization import InfeasibleQP, Linearization, Method, QPStep

_SHORTEST = 2.0**-10


@dataclass(frozen=True)
class PathFollowing:
    """How a prepared solution is corrected for new data.

    Parameters
    ----------
    method
        ``"predictor-corrector"`` (Eq. 11 of Suwartadi et al.), ``"predictor"`` (Eq. 10) or ``"linear"``
        (Eq. 6). Only the first notices, within a step, a constraint that becomes active or inactive.
    steps
        The number of equal steps. A step whose QP is infeasible is halved and tried again.
    tolerance
        Choose the steps so that the scaled KKT residual ends below this. Predictor-corrector only.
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


class Path(NamedTuple):
    """The last step of a path, its data, the number of QPs solved, and whether each was solved as posed."""

    end: QPStep
    data: Data
    solves: int
    exact: bool


def follow(options: PathFollowing, start: Linearization, goal: Data) -> Path:
    origin, derivatives, tolerance = start.point.data, start.derivatives, options.tolerance
    here, done, length, exact = start, 0.0, 1 / options.steps, True
    for solves in range(1, 4 * limits.PATH_STEPS.largest):
        ahead = 1.0 if done + length > 1 - 1e-9 else done + length
        data = goal if ahead == 1 else Data(*(_between(a, b, ahead) for a, b in zip(origin, goal)))
        try:
            step = here.step(data)
        except InfeasibleQP:
            length = (ahead - done) / 2
            if length < _SHORTEST:
                raise InfeasibleQP(f"the update is infeasible beyond {done:.0%} of the way") from None
            continue
        if ahead == 1 and tolerance is None:
            return Path(step, goal, solves, exact and step.exact)
        point = derivatives.point(step.iterate, data)
        if tolerance is not None:
            residual = point.residual
            if ahead == 1 and residual <= tolerance:
                return Path(step, goal, solves, True)
            # A step is kept if Newton's method will plausibly converge from it.
            if residual > max(1e-1, tolerance, here.point.residual) and ahead - done > _SHORTEST:
                length = (ahead - done) / 2
                continue
            if done == 1 and residual > here.point.residual:
                break
            length *= 2
        here, done, exact = Linearization(derivatives, point, options.method), ahead, exact and step.exact
    if tolerance is None:
        # Only infeasible QPs have made the steps this short, so the caller may try a relaxed problem.
        raise InfeasibleQP(f"the update is infeasible but for tiny steps, which got {done:.0%} of the way")
    raise NumericalError(f"the update stalled at a KKT residual of {here.point.residual:.1e}")


def _between(start: Array, end: Array, fraction: float) -> Array:
    both = np.isfinite(start) & np.isfinite(end)
    return end - (1 - fraction) * (np.where(both, end, 0.0) - np.where(both, start, 0.0))
