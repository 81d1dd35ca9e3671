"""The one form of nonlinear program that every solver and the sensitivity update work on.

One stage is repeated N times. Stage k has a state x, free variables u, dependent variables z and the next
state, all scaled, and parameters p::

    minimise    Σ cost(x, u, z, x⁺, p)
    subject to  defect(x, u, z, x⁺, p) = 0       which determines z and x⁺
                lower ≤ rows(x, u, z, x⁺, p) ≤ upper

Whatever differs between stages, such as a terminal condition, is a parameter or a bound. A problem without
stages is one stage without a state.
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
    """What distinguishes one instance of a problem: the first state, and a row of the rest per stage."""

    x0: Array
    p: Array
    lower: Array
    upper: Array

    def tail(self, start: int, x0: Array) -> Data:
        return Data(x0, self.p[start:], self.lower[start:], self.upper[start:])


class Iterate(NamedTuple):
    """A row per stage of variables (u, z, x⁺), multipliers of the defects, and multipliers of the rows.

    A row's multiplier is positive at its upper bound and negative at its lower bound.
    """

    w: Array
    lam: Array
    mu: Array

    def take(self, stages: Any) -> Iterate:
        return Iterate(self.w[stages], self.lam[stages], self.mu[stages])


def _in_stage(stage: int, stages: int) -> str:
    return f" in stage {stage + 1} of {stages}" if stages > 1 else ""


class AsWritten(NamedTuple):
    """The user's hard constraints before they were rewritten as rows, so that a solution can be checked against them.

    ``function`` takes a stage's arguments, and gives each constraint's violation as a share of its ``scale``.
    ``rows`` lists, for each, the rows that stand for it.
    """

    function: ca.Function
    labels: list[str]
    scale: Array
    rows: list[Array]


@dataclass(frozen=True, eq=False)
class StageProblem:
    """A finished `Stage`. The first rows are the variables listed in ``bounded``.

    The free variables listed in ``integers`` take whole values. Each has a scale of 1, and a row for its bounds.
    ``locate`` names one of so many stages, for a message.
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
        return len(self.scale)

    def size(self, horizon: int) -> int:
        """The number of variables, the first state included."""
        return self.nx + horizon * self.width

    def value(self, iterate: Iterate, name: str) -> Array:
        """A block of variables in the user's units, one row per stage."""
        place = self.variables[name]
        return iterate.w[:, place] * self.scale[place]

    def data(
        self,
        horizon: int,
        x0: Array,
        parameters: Mapping[str, Any],
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
    ) -> Data:
        """Scale and arrange values in the user's units. ``bounds`` replaces those of the named rows.

        A parameter that is left out is zero.
        """
        p = np.empty((horizon, self.function.numel_in(1)))
        for name, place in self.parameters.items():
            p[:, place] = parameters.get(name, 0.0)
        lower, upper = np.empty((2, horizon, len(self.lower)))
        lower[:], upper[:] = self.lower, self.upper
        for name, (low, high) in (bounds or {}).items():
            lower[:, self.rows[name]], upper[:, self.rows[name]] = low, high
        return Data(x0 / self._state_scale, p, lower / self.row_scale, upper / self.row_scale)

    def changed(self, data: Data, x0: Array, parameters: Mapping[str, Any]) -> Data:
        """The same bounds, for another first state and other values of those ``parameters`` that the problem has."""
        p = data.p.copy() if parameters else data.p
        for name, place in self._filled if parameters else ():
            if name in parameters:
                p[:, place] = parameters[name]
        return Data(x0 / self._state_scale, p, data.lower, data.upper)

    @cached_property
    def _filled(self) -> list[tuple[str, slice]]:
        return [(name, place) for name, place in self.parameters.items() if place.stop > place.start]

    @cached_property
    def _state_scale(self) -> Array:
        return self.scale[self.width - self.nx :]

    def rows_on_inputs(self) -> Array:
        """The rows that depend on the inputs and their earlier moves alone."""
        if "on inputs" in self.rows:
            return self.rows["on inputs"]
        inputs = self.nx + np.arange(self.width)[self.variables.get("u", slice(0))]
        rows, columns = (np.array(side, int) for side in self.function.jac_sparsity(2, 0).get_triplet())
        return np.setdiff1d(rows, rows[~np.isin(columns, np.append(inputs, self.earlier_moves))])

    @property
    def earlier_moves(self) -> Array:
        """The places, in a stage's first state, of the moves of earlier samples."""
        return np.arange(self.width)[self.variables.get("previous", slice(0))] - (self.width - self.nx)

    @cached_property
    def integer_rows(self) -> Array:
        return np.array([self.bounded.tolist().index(i) for i in self.integers], int)

    @cached_property
    def tie_weights(self) -> Array:
        """The parameters that weigh cost terms which only settle variables that would otherwise be undetermined."""
        places = np.arange(self.function.numel_in(1))
        return np.concatenate([places[self.parameters.get(name, slice(0))] for name in ("idle", "sibling")])

    def with_integers(self, data: Data, w: Array) -> Data:
        """The continuous problem that is left when the integers are held at the allowed values nearest to ``w``'s."""
        if not self.integers.size:
            return data
        rows, lower, upper = self.integer_rows, data.lower.copy(), data.upper.copy()
        lower[:, rows] = upper[:, rows] = np.rint(np.clip(w[:, self.integers], lower[:, rows], upper[:, rows]))
        return data._replace(lower=lower, upper=upper)

    def start(self, horizon: int, values: Mapping[str, Any] | None = None) -> Iterate:
        """A first guess without multipliers.

        ``values`` replaces the named blocks' own guesses, with one row or one for each stage. A row is repeated to
        fill its block.
        """
        w = np.tile(self.guess, (horizon, 1))
        for name, value in (values or {}).items():
            if name in self.variables:
                place = self.variables[name]
                rows = np.atleast_2d(value)
                w[:, place] = rows[:, np.resize(np.arange(rows.shape[1]), place.stop - place.start)]
        lam, mu = np.zeros((horizon, self.width - self.nu)), np.zeros((horizon, len(self.lower)))
        return Iterate(w / self.scale, lam, mu)

    def stages(self, iterate: Iterate, data: Data) -> Array:
        """The rows (x, u, z, x⁺)."""
        s = np.empty((len(iterate.w), self.nx + self.width))
        s[:, self.nx :] = iterate.w
        s[0, : self.nx] = data.x0
        s[1:, : self.nx] = iterate.w[:-1, self.width - self.nx :]
        return s


