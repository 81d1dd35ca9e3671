"""A scenario's equations, costs and constraints in forms that can be compared between sweeps.

The user's functions are traced to CasADi expressions. These give two texts to hash: their values at fixed test points,
which survive an upgrade of the libraries, and their list of operations, which shows every edit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ...base.arrays import Array, column
from ...base.errors import InputError
from ...modeling.model import Model, equations
from ...modeling.parameters import split_parameters, with_symbols
from ...modeling.tracing.symbols import Symbol, unwrap
from ...modeling.tracing.trace import call
from ...problems.constraints import trace_constraints

# How far each test point is from the initial values, relative to their size.
_DISTANCES = np.array([0.01, -0.03, 0.1, -0.3, 1.0, -3.0, 10.0, -30.0])


class SymbolicVariables(dict[str, Any]):
    """The symbols that a traced function sees in its argument ``v``, by name, with their initial values.

    Every name exists: one that no model declares, such as a set-point, becomes a scalar symbol when it is first used.
    """

    def __init__(self) -> None:
        super().__init__()
        self._symbols: list[ca.SX] = []
        self._initial: list[float] = []
        self._undeclared: list[str] = []

    def __contains__(self, name: object) -> bool:
        return True

    def __missing__(self, name: str) -> Any:
        self[name] = Symbol(self._new([1.0]))
        self._undeclared.append(name)
        return self[name]

    def equations(self, model: Model) -> tuple[Any, ca.SX]:
        """Return the names of a model's variables in order, and its dynamics, algebraic equations and outputs."""
        compiled = equations(model)
        arguments = self._arguments(model)
        labels = [layout.labels for layout in (*compiled.layouts, compiled.outputs)]
        functions = (compiled.rhs, compiled.residual, compiled.output)
        return labels, ca.vertcat(*(function(*arguments) for function in functions))

    def trace(
        self, function: Callable[[Any], Any], models: list[Model], parameters: Iterable[Mapping[str, Any] | None]
    ) -> tuple[Any, ca.SX]:
        """Trace a cost or a function of constraints, which may use the variables of ``models`` and ``parameters``.

        Returns labels and expressions. The labels are the constraints' names, kinds and weights, and the undeclared
        names that were used. The expressions are the cost or the constraints' residuals.
        """
        for given in parameters:
            constants, signals = split_parameters(given or {})
            symbols = {name: Symbol(self._new([signal.nominal])) for name, signal in signals.items()}
            self.update(with_symbols(constants, symbols))
        for model in models:
            outputs = self._new(np.ones(len(equations(model).outputs)))
            x, z, u, p = self._arguments(model)
            self.update(equations(model).namespace(x, z, u, p, outputs))
        returned = call("the function", function, self)
        # Whatever cannot be read as constraints is taken as a cost.
        try:
            constraints = trace_constraints(lambda v: returned, self)
        except InputError:
            labels = []
            expressions = unwrap("The cost", returned, 1)
        else:
            labels = [[constraint.name, constraint.equality, constraint.weight] for constraint in constraints]
            expressions = column(constraint.residual for constraint in constraints)
        # A CasADi symbol that did not come from ``v`` would have no value at the test points.
        if self._function(expressions).has_free():
            raise InputError("The function has variables of its own.")
        return [labels, self._undeclared], expressions

    def at_test_points(self, expressions: ca.SX) -> str:
        """Return the values at the test points as text, to seven digits so that round-off does not show."""
        initial = np.array(self._initial)[:, None]
        # The sines are fixed pseudo-random directions, one column for each test point.
        directions = np.sin(np.outer(np.arange(len(initial)) + 1, np.arange(len(_DISTANCES)) + 1))
        points = initial + np.where(initial == 0, 1, np.abs(initial)) * _DISTANCES * directions
        function = self._function(expressions)
        try:
            # Adding 0.0 turns −0.0 into 0.0, which would print differently.
            return " ".join(f"{value + 0.0:.7g}" for point in points.T for value in function(point).full().ravel())
        except RuntimeError:
            # CasADi could not evaluate the expressions. Their operations can still be compared.
            return "undefined"

    def operations(self, expressions: ca.SX) -> str:
        """Return each operation with its operands as text. Names, comments and helper functions do not show."""
        function = self._function(expressions)
        lines = []
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            if operation == ca.OP_CONST:
                operands = f"{function.instruction_constant(k):.10g}"
            else:
                operands = str(function.instruction_input(k))
            lines.append(f"{operation} {operands} {function.instruction_output(k)}")
        return "\n".join(lines)

    def _arguments(self, model: Model) -> list[ca.SX]:
        """Make symbols for a model's states, algebraic variables, inputs and parameters."""
        compiled = equations(model)
        return [self._new(initial) for initial in (*(layout.initial for layout in compiled.layouts), compiled.nominal)]

    def _new(self, initial: Array | list[float]) -> ca.SX:
        """Make a vector of symbols, with the ``initial`` values around which the test points lie."""
        self._symbols.append(ca.SX.sym("v", len(initial)))
        self._initial.extend(initial)
        return self._symbols[-1]

    def _function(self, expressions: ca.SX) -> ca.Function:
        """Make a function of all symbols so far. Other symbols are allowed, so that `trace` can detect them."""
        variables = ca.vertcat(ca.SX(0, 1), *self._symbols)
        return ca.Function("identity", [variables], [ca.densify(ca.SX(expressions))], {"allow_free": True})
