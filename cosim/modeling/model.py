"""A dynamic system, written once and used as a plant or as a controller's model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..base import errors
from ..base.errors import InputError, unknown
from .equations import Equations, ModelDescription
from .parameters import replaced, set_free
from .sizes import own_scales
from .variables import Var


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ModelDescription):
    """A continuous-time or discrete-time system.

    Every function takes one argument, ``v``, which holds each variable and parameter under its name.

    Parameters
    ----------
    states, inputs
        A `Var` for each name.
    parameters
        A number, an array or a `Signal` for each name.
    ode
        Returns a dict of each state's time derivative.
    step, period
        In place of ``ode``: returns a dict of each state's value one ``period`` later.
    algebraics, residuals
        A `Var` for each algebraic variable, and a function that returns a dict of expressions that are
        zero, one for each. They must determine the algebraic variables (index 1).
    outputs
        What is measured: a list of names of states or algebraic variables, or a dict of functions.
        By default, all states.
    delays
        Dead times. ``{"late_q": ("q", 2.5)}`` makes ``v.late_q`` the input or signal ``q``
        as it was 2.5 time units ago.
    time_units
        The unit of every time, period and latency.

    Examples
    --------
    A tank that drains through a hole settles where the outflow equals the feed, at h = (feed / k)².

    >>> tank = cosim.Model(
    ...     states={"h": cosim.Var(1.0, min=0, units="m")},
    ...     inputs={"feed": cosim.Var(1.0, min=0, max=2)},
    ...     parameters={"k": 1.0},
    ...     ode=lambda v: {"h": v.feed - v.k * cosim.math.sqrt(v.h)},
    ... )
    >>> clogged = tank.with_parameters(k=0.5)
    >>> run = cosim.simulate(clogged, cosim.Schedule({"feed": 1.0}, period=10), until=100)
    >>> round(run.y[-1].item(), 3)
    4.0
    """

    def __post_init__(self) -> None:
        for name in ("states", "inputs", "parameters", "algebraics", "delays"):
            given = getattr(self, name)
            if isinstance(given, Mapping | None):
                object.__setattr__(self, name, dict(given or {}))
        equations(self)

    @cached_property
    def _equations(self) -> Equations:
        traced = Equations(self)
        return traced.resized(own_scales(traced))

    def __getstate__(self) -> dict[str, Any]:
        """A copy, or another process, gets the description and traces it anew."""
        return {name: value for name, value in vars(self).items() if name != "_equations"}

    def with_parameters(self, /, **values: Any) -> Model:
        """The same model with other values, or signals, for some parameters."""
        for name in values:
            if name not in self.parameters:
                raise unknown("parameter", name, self.parameters)
        return replace(self, parameters={**self.parameters, **values})

    def with_initial(self, /, **values: Any) -> Model:
        """The same model, starting from other values of some states or inputs."""
        groups: dict[str, Any] = {"states": dict(self.states), "inputs": dict(self.inputs)}
        for name, value in values.items():
            group = next((group for group in groups.values() if name in group), None)
            if group is None:
                raise unknown("state or input", name, [*self.states, *self.inputs])
            group[name] = replace(group[name], value=value) if isinstance(group[name], Var) else Var(value)
        return replace(self, **groups)


def equations(model: Model) -> Equations:
    """The traced form of a model, which the rest of the library works with."""
    return model._equations


def freed(model: Model, names: Iterable[str] | Mapping[str, Iterable[float]]) -> Model:
    """The model with the named parameters as entries of its p, under the labels that `entries` gives.

    A signal gives way to its nominal value. A dict gives the other values that each will take, for the scales.
    """
    names = names if isinstance(names, Mapping) else list(names)
    if not names:
        return model
    for late, (source, _) in model.delays.items():
        if source in names and source in model.parameters:
            raise InputError(f"{source!r} is the source of the dead time {late!r}, so its past must be known.")
    parameters = set_free(model.parameters, names)
    try:
        return replace(model, parameters=parameters)
    except InputError as error:
        raise InputError(
            f"To take other values, {errors.listing([repr(name) for name in names])} must be used as a variable is, "
            f"and not as a plain number. {error}"
        ) from error


def with_values(model: Model, values: Mapping[str, float]) -> Model:
    """The model with numbers for some labels of `entries`."""
    return replace(model, parameters=replaced(model.parameters, values))
