"""The cost and the constraints, evaluated on the plant's true values."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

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
from .objective import Objective


class PlantCost:
    """A name means the plant's value if the plant has one, and otherwise the controller's parameter.

    Here p is the plant's own p, followed by the signals in ``extra`` and by the moves in ``earlier``, each of which is
    an input's label and a number of samples. ``inputs`` has the bounds of the inputs.
    """

    def __init__(self, plant: Equations, objective: Objective, inputs: Mapping[str, tuple[float, float]]) -> None:
        x, z, u, own = plant.arguments
        values = plant.namespace(x, z, u, own)
        constants, signals = split_parameters(objective.parameters)
        self.extra = {name: signal for name, signal in signals.items() if name not in values}
        rest = ca.SX.sym("extra", len(self.extra))
        values = constants | {name: Symbol(rest[i]) for i, name in enumerate(self.extra)} | values
        # A controller's input that is none of the plant's, such as a lower loop's set-point, is among the signals.
        written = [label for model in objective.models for label in model.inputs.labels if label in self.extra]
        earlier: dict[tuple[str, int], ca.SX] = {}
        values |= as_moves(
            {name: values[name] for name in (*plant.inputs.slices, *written)},
            lambda label, age: earlier.setdefault((label, age), ca.SX.sym("earlier")),
        )

        self.scored, rate = False, ca.SX(0)
        try:
            if objective.cost is not None:
                self.scored, rate = True, unwrap("The cost", call("the cost", objective.cost, values), 1)
        except InputError as error:
            if objective.stated:
                raise
            _warn(f"The plant's cost is recorded as NaN. {error} Pass simulate(..., cost=) in the plant's names.")

        states = state_bounds(plant, objective.models, values)
        excess = {label: ca.fmax(low - value, value - high) for label, (value, low, high) in states.items()}
        simple: list[Limit] = []
        signals = column([*(own[i] for i in range(len(plant.signals))), rest])
        try:
            for constraint in trace_constraints(objective.constraints, values):
                excess[constraint.name] = ca.fabs(constraint.residual) if constraint.equality else constraint.residual
            # With a symbol for each output, a limit on one is seen whatever its equation is.
            y = ca.SX.sym("y", len(plant.outputs))
            named = trace_constraints(objective.constraints, values | plant.outputs.symbols(y))
            labels = [label for layout in (*plant.layouts, plant.outputs) for label in layout.labels]
            simple += simple_limits(named, ca.vertcat(x, z, u, y), labels, signals)
        except InputError as error:
            _warn(f"The controller's constraints are not checked on the plant. {error}")
        self.constraints = list(excess)
        self.earlier = list(earlier)
        arguments = [x, z, u, column([own, rest, *earlier.values()])]
        self.cost = compile_dense("cost", arguments, [rate])
        self.limits = Limits(
            plant, {**inputs, **{label: found[1:] for label, found in states.items()}}, simple, signals
        )
        results = [plant.output(x, z, u, own), rate, ca.fmax(column(excess.values()), 0)]
        self._rows = BufferedFunction(compile_dense("rows", arguments, results), 256)

    def rows(self, *columns: Array) -> list[Array]:
        """Outputs, cost rate and violations for rows of (x, z, u, p)."""
        n = len(columns[0])
        index = np.minimum(np.arange(n + -n % 256), n - 1).reshape(-1, 256)
        chunks = [self._rows(*(values[rows] for values in columns)) for rows in index]
        return [np.concatenate(parts)[:n] for parts in zip(*chunks)]


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=6)
