"""The one form of nonlinear program (NLP) that every solver and the sensitivity update work on.

One stage is repeated N times. A stage has the state x at its start, free variables u (the inputs and slack variables),
dependent variables z (collocation states and algebraic variables), the next state x⁺, and parameters p::

    minimise    Σ cost(x, u, z, x⁺, p)
    subject to  defect(x, u, z, x⁺, p) = 0
                lower ≤ rows(x, u, z, x⁺, p) ≤ upper

The defects are the discretised model equations, which determine z and x⁺. The "rows" are all other constraints, the
bounds on variables included. Whatever differs between stages, such as a terminal condition, is a parameter or a bound.
A static problem is one stage without a state.

`Stage` collects variables, equations and costs in the user's units. Its `finish` compiles them into a `StageProblem`,
in which each variable and each constraint is divided by its scale. A solver takes that problem with the `Data` of one
instance, and returns an `Iterate`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array, column, compile_dense
from ..modeling.tracing.pieces import pieces


class Data(NamedTuple):
    """The numbers that define one instance of a `StageProblem`.

    ``x0`` is the scaled initial state. The parameters ``p`` and the scaled constraint bounds ``lower`` and ``upper``
    are arrays whose first axis is the stage.
    """

    x0: Array
    p: Array
    lower: Array
    upper: Array

    def tail(self, start: int, x0: Array) -> Data:
        """Return the instance that consists of the stages from ``start`` on, with the scaled initial state ``x0``."""
        return Data(x0, self.p[start:], self.lower[start:], self.upper[start:])


class Iterate(NamedTuple):
    """A primal-dual point, as arrays whose first axis is the stage.

    ``w`` holds the scaled variables (u, z, x⁺), ``lam`` the multipliers of the defects, and ``mu`` those of the rows.
    A row's multiplier is positive at its upper bound and negative at its lower bound.
    """

    w: Array
    lam: Array
    mu: Array

    def take(self, stages: Any) -> Iterate:
        """Return the stages that a slice or an array of indices selects."""
        return Iterate(self.w[stages], self.lam[stages], self.mu[stages])


def _in_stage(stage: int, stages: int) -> str:
    return f" in stage {stage + 1} of {stages}" if stages > 1 else ""


class AsWritten(NamedTuple):
    """The user's hard constraints in their original form, so that a solution can be checked against them.

    The solver sees a reformulation, in which ``abs(x) <= 1`` has become two rows, for example. ``function`` takes the
    same arguments as the stage's function, and returns each constraint's violation divided by its ``scale``.
    ``rows`` holds, for each constraint, the indices of the rows that it has become.
    """

    function: ca.Function
    labels: list[str]
    scale: Array
    rows: list[Array]


@dataclass(frozen=True, eq=False)
class StageProblem:
    """The compiled and scaled problem that `Stage.finish` returns. It serves for any number of stages.

    Below, w = (u, z, x⁺) are the variables of one stage.

    Attributes
    ----------
    function : casadi.Function
        Maps the scaled (x, w) and the parameters p to the scaled cost, defects and rows of one stage.
    nx, nu : int
        The numbers of states and of free variables.
    bounded : array of int
        The indices in w of the variables that have bounds. The first rows are these variables, in this order.
    scale, guess : array
        The scale of w and its default initial guess, in the user's units.
    cost_scale : float
        The number by which the user's cost is divided.
    variables, parameters, rows : dict
        Where each named block lies in w, in p and among the rows.
    row_scale, lower, upper : array
        The scales and the default bounds of the rows, in the user's units.
    defect_scale : array
        The scales of the defects.
    defect_labels, row_labels : list of str
        What an error message calls each defect and each row.
    integers : array of int
        The indices in w of the integer variables. Each has a scale of 1, and a row for its bounds.
    as_written : AsWritten or None
        The user's hard constraints, if there are any.
    locate : callable
        Maps a stage's index and the number of stages to a phrase for a message, such as " in stage 2 of 10".
    """

    function: ca.Function
    nx: int
    nu: int
    bounded: Array
    scale: Array
    guess: Array
    cost_scale: float
    variables: dict[str, slice]
    parameters: dict[str, slice]
    rows: dict[str, Array]
    row_scale: Array
    lower: Array
    upper: Array
    defect_scale: Array
    defect_labels: list[str]
    row_labels: list[str]
    integers: Array
    as_written: AsWritten | None = None
    locate: Callable[[int, int], str] = _in_stage

    @property
    def width(self) -> int:
        """The number of variables in one stage, which is the length of w."""
        return len(self.scale)

    def size(self, horizon: int) -> int:
        """Return the number of variables over ``horizon`` stages, the initial state included."""
        return self.nx + horizon * self.width

    def value(self, iterate: Iterate, name: str) -> Array:
        """Return a named block of variables in the user's units, with shape (stages, size of the block)."""
        block = self.variables[name]
        return iterate.w[:, block] * self.scale[block]

    def data(
        self,
        horizon: int,
        x0: Array,
        parameters: Mapping[str, Any],
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
    ) -> Data:
        """Build an instance with ``horizon`` stages from values in the user's units.

        A parameter that is left out is zero. ``bounds`` replaces the default (lower, upper) of the named rows. Each
        value is either common to all stages or given for each stage.
        """
        p = np.empty((horizon, self.function.numel_in(1)))
        for name, block in self.parameters.items():
            p[:, block] = parameters.get(name, 0.0)
        lower, upper = np.empty((2, horizon, len(self.lower)))
        lower[:] = self.lower
        upper[:] = self.upper
        for name, (low, high) in (bounds or {}).items():
            lower[:, self.rows[name]] = low
            upper[:, self.rows[name]] = high
        return Data(x0 / self._state_scale, p, lower / self.row_scale, upper / self.row_scale)

    def changed(self, data: Data, x0: Array, parameters: Mapping[str, Any]) -> Data:
        """Return ``data`` with another initial state and other values of some parameters, in the user's units.

        The bounds stay the same. Parameters that this problem does not have are ignored.
        """
        p = data.p
        if parameters:
            p = p.copy()
            for name, block in self._nonempty_parameters:
                if name in parameters:
                    p[:, block] = parameters[name]
        return Data(x0 / self._state_scale, p, data.lower, data.upper)

    @cached_property
    def _nonempty_parameters(self) -> list[tuple[str, slice]]:
        return [(name, block) for name, block in self.parameters.items() if block.stop > block.start]

    @cached_property
    def _state_scale(self) -> Array:
        return self.scale[self.width - self.nx :]

    def indices(self, name: str) -> Array:
        """Return the indices in w of a named block of variables. There are none if the problem lacks the block."""
        return np.arange(self.width)[self.variables.get(name, slice(0))]

    def row_sparsity(self, argument: int) -> tuple[Array, Array]:
        """Return the row and column indices of the nonzeros in the rows' Jacobian.

        The Jacobian is taken with respect to (x, w) if ``argument`` is 0, and with respect to p if it is 1.
        """
        rows, columns = self.function.jac_sparsity(2, argument).get_triplet()
        return np.array(rows, int), np.array(columns, int)

    def rows_on_inputs(self) -> Array:
        """Return the indices of the rows that depend on no variables but the present and the earlier inputs."""
        # A scenario tree supplies the answer, since its own sparsity pattern does not show it.
        if "on inputs" in self.rows:
            return self.rows["on inputs"]
        inputs = np.append(self.nx + self.indices("u"), self.earlier_moves)
        rows, columns = self.row_sparsity(0)
        return np.setdiff1d(rows, rows[~np.isin(columns, inputs)])

    @property
    def earlier_moves(self) -> Array:
        """The indices in x of the states that store the inputs of earlier samples."""
        return self.indices("previous") - (self.width - self.nx)

    @cached_property
    def integer_rows(self) -> Array:
        """The index of the row that bounds each integer variable."""
        return np.array([self.bounded.tolist().index(i) for i in self.integers], int)

    @cached_property
    def tie_weights(self) -> Array:
        """The indices in p of the weights of tie-breaking cost terms.

        Such a term only determines a variable that affects nothing else: a move that takes effect after the
        horizon has ended ("idle"), or an unused copy of an input in a scenario tree ("sibling").
        """
        indices = np.arange(self.function.numel_in(1))
        return np.concatenate([indices[self.parameters.get(name, slice(0))] for name in ("idle", "sibling")])

    def with_integers(self, data: Data, w: Array) -> Data:
        """Return the instance whose bounds fix each integer variable at the allowed value nearest to that in ``w``."""
        if not self.integers.size:
            return data
        rows = self.integer_rows
        fixed = np.rint(np.clip(w[:, self.integers], data.lower[:, rows], data.upper[:, rows]))
        lower = data.lower.copy()
        upper = data.upper.copy()
        lower[:, rows] = fixed
        upper[:, rows] = fixed
        return data._replace(lower=lower, upper=upper)

    def start(self, horizon: int, values: Mapping[str, Any] | None = None) -> Iterate:
        """Return an initial guess for ``horizon`` stages, with zero multipliers.

        ``values`` replaces the default guesses of the named blocks, in the user's units. Each is one vector for all
        stages, or one for each stage. A vector that is shorter than its block is repeated, so that one state can fill
        all the collocation points.
        """
        w = np.tile(self.guess, (horizon, 1))
        for name, value in (values or {}).items():
            if name in self.variables:
                block = self.variables[name]
                given = np.atleast_2d(value)
                repeated_columns = np.resize(np.arange(given.shape[1]), block.stop - block.start)
                w[:, block] = given[:, repeated_columns]
        lam = np.zeros((horizon, self.width - self.nu))
        mu = np.zeros((horizon, len(self.lower)))
        return Iterate(w / self.scale, lam, mu)

    def stages(self, iterate: Iterate, data: Data) -> Array:
        """Return the scaled (x, u, z, x⁺) of every stage, with shape (stages, nx + width)."""
        stages = np.empty((len(iterate.w), self.nx + self.width))
        stages[:, self.nx :] = iterate.w
        stages[0, : self.nx] = data.x0
        stages[1:, : self.nx] = iterate.w[:-1, self.width - self.nx :]
        return stages


