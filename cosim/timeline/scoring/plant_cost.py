"""The cost and the constraints, evaluated on the plant's true values.

They are the user's functions of ``v``, traced once more with the plant's variables. A name means the plant's value if
the plant has one, and otherwise the controller's parameter. A controller's function may name a state that only its
model has. It then cannot be scored, and the run warns.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from ...base.arrays import Array, BufferedFunction, column, compile_dense
from ...base.errors import InputError
from ...modeling.equations import Equations, split_parameters
from ...modeling.tracing.moves import as_moves
from ...modeling.tracing.symbols import Symbol, unwrap
from ...modeling.tracing.trace import call
from ...problems.constraints import trace_constraints
from .limits import Limit, Limits, simple_limits, state_bounds
from .objective import Function, Objective

# The stored trajectory is scored in chunks of this many rows.
_CHUNK = 256


class PlantCost:
    """The functions of (x, z, u, p) that score a run. ``inputs`` has the bounds of the inputs, by label.

    Here p is the plant's own p, followed by the signals in ``extra`` and by the moves in ``earlier``, each of which is
    an input's label and a number of samples. ``cost`` gives a rate for each of the ``parts``, which are controllers'
    names, or one rate if there are none. ``scored`` says for each rate whether it could be traced. ``constraints``
    names the violations.
    """

    def __init__(self, plant: Equations, objective: Objective, inputs: Mapping[str, tuple[float, float]]) -> None:
        x, z, u, own = plant.arguments
        values = plant.namespace(x, z, u, own)
        constants, signals = split_parameters(objective.parameters)
        self.extra = {name: signal for name, signal in signals.items() if name not in values}
        extra = ca.SX.sym("extra", len(self.extra))
        values = constants | {name: Symbol(extra[i]) for i, name in enumerate(self.extra)} | values
        # A controller's input that is not the plant's, such as a lower loop's set-point, is among the signals.
        written = [label for model in objective.models for label in model.inputs.labels if label in self.extra]
        earlier: dict[tuple[str, int], ca.SX] = {}
        values |= as_moves(
            {name: values[name] for name in (*plant.inputs.slices, *written)},
            lambda label, age: earlier.setdefault((label, age), ca.SX.sym("earlier")),
        )

        self.parts = list(objective.parts)
        traced = [_rate(cost, values, objective.stated) for cost in objective.parts.values() or [objective.cost]]
        self.scored = np.array([rate is not None for rate in traced])
        rates = column(ca.SX(0) if rate is None else rate for rate in traced)

        # A bound or a constraint is violated where its excess is positive.
        states = state_bounds(plant, objective.bounding_models, values)
        excess = {label: ca.fmax(low - value, value - high) for label, (value, low, high) in states.items()}
        drawn: list[Limit] = []
        all_signals = column([*(own[i] for i in range(len(plant.signals))), extra])
        try:
            for constraint in trace_constraints(objective.constraints, values):
                excess[constraint.name] = ca.fabs(constraint.residual) if constraint.equality else constraint.residual
            # With a symbol for each output, a limit on one is recognised whatever its equation is.
            y = ca.SX.sym("y", len(plant.outputs))
            on_outputs = trace_constraints(objective.constraints, values | plant.outputs.symbols(y))
            labels = [label for layout in (*plant.layouts, plant.outputs) for label in layout.labels]
            drawn += simple_limits(on_outputs, ca.vertcat(x, z, u, y), labels, all_signals)
        except InputError as error:
            if objective.is_specification:
                raise
            _warn(f"The controller's constraints are not checked on the plant. {error}")
        self.constraints = list(excess)
        bounds = {**inputs, **{label: (low, high) for label, (_, low, high) in states.items()}}
        self.limits = Limits(plant, bounds, drawn, all_signals)

        self.earlier = list(earlier)
        arguments = [x, z, u, column([own, extra, *earlier.values()])]
        self.cost = compile_dense("cost", arguments, [rates])
        excesses = column(excess.values())
        # Σ |∂g/∂v| |v| is how much a constraint g changes if all its variables v are rounded by the same share.
        variables = ca.vertcat(*arguments)
        term_sizes = ca.fabs(ca.jacobian(excesses, variables)) @ ca.fabs(variables)
        results = [plant.output(x, z, u, own), rates, ca.fmax(excesses, 0), term_sizes]
        self._rows = BufferedFunction(compile_dense("rows", arguments, results), _CHUNK)

    def with_signals_of(self, objective: Objective) -> PlantCost:
        """A copy for another run of the same scenario, in which the controllers write to signals of that run's own."""
        other = copy.copy(self)
        signals = split_parameters(objective.parameters)[1]
        other.extra = {name: signals[name] for name in self.extra}
        return other

    def rows(self, *columns: Array) -> list[Array]:
        """The outputs, the cost rates, the violations and the sizes of their terms, for rows of (x, z, u, p)."""
        count = len(columns[0])
        # The last chunk is filled up with copies of the last row.
        indices = np.minimum(np.arange(count + -count % _CHUNK), count - 1).reshape(-1, _CHUNK)
        chunks = [self._rows(*(values[rows] for values in columns)) for rows in indices]
        return [np.concatenate(parts)[:count] for parts in zip(*chunks)]


def _rate(cost: Function | None, values: Mapping[str, Any], is_stated: bool) -> ca.SX | None:
    """A cost as an expression, or None if there is none that fits the plant. A stated one has to fit."""
    if cost is None:
        return None
    try:
        return unwrap("The cost", call("the cost", cost, values), 1)
    except InputError as error:
        if is_stated:
            raise
        _warn(f"The plant's cost is recorded as NaN. {error} Pass simulate(..., cost=) in the plant's names.")
    return None


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=6)
