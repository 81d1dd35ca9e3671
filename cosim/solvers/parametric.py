"""`ParametricNLP`: a user's own nonlinear program, solved once and then followed to other parameters.

The program is written as a `StageProblem` with one stage and no state, so it uses the same solvers and the same
sensitivity update as a controller. Each method returns a `ParametricSolution`, in the user's names and units.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from ..base import errors, limits
from ..base.arrays import column, compile_dense
from ..base.errors import InputError, NumericalError
from ..base.readable import ConstructorCall, Readable
from ..modeling.tracing.symbols import unwrap
from ..modeling.tracing.trace import call
from ..modeling.variables import Layout, Var
from ..problems.constraints import trace_constraints
from ..problems.epigraph import Epigraph
from ..problems.scaling.static import static_scales
from ..problems.stage import Data, Stage
from .backend import SolverFailure, explain
from .kkt import Point
from .path_following import PathFollowing, follow
from .qp.linearization import Linearization
from .solver import Solver


@dataclass(frozen=True)
class ParametricSolution(Readable):
    """A point of a `ParametricNLP`, as its methods return it.

    Attributes
    ----------
    values : dict
        The variables, by name.
    parameters : dict
        The parameters, by name.
    multipliers : dict of float
        The μ of the Lagrangian cost + Σ μ·g, for each constraint written as g ≤ 0 or g = 0. Each bounded variable
        has one too, which is negative at the lower bound.
    cost : float
        The cost at this point.
    residual : float
        The scaled error in the KKT conditions.
    solves : int
        The number of quadratic programs that path following solved to get here.
    exact : bool
        False if one of those had to be regularised.
    """

    values: dict[str, Any]
    parameters: dict[str, Any]
    multipliers: dict[str, float]
    cost: float
    residual: float
    solves: int
    exact: bool
    _point: Point = field(repr=False, compare=False)


class ParametricNLP(Readable):
    """Minimise ``cost(v)`` over the ``variables``, subject to ``constraints(v)``, for given ``parameters``.

    The linear algebra is dense in the variables, so this suits small problems.

    Parameters
    ----------
    variables : dict of Var
        The decision variables by name, with their initial values and bounds.
    parameters : dict
        The parameters by name, with their default values.
    cost : callable
        Returns the cost. Its argument ``v`` has each variable and parameter as an attribute.
    constraints : callable, optional
        Returns the constraints, written as for `MPC`. They cannot be soft.
    solver : {"gekko", "ipopt", "sqp"}
        The back end that `solve` uses.

    Raises
    ------
    InputError
        If there is no variable, a name is used twice, or a constraint is soft.

    Examples
    --------
    The point nearest to p with x ≥ 1. The path from p = 3 to p = 0 meets the bound.

    >>> problem = cosim.ParametricNLP(
    ...     variables={"x": cosim.Var(2.0, min=1)},
    ...     parameters={"p": 3.0},
    ...     cost=lambda v: (v.x - v.p) ** 2,
    ...     solver="sqp",
    ... )
    >>> start = problem.solve()
    >>> round(start.values["x"], 3)
    3.0
    >>> round(problem.follow(start, {"p": 0.0}).values["x"], 3)
    1.0
    """

    def __init__(
        self,
        *,
        variables: Mapping[str, Var],
        parameters: Mapping[str, Any],
        cost: Callable[[Any], Any],
        constraints: Callable[[Any], Any] | None = None,
        solver: str = "gekko",
    ) -> None:
        self._variables = layout = Layout("variable", variables)
        self._parameters = Layout("parameter", parameters)
        self._arguments = {
            "variables": variables,
            "parameters": parameters,
            "cost": cost,
            "constraints": constraints,
            "solver": solver,
        }
        stage = Stage()
        if not len(layout):
            raise InputError("A problem needs at least one variable.")
        limits.PARAMETRIC_VARIABLES.check(len(layout), "The problem has")
        x = ca.SX.sym("x", len(layout))
        p = stage.parameter("p", len(self._parameters))
        values = layout.symbols(x) | self._parameters.symbols(p)
        total = unwrap("The cost", call("the cost", cost, values), 1)
        traced = trace_constraints(constraints, values)
        cost_and_constraints = compile_dense(
            "program", [x, p], [total, column(constraint.residual for constraint in traced)]
        )
        # Each kink of the cost, such as abs or max, is replaced by a slack variable with smooth constraints.
        epigraph = Epigraph(total, x, p, column([]))
        defaults = ca.SX(self._parameters.initial)
        total, rows = cost_and_constraints(x, defaults)
        gaps, branches = ca.substitute([epigraph.gaps, epigraph.branches], [p], [defaults])
        # For scaling, a kink counts as an equality: both tell how far the variables may have to move.
        equalities = np.array([constraint.equality for constraint in traced] + [True] * gaps.numel(), bool)
        scales = static_scales(layout, x, total, ca.vertcat(rows, gaps), equalities)
        free = stage.free("x", scales.variables, layout.initial)
        stage.cost, rows = cost_and_constraints(free, p)
        stage.bound("x", layout.labels, layout.lower, layout.upper)
        for i, (name, _, equality, weight) in enumerate(traced):
            if weight is not None:
                raise InputError(f"The constraint {name!r} is soft. Here, write its slack as a variable.")
            stage.constrain("g", [name], rows[i], 0.0 if equality else -np.inf, 0.0, scales.rows[i])
        if epigraph.kinks:
            slopes, first = ca.Function("kinks", [x], [ca.jacobian(branches, x), branches])(layout.initial)
            sizes = epigraph.sizes((ca.fabs(slopes) @ scales.variables).full().ravel(), first.full().ravel())
            stage.cost = ca.SX(0)
            stage.cost += epigraph.add(stage, [free, p], sizes, scales.cost, ca.SX(1))
        self._epigraph = epigraph
        names = [*layout.slices, *self._parameters.slices, *(constraint.name for constraint in traced)]
        if len(set(names)) < len(names):
            raise InputError(f"The name {next(name for name in names if names.count(name) > 1)!r} is used twice.")
        self._problem = stage.finish(scales.cost)
        self._solver = Solver(self._problem, self._data(None, None), solver)

    def _shown_as(self) -> ConstructorCall:
        return type(self), self._arguments

    def solve(self, parameters: Mapping[str, Any] | None = None) -> ParametricSolution:
        """Find a local minimum, starting from the variables' initial values.

        Parameters
        ----------
        parameters : dict, optional
            Values by name. Parameters that are left out have their defaults.

        Returns
        -------
        ParametricSolution
            The minimum and its multipliers.

        Raises
        ------
        NumericalError
            If no minimum is found. The message gives the cause, such as a constraint that cannot be met.

        Examples
        --------
        >>> problem = cosim.ParametricNLP(
        ...     variables={"x": cosim.Var(0.0)}, parameters={"p": 3.0}, cost=lambda v: (v.x - v.p) ** 2, solver="sqp"
        ... )
        >>> round(problem.solve({"p": 5.0}).values["x"], 3)
        5.0
        """
        guess = self._solver.derivatives.point(self._problem.start(1), self._data(parameters, None))
        try:
            return self._describe(self._solver.solve(guess).point)
        except SolverFailure as failure:
            raise NumericalError(explain(failure)) from None

    def point(
        self,
        values: Mapping[str, Any],
        multipliers: Mapping[str, float] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> ParametricSolution:
        """Evaluate a point of your own, such as an approximate solution, so that a path can start from it.

        Parameters
        ----------
        values : dict
            The variables by name. Those left out have their initial values.
        multipliers : dict of float, optional
            The multipliers by name, as in `ParametricSolution`. Those left out are zero.
        parameters : dict, optional
            The parameters by name. Those left out have their defaults.

        Returns
        -------
        ParametricSolution
            The point, with its cost and its KKT residual.

        Raises
        ------
        InputError
            If a name is unknown, or a multiplier is not finite.

        Examples
        --------
        >>> problem = cosim.ParametricNLP(
        ...     variables={"x": cosim.Var(0.0)}, parameters={"p": 3.0}, cost=lambda v: (v.x - v.p) ** 2, solver="sqp"
        ... )
        >>> round(problem.point({"x": 1.0}).cost, 3)
        4.0
        """
        problem = self._problem
        x = self._variables.vector("values", values, self._variables.initial)
        data = self._data(parameters, None)
        iterate = problem.start(1, {"x": x} | self._epigraph.slacks(np.append(x, data.p[0])))
        for name, value in errors.mapping("multipliers", multipliers).items():
            errors.choice("constraint", name, problem.row_labels)
            row = problem.row_labels.index(name)
            iterate.mu[0, row] = errors.finite(f"The multiplier of {name!r}", value) * problem.row_scale[row]
        iterate.mu[:] /= problem.cost_scale
        return self._describe(self._solver.derivatives.point(iterate, data))

    def follow(
        self, start: ParametricSolution, parameters: Mapping[str, Any], method: PathFollowing | None = None
    ) -> ParametricSolution:
        """Follow the solution from ``start`` to new parameters, without solving the problem again.

        Parameters
        ----------
        start : ParametricSolution
            Where the path begins: a result of `solve`, `point` or `follow`.
        parameters : dict
            The new values by name. Parameters that are left out keep their values at ``start``.
        method : PathFollowing, optional
            How to follow the path. The default is one predictor-corrector step.

        Returns
        -------
        ParametricSolution
            The end of the path. Its ``residual`` says how close it is to a solution.

        Raises
        ------
        NumericalError
            If the linearised constraints cannot be met, or the method's tolerance is not reached.

        Examples
        --------
        >>> problem = cosim.ParametricNLP(
        ...     variables={"x": cosim.Var(0.0)}, parameters={"p": 3.0}, cost=lambda v: (v.x - v.p) ** 2, solver="sqp"
        ... )
        >>> end = problem.follow(problem.solve(), {"p": 4.0}, cosim.PathFollowing(steps=2))
        >>> round(end.values["x"], 3), end.solves
        (4.0, 2)
        """
        method = errors.instance("method", method or PathFollowing(), PathFollowing, "a cosim.PathFollowing(...)")
        derivatives = self._solver.derivatives
        goal = self._data(parameters, start)
        path = follow(method, Linearization(derivatives, start._point, method.method), goal)
        return self._describe(path.end.point(goal), path.solves, path.exact)

    def _data(self, parameters: Mapping[str, Any] | None, start: ParametricSolution | None) -> Data:
        """The instance for these parameters. Those left out are as at ``start``, or else have their defaults."""
        defaults = self._parameters.initial if start is None else start._point.data.p[0]
        return self._problem.data(1, np.zeros(0), {"p": self._parameters.vector("parameters", parameters, defaults)})

    def _describe(self, point: Point, solves: int = 0, exact: bool = True) -> ParametricSolution:
        """Convert a scaled point to the user's names and units."""
        problem = self._problem
        mu = point.iterate.mu[0] * problem.cost_scale / problem.row_scale
        cost = point.cost * problem.cost_scale
        # The last rows stand for the cost's kinks, and are not the user's constraints.
        own = len(mu) - len(problem.rows.get("kinks", ()))
        multipliers = dict(zip(problem.row_labels[:own], mu.tolist()))
        values = self._variables.named(problem.value(point.iterate, "x")[0])
        parameters = self._parameters.named(point.data.p[0])
        return ParametricSolution(values, parameters, multipliers, cost, point.residual, solves, exact, point)