class _VariableBlock(NamedTuple):
    """A named vector of variables. ``symbol`` is scaled, and ``guess`` is in the user's units."""

    name: str
    symbol: ca.SX
    scale: Array
    guess: Array


class _RowGroup(NamedTuple):
    """Constraint rows that were added together. ``expression`` is scaled, and the bounds are in the user's units."""

    name: str
    labels: Sequence[str]
    expression: ca.SX
    scale: Array
    lower: Array
    upper: Array


class _OriginalConstraint(NamedTuple):
    """A user's hard constraint. ``group`` is the index of the `_RowGroup` that it has become."""

    label: str
    violation: ca.SX
    scale: float
    group: int


class Stage:
    """Builds a `StageProblem`. Every expression and number that goes in or comes out is in the user's units.

    Declare variables and parameters, add equations and constraints on them, add terms to ``cost``, and call `finish`.
    A ``name`` is the key by which a block is found in the finished problem, and ``labels`` are for error messages.
    """

    def __init__(self) -> None:
        self.cost = ca.SX(0)
        # Terms that arise inside f() in ``stage.cost += f()``. Added to ``cost``, they would be overwritten.
        self.side_costs: list[ca.SX] = []
        self._states: list[ca.SX] = []
        self._free: list[_VariableBlock] = []
        self._dependent: list[_VariableBlock] = []
        self._next_states: list[_VariableBlock] = []
        self._parameters: dict[str, ca.SX] = {}
        self._defects: list[tuple[Sequence[str], ca.SX, Array]] = []
        # Each group of bounds comes with the indices, within their block, of the variables that it bounds.
        self._bounds: list[tuple[_RowGroup, Array]] = []
        self._constraints: list[_RowGroup] = []
        self._originals: list[_OriginalConstraint] = []
        self._integers: dict[str, Array] = {}

    def state(self, name: str, scale: Array, guess: Array) -> tuple[ca.SX, ca.SX]:
        """Add a block of states, and return its values at the start and at the end of the stage."""
        start = ca.SX.sym("x", len(scale))
        self._states.append(start)
        return start * scale, _add_block(self._next_states, name, scale, guess)

    def free(self, name: str, scale: Array, guess: Array) -> ca.SX:
        """Add and return a block of variables that the optimiser chooses."""
        return _add_block(self._free, name, scale, guess)

    def make_integer(self, name: str, which: Array) -> None:
        """Restrict to integers the variables of a free block for which the mask ``which`` is true."""
        self._integers[name] = np.flatnonzero(which)

    def dependent(self, name: str, scale: Array, guess: Array) -> ca.SX:
        """Add and return a block of variables that the equations given to `define` will determine."""
        return _add_block(self._dependent, name, scale, guess)

    def parameter(self, name: str, size: int = 1) -> ca.SX:
        """Return the named vector of parameters, which is created on first use."""
        return self._parameters.setdefault(name, ca.SX.sym("p", size))

    def smooth(self, residuals: ca.SX) -> list[list[ca.SX]]:
        """Split each constraint ``residual`` ≤ 0 into equivalent ones without convex kinks.

        For example, max(a, b) ≤ 0 becomes a ≤ 0 and b ≤ 0. The result has a list of residuals for each given one.
        """
        split = pieces(residuals, column(self._parameters.values()))
        # Constant rows that hold are dropped, but one row always stays. From maximum(x, 0) <= 0 comes the row 0 ≤ 0,
        # which would be active with an undetermined multiplier.
        return [[row for row in rows if not (row.is_constant() and float(row) <= 0)] or rows[:1] for rows in split]

    def define(self, labels: Sequence[str], residual: ca.SX, scale: Array) -> None:
        """Add the defects ``residual`` = 0, which determine dependent variables or next states."""
        self._defects.append((labels, residual, scale))

    def bound(self, name: str, labels: Sequence[str], lower: Any, upper: Any, every: bool = False) -> None:
        """Bound a block of variables.

        Only a variable with a finite bound gets a row. With ``every``, all do, so that an instance can bound them.
        """
        block = next(block for block in self._free + self._dependent + self._next_states if block.name == name)
        lower = np.broadcast_to(lower, block.scale.shape)
        upper = np.broadcast_to(upper, block.scale.shape)
        kept = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper) | every)
        variables = column(block.symbol[i] for i in kept.tolist())
        kept_labels = [labels[i] for i in kept.tolist()]
        group = _RowGroup(name, kept_labels, variables, block.scale[kept], lower[kept], upper[kept])
        self._bounds.append((group, kept))

    def constrain(
        self, name: str, labels: Sequence[str], expression: ca.SX, lower: Any, upper: Any, scale: Any
    ) -> None:
        """Add the rows ``lower`` ≤ ``expression`` ≤ ``upper``. Several calls may use the same name."""
        lower, upper, scale = (np.broadcast_to(np.asarray(a, float), len(labels)) for a in (lower, upper, scale))
        self._constraints.append(_RowGroup(name, labels, expression / scale, scale, lower, upper))

    def written_as(self, residual: ca.SX, equality: bool) -> None:
        """Record the user's hard constraint, ``residual`` ≤ 0 or = 0, that the last call of `constrain` imposed."""
        index = len(self._constraints) - 1
        group = self._constraints[index]
        violation = ca.fabs(residual) if equality else residual
        self._originals.append(_OriginalConstraint(group.labels[0], violation, group.scale[0], index))

    def _as_written(self, arguments: list[ca.SX]) -> AsWritten | None:
        if not self._originals:
            return None
        labels, violations, scales, groups = zip(*self._originals)
        bound_rows = sum(len(group.labels) for group, _ in self._bounds)
        first_rows = bound_rows + np.cumsum([0, *(len(group.labels) for group in self._constraints)])
        rows = [np.arange(first_rows[i], first_rows[i + 1]) for i in groups]
        function = compile_dense("written", arguments, [column(violations) / np.array(scales)])
        return AsWritten(function, list(labels), np.array(scales), rows)

    def finish(self, cost_scale: float = 1.0) -> StageProblem:
        """Compile the problem, with its cost divided by ``cost_scale``."""
        blocks = self._free + self._dependent + self._next_states
        variables = _consecutive_slices({block.name: len(block.scale) for block in blocks})
        groups = [group for group, _ in self._bounds] + self._constraints
        row_names = np.array([group.name for group in groups for _ in group.labels], object)
        defect_scale = _join([scale for *_, scale in self._defects])
        arguments = [column([*self._states, *(block.symbol for block in blocks)]), column(self._parameters.values())]
        cost = sum(self.side_costs, self.cost) / cost_scale
        defects = column(residual for _, residual, _ in self._defects) / defect_scale
        rows = column(group.expression for group in groups)
        return StageProblem(
            function=compile_dense("stage", arguments, ca.cse([cost, defects, rows])),
            nx=sum(len(block.scale) for block in self._next_states),
            nu=sum(len(block.scale) for block in self._free),
            bounded=_join([variables[group.name].start + kept for group, kept in self._bounds]).astype(int),
            scale=_join([block.scale for block in blocks]),
            guess=_join([block.guess for block in blocks]),
            cost_scale=cost_scale,
            variables=variables,
            parameters=_consecutive_slices({name: symbol.numel() for name, symbol in self._parameters.items()}),
            rows={group.name: np.flatnonzero(row_names == group.name) for group in groups},
            row_scale=_join([group.scale for group in groups]),
            lower=_join([group.lower for group in groups]),
            upper=_join([group.upper for group in groups]),
            defect_scale=defect_scale,
            defect_labels=[label for labels, *_ in self._defects for label in labels],
            row_labels=[label for group in groups for label in group.labels],
            integers=_join([variables[name].start + which for name, which in self._integers.items()]).astype(int),
            as_written=self._as_written(arguments),
        )


def _add_block(blocks: list[_VariableBlock], name: str, scale: Array, guess: Array) -> ca.SX:
    """Append a block of scaled variables, and return it in the user's units."""
    symbol = ca.SX.sym("w", len(scale))
    blocks.append(_VariableBlock(name, symbol, scale, guess))
    return symbol * scale


def _consecutive_slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Return where each block lies in a vector that holds blocks of these sizes, one after another."""
    ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}


def _join(parts: list[Array]) -> Array:
    """Concatenate vectors, of which there may be none."""
    return np.concatenate([np.zeros(0), *parts])
