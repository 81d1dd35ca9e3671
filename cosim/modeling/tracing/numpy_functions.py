"""NumPy's functions of whole arrays, such as ``np.where`` and ``np.linalg.solve``, implemented for symbols.

NumPy's own code for them needs numbers. The table `_TRACED` maps each to a replacement, which NumPy calls when an
argument is a `Symbol` or a `Vector`. It does not do so for symbols inside a plain list, and `seeing_into_lists` covers
that case. The module begins with the linear algebra that the replacements need.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ...base import limits
from ...base.errors import InputError
from . import elementary, lookup
from .guards import power
from .symbols import FUNCTIONS, Symbol, as_vector, elementwise, is_traced, objects, scalar


def determinant(a: ca.SX) -> ca.SX:
    """The determinant, by Laplace expansion. That needs no division, so it holds for a singular matrix too."""
    n = _order(a)

    @cache
    def minor(columns: tuple[int, ...]) -> ca.SX:
        """The determinant of these columns of the last ``len(columns)`` rows."""
        row = n - len(columns)
        total = ca.SX(0 if columns else 1)
        for k, j in enumerate(columns):
            if not a[row, j].is_zero():
                total += (-1) ** k * a[row, j] * minor(columns[:k] + columns[k + 1 :])
        return total

    return minor(tuple(range(n)))


def solve(a: ca.SX, b: ca.SX) -> ca.SX:
    """The solution x of a x = b, by Cramer's rule up to three unknowns and by Gaussian elimination beyond.

    The row swaps of partial pivoting are part of the expression, so they follow the values of the variables.
    """
    if b.size1() != a.size1():
        raise InputError(f"A linear system has {a.size1()} equations, but {b.size1()} right-hand sides.")
    if a.is_constant():
        return ca.mtimes(ca.DM(np.linalg.inv(ca.evalf(a).full())), b)
    n = _order(a)
    if ca.sprank(ca.sparsify(a).sparsity()) < n:
        raise InputError("The matrix of a linear system is singular for all values of the variables.")
    if n <= 3:
        return ca.mtimes(_adjugate(a), b) / determinant(a)
    rows = ca.vertsplit(ca.horzcat(a, b))
    for k in range(n):
        for i in range(k + 1, n):
            if not rows[i][k].is_zero():
                swap = ca.SX(1) if rows[k][k].is_zero() else ca.fabs(rows[i][k]) > ca.fabs(rows[k][k])
                pivot_row = ca.if_else(swap, rows[i], rows[k])
                rows[i] = ca.if_else(swap, rows[k], rows[i])
                rows[k] = pivot_row
        for i in range(k + 1, n):
            rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
    x: dict[int, ca.SX] = {}
    for k in reversed(range(n)):
        x[k] = (rows[k][0, n:] - sum(rows[k][j] * x[j] for j in x)) / rows[k][k]
    return ca.vertcat(*(x[k] for k in range(n)))


def _adjugate(a: ca.SX) -> ca.SX:
    n = a.size1()
    if n == 1:
        return ca.SX(1)
    others = [[j for j in range(n) if j != i] for i in range(n)]
    return ca.blockcat([[(-1) ** (i + j) * determinant(a[others[j], others[i]]) for j in range(n)] for i in range(n)])


def _order(a: ca.SX) -> int:
    """The number of rows of a matrix, after checking that it is square and small enough."""
    if not a.is_square():
        raise InputError(f"The matrix must be square, not {a.size1()} by {a.size2()}.")
    advice = "declare the unknowns in algebraics=, and return A @ v.unknowns - b from residuals="
    limits.SYMBOLIC_MATRIX_ROWS.check(a.size1(), "A matrix that depends on variables has", advice)
    return int(a.size1())


_where = elementwise(elementary.where, 3)
_root = elementwise(lambda a: power(ca.SX(a), 0.5), 1)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for function, limit in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if limit is None else function(_traced(a), _traced(limit))
    return a


def _reduction(name: str) -> Callable[..., Any]:
    """A function like ``np.max``, which reduces an array with the elementwise function of this name."""
    return lambda a, axis=None, **options: getattr(np, name).reduce(_traced(a), axis=axis, **options)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _traced(x)
    options = {"axis": axis, "keepdims": keepdims}
    of_matrix = x.ndim > 1 and not isinstance(axis, int)
    if ord in (None, "fro") or (ord == 2 and not of_matrix):
        return _root(np.sum(x * x, **options))
    if of_matrix or ord == 0:
        raise InputError("This norm cannot be traced. Write it out with np.sum, np.max and cosim.math.abs.")
    if np.isinf(ord):
        return (np.max if ord > 0 else np.min)(abs(x), **options)
    return np.sum(abs(x) ** ord, **options) ** (1 / ord)


def _matrix(a: Any) -> ca.SX:
    """A vector or matrix of symbols and numbers as a CasADi matrix."""
    a = objects(a)
    if a.ndim not in (1, 2):
        raise InputError(f"Linear algebra on variables takes vectors and matrices, not the shape {a.shape}.")
    return ca.blockcat([[scalar(item) for item in row] for row in a.reshape(len(a), -1)])


def _solve(a: Any, b: Any) -> Any:
    x = solve(_matrix(a), _matrix(b))
    entries = [Symbol(x[i, j]) for i in range(x.size1()) for j in range(x.size2())]
    return as_vector(objects(entries).reshape(objects(b).shape))


def _polyval(p: Any, x: Any) -> Any:
    total: Any = 0
    for coefficient in objects(p):
        total = total * _traced(x) + coefficient
    return total


def _refusal(advice: str) -> Callable[..., Any]:
    """A replacement for a function that cannot be traced, which raises an error with this advice."""

    def refuse(*arguments: Any, **options: Any) -> Any:
        raise InputError(advice)

    return refuse


def _traced(a: Any) -> Any:
    """Anything array-like as a `Vector`, on which NumPy's functions use the replacements."""
    return as_vector(objects(a))


