"""The economically optimal steady state of a model, and a regularisation that makes the cost convex there.

`SteadyOptimizer` writes the steady-state problem as a single stage and solves it. `steady_optimum` returns its
solution, and `gershgorin` derives weights from the Hessian of its Lagrangian.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from ..base.readable import Readable
from ..dynamics.evaluation import Evaluator
from ..dynamics.invariants import conserved
from ..modeling.model import Model, equations
from ..problems.criteria import Criteria
from ..problems.regularization import Regularization
from ..problems.stage import Data, Stage
from ..problems.steady import steady_stage
from ..signals.signal import Signals
from .backend import SolverFailure, explain
from .kkt import Point
from .solver import Solver


@dataclass(frozen=True)
class SteadyState(Readable):
    """A steady state, as `steady_optimum` returns it.

    Attributes
    ----------
    states : dict
        The states and the algebraic variables, by name.
    inputs : dict
        The inputs, by name.
    outputs : dict
        The outputs, by name.
    cost : float
        The cost per unit time, or per step for a discrete-time model.

    Examples
    --------
    >>> lag = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": 2 * v.u - v.x})
    >>> best = cosim.steady_optimum(lag, lambda v: (v.x - 3) ** 2, solver="sqp")
    >>> round(best.states["x"], 3), round(best.inputs["u"], 3)
    (3.0, 1.5)
    """

    states: dict[str, Any]
    inputs: dict[str, Any]
    outputs: dict[str, Any]
    cost: float


def steady_optimum(
    model: Model,
    cost: Callable[[Any], Any],
    *,
    constraints: Callable[[Any], Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    time: float | None = None,
    solver: str = "gekko",
) -> SteadyState:
    """The steady state with the lowest cost, searched locally from the model's initial values.

    A quantity that the model conserves, such as a state whose derivative is zero, keeps its initial value.

    Parameters
    ----------
    model : Model
        The model whose steady states are searched.
    cost : callable
        Returns the stage cost, as for `MPC`.
    constraints : callable, optional
        Returns the constraints, as for `MPC`. Fix an input with a constraint such as ``v.q == 1``.
    parameters : dict, optional
        Further parameters of the cost and the constraints, such as prices, as for `MPC`.
    time : float, optional
        Take the signals as they are at this time. By default they have their nominal values.
    solver : {"gekko", "ipopt", "sqp"}
        The back end.

    Returns
    -------
    SteadyState
        The states, inputs and outputs at the optimum, and its cost.

    Raises
    ------
    InputError
        If an argument is not valid.
    NumericalError
        If no optimum is found. The message gives the cause, such as a constraint that cannot be met.

    Examples
    --------
    At steady state x = u, so the cost is u² − 4u, whose minimum is at 2.

    >>> lag = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> best = cosim.steady_optimum(lag, lambda v: v.u**2 - 4 * v.x, solver="sqp")
    >>> round(best.inputs["u"], 3), round(best.cost, 3)
    (2.0, -4.0)
    """
    e = equations(errors.instance("The model", model, Model, "a cosim.Model"))
    criteria = Criteria(e, cost, constraints, parameters)
    signals = criteria.nominal
    if time is not None:
        signals = Signals(criteria.signals, e.time_units).actual(np.array([errors.finite("time", time)]))[0]
    return SteadyOptimizer(criteria, solver).solve(signals)[0]


class SteadyOptimizer:
    """Solves one steady-state problem for any values of the signals. ``balances`` is as for `gershgorin`."""

    def __init__(self, criteria: Criteria, solver: str, balances: Callable[[Any], Any] | None = None) -> None:
        self._criteria = criteria
        stage = Stage()
        # The steady-state equations leave a conserved quantity undetermined, so it is fixed at its initial value.
        pins = conserved(criteria.model)
        steady_stage(stage, criteria, balances=balances, pins=None if balances else pins)
        self._problem = stage.finish(criteria.cost_scale(1.0))
        self._pinned = pins.matrix @ criteria.model.states.initial
        self.solver = Solver(self._problem, self._data(criteria.nominal), solver)

    def _data(self, signals: Array) -> Data:
        return self._problem.data(1, np.zeros(0), {"signals": signals, "pinned": self._pinned})

    def solve(self, signals: Array) -> tuple[SteadyState, Point]:
        """Return the optimal steady state in the user's units, and the solver's scaled point."""
        problem = self._problem
        e = self._criteria.model
        try:
            answer = self.solver.solve(self.solver.derivatives.point(problem.start(1), self._data(signals)))
        except SolverFailure as failure:
            raise NumericalError(f"No steady-state optimum was found: {explain(failure)}") from None
        if answer.remark:
            warnings.warn(f"The steady state is {answer.remark}.", RuntimeWarning, stacklevel=3)
        point = answer.point
        x, u = (problem.value(point.iterate, name)[0] for name in "xu")
        # Remove the solver's tolerance from the integers and the bounds. Adding zero turns −0 into 0.
        u = np.clip(np.where(e.inputs.integer, np.rint(u) + 0.0, u), e.inputs.lower, e.inputs.upper)
        z = problem.value(point.iterate, "algebraic steady")[0] if len(e.algebraics) else np.zeros(0)
        y = Evaluator(e).output(x, z, u, e.settled(u, signals))
        cost = float(self._criteria.cost(x, z, u, signals, y))
        states = e.states.named(x) | e.algebraics.named(z)
        return SteadyState(states, e.inputs.named(u), e.outputs.named(y), cost), point


def gershgorin(
    model: Model,
    cost: Callable[[Any], Any],
    *,
    margin: float,
    constraints: Callable[[Any], Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    balances: Callable[[Any], Any] | None = None,
    solver: str = "gekko",
) -> Regularization:
    """Weights of a quadratic term that makes an economic cost convex about its optimal steady state.

    The weights are Q_i = Σ_{j≠i} |H_ij| − H_ii + margin, or zero if that is negative. H is the Hessian of the
    steady-state Lagrangian in the states and inputs, in the user's units. By Gershgorin's circle theorem, no
    eigenvalue of H + Q is below ``margin``.

    Parameters
    ----------
    model : Model
        The model, which must have no algebraic variables.
    cost : callable
        Returns the stage cost, as for `steady_optimum`.
    margin : float
        The lower bound on the eigenvalues of H + Q. It cannot be negative.
    constraints : callable, optional
        Returns the constraints, as for `steady_optimum`.
    parameters : dict, optional
        Further parameters of the cost and the constraints, as for `steady_optimum`.
    balances : callable, optional
        Returns a dict of expressions that are zero at steady state, one for each state. H depends on how
        they are written, such as d(Mx)/dt or dx/dt. By default they are the model's own.
    solver : {"gekko", "ipopt", "sqp"}
        The back end that finds the steady state.

    Returns
    -------
    Regularization
        The weights, with the optimal steady state as their reference.

    Raises
    ------
    InputError
        If the margin is negative, or the model has algebraic variables.
    NumericalError
        If no optimal steady state is found.

    Examples
    --------
    The cost's curvature in x is −2, so that weight must be 2 above the margin.

    >>> lag = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> term = cosim.gershgorin(lag, lambda v: 2 * v.u**2 - v.x**2, margin=0.5, solver="sqp")
    >>> round(term.weights["x"], 3), round(term.weights["u"], 3)
    (2.5, 0.0)
    """
    errors.non_negative("margin", margin)
    e = equations(errors.instance("The model", model, Model, "a cosim.Model"))
    if len(e.algebraics):
        raise InputError("gershgorin needs a model without algebraic variables. Give a Regularization of your own.")
    criteria = Criteria(e, cost, constraints, parameters)
    optimizer = SteadyOptimizer(criteria, solver, balances)
    best, point = optimizer.solve(criteria.nominal)
    problem = optimizer.solver.problem
    nu = len(e.inputs)
    size = nu + len(e.states)
    scaled = optimizer.solver.derivatives.first_hessian(point)[:size, :size]
    hessian = problem.cost_scale * scaled / np.outer(problem.scale[:size], problem.scale[:size])
    diagonal = hessian.diagonal()
    weights = np.maximum(np.abs(hessian).sum(axis=1) - np.abs(diagonal) - diagonal + margin, 0.0)
    return Regularization(best.states | best.inputs, e.states.named(weights[nu:]) | e.inputs.named(weights[:nu]))
