"""Moving-horizon estimation, on the controller's own transcription and solvers."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np

from ..base import errors, limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..dynamics.prediction import Predictor, Stretch
from ..modeling.equations import Equations
from ..problems.transcription import Collocation, Discretization
from .estimator import Estimate, Estimator, Offsets
from .kalman import Kalman, Statistics, stacked, unstacked
from .window import Record, WindowProblem


class _Memory(NamedTuple):
    """``anchor`` is the last corrected estimate with its covariance, and ``stretches`` have passed since."""

    problem: WindowProblem
    statistics: Statistics
    anchor: tuple[Array, Array]
    stretches: tuple[Stretch, ...] = ()
    records: tuple[Record, ...] = ()


@dataclass(frozen=True, eq=False)
class MovingHorizon(Estimator):
    """Finds the most probable trajectory over the last ``window`` measurements, within the bounds.

    ``kalman`` gives the noise covariances, any disturbances, and any parameters with their bounds. It also runs
    alongside, to weigh the estimate with which the window begins. The solver is the controller's.

    Examples
    --------
    The plant's gain is 3, but the estimate may not pass 2.

    >>> model = cosim.Model(
    ...     states={"x": 0.0}, inputs={"u": 0.0}, parameters={"gain": 1.0}, ode=lambda v: {"x": v.gain * v.u - v.x}
    ... )
    >>> kalman = cosim.Kalman(Q=1e-2, R=1e-4, parameters={"gain": 0.1}, bounds={"gain": (0.5, 2)})
    >>> cost, estimator = cosim.Tracking({"x": 1.0}), cosim.MovingHorizon(kalman, window=3)
    >>> controller = cosim.MPC(model, cost, period=1, horizon=3, estimator=estimator, solver="sqp")
    >>> run = cosim.simulate(model.with_parameters(gain=3.0), controller, until=5)
    >>> round(run.p_hat.max().item(), 3)
    2.0
    """

    kalman: Kalman
    _: KW_ONLY
    window: int
    discretization: Discretization | None = None

    @property
    def estimated(self) -> tuple[str, ...]:
        return errors.instance("The filter", self.kalman, Kalman, "a cosim.Kalman(...)").estimated

    def check(self, predictor: Predictor) -> Offsets:
        limits.WINDOW.check(errors.count("window", self.window), "The window has")
        if not isinstance(self.discretization, Discretization | None):
            raise InputError(
                f"discretization must be cosim.Collocation(...) or cosim.Euler(...), not {self.discretization!r}."
            )
        return self.kalman.check(predictor)

    def init(self, predictor: Predictor, solver: str, time_limit: float) -> Estimate:
        start = self.kalman.init(predictor, solver, time_limit)
        problem = WindowProblem(
            predictor, start.memory, self.window, self.discretization or Collocation(), solver, time_limit
        )
        return start._replace(memory=_Memory(problem, start.memory, (stacked(start, start.memory), start.memory.error)))

    def predict(self, predictor: Predictor, estimate: Estimate, stretches: Sequence[Stretch]) -> Estimate:
        memory = estimate.memory
        ahead = self.kalman.predict(predictor, estimate._replace(memory=memory.statistics), stretches)
        passed = (*memory.stretches, *predictor.pieces(stretches))
        return ahead._replace(memory=memory._replace(statistics=ahead.memory, stretches=passed))

    def correct(self, predictor: Predictor, estimate: Estimate, y: Array, u: Array, p: Array) -> Estimate:
        memory: _Memory = estimate.memory
        if not np.isfinite(y).any():
            return estimate
        filtered = self.kalman.correct(predictor, estimate._replace(memory=memory.statistics), y, u, p)
        known, room = filtered.memory, memory.problem.stages - 1
        if estimate.parameters.size and not known.cd.any():
            _check_bounds(predictor.model, y, known.measurement)
        record = Record(*memory.anchor, memory.stretches or (Stretch(0.0, u, p),), y, u, p)
        if len(record.stretches) > room:
            # After a long gap, the filter's prediction for this very instant starts the window anew.
            record = Record(stacked(estimate, known), memory.statistics.error, (Stretch(0.0, u, p),), y, u, p)
            memory = memory._replace(records=())
        records = (*memory.records, record)[-self.window :]
        while sum(len(kept.stretches) for kept in records) > room:
            records = records[1:]
        values = memory.problem.solve(records, stacked(filtered, known), estimate.z)
        memory = _Memory(memory.problem, known, (values, known.error), (), records)
        return unstacked(estimate, known, values)._replace(memory=memory)


def _check_bounds(model: Equations, y: Array, noise: Array) -> None:
    """A bound that is only an operating limit can be passed, and the parameters are then bent to explain it."""
    states = model.states
    for i, j in model.measured[0].items():
        if max(states.lower[j] - y[i], y[i] - states.upper[j]) > 6 * np.sqrt(noise[i, i]):
            warnings.warn(
                f"{states.labels[j]!r} was measured beyond the bound of its Var, which MovingHorizon takes as a fact, "
                "so the estimated parameters may be far off. Give an operating limit in constraints= instead.",
                RuntimeWarning,
                stacklevel=2,
            )