class _Block(NamedTuple):
    name: str
    symbol: ca.SX
    scale: Array
    guess: Array


class _Rows(NamedTuple):
    name: str
    labels: Sequence[str]
    expression: ca.SX
    scale: Array
    lower: Array
    upper: Array


class _Written(NamedTuple):
    label: str
    violation: ca.SX
    scale: float
    group: int


class Stage:
    """Builds a `StageProblem`. Everything given and returned is in the user's units."""

    def __init__(self) -> None:
        self.cost = ca.SX(0)
        # For terms that arise while another is being built, and so must not touch ``cost``.
        self.side_costs: list[ca.SX] = []
        self._states: list[ca.SX] = []
        self._free: list[_Block] = []
        self._dependent: list[_Block] = []
        self._next: list[_Block] = []
        self._parameters: dict[str, ca.SX] = {}
        self._defects: list[tuple[Sequence[str], ca.SX, Array]] = []
        self._bounds: list[tuple[_Rows, Array]] = []
        self._constraints: list[_Rows] = []
        self._written: list[_Written] = []
        self._integers: dict[str, Array] = {}

    def state(self, name: str, scale: Array, guess: Array) -> tuple[ca.SX, ca.SX]:
        """A state's value at the start and at the end of the stage."""
        self._states.append(ca.SX.sym("x", len(scale)))
        return self._states[-1] * scale, _add(self._next, name, scale, guess)

    def free(self, name: str, scale: Array, guess: Array) -> ca.SX:
        return _add(self._free, name, scale, guess)

    def make_integer(self, name: str, which: Array) -> None:
        """The marked variables of a free block take whole values."""
        self._integers[name] = np.flatnonzero(which)

    def dependent(self, name: str, scale: Array, guess: Array) -> ca.SX:
        return _add(self._dependent, name, scale, guess)

    def parameter(self, name: str, size: int = 1) -> ca.SX:
        return self._parameters.setdefault(name, ca.SX.sym("p", size))

    def smooth(self, residuals: ca.SX) -> list[list[ca.SX]]:
        """For each residual that is to be ≤ 0, rows without its convex kinks that say the same."""
        found = pieces(residuals, column(self._parameters.values()))
        # A row that always holds would be active without a multiplier, as in maximum(x, 0) <= 0.
        return [[row for row in rows if not (row.is_constant() and float(row) <= 0)] or rows[:1] for rows in found]

    def define(self, labels: Sequence[str], residual: ca.SX, scale: Array) -> None:
        """Equations that determine dependent variables or next states."""
        self._defects.append((labels, residual, scale))

    def bound(self, name: str, labels: Sequence[str], lower: Any, upper: Any, every: bool = False) -> None:
        """Bound a block of variables. With ``every``, unbounded ones get a row too, for later bounds."""
        block = next(b for b in self._free + self._dependent + self._next if b.name == name)
        low, high = (np.broadcast_to(side, block.scale.shape) for side in (lower, upper))
        keep = np.flatnonzero(np.isfinite(low) | np.isfinite(high) | every)
        variables = column(block.symbol[i] for i in keep.tolist())
        rows = _Rows(name, [labels[i] for i in keep.tolist()], variables, block.scale[keep], low[keep], high[keep])
        self._bounds.append((rows, keep))

    def constrain(
        self, name: str, labels: Sequence[str], expression: ca.SX, lower: Any, upper: Any, scale: Any
    ) -> None:
        low, high, size = (np.broadcast_to(np.asarray(a, float), len(labels)) for a in (lower, upper, scale))
        self._constraints.append(_Rows(name, labels, expression / size, size, low, high))

    def written_as(self, residual: ca.SX, equality: bool) -> None:
        """Note which hard constraint the rows last given to `constrain` stand for: ``residual`` ≤ 0 or = 0."""
        rows = self._constraints[-1]
        violation = ca.fabs(residual) if equality else residual
        self._written.append(_Written(rows.labels[0], violation, rows.scale[0], len(self._constraints) - 1))

    def _as_written(self, arguments: list[ca.SX]) -> AsWritten | None:
        if not self._written:
            return None
        labels, violations, scales, groups = zip(*self._written)
        sizes = [len(rows.labels) for rows in self._constraints]
        starts = sum(len(rows.labels) for rows, _ in self._bounds) + np.cumsum([0, *sizes])
        function = compile_dense("written", arguments, [column(violations) / np.array(scales)])
        return AsWritten(function, list(labels), np.array(scales), [np.arange(*starts[i : i + 2]) for i in groups])

    def finish(self, cost_scale: float = 1.0) -> StageProblem:
        """The problem, with its cost divided by ``cost_scale``."""
        blocks = self._free + self._dependent + self._next
        variables = _places({block.name: len(block.scale) for block in blocks})
        rows = [rows for rows, _ in self._bounds] + self._constraints
        names = np.array([group.name for group in rows for _ in group.labels], object)
        defect_scale = _join([scale for *_, scale in self._defects])
        arguments = [column([*self._states, *(block.symbol for block in blocks)]), column(self._parameters.values())]
        function = compile_dense(
            "stage",
            arguments,
            ca.cse(
                [
                    sum(self.side_costs, self.cost) / cost_scale,
                    column(residual for _, residual, _ in self._defects) / defect_scale,
                    column(group.expression for group in rows),
                ]
            ),
        )
        return StageProblem(
            function=function,
            nx=sum(len(block.scale) for block in self._next),
            nu=sum(len(block.scale) for block in self._free),
            bounded=_join([variables[rows.name].start + keep for rows, keep in self._bounds]).astype(int),
            scale=_join([block.scale for block in blocks]),
            guess=_join([block.guess for block in blocks]),
            cost_scale=cost_scale,
            variables=variables,
            parameters=_places({name: symbol.numel() for name, symbol in self._parameters.items()}),
            rows={group.name: np.flatnonzero(names == group.name) for group in rows},
            row_scale=_join([group.scale for group in rows]),
            lower=_join([group.lower for group in rows]),
            upper=_join([group.upper for group in rows]),
            defect_scale=defect_scale,
            defect_labels=[label for labels, *_ in self._defects for label in labels],
            row_labels=[label for group in rows for label in group.labels],
            integers=_join([variables[name].start + which for name, which in self._integers.items()]).astype(int),
            as_written=self._as_written(arguments),
        )


def _add(blocks: list[_Block], name: str, scale: Array, guess: Array) -> ca.SX:
    blocks.append(_Block(name, ca.SX.sym("w", len(scale)), scale, guess))
    return blocks[-1].symbol * scale


def _places(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values()), dtype=int).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}


def _join(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0), *parts])
