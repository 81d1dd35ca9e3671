"""A plant that cannot be traced: any object that can advance by a time step."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..base import errors, units
from ..base.arrays import Array, BufferedFunction
from ..base.errors import InputError
from ..modeling.equations import Equations
from ..modeling.model import Model, equations
from ..modeling.variables import Layout, Var
from ..signals.signal import Signals
from .evaluation import Evaluator
from .fmi.fmu import FMU
from .fmi.steps import StepError
from .fmi.units import Conversion
from .integration import IntegrationError
from .stepping import Stepper


class Interface(NamedTuple):
    """What the controllers take a plant to have: its inputs, the units of some names, and perhaps that of time."""

    inputs: Mapping[str, Var]
    units: Mapping[str, str]
    time_units: str | None


class External:
    """Stands in for the object with a model whose states are the object's outputs.

    The object has ``advance(duration, inputs)`` and ``outputs()``. It may also have ``reset(inputs)``,
    ``close()``, and the attributes ``inputs``, ``signals``, ``period`` and ``time_units``.
    """

    def __init__(self, plant: Any, known: Interface, seed: int) -> None:
        self.plant, self._inputs = plant, Layout("input", known.inputs)
        time_units = units.short_name(known.time_units or getattr(plant, "time_units", None) or "s")
        self._signals = dict(errors.mapping("The plant's signals", getattr(plant, "signals", None)))
        own = units.short_name(getattr(plant, "time_units", None) or time_units)
        self._pace = 1.0 if own == time_units else units.seconds(time_units) / units.seconds(own)
        shown = self._agree_on_units(known)
        try:
            if hasattr(plant, "reset"):
                first = Signals(self._signals, time_units, seed).actual(np.zeros(1))[0]
                plant.reset(self._named(self._inputs.initial, first))
            outputs = self._outputs()
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"The plant could not be started: {type(error).__name__}: {error}") from error
        states = {name: Var(value, units=shown.get(name, "")) for name, value in outputs.items()}
        still = lambda v: {name: v[name] for name in states}  # noqa: E731
        period = getattr(plant, "period", None)
        dynamics: dict[str, Any] = {"ode": still} if period is None else {"step": still, "period": period / self._pace}
        inputs = {name: replace(var, units=shown.get(name, "")) for name, var in known.inputs.items()}
        self.model = equations(
            Model(states=states, inputs=inputs, parameters=self._signals, time_units=time_units, **dynamics)
        )

    def _agree_on_units(self, known: Interface) -> dict[str, str]:
        """The unit of each name in the run: the model's or the signal's, and otherwise an FMU's own."""
        wanted = dict(known.units)
        self._conversions: dict[str, Conversion] = {}
        if not isinstance(self.plant, FMU):
            return wanted
        for name, signal in self._signals.items():
            wanted[name] = signal.units
        shown, self._conversions = self.plant._units(wanted)
        for name, signal in self._signals.items():
            self._signals[name] = copy.copy(signal)
            self._signals[name].units = shown[name]
        return shown

    def mover(self, evaluator: Evaluator, cost: ca.Function, earlier: int) -> Stepper | _Trapezoid:
        if self.model.period is None:
            return _Trapezoid(self, BufferedFunction(cost))
        return Stepper(evaluator, cost, earlier, lambda x, z, u, p: self.move(self.model.period or 0.0, u, p))

    def move(self, duration: float, u: Array, p: Array) -> Array:
        states: Layout = self.model.states
        try:
            self.plant.advance(duration * self._pace, self._named(u, p))
            outputs = self._outputs()
            x = np.hstack([outputs[name] for name in states.slices]).astype(float).reshape(len(states))
        except StepError:
            raise
        except Exception as error:
            raise IntegrationError(f"it raised {type(error).__name__}: {error}") from error
        if not np.isfinite(x).all():
            raise IntegrationError(
                f"its output {states.labels[np.isfinite(x).argmin()]!r} is {x[np.isfinite(x).argmin()]}"
            )
        return x

    def _named(self, u: Array, p: Array) -> Mapping[str, Any]:
        values = self._inputs.named(u) | dict(zip(self._signals, p.tolist()))
        return values | {name: line.back(values[name]) for name, line in self._conversions.items() if name in values}

    def _outputs(self) -> Mapping[str, Any]:
        values = dict(errors.mapping("The plant's outputs()", self.plant.outputs()))
        return values | {name: line.forward(values[name]) for name, line in self._conversions.items() if name in values}


class _Trapezoid:
    """Has the interface of `Integrator`. Only outputs can be seen, so the cost is summed by the trapezoid rule."""

    def __init__(self, plant: External, cost: BufferedFunction) -> None:
        self._plant, self._cost = plant, cost

    def advance(
        self, x: Array, z: Array, u: Array, p: Array, duration: float, points: int, change: Array
    ) -> tuple[Array, Array, Array]:
        states = [x, *(self._plant.move(duration / points, u, p + change * (i + 0.5) / points) for i in range(points))]
        rates = np.concatenate([self._cost(state, z, u, p + change * i / points)[0] for i, state in enumerate(states)])
        return np.array(states[1:]), np.zeros((points, 0)), np.cumsum(rates[1:] + rates[:-1]) * duration / points / 2


@contextlib.contextmanager
def opened(plant: Any, known: Callable[[], Interface], seed: int) -> Iterator[Equations | External]:
    """A plant, ready for one run."""
    if isinstance(plant, Model):
        yield equations(plant)
        return
    if isinstance(plant, type) or not all(callable(getattr(plant, name, None)) for name in ("advance", "outputs")):
        raise InputError(
            f"The plant must be a cosim.Model, a cosim.FMU, or an object with the methods advance(duration, inputs) "
            f"and outputs(), not {plant!r}."
        )
    try:
        yield External(plant, known(), seed)
    finally:
        if hasattr(plant, "close"):
            plant.close()
