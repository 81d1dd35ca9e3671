"""Lets the copies of an `MPC` share one `ControlProblem`, which can take seconds to build.

`dataclasses.replace` hands a copy the very same argument objects, so a problem is looked up by their identities. The
same objects need not mean the same problem: a dict may have been edited, or a cost function may read a variable that
has changed. So each problem is kept with a snapshot of its arguments' contents and of its traced functions, and is
reused only if a new snapshot is equal. The table is weak, so a problem is freed with its last controller.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from numbers import Number
from types import SimpleNamespace
from typing import Any
from weakref import WeakValueDictionary

import casadi as ca
import numpy as np

from ...base.errors import InputError
from ...estimation.custom import CustomEstimator
from ...modeling.model import Model
from ...modifiers.custom import CustomModifiers
from ...problems.constraints import trace_constraints
from ...signals.signal import Signal
from .control_problem import ControlProblem

# The problems in use, by the identities of their arguments. The keys hold no reference, since a user's function may
# refer to its own controller, which could then never be freed.
_PROBLEMS: WeakValueDictionary[tuple[int, ...], ControlProblem] = WeakValueDictionary()
# A snapshot follows containers and attributes to this depth, so that it ends on an object that refers to itself.
_DEPTH = 6


def problem_for(arguments: Mapping[str, Any]) -> ControlProblem:
    """The problem that these arguments of an `MPC` define now: one that is in use, or else a new one."""
    key = tuple(map(id, arguments.values()))
    problem = _PROBLEMS.get(key)
    if problem is None or problem.snapshot is None or problem.snapshot != _snapshot(problem):
        problem = ControlProblem(SimpleNamespace(**arguments))
        problem.snapshot = _snapshot(problem)
        _PROBLEMS[key] = problem
    return problem


def _snapshot(problem: ControlProblem) -> object:
    """What the problem's arguments hold and what its functions compute now, or None if they cannot be traced."""
    given = problem.given
    criteria = problem.criteria
    traced: list[Any] = []
    try:
        for cost in (given.cost, given.terminal_cost):
            if cost is not None:
                traced.append(criteria.function("cost", cost).serialize())
        for function in (given.constraints, given.terminal_constraints):
            constraints = trace_constraints(function, criteria.values)
            residuals = ca.vertcat(ca.SX(0, 1), *(constraint.residual for constraint in constraints))
            traced.append(criteria.compile(residuals).serialize())
            traced.append([constraint._replace(residual=None) for constraint in constraints])
    except (InputError, RuntimeError):
        # CasADi raises the second if a function now uses an earlier move for which the problem has no symbol.
        return None
    return traced, _contents(vars(given), _DEPTH)


def _contents(value: Any, depth: int) -> object:
    """A copy of the data in ``value`` that can be compared with ``==``."""
    if value is None or isinstance(value, Number | str | np.generic):
        return type(value), repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, Model | Signal) or not depth:
        # A model is traced when it is made, and a signal never changes.
        return _Identity(value)
    if isinstance(value, Mapping):
        return [(key, _contents(item, depth - 1)) for key, item in value.items()]
    if isinstance(value, list | tuple | set):
        return [_contents(item, depth - 1) for item in value]
    if hasattr(value, "__array__"):
        return _contents(np.asarray(value).tolist(), depth - 1)
    if dataclasses.is_dataclass(value):
        attributes = {item.name: getattr(value, item.name, None) for item in dataclasses.fields(value)}
    elif isinstance(value, CustomEstimator | CustomModifiers):
        attributes = getattr(value, "__dict__", {})
    else:
        attributes = {}
    return _Identity(value), _contents(attributes, depth - 1)


class _Identity:
    """Equal only for the same object. It keeps that object alive, so that no other can take its address."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._value is self._value
