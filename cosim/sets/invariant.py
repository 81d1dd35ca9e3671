"""`invariant_set`: the economic zone of Decardi-Nelson and Liu, computed by their Algorithm 1.

The region is covered with a grid of cells. A cell is *admissible* if it lies inside the region and, when a cost is
given, if that cost is acceptable on it. The algorithms in `covering` then find an invariant set of admissible cells,
which is refined along its boundary, and fit an invariant polytope inside it.
"""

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
from .covering import CellImages, Grid, inscribe, keep_invariant
from .intervals import Enclosure
from .polytope import Polytope, Region, polytope

# The width, in cells, of the band around the set in which a finer grid looks for more cells.
_BAND = 4
_RUNGE_KUTTA_STEPS = 4
# A cell may stick out of the region by this fraction of its width, so that round-off does not exclude it.
_ROUND_OFF = 1e-9
_DEFAULT_CELLS = 50


def invariant_set(
    model: Model,
    within: Region | None = None,
    *,
    cost: Callable[[Any], Any] | None = None,
    risk: float | None = None,
    shift: bool = True,
    cells: int | Mapping[str, int] = _DEFAULT_CELLS,
    subdivisions: int = 0,
    inputs: int | None = None,
    facets: int | None = None,
    period: float | None = None,
) -> InvariantSet:
    """Compute an inner approximation of the largest robust control invariant set in a region.

    From every point of that set, some input keeps the next state inside it under every disturbance. The disturbances
    are the model's hidden signals, each within its own range. The result is guaranteed by interval arithmetic.

    Parameters
    ----------
    model : Model
        A model with bounded inputs, and without algebraic variables or dead times.
    within : dict or Polytope, optional
        The target zone: a region of states, or a box given as (min, max) by name. The states' own bounds apply too.
        Together they must bound every state.
    cost : callable, optional
        A cost function, as for `MPC`. Only those cells are kept on which, for some input, it is at most ``risk``.
    risk : float, optional
        The highest acceptable value of ``cost``: the risk factor δ in Eq. 12 of Decardi-Nelson and Liu.
    shift : bool
        Whether ``cost`` is evaluated at the state plus the worst effect that the disturbances have in one step.
    cells : int or dict
        The number of cells along each state, for all states or by name.
    subdivisions : int
        How many times the cells at the set's boundary are halved.
    inputs : int, optional
        The number of evenly spaced values that are tried for each input. The default is 21 for a model with one input,
        9 for one with two, and 5 otherwise.
    facets : int, optional
        The largest number of facets of the polytope. The default is 8n² for n states.
    period : float, optional
        The sampling period, which an ``ode`` model needs. The set is then that of the model discretised by four
        Runge–Kutta steps in each period, with constant disturbances.

    Returns
    -------
    InvariantSet
        The cells, and a polytope inside them that can serve as a `Zone`.

    Raises
    ------
    InputError
        If the model or an option is unsuitable, the grid is too large, or the set is empty.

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
    system = equations(errors.instance("The model", model, Model, "a cosim.Model"))
    if len(system.algebraics) or system.delays:
        raise InputError("An invariant set needs a model without algebraic variables or delays.")
    if (cost is None) != (risk is None):
        raise InputError("cost= and risk= go together: give both or neither.")
    region = _region(system, within)
    grid, trial_inputs = _grid(system, region, cells, errors.count("subdivisions", subdivisions, 0), inputs)

    # The model's signals w are the disturbances.
    x, _, u, w = system.arguments
    variables = column((x, u, w))
    next_state = _next_state(system, period)
    disturbances = Signals(system.signals, system.time_units).unforeseen()
    step = CellImages(Enclosure(next_state, variables), trial_inputs, disturbances)
    cost_bounds = None
    if cost is not None:
        errors.finite("risk", risk)
        shifted = x + next_state - ca.substitute(next_state, w, system.nominal) if shift else x
        value = Criteria(system, cost).cost(shifted, [], u, w, system.output(shifted, [], u, w))
        cost_bounds = CellImages(Enclosure(value, variables), trial_inputs, disturbances)

    def admissible(grid: Grid, mask: Array) -> Array:
        """Return the mask of those cells in ``mask`` that lie in the region and have an acceptable cost."""
        candidates = np.argwhere(mask)
        # The maximum of each facet's left-hand side over each cell.
        farthest = grid.corner(candidates + 0.5) @ region.normals.T + np.abs(region.normals) @ grid.width / 2
        accepted = (farthest <= region.offsets + _ROUND_OFF * np.abs(region.normals) @ grid.width).all(axis=1)
        if cost_bounds is not None:
            for rows, _, highest_cost in cost_bounds(grid, candidates):
                accepted[rows] &= (highest_cost[..., 0] <= risk).any(axis=1)
        result = np.zeros_like(mask)
        result[tuple(candidates[accepted].T)] = True
        return result

    kept = _grow(grid, step, np.zeros(grid.shape, bool), admissible)
    for _ in range(subdivisions):
        grid = grid.halved()
        # The same set, on the finer grid, is still invariant.
        kept = np.kron(kept, np.ones((2,) * kept.ndim, bool))
        kept = _grow(grid, step, kept, admissible)
    if not kept.any():
        remedies = "a wider region, wider input bounds, smaller disturbances"
        if cost_bounds is not None:
            if not admissible(grid, ~kept).any():
                raise InputError(
                    f"The set is empty: no cell has a cost of at most risk={risk:g}. Raise the risk factor."
                )
            remedies += ", a higher risk"
        raise InputError(
            "The set is empty: no cells can be kept inside. Use more cells or subdivisions, or relax the problem: "
            f"{remedies}."
        )

    states = system.states
    half_spaces = inscribe(grid, step, kept, errors.count("facets", 8 * len(states) ** 2 if facets is None else facets))
    inner = None if half_spaces is None else Polytope(states.labels, *half_spaces)._reduced()
    return InvariantSet(states.labels, states.units, grid, kept, inner)


def _grow(grid: Grid, step: CellImages, kept: Array, admissible: Callable[[Grid, Array], Array]) -> Array:
    """Extend the invariant set ``kept`` by admissible cells, until it stops growing.

    Each pass examines only a band around the set, or the whole grid if the set is empty.
    """
    while True:
        examined = binary_dilation(kept, np.ones((3,) * kept.ndim), _BAND) if kept.any() else ~kept
        grown = keep_invariant(grid, step, kept, admissible(grid, examined & ~kept))
        if examined.all() or (grown == kept).all():
            return grown
        kept = grown


def _next_state(model: Equations, period: float | None) -> ca.SX:
    """Return the state after one period, as an expression. An ODE is integrated by the classical Runge–Kutta method."""
    x, z, u, w = model.arguments
    if model.period is not None:
        if period not in (None, model.period):
            raise InputError(f"The period {period} differs from the step model's, {model.period:g}.")
        return model.rhs(x, z, u, w)
    h = errors.positive("For an ode model, period", period) / _RUNGE_KUTTA_STEPS
    for _ in range(_RUNGE_KUTTA_STEPS):
        slopes = [model.rhs(x, z, u, w)]
        for fraction in (0.5, 0.5, 1.0):
            slopes.append(model.rhs(x + fraction * h * slopes[-1], z, u, w))
        x = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return x


def _region(model: Equations, within: Region | None) -> Polytope:
    """Return the intersection of the target zone with the states' bounds, as a polytope in all the states."""
    states = model.states
    bounds = np.concatenate((-states.lower, states.upper))
    is_finite = np.isfinite(bounds)
    normals = np.vstack((-np.eye(len(states)), np.eye(len(states))))[is_finite]
    offsets = bounds[is_finite]
    if within is not None:
        zone = polytope("within", within)
        zone_normals = np.zeros((len(zone.offsets), len(states)))
        for name, coefficients in zip(zone.names, zone.normals.T):
            errors.choice("state", name, states.labels)
            zone_normals[:, states.labels.index(name)] = coefficients
        normals = np.vstack((normals, zone_normals))
        offsets = np.concatenate((offsets, zone.offsets))
    if not len(offsets):
        raise InputError("The states have no bounds. Give them in within= or in each Var.")
    return Polytope(states.labels, normals, offsets)


