"""The set-point tracking cost (Tuan et al. 2022, Eq. 10).

`Tracking` holds the user's set-points and weights. `setpoint_signals` checks them and makes each set-point a parameter
of the problem, and `TrackingTerm` adds the cost to the target and horizon problems. With more inputs than set-points
the steady-state target is not unique, and `spare_moves` finds the directions in which it is not.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import null_space, orth

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.readable import Readable
from ..dynamics.invariants import beyond_control
from ..modeling.equations import Equations
from ..modeling.variables import Layout
from ..problems.criteria import Criteria, Instant, Term
from ..problems.stage import Stage
from ..results.schema import SETPOINT
from ..signals.signal import Signal, as_signal

# A change of the target by one scale, in a direction that the set-points leave free, costs this fraction of a typical
# change in the cost. That is enough for the solvers to resolve, and so little that a redundant input takes over at once
# from one that has reached its bound.
_SPARE_MOVE_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Tracking(Readable):
    """A ``cost=`` that steers variables to set-points. It is summed over the ends of the intervals.

    Each weight is one number for all, or a dict by name.

    Parameters
    ----------
    setpoints : dict
        A number or a `Signal` for each output, state or algebraic variable that is controlled. A vector takes one
        for all its entries or a list of them, and ``"x[1]"`` names one entry.
    weights : float or dict
        On the squared error at every step, Q_y.
    first_weights : float or dict
        On the squared error at the first step, in addition, R_y.
    input_weights : float or dict
        On the squared distance of each move from the input last applied, Q_u.
    target_weights : float or dict
        On the squared distance of the input from its steady-state target, at every step. The target is solved for at
        each sample, with the estimated disturbances, so these weights add no offset.

    Examples
    --------
    The set-point steps at time 2. The controller knows that ahead, and moves one step before.

    >>> store = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)
    >>> cost = cosim.Tracking({"x": cosim.Signal([0, 2], [1, 3], known="ahead")})
    >>> run = cosim.simulate(store, cosim.MPC(store, cost, horizon=3, solver="sqp"), until=3)
    >>> run.y.sel(output="x").round(3).values.tolist()
    [0.0, 1.0, 3.0, 3.0]
    """

    setpoints: Mapping[str, float | Signal | Sequence[float | Signal]]
    _: KW_ONLY
    weights: Mapping[str, Any] | float = 1.0
    first_weights: Mapping[str, Any] | float = 0.0
    input_weights: Mapping[str, float] | float = 0.0
    target_weights: Mapping[str, float] | float = 0.0

    def __call__(self, v: Any) -> Any:
        """The weighted squared error at one instant: what the target minimises and a run records."""
        return self.squares(v, self.weights, 1.0)

    def squares(self, v: Any, weights: Mapping[str, Any] | float, default: float) -> Any:
        """The weighted sum of the squared errors at one instant.

        Parameters
        ----------
        v : mapping
            The variables by name, and each set-point as ``"NAME setpoint"``.
        weights : float or dict
            One weight for all errors, or weights by name.
        default : float
            The weight of a name that the dict leaves out.

        Returns
        -------
        float
            The sum. It is symbolic if ``v`` is.

        Examples
        --------
        >>> cosim.Tracking({"x": 1}).squares({"x": 3.0, "x setpoint": 1.0}, {"x": 0.5}, 1.0)
        2.0
        """
        total = 0.0
        for name in self.setpoints:
            for label, value in _entries(v, name).items():
                total += _weight(weights, label, default) * (value - v[label + SETPOINT]) ** 2
        return total


def _vector_and_index(label: str) -> tuple[str, int]:
    """("x", 1) for "x[1]"; any other label stands for itself."""
    match = re.fullmatch(r"(.+)\[(\d+)\]", label)
    return (match[1], int(match[2])) if match else (label, 0)


def _entries(v: Any, name: str) -> dict[str, Any]:
    """The scalars that a name stands for, by label. It names a scalar, a vector, or one entry of a vector."""
    try:
        value = v[name]
    except InputError:
        vector, index = _vector_and_index(name)
        value = np.ravel(v[vector])[index]
    if not isinstance(value, np.ndarray):
        return {name: value}
    entries = {f"{name}[{i}]": entry for i, entry in enumerate(value)}
    for label in entries:
        # An entry that is an output of its own means the corrected output.
        with contextlib.suppress(InputError):
            entries[label] = v[label]
    return entries


def _weight(weights: Mapping[str, Any] | float, label: str, default: float) -> float:
    """The weight of one scalar, which may be given for itself, for its vector, or for all."""
    if not isinstance(weights, Mapping):
        return weights
    name, index = (label, 0) if label in weights else _vector_and_index(label)
    values = np.ravel(weights.get(name, default))
    return float(values[index if len(values) > 1 else 0])


def _layout(model: Equations, name: str) -> Layout:
    """The variables that a name is among. An output hides a state of the same name."""
    known: dict[str, Layout] = {}
    for layout in (model.outputs, model.states, model.algebraics):
        known |= {key: layout for key in (*layout.slices, *layout.labels) if key not in known}
    errors.choice("output" if set(known.values()) == {model.outputs} else "output or state", name, list(known))
    return known[name]


def _labels(model: Equations, name: str) -> list[str]:
    layout = _layout(model, name)
    return layout.labels[layout.place(name, "setpoints")]


def setpoint_signals(tracking: Tracking, model: Equations) -> dict[str, Signal]:
    """The set-points as the controller's parameters, one for each scalar, so that a run records them too."""
    if not errors.mapping("setpoints", tracking.setpoints):
        raise InputError("Tracking needs at least one set-point.")
    signals = {}
    for name, given in tracking.setpoints.items():
        labels = _labels(model, name)
        values = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * len(labels)
        if len(values) != len(labels):
            raise InputError(f"The set-point of {name!r} has {len(values)} values for {len(labels)}.")
        for label, value in zip(labels, values):
            if label in signals:
                raise InputError(f"{label!r} has two set-points.")
            signals[label] = as_signal(f"The set-point of {label!r}", value)
    for what in ("weights", "first_weights"):
        weights = getattr(tracking, what)
        if not isinstance(weights, Mapping):
            model.outputs.vector(what, weights, 0.0, errors.non_negative)
            continue
        for name, weight in weights.items():
            _layout(model, name).vector(what, {name: weight}, 0.0, errors.non_negative)
            if signals.keys().isdisjoint(_labels(model, name)):
                raise errors.unknown("set-point", name, tracking.setpoints)
    return {label + SETPOINT: signal for label, signal in signals.items()}


