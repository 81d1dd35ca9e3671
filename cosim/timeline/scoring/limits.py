"""The limits of single variables, which a run stores so that the plots can draw them.

A limit comes from a bound, from a side of a zone, or from a constraint that compares one variable with a number or
with signals, such as ``v.T <= v.T_max``. Any other constraint is scored as a violation, but is not drawn.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...base.arrays import Array, column
from ...modeling.equations import Equations
from ...modeling.tracing.graph import JUMPS, nodes
from ...modeling.tracing.symbols import unwrap
from ...modeling.variables import Layout
from ...problems.constraints import Constraint
from ...sets.polytope import polytope
from ...sets.zone import Zone

# Operations whose value jumps. Their derivative is zero, so an expression that has one may look linear and not be.
_JUMPS = JUMPS | {ca.OP_FMOD}


class Limit(NamedTuple):
    """An upper or a lower limit of the variable ``name``. Its ``value`` is an expression of the signals."""

    name: str
    is_upper: bool
    value: ca.SX


def state_bounds(
    plant: Equations, models: Sequence[Equations], values: Mapping[str, Any]
) -> dict[str, tuple[ca.SX, float, float]]:
    """Each bounded variable that the plant has, with its bounds: the controllers', or else the plant's own."""
    bounds = {}
    for layout in (layout for model in (plant, *models) for layout in (model.states, model.algebraics)):
        for name, place in layout.slices.items():
            entries = unwrap(name, values[name]) if name in values else column([])
            if entries.numel() != place.stop - place.start:
                continue
            for i, (label, low, high) in enumerate(zip(layout.labels[place], layout.lower[place], layout.upper[place])):
                if np.isfinite(low) or np.isfinite(high):
                    bounds[label] = entries[i], low, high
    return bounds


def input_bounds(plant: Equations, inputs: Layout) -> dict[str, tuple[float, float]]:
    """The controllers' bounds of the run's ``inputs``, or else the plant's own."""
    return {
        label: (low, high)
        for layout in (plant.inputs, inputs)
        for label, low, high in zip(layout.labels, layout.lower, layout.upper)
        if np.isfinite(low) or np.isfinite(high)
    }


def zone_limits(zone: Zone | None) -> list[Limit]:
    """The sides of a zone that is a box. For any other polytope there are none, as a box would overstate it."""
    region = None if zone is None else polytope("A zone", zone.region)
    if region is None or np.count_nonzero(region.normals) > len(region.offsets):
        return []
    rows, columns = np.nonzero(region.normals)
    sides = zip(columns, region.normals[rows, columns], region.offsets)
    return [Limit(region.names[i], bool(slope > 0), ca.SX(offset / slope)) for i, slope, offset in sides]


def simple_limits(
    constraints: Sequence[Constraint], variables: ca.SX, labels: Sequence[str], signals: ca.SX
) -> Iterator[Limit]:
    """Those inequalities that compare a multiple of one variable, or its absolute value, with signals alone."""
    for constraint in constraints:
        for residual in () if constraint.equality else _sides(constraint.residual):
            slopes = ca.jacobian(residual, variables)
            if slopes.nnz() != 1:
                continue
            slope = slopes.nz[0]
            if not slope.is_constant() or slope.is_zero():
                continue
            (i,) = slopes.sparsity().get_col()
            rest = [symbol for symbol in ca.symvar(residual) if not ca.is_equal(symbol, variables[i])]
            jumps = [node.sx for node in nodes(residual, _JUMPS)[0] if node.op in _JUMPS]
            if all(ca.depends_on(signals, symbol) for symbol in rest) and not ca.depends_on(column(jumps), variables):
                yield Limit(labels[i], float(slope) > 0, -ca.substitute(residual, variables[i], 0) / slope)


def _sides(residual: ca.SX) -> list[ca.SX]:
    """The residual of |a| ≤ b, split into those of a ≤ b and −a ≤ b. Any other residual stays as it is."""
    if residual.is_op(ca.OP_SUB) and residual.dep(0).is_op(ca.OP_FABS):
        return [sign * residual.dep(0).dep(0) - residual.dep(1) for sign in (1, -1)]
    return [residual]


class Limits:
    """The tightest of the ``bounds`` and ``limits`` of each variable.

    ``fixed`` names the variables that have constant limits, and ``moving`` those whose limits follow the ``signals``.
    """

    def __init__(
        self, plant: Equations, bounds: Mapping[str, tuple[float, float]], limits: Sequence[Limit], signals: ca.SX
    ) -> None:
        limits = [
            *(Limit(name, bool(i), ca.SX(pair[i])) for name, pair in bounds.items() for i in (0, 1)),
            *limits,
        ]
        # An output that is a state under another name shares that state's limits.
        for layout, measured in zip((plant.states, plant.algebraics), plant.measured):
            for i, j in measured.items():
                output = plant.outputs.labels[i]
                if output != layout.labels[j]:
                    limits += [limit._replace(name=output) for limit in limits if limit.name == layout.labels[j]]
        self._fixed = [limit for limit in limits if limit.value.is_constant() and np.isfinite(float(limit.value))]
        self._moving = [limit for limit in limits if not limit.value.is_constant()]
        self.fixed = list(dict.fromkeys(limit.name for limit in self._fixed))
        self.moving = list(dict.fromkeys(limit.name for limit in self._moving))
        self._values = ca.Function("limits", [signals], [ca.densify(column(limit.value for limit in self._moving))])

    def table(self, signals: Array) -> dict[str, Array]:
        """The variables of the dataset, given the signals on the plant's time grid."""
        low, high = _tightest(self.fixed, self._fixed, np.array([[float(limit.value) for limit in self._fixed]]))
        table = {"bound_min": low[0], "bound_max": high[0]}
        if self._moving:
            values = self._values(signals.T).full().T
            table["moving_min"], table["moving_max"] = _tightest(self.moving, self._moving, values)
        return table


def _tightest(names: list[str], limits: list[Limit], values: Array) -> tuple[Array, Array]:
    """The highest lower limit and the lowest upper limit of each name, or NaN if it has none.

    ``values`` has a column for each limit. The two results have the same rows, and a column for each name.
    """
    low, high = np.full((2, len(values), len(names)), np.nan)
    places = {name: i for i, name in enumerate(names)}
    for limit, course in zip(limits, np.where(np.isfinite(values), values, np.nan).T):
        side, tighter = (high, np.fmin) if limit.is_upper else (low, np.fmax)
        side[:, places[limit.name]] = tighter(side[:, places[limit.name]], course)
    return low, high