_TRACED: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.polyval: _polyval,
    np.interp: lookup.linear,
    np.round: lambda a, decimals=0: np.rint(_traced(a) * 10.0**decimals) / 10.0**decimals,
    np.sinc: lambda x: _where(_traced(x) == 0, 1, np.sin(np.pi * _traced(x)) / (np.pi * _traced(x))),
    np.std: lambda a, *arguments, **options: _root(np.var(_traced(a), *arguments, **options)),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
    np.linalg.det: lambda a: Symbol(determinant(_matrix(a))),
    **dict.fromkeys((np.max, np.amax), _reduction("maximum")),
    **dict.fromkeys((np.min, np.amin), _reduction("minimum")),
    np.all: _reduction("logical_and"),
    np.any: _reduction("logical_or"),
    **dict.fromkeys(
        (np.searchsorted, np.digitize, np.piecewise),
        _refusal(
            "A table cannot be looked up this way at a model variable. Use cosim.math.interp or np.interp, or write "
            "its pieces with cosim.math.where or np.select."
        ),
    ),
}
FUNCTIONS.update(_TRACED)


class _Forwarder:
    """Wraps one of NumPy's functions, and converts its arguments to `Vector` if they contain symbols."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._function, name)
        return _Forwarder(found) if name in ("reduce", "accumulate", "outer") else found

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if not is_traced(arguments):
            return self._function(*arguments, **options)
        if self._function in FUNCTIONS:
            return FUNCTIONS[self._function](*arguments, **options)
        if self._function is _ARRAY:
            return _traced(arguments[0]).copy()
        return self._function(*(_traced(a) if is_traced(a) else a for a in arguments), **options)


_ARRAY = np.array
_LOCK = threading.RLock()


@contextlib.contextmanager
def seeing_into_lists() -> Iterator[None]:
    """Within this block, ``np.linalg.solve([[v.a, 1], [1, 2]], b)`` and the like accept symbols inside lists.

    NumPy lets an argument override a function, but never looks at the entries of a list or of a plain array. So its
    functions are temporarily replaced by wrappers. On numbers those behave as the originals do, so other threads are
    not affected.
    """
    with _LOCK:
        originals = [
            (module, name, function)
            for module in (np, np.linalg)
            for name, function in vars(module).items()
            if isinstance(function, np.ufunc) or any(function is known for known in (_ARRAY, *FUNCTIONS))
        ]
        try:
            for module, name, function in originals:
                setattr(module, name, _Forwarder(function))
            yield
        finally:
            for module, name, function in originals:
                setattr(module, name, function)
