"""What a run is judged by: the controllers' own costs and constraints, or a cost that is given for the plant."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...control.tracking import Tracking
from ...modeling.equations import Equations
from ...problems.constraints import named_constraints
from ...results.schema import SETPOINT
from ...signals.signal import Signal

Function = Callable[[Any], Any]


class Objective(NamedTuple):
    """A cost and constraints, the controllers' ``parameters`` that they may name, and ``models`` with bounds.

    ``stated`` is whether the cost was given for the plant, and must therefore fit it. If the cost is the sum of those
    of several controllers, ``parts`` has each one's, by its name. ``is_specification`` says that the constraints were
    given for the plant. They must then fit it, and the bounds of the models do not count.
    """

    cost: Function | None
    stated: bool
    constraints: Function | None
    parameters: dict[str, Any]
    models: Sequence[Equations]
    solver: str
    parts: Mapping[str, Function] = {}
    is_specification: bool = False

    @property
    def bounding_models(self) -> Sequence[Equations]:
        """The models whose bounds the plant is judged by."""
        return () if self.is_specification else self.models


def run_objective(
    own: Mapping[str, Objective],
    setpoints: Iterable[tuple[str, Signal | str]],
    written: Mapping[str, Signal],
    cost: Function | None,
    constraints: Function | None,
) -> Objective:
    """The controllers' ``own`` objectives, or else the squared errors of the loops whose set-point nobody writes.

    ``setpoints`` has each loop's output with its set-point, which is a signal or a ``written`` name. A ``cost`` that
    is given takes the place of either, and ``constraints`` that of the controllers' own.
    """
    outer: dict[str, Signal] = {}
    named: dict[str, Signal] = {}
    for output, setpoint in setpoints:
        if not isinstance(setpoint, str):
            outer[output] = setpoint
            named[output + SETPOINT] = setpoint
        elif setpoint in written:
            named[output + SETPOINT] = written[setpoint]
    if not own:
        objective = Objective(Tracking(outer) if outer else None, False, None, {}, [], "gekko")
    else:
        objective = next(iter(own.values())) if len(own) == 1 else _summed(own)
    unnamed = {name: signal for name, signal in named.items() if name not in objective.parameters}
    objective = objective._replace(parameters=objective.parameters | unnamed)
    if constraints is not None:
        objective = objective._replace(constraints=constraints, is_specification=True)
    return objective if cost is None else objective._replace(cost=cost, stated=True, parts={})


class _Aliased:
    """The ``v`` of one controller's functions, in which some names stand for others of the run's ``v``."""

    def __init__(self, v: Any, aliases: Mapping[str, str]) -> None:
        self.__v = v
        self.__aliases = aliases

    def __getitem__(self, name: str) -> Any:
        return self.__v[self.__aliases.get(name, name)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


def _summed(own: Mapping[str, Objective]) -> Objective:
    """The sum of several costs, with all their constraints, each of which gets its controller's name in front.

    So does a parameter, if an earlier controller has another value under the same name.
    """
    parameters: dict[str, Any] = {}
    aliases: dict[str, dict[str, str]] = {controller: {} for controller in own}
    for controller, objective in own.items():
        for name, value in objective.parameters.items():
            if not _is_same(parameters.setdefault(name, value), value):
                aliases[controller][name] = f"{controller}.{name}"
                parameters[f"{controller}.{name}"] = _drawn_as(name, value)

    def cost_of(controller: str) -> Function:
        cost = own[controller].cost
        return lambda v: 0.0 if cost is None else cost(_Aliased(v, aliases[controller]))

    def constraints(v: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for controller, objective in own.items():
            if objective.constraints is not None:
                given = named_constraints(objective.constraints(_Aliased(v, aliases[controller])))
                found |= {f"{controller}.{name}": constraint for name, constraint in given.items()}
        return found

    parts = {controller: cost_of(controller) for controller in own}
    models = [model for objective in own.values() for model in objective.models]
    solver = next(iter(own.values())).solver
    return Objective(
        lambda v: sum(part(v) for part in parts.values()), False, constraints, parameters, models, solver, parts
    )


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, Signal) or isinstance(second, Signal):
        return first is second
    return bool(np.array_equal(first, second))


def _drawn_as(name: str, value: Any) -> Any:
    """A random signal draws from the stream of its name, and must keep that stream under another name."""
    if not isinstance(value, Signal):
        return value
    renamed = copy.copy(value)
    renamed._stream = name
    return renamed
