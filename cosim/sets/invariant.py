"""The economic zone: Algorithm 1 of Decardi-Nelson and Liu."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np
from scipy.ndimage import binary_dilation

from ..base import errors, limits
from ..base.arrays import Array, column
from ..base.errors import InputError
from ..modeling.equations import Equations
from ..modeling.model import Model, equations
from ..problems.criteria import Criteria
from ..signals.signal import Signals
from .cells import InvariantSet
from .covering import Grid, Transfer, inscribe, keep_invariant
from .intervals import Enclosure
from .polytope import Polytope, Region, polytope

_BAND = 4
_SUBSTEPS = 4


def invariant_set(
    model: Model,
    within: Region | None = None,
    *,
    cost: Callable[[Any], Any] | None = None,
    risk: float | None = None,
    shift: bool = True,
    cells: int | Mapping[str, int] = 50,
    subdivisions: int = 0,
    inputs: int | None = None,
    facets: int | None = None,
    period: float | None = None,
) -> InvariantSet:
    """An inner approximation of the largest robust control invariant set in a region.

    The disturbances are the model's hidden signals, each within its own range. Every bound is rigorous.

    Parameters
    ----------
    within
        The target zone: a box or a `Polytope` of states. The states' own bounds apply too, and between them
        they must bound every state.
    cost, risk, shift
        Keep only cells in which, for some input, ``cost`` is at most the risk factor δ (Eq. 12). With
        ``shift``, it is taken at the state moved by the worst disturbance of one step.
    cells
        The number of cells along each state.
    subdivisions
        How many times the cells at the set's boundary are halved.
    inputs
        The number of values tried for each input, from its lower to its upper bound.
    facets
        The most facets of the polytope. By default, 8n² for n states.
    period
        For an ``ode`` model. The set is then that of four Runge–Kutta steps per period, with held disturbances.

    Examples
    --------
    With x⁺ = 2x + u and |u| ≤ 1, no input can hold a state beyond ±1.

    >>> model = cosim.Model(
    ...     states={"x": cosim.Var(min=-2, max=2)},
    ...     inputs={"u": cosim.Var(min=-1, max=1)},
    ...     step=lambda v: {"x": 2 * v.x + v.u},
    ...     period=1,
    ... )
    >>> safe = cosim.invariant_set(model, cells=200)
    >>> safe.contains([[0.95], [1.05]]).tolist()
    [True, False]
    """
    e = equations(errors.instance("The model", model, Model, "a cosim.Model"))
    if len(e.algebraics) or e.delays:
        raise InputError("An invariant set needs a model without algebraic variables or delays.")
    if (cost is None) != (risk is None):
        raise InputError("cost= and risk= go together: give both or neither.")
    region = _region(e, within)
    grid, tried = _grid(e, region, cells, errors.count("subdivisions", subdivisions, 0), inputs)
    x, _, u, w = e.arguments
    variables, following = column((x, u, w)), _following(e, period)
    disturbances = Signals(e.signals, e.time_units).unforeseen()
    step, criterion = Transfer(Enclosure(following, variables), tried, disturbances), None
    if cost is not None:
        errors.finite("risk", risk)
        moved = x + following - ca.substitute(following, w, e.nominal) if shift else x
        value = Criteria(e, cost).cost(moved, [], u, w, e.output(moved, [], u, w))
        criterion = Transfer(Enclosure(value, variables), tried, disturbances)

    def admissible(grid: Grid, among: Array) -> Array:
        found = np.argwhere(among)
        farthest = grid.corner(found + 0.5) @ region.normals.T + np.abs(region.normals) @ grid.width / 2
        good = (farthest <= region.offsets + 1e-9 * np.abs(region.normals) @ grid.width).all(axis=1)
        for rows, _, high in criterion(grid, found) if criterion else ():
            good[rows] &= (high[..., 0] <= risk).any(axis=1)
        result = np.zeros_like(among)
        result[tuple(found[good].T)] = True
        return result

    kept = np.zeros(grid.shape, bool)
    for level in range(subdivisions + 1):
        if level:
            grid, kept = grid.halved(), np.kron(kept, np.ones((2,) * kept.ndim, bool))
        while True:
            # What is kept stays invariant on a finer grid, so only a band around it is examined, while it grows.
            band = binary_dilation(kept, np.ones((3,) * kept.ndim), _BAND) if kept.any() else ~kept
            grown = keep_invariant(grid, step, kept, admissible(grid, band & ~kept))
            done, kept = band.all() or (grown == kept).all(), grown
            if done:
                break
    if not kept.any():
        if criterion and not admissible(grid, ~kept).any():
            raise InputError(f"The set is empty: no cell has a cost of at most risk={risk:g}. Raise the risk factor.")
        raise InputError(
            "The set is empty: no cells can be kept inside. Use more cells or subdivisions, or relax the problem: "
            f"a wider region, wider input bounds, smaller disturbances{', a higher risk' * bool(criterion)}."
        )
    found = inscribe(grid, step, kept, errors.count("facets", 8 * len(e.states) ** 2 if facets is None else facets))
    inner = None if found is None else Polytope(e.states.labels, *found)._reduced()
    return InvariantSet(e.states.labels, e.states.units, grid, kept, inner)


def _following(e: Equations, period: float | None) -> ca.SX:
    x, z, u, w = e.arguments
    if e.period is not None:
        if period not in (None, e.period):
            raise InputError(f"The period {period} differs from the step model's, {e.period:g}.")
        return e.rhs(x, z, u, w)
    h = errors.positive("For an ode model, period", period) / _SUBSTEPS
    for _ in range(_SUBSTEPS):
        slopes = [e.rhs(x, z, u, w)]
        for part in (0.5, 0.5, 1.0):
            slopes.append(e.rhs(x + part * h * slopes[-1], z, u, w))
        x = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return x


def _region(e: Equations, within: Region | None) -> Polytope:
    """The target zone and the states' bounds, over all states."""
    states = e.states
    normals = np.vstack((-np.eye(len(states)), np.eye(len(states))))
    offsets = np.concatenate((-states.lower, states.upper))
    normals, offsets = normals[np.isfinite(offsets)], offsets[np.isfinite(offsets)]
    if within is not None:
        given = polytope("within", within)
        rows = np.zeros((len(given.offsets), len(states)))
        for name, values in zip(given.names, given.normals.T):
            errors.choice("state", name, states.labels)
            rows[:, states.labels.index(name)] = values
        normals, offsets = np.vstack((normals, rows)), np.concatenate((offsets, given.offsets))
    if not len(offsets):
        raise InputError("The states have no bounds. Give them in within= or in each Var.")
    return Polytope(states.labels, normals, offsets)