def target_weights(tracking: Tracking, model: Equations) -> Array:
    return model.inputs.vector("target_weights", tracking.target_weights, 0.0, errors.non_negative)


class TrackingTerm(Term):
    """Adds a `Tracking` cost, with all four kinds of weights, to the horizon problem and the target problem."""

    def __init__(self, tracking: Tracking, criteria: Criteria) -> None:
        self._every = criteria.cost
        self._first = criteria.function("cost", lambda v: tracking.squares(v, tracking.first_weights, 0.0))
        self._inputs = criteria.model.inputs.vector("input_weights", tracking.input_weights, 0.0, errors.non_negative)
        self._tracking = tracking
        self._criteria = criteria
        self._from_target = target_weights(tracking, criteria.model)

    def add_to_target(self, stage: Stage, steady: Instant) -> None:
        """Penalise the change from the previous target in the directions that the set-points leave free.

        This makes the target unique. The term vanishes once the target is at rest, so it adds no offset.
        """
        if not self._from_target.any():
            return
        tracking = self._tracking
        criteria = self._criteria
        inputs = self._criteria.model.inputs
        tracked = []
        for label in (label for name in tracking.setpoints for label in _labels(criteria.model, name)):
            if _weight(tracking.weights, label, 1.0):
                tracked.append(label)
            elif _weight(tracking.first_weights, label, 0.0):
                raise InputError(f"With target_weights, {label!r} needs weights: the target ignores first_weights.")
        spare = spare_moves(criteria, tracked, self._from_target)
        if len(spare):
            moved = (steady.u - stage.parameter("anchor", len(inputs))) / inputs.scale
            stage.cost += _SPARE_MOVE_WEIGHT * criteria.size * ca.sumsqr(ca.DM(spare) @ moved)

    def add_to_horizon(self, stage: Stage, end: Instant) -> None:
        stage.cost += self._every(*end) + stage.parameter("first") * self._first(*end)
        moved = end.u - stage.parameter("last input", end.u.numel())
        stage.cost += stage.parameter("moving") * ca.dot(self._inputs, moved**2)
        if self._from_target.any():
            stage.cost += ca.dot(self._from_target, (end.u - stage.parameter("target input", end.u.numel())) ** 2)


def spare_moves(criteria: Criteria, tracked: list[str], weights: Array) -> Array:
    """An orthonormal basis, in rows, for the scaled changes of the steady inputs that no set-point asks for.

    A change that is orthogonal to all rows is the smallest one with its effect on the ``tracked`` variables. The norm
    is weighted by ``weights`` if every input has one, and otherwise by the inputs' scales.
    """
    model = criteria.model
    free = _free_directions(criteria, tracked)[-len(model.inputs) :]
    basis, sizes, _ = np.linalg.svd(free, full_matrices=False)
    metric = weights * model.inputs.scale**2 if weights.all() else np.ones(len(weights))
    return orth(metric[:, None] * basis[:, sizes > 1e-7]).T


def _free_directions(criteria: Criteria, tracked: list[str]) -> Array:
    """A basis, in columns, for the scaled changes of (x, z, u) that keep the linearised model at a steady state and the
    tracked variables unchanged.
    """
    model = criteria.model
    x, z, u, _ = model.arguments
    point = (x, z, u, model.own(u, ca.SX(criteria.nominal)))
    variables = ca.vertcat(x, z, u)
    rows = ca.vertcat(
        model.rhs(*point) - (0 if model.period is None else x),
        model.residual(*point),
        ca.DM(beyond_control(model).matrix) @ x,
        criteria.lookup(tracked, "setpoints")(x, z, u, criteria.nominal, model.output(*point)),
    )
    jacobian = ca.Function("steady_jacobian", [variables], [ca.jacobian(rows, variables)])
    initial, scale = (np.concatenate([getattr(part, key) for part in model.layouts]) for key in ("initial", "scale"))
    spaces = []
    # A gain may vanish at the initial point, so two nearby points are tried too, and the highest rank counts.
    for size in (0.0, 0.03, -0.03):
        matrix = jacobian(initial + size * scale * (1.5 + np.sin(np.arange(len(scale))))).full() * scale
        if np.isfinite(matrix).all():
            spaces.append(null_space(matrix / np.abs(matrix).max(axis=1, keepdims=True).clip(1e-300), 1e-10))
    return min(spaces, key=lambda space: space.shape[1], default=np.eye(len(scale)))
