"""A user's constraints, hard and soft.

The user writes a function that returns comparisons such as ``v.T <= 350``, each of which may be wrapped in `Soft`.
`trace_constraints` calls that function once with symbols, and turns each comparison into a `Constraint`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..base import errors
from ..base.errors import InputError
from ..base.readable import Readable
from ..modeling.tracing.symbols import Relation
from ..modeling.tracing.trace import call


@dataclass(frozen=True, eq=False)
class Soft(Readable):
    """A soft constraint: it may be violated, and ``weight`` × the violation is added to the cost.

    This is an exact penalty. With a large enough weight, the constraint is violated only when it cannot be met.

    Parameters
    ----------
    constraint : comparison
        A comparison of variables, such as ``v.T <= 350``, or an array of comparisons.
    weight : float
        The cost per unit of violation, in the units in which the comparison is written.

    Raises
    ------
    InputError
        If the weight is not a positive number.

    Examples
    --------
    At x = 1 the cost falls by 4 for each unit of x. A weight above 4 enforces the limit, and one below 4 does not.

    >>> lag = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> for weight in (10, 2):
    ...     best = cosim.steady_optimum(
    ...         lag, lambda v: (v.x - 3) ** 2, constraints=lambda v: [cosim.Soft(v.x <= 1, weight)], solver="sqp"
    ...     )
    ...     print(round(best.states["x"], 3))
    1.0
    2.0
    """

    constraint: Any
    weight: float

    def __post_init__(self) -> None:
        errors.positive("The weight of a soft constraint", self.weight)


class Constraint(NamedTuple):
    """One scalar constraint: ``residual`` = 0 for an ``equality``, and ``residual`` ≤ 0 otherwise.

    ``weight`` is the penalty weight of a soft constraint, and None for a hard one.
    """

    name: str
    residual: ca.SX
    equality: bool
    weight: float | None


def named_constraints(returned: Any) -> dict[str, Any]:
    """Return the result of a user's constraints function as a dict. Constraints without names are numbered."""
    if isinstance(returned, Mapping):
        return dict(returned)
    items = returned if isinstance(returned, list | tuple) else [returned]
    return {f"constraint {i}": item for i, item in enumerate(items, 1)}


def trace_constraints(function: Callable[[Any], Any] | None, values: Mapping[str, Any]) -> list[Constraint]:
    """Call a user's constraints function on ``values``, the symbols by name, and return its scalar constraints."""
    returned = {} if function is None else named_constraints(call("constraints", function, values))
    constraints = []
    for name, item in returned.items():
        errors.label("a constraint", name)
        weight = item.weight if isinstance(item, Soft) else None
        comparison = item.constraint if isinstance(item, Soft) else item
        is_array = isinstance(comparison, np.ndarray)
        for i, relation in enumerate(comparison.flat if is_array else [comparison]):
            if not isinstance(relation, Relation):
                raise InputError(f"The constraint {name!r} must compare variables, as in v.T <= 350, not {relation!r}.")
            label = f"{name}[{i}]" if is_array else name
            constraints.append(Constraint(label, relation.residual, relation.sign == "==", weight))
    return constraints
