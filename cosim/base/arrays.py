"""The array type, and helpers to build CasADi functions and to call them on NumPy arrays.

CasADi's ``SX`` is a symbolic matrix, and a ``Function`` maps some such matrices to others. Both are sparse: only their
structural nonzeros are stored.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .stopwatch import stopped

Array = NDArray[Any]


class BufferedFunction:
    """A CasADi function that reads and writes NumPy memory directly.

    CasADi's own call converts every argument, which costs more than evaluating a small model. Here each argument and
    each result is a flat array of that matrix's nonzeros, column by column. With ``repeat``, one call evaluates the
    function that many times, and each array has one row per evaluation.
    """

    # Building the function is one-off work, so the stopwatch that measures a controller's computing time is stopped.
    @stopped()
    def __init__(self, function: ca.Function, repeat: int | None = None) -> None:
        shape = () if repeat is None else (repeat,)
        self._inputs = [np.zeros((*shape, function.nnz_in(i))) for i in range(function.n_in())]
        self._outputs = [np.zeros((*shape, function.nnz_out(i))) for i in range(function.n_out())]
        self._function = function if repeat is None else function.map(repeat)
        self._buffer, self._evaluate = self._function.buffer()
        self._may_fail = may_fail(function)
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, array.reshape(-1).data)
        for i, array in enumerate(self._outputs):
            self._buffer.set_res(i, array.reshape(-1).data)

    def __call__(self, *arguments: Array | float) -> list[Array]:
        """Evaluate the function, and return a copy of each result. An argument is broadcast to its shape."""
        first = self.first(*arguments)
        return [first, *map(np.ndarray.copy, self._outputs[1:])]

    def first(self, *arguments: Array | float) -> Array:
        """Evaluate the function, and return a copy of its first result alone."""
        for slot, argument in zip(self._inputs, arguments):
            slot[...] = argument
        self._evaluate()
        if self._may_fail and self._buffer.ret():
            raise RuntimeError(f"CasADi could not evaluate {self._function.name()}")
        return self._outputs[0].copy()

    def statistics(self) -> dict[str, Any]:
        """If the function is a solver, CasADi's statistics of the last call, such as its status and iterations."""
        return self._buffer.stats()


def may_fail(function: ca.Function) -> bool:
    """Whether a call can report a failure. Plain arithmetic gives NaN at worst, but a solver can fail."""
    return not function.is_a("SXFunction") or bool(function.find_functions())


def compile_dense(name: str, arguments: list[ca.SX], results: list[ca.SX]) -> ca.Function:
    """A function whose results store their zeros, so that a `BufferedFunction` returns whole arrays."""
    return ca.Function(name, arguments, [ca.densify(ca.SX(result)) for result in results])


def column(items: Any) -> ca.SX:
    """Scalars and vectors stacked into one symbolic column, which may be empty."""
    return ca.vertcat(ca.SX(0, 1), *items)


def index(places: Sequence[int]) -> slice | Array:
    """An index that picks these places from a vector. If they are consecutive it is a slice, which copies nothing."""
    first = places[0] if places else 0
    end = first + len(places)
    return slice(first, end) if list(places) == list(range(first, end)) else np.array(places)


def largest(values: Array) -> float:
    """The largest magnitude; zero for an empty array, NaN if any value is."""
    return float(np.abs(values).max(initial=0.0))


def operation_name(code: int) -> str:
    """The name of one of CasADi's scalar operations."""
    return next(name[3:].lower() for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
