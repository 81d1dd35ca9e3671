"""A model's equations as CasADi functions on flat vectors.

`ModelDescription` holds what the user wrote. `Equations` checks it, gives each variable a place in a vector, and calls
the user's functions on symbols. The result is the semi-explicit DAE, or difference equation,

    dx/dt = rhs(x, z, u, p)  or  x⁺ = rhs(x, z, u, p),    0 = residual(x, z, u, p),    y = output(x, z, u, p).

x holds the states, z the algebraic variables and u the inputs. p holds the signals, which are the parameters that vary
in time, followed by one delayed value for each dead time. Constant parameters are plain numbers in the equations.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from ..base import errors, units
from ..base.arrays import Array, column, compile_dense
from ..base.errors import InputError
from ..signals.signal import Signals
from .parameters import split_parameters, with_symbols
from .tracing.symbols import Symbol, unwrap
from .tracing.trace import call
from .variables import Layout, Var

Function = Callable[[Any], Any]

# A state with no hint of its size is given a larger scale if it initially changes faster than this, per time unit.
_FAST_RATE = 1e3


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelDescription:
    """The arguments of a model, as the user gave them. `Model` explains each field."""

    states: Mapping[str, Var]
    inputs: Mapping[str, Var]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    ode: Function | None = None
    step: Function | None = None
    period: float | None = None
    algebraics: Mapping[str, Var] = field(default_factory=dict)
    residuals: Function | None = None
    outputs: Sequence[str] | Mapping[str, Function] | None = None
    delays: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    time_units: str = "s"


class Equations:
    """A traced model.

    Attributes
    ----------
    rhs, residual, output : casadi.Function
        The functions of (x, z, u, p). ``arguments`` has the four symbols.
    states, algebraics, inputs, outputs : Layout
        The names, bounds and scales of the entries of x, z, u and y.
    period : float or None
        The step of a discrete-time model, or None in continuous time.
    constants, signals : dict
        The two kinds of parameter, by name.
    delays : dict
        For each delayed value's name: its source, as an index into the inputs followed by the signals, and its dead
        time.
    nominal : array
        The p at the initial inputs and the signals' nominal values.
    measured : list of two dicts
        The first maps the index of each output that is simply a state to that state's index. The second does the same
        for the algebraic variables.
    """

    def __init__(self, model: ModelDescription) -> None:
        self.states = Layout("state", model.states)
        self.inputs = Layout("input", model.inputs)
        self.algebraics = Layout("algebraic variable", model.algebraics)
        self.time_units = units.short_name(model.time_units)
        self.constants, self.signals = split_parameters(model.parameters)
        self.delays = self._delays(model)
        self.nominal = self.settled(self.inputs.initial, Signals(self.signals, self.time_units).nominal)
        self.period = _period(model)
        self._check_variables(model)

        self.arguments = [
            ca.SX.sym("x", len(self.states)),
            ca.SX.sym("z", len(self.algebraics)),
            ca.SX.sym("u", len(self.inputs)),
            ca.SX.sym("p", len(self.signals) + len(self.delays)),
        ]
        values = self._variables(*self.arguments)
        what = "ode" if model.ode is not None else "step"
        function = getattr(model, what)
        rhs = self.states.equations(what, call(what, function, values))
        residual = column([])
        if model.residuals is not None:
            residual = self.algebraics.equations("residuals", call("residuals", model.residuals, values))
            self._check_index(residual)
        self.outputs, output = self._outputs(model, values)
        self.rhs = compile_dense("rhs", self.arguments, [rhs])
        self.residual = compile_dense("residual", self.arguments, [residual])
        self.output = compile_dense("output", self.arguments, [output])
        self._size_states(rhs)
        self.measured: list[dict[int, int]] = [
            {i: j for i, j in zip(*ca.jacobian_sparsity(output, vector).get_triplet()) if output[i].is_symbolic()}
            for vector in self.arguments[:2]
        ]

    @property
    def layouts(self) -> tuple[Layout, Layout, Layout]:
        """The layouts of x, z and u."""
        return self.states, self.algebraics, self.inputs

    def resized(self, scale: Array) -> Equations:
        """A copy with other scales. ``scale`` has those of x, z and u in one vector."""
        other = copy.copy(self)
        parts = np.split(scale, np.cumsum([len(self.states), len(self.algebraics)]))
        other.states, other.algebraics, other.inputs = map(Layout.resized, self.layouts, parts)
        return other

    def namespace(self, x: ca.SX, z: ca.SX, u: ca.SX, p: ca.SX, y: ca.SX | None = None) -> dict[str, Any]:
        """The symbol for each name that a cost or a constraint may use. An output hides a state of the same name."""
        y = self.output(x, z, u, p) if y is None else y
        return self._variables(x, z, u, p) | self.outputs.symbols(y)

    def check_multiple(self, what: str, duration: float) -> None:
        """Refuse a duration that is not a whole number of steps, since a discrete-time model has no values between."""
        if self.period is not None and abs(duration / self.period - round(duration / self.period)) > 1e-9:
            raise InputError(f"{what} is {duration:g}, not a multiple of the step model's period, {self.period:g}.")

    def drift(self, period: float) -> float:
        """The factor by which an additive state disturbance, given per sampling period, enters ``rhs``.

        A continuous-time model gets the disturbance as a constant rate over the period.
        """
        return 1 / period if self.period is None else 1.0

    def settled(self, u: Array, signals: Array) -> Array:
        """The vector p at a steady state with these inputs and signals, where each delayed value equals its source.

        ``signals`` may go on with those of a cost, which are ignored.
        """
        signals = signals[: len(self.signals)]
        sources = np.concatenate((u, signals))
        return np.concatenate((signals, [sources[source] for source, _ in self.delays.values()]))

    def own(self, u: ca.SX, signals: ca.SX) -> ca.SX:
        """The same as `settled`, on symbols: the model's own p, without the signals of a cost."""
        own = column(signals[i] for i in range(len(self.signals)))
        return column([own, *(ca.vertcat(u, own)[source] for source, _ in self.delays.values())])

    def _variables(self, x: ca.SX, z: ca.SX, u: ca.SX, p: ca.SX) -> dict[str, Any]:
        """The symbol or number for each name that the model's functions may use."""
        varying = {name: Symbol(p[i]) for i, name in enumerate([*self.signals, *self.delays])}
        named = self.states.symbols(x) | self.algebraics.symbols(z) | self.inputs.symbols(u)
        return named | with_symbols(self.constants, varying)

    def _check_variables(self, model: ModelDescription) -> None:
        if not len(self.states):
            raise InputError("A model needs at least one state.")
        if bool(len(self.algebraics)) != (model.residuals is not None):
            raise InputError("algebraics= and residuals= go together: give both or neither.")
        seen: dict[str, str] = {}
        groups = [(layout.kind, layout.slices) for layout in (self.states, self.inputs, self.algebraics)]
        for kind, names in [*groups, ("parameter", model.parameters or {}), ("delay", self.delays)]:
            for name in names:
                if seen.setdefault(name, kind) != kind:
                    raise InputError(f"The name {name!r} is used twice: as {seen[name]} and as {kind}.")
        inputs = self.inputs
        for name, value, low, high in zip(inputs.labels, inputs.initial, inputs.lower, inputs.upper):
            if not low <= value <= high:
                raise InputError(f"The input {name!r} starts at {value:g}, outside its bounds {low:g} to {high:g}.")

    def _size_states(self, rhs: ca.SX) -> None:
        """Enlarge the default scale of a state that starts at zero and changes fast, such as a total of energy.

        The new scale is how far the state moves in one time unit, or in its own time constant if that is shorter.
        """
        point = (self.states.initial, self.algebraics.initial, self.inputs.initial, self.nominal)
        rate = np.abs(self.rhs(*point).full().ravel())
        for i in np.flatnonzero(self.states.unsized & (rate > _FAST_RATE) & np.isfinite(rate)).tolist():
            decay = ca.Function("decay", self.arguments, [ca.jacobian(rhs[i], self.arguments[0][i])])(*point)
            self.states.declared[i] = max(rate[i] / max(1.0, abs(float(decay))), 1.0)

    def _check_index(self, residual: ca.SX) -> None:
        """Refuse a DAE whose residuals' Jacobian in z is structurally singular, so that its index is above 1."""
        pattern = ca.jacobian_sparsity(residual, self.arguments[1])
        if ca.sprank(pattern) < len(self.algebraics):
            absent = [name for i, name in enumerate(self.algebraics.labels) if i not in pattern.get_col()]
            raise InputError(
                f"The residuals do not determine {errors.listing(absent or self.algebraics.labels)}: the model "
                "is not of index 1. Differentiate the constraint, or make the variable a state."
            )

    def _delays(self, model: ModelDescription) -> dict[str, tuple[int, float]]:
        """Check the user's dead times, and return them in the form of the attribute ``delays``."""
        sources = [*self.inputs.labels, *self.signals]
        delays = {}
        for name, given in errors.mapping("delays", model.delays).items():
            if not isinstance(given, tuple | list) or len(given) != 2:
                raise InputError(f"The delay {name!r} must be (name of an input or signal, dead time).")
            if isinstance(given[0], str) and given[0] not in sources:
                self._refuse_source(name, given[0], model)
            errors.choice("input or signal", given[0], sources)
            dead_time = errors.non_negative(f"The dead time of {name!r}", given[1])
            delays[errors.label("a delay", name)] = (sources.index(given[0]), dead_time)
        return delays

    def _refuse_source(self, delay: str, source: str, model: ModelDescription) -> None:
        """If the ``source`` of a delay is a name of the model that cannot be delayed, raise an error that says why."""
        outputs = model.outputs if isinstance(model.outputs, Mapping) else ()
        for kind, names in (
            ("state", [*self.states.slices, *self.states.labels]),
            ("algebraic variable", [*self.algebraics.slices, *self.algebraics.labels]),
            ("output", outputs),
            ("constant parameter", self.constants),
            ("dead time", model.delays),
        ):
            if source in names:
                raise InputError(
                    f"The delay {delay!r} is of the {kind} {source!r}, but only inputs and signals can be delayed. "
                    "For a late measurement, give its sensor a delay. Within a model, use a chain of lags."
                )

    def _outputs(self, model: ModelDescription, values: Mapping[str, Any]) -> tuple[Layout, ca.SX]:
        """The layout of the outputs, and their expressions. ``values`` has the symbol for each name."""
        given = list(self.states.slices) if model.outputs is None else model.outputs
        if isinstance(given, str) or not isinstance(given, Mapping | list | tuple) or not given:
            raise InputError(f"outputs must be a non-empty list of names or dict of functions, not {given!r}.")
        variables = {}
        columns = []
        for name in given:
            if name in variables:
                raise InputError(f"The output {name!r} is listed twice.")
            source = next((g for g in (self.states, self.algebraics) if name in g.slices), None)
            if isinstance(given, Mapping):
                if name in values and source is None:
                    raise InputError(f"The output {name!r} has the name of an input or a parameter.")
                value = call(f"the output {name!r}", given[name], values)
            elif source is None:
                raise InputError(f"In outputs: {errors.unknown('state', name, self.states.slices)}")
            else:
                value = values[name]
            columns.append(unwrap(f"The output {name!r}", value))
            shape = (columns[-1].numel(),) if isinstance(value, list | tuple | np.ndarray) else ()
            variables[name] = Var(np.zeros(shape), units=source.units[source.slices[name].start] if source else "")
        return Layout("output", variables), column(columns)


def _period(model: ModelDescription) -> float | None:
    """Check that the model is either continuous or discrete in time, and return its step or None."""
    if (model.ode is None) == (model.step is None):
        raise InputError("A model needs either ode= (continuous time) or step= with period= (discrete time).")
    if model.ode is None:
        return errors.positive("The period of a step model", model.period)
    if model.period is not None:
        raise InputError("period= belongs to a step model. For an ode model, give it to the controller.")
    return None