def _cell_count(what: str, given: Any) -> int:
    limits.CELLS.check(errors.count(what, given), "One state has")
    return int(given)


def _grid(model: Equations, region: Polytope, cells: Any, subdivisions: int, inputs: int | None) -> tuple[Grid, Array]:
    """Return the coarsest grid, and the inputs to try with one in each row. A problem that is too large is refused."""
    low, high = np.array(list(region.bounds().values())).T
    for layout, spans in ((model.states, high - low), (model.inputs, model.inputs.upper - model.inputs.lower)):
        for name, span in zip(layout.labels, spans):
            if not np.isfinite(span) or (span == 0 and layout is model.states):
                raise InputError(f"An invariant set needs a min and a larger max for the {layout.kind} {name!r}.")
    shape = tuple(int(n) for n in model.states.vector("cells", cells, _DEFAULT_CELLS, _cell_count))
    if inputs is None:
        # Every combination of values is tried, so a model with more inputs gets fewer values for each.
        inputs = {1: 21, 2: 9}.get(len(model.inputs), 5)
    inputs = errors.count("inputs", inputs, 2)
    # The cap keeps this number quick to compute for an absurd count of subdivisions, which is refused all the same.
    finest_cells = math.prod(shape) * 2 ** (min(subdivisions, 64) * len(shape))
    limits.CELLS.check(finest_cells, "The finest grid has", "use fewer cells or subdivisions")
    combinations = inputs ** len(model.inputs)
    limits.TRIED_INPUTS.check(combinations, "Each cell has", "lower inputs=")
    limits.CELL_INPUT_PAIRS.check(
        finest_cells * combinations, "The finest grid has", "use fewer cells, subdivisions or inputs"
    )
    values = (np.linspace(lower, upper, inputs) for lower, upper in zip(model.inputs.lower, model.inputs.upper))
    return Grid(low, high, shape), np.array(list(itertools.product(*values)))