def _cell_count(what: str, given: Any) -> int:
    limits.CELLS.check(errors.count(what, given), "One state has")
    return int(given)


def _grid(e: Equations, region: Polytope, cells: Any, subdivisions: int, inputs: int | None) -> tuple[Grid, Array]:
    """The coarsest grid, and the inputs to try."""
    low, high = np.array(list(region.bounds().values())).T
    for layout, lower, upper in ((e.states, low, high), (e.inputs, e.inputs.lower, e.inputs.upper)):
        for name, span in zip(layout.labels, upper - lower):
            if not np.isfinite(span) or (span == 0 and layout is e.states):
                raise InputError(f"An invariant set needs a min and a larger max for the {layout.kind} {name!r}.")
    shape = tuple(int(n) for n in e.states.vector("cells", cells, 50, _cell_count))
    inputs = errors.count("inputs", {1: 21, 2: 9}.get(len(e.inputs), 5) if inputs is None else inputs, 2)
    total = math.prod(shape) * 2 ** (min(subdivisions, 64) * len(shape))
    limits.CELLS.check(total, "The finest grid has", "use fewer cells or subdivisions")
    combinations = inputs ** len(e.inputs)
    limits.TRIED_INPUTS.check(combinations, "Each cell has", "lower inputs=")
    limits.CELL_INPUT_PAIRS.check(
        total * combinations, "The finest grid has", "use fewer cells, subdivisions or inputs"
    )
    values = (np.linspace(lower, upper, inputs) for lower, upper in zip(e.inputs.lower, e.inputs.upper))
    return Grid(low, high, shape), np.array(list(itertools.product(*values)))
