"""Inputs as a cost or a constraint sees them: symbols that `previous` can follow back in time.

What an earlier move is depends on the problem. It is a state of the horizon problem, the input itself at a steady
state, and a recorded value when a run is scored. So whoever traces the function says which symbol stands for it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from ...base import errors
from ...base.errors import InputError
from .symbols import Symbol, as_vector, objects

# A function that gives the symbol for an earlier move, from the input's label and the number of samples back.
Lookup = Callable[[str, int], ca.SX]


class Move(Symbol):
    """The input ``label``, as it was sent ``age`` samples before the present move."""

    __slots__ = ("_age", "_label", "_lookup")

    def __init__(self, sx: ca.SX, label: str, lookup: Lookup, age: int = 0) -> None:
        super().__init__(sx)
        self._label = label
        self._lookup = lookup
        self._age = age

    def earlier(self, samples: int) -> Move:
        """The same input, a further ``samples`` back."""
        age = self._age + samples
        return Move(self._lookup(self._label, age), self._label, self._lookup, age)


def as_moves(inputs: Mapping[str, Any], lookup: Lookup) -> dict[str, Any]:
    """The symbols of some inputs by name, each a scalar or a vector, as arguments that `previous` accepts."""
    moves: dict[str, Any] = {}
    for name, value in inputs.items():
        if isinstance(value, Symbol):
            moves[name] = Move(value.sx, name, lookup)
        else:
            entries = [Move(entry.sx, f"{name}[{i}]", lookup) for i, entry in enumerate(value)]
            moves[name] = as_vector(objects(entries))
    return moves


def previous(move: Any, n: int = 1) -> Any:
    """In a cost or a constraint, an input's move of ``n`` samples earlier.

    Before the horizon it is the move that was sent, whatever its latency, and before the first move it is the
    initial input. At a steady state it is the input itself.

    Parameters
    ----------
    move : model variable
        An input, such as ``v.u``: a scalar, a vector or entries of one.
    n : int, default 1
        The number of samples, 1 or more.

    Returns
    -------
    expression
        The earlier move, in the shape of ``move``.

    Raises
    ------
    InputError
        If ``move`` is no input, or if this is called in a model's equations.

    Examples
    --------
    The feed may rise by at most 1 within any two samples.

    >>> from cosim.math import previous
    >>> tank = cosim.Model(states={"h": 0.0}, inputs={"feed": 0.0}, ode=lambda v: {"h": v.feed})
    >>> ramp = lambda v: [v.feed <= previous(v.feed, n) + 1 for n in (1, 2)]
    >>> controller = cosim.MPC(tank, lambda v: -v.h, constraints=ramp, period=1, horizon=4, solver="sqp")
    >>> cosim.simulate(tank, controller, until=4).u.sel(input="feed").round(3).values.tolist()
    [1.0, 1.0, 2.0, 2.0, 3.0]
    """
    samples = errors.count("In previous(), n", n)
    if isinstance(move, list | tuple | np.ndarray):
        return as_vector(np.frompyfunc(lambda entry: previous(entry, samples), 1, 1)(objects(move)))
    if not isinstance(move, Move):
        raise InputError(
            "previous() takes an input itself, as in previous(v.u), and only in the cost or the constraints of a "
            "controller or a run. It does not take a state, an output, a parameter or an expression. In a model's "
            "equations, use delays= for an earlier input, and a state of its own for any other earlier value."
        )
    return move.earlier(samples)
