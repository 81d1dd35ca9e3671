"""Plants without equations: an FMU, or any Python object that can advance by a time step.

The run expects every plant to have a traced model, from which it takes names, units and outputs. So `External` builds a
placeholder model whose states are the object's outputs, and whose equations change nothing. The states are moved by
calling the object instead. `opened` is the entry point for every kind of plant.
"""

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
    """What the controllers expect of a plant: its inputs, some variables' units, and perhaps the unit of time."""

    inputs: Mapping[str, Var]
    units: Mapping[str, str]
    time_units: str | None


class External:
    """Connects a plant object to one run. ``model`` is the placeholder model.

    The object has ``advance(duration, inputs)`` and ``outputs()``. It may also have ``reset(inputs)``, ``close()``, and
    the attributes ``inputs``, ``signals``, ``period`` and ``time_units``. ``known`` is what the controllers expect of
    it, and ``seed`` is for its random signals.
    """

    def __init__(self, plant: Any, known: Interface, seed: int) -> None:
        self.plant = plant
        self._inputs = Layout("input", known.inputs)
        time_units = units.short_name(known.time_units or getattr(plant, "time_units", None) or "s")
        self._signals = dict(errors.mapping("The plant's signals", getattr(plant, "signals", None)))
        own = units.short_name(getattr(plant, "time_units", None) or time_units)
        # A duration in the run's unit of time is multiplied by this to be in the object's own.
        self._time_factor = 1.0 if own == time_units else units.seconds(time_units) / units.seconds(own)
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
        unchanged = lambda v: {name: v[name] for name in states}  # noqa: E731
        period = getattr(plant, "period", None)
        dynamics: dict[str, Any] = (
            {"ode": unchanged} if period is None else {"step": unchanged, "period": period / self._time_factor}
        )
        inputs = {name: replace(var, units=shown.get(name, "")) for name, var in known.inputs.items()}
        self.model = equations(
            Model(states=states, inputs=inputs, parameters=self._signals, time_units=time_units, **dynamics)
        )

    def _agree_on_units(self, known: Interface) -> dict[str, str]:
        """Set up the conversions to an FMU's units, and return the unit in which the run shows each variable.

        That is the model's or the signal's unit, or the FMU's own if they state none.
        """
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

    def mover(self, evaluator: Evaluator, cost: ca.Function, earlier: int) -> Stepper | _ContinuousExternal:
        """The object that advances this plant and accumulates its ``cost``. The arguments are those of `Stepper`."""
        if self.model.period is None:
            return _ContinuousExternal(self, BufferedFunction(cost))
        return Stepper(evaluator, cost, earlier, lambda x, z, u, p: self.move(self.model.period or 0.0, u, p))

    def move(self, duration: float, u: Array, p: Array) -> Array:
        """Advance the object with the inputs ``u`` and the signals ``p`` held, and return its outputs as a vector."""
        states: Layout = self.model.states
        try:
            self.plant.advance(duration * self._time_factor, self._named(u, p))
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
        """The inputs and signals by name, in the object's units."""
        values = self._inputs.named(u) | dict(zip(self._signals, p.tolist()))
        return values | {
            name: conversion.back(values[name]) for name, conversion in self._conversions.items() if name in values
        }

    def _outputs(self) -> Mapping[str, Any]:
        """The object's outputs by name, in the run's units."""
        values = dict(errors.mapping("The plant's outputs()", self.plant.outputs()))
        return values | {
            name: conversion.forward(values[name]) for name, conversion in self._conversions.items() if name in values
        }


class _ContinuousExternal:
    """Advances a continuous-time plant object. The cost is integrated by the trapezoidal rule, from its outputs."""

    def __init__(self, plant: External, cost: BufferedFunction) -> None:
        self._plant = plant
        self._cost = cost

    def advance(
        self, x: Array, z: Array, u: Array, p: Array, duration: float, points: int, change: Array
    ) -> tuple[Array, Array, Array]:
        """As `Integrator.advance`. Within each step, the object gets the signals of the step's midpoint."""
        states = [x, *(self._plant.move(duration / points, u, p + change * (i + 0.5) / points) for i in range(points))]
        rates = np.array([self._cost.first(state, z, u, p + change * i / points) for i, state in enumerate(states)])
        costs = np.cumsum(rates[1:] + rates[:-1], axis=0) * duration / points / 2
        return np.array(states[1:]), np.zeros((points, 0)), costs


@contextlib.contextmanager
def opened(plant: Any, known: Callable[[], Interface], seed: int) -> Iterator[Equations | External]:
    """Yield a model's equations, or an `External` for any other plant, which is closed after the run.

    ``known`` is called only for the latter.
    """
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
