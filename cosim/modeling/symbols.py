"""What a user's function computes with while it is traced.

CasADi's own symbols turn into NaN inside ``math.exp`` and warn inside NumPy. These wrappers work with
NumPy, and say what to write instead where plain Python cannot be traced.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from .arrays import column
from .errors import InputError, unknown

_NO_BRANCH = (
    "A Python 'if', 'and', 'or', min() or max() cannot act on a model variable, because the function is "
    "traced once for all values. Write cosim.math.where(v.x > 0, a, b), cosim.math.minimum(a, b) or "
    "cosim.math.maximum(a, b) instead, and a range such as 0 <= v.x <= 1 as two constraints."
)
_NO_NUMBER = (
    "A model variable is not a Python number, so math.exp(v.x), float(v.x) or storing it in a float array "
    "cannot work. Write cosim.math.exp(v.x) instead (also log, sqrt, sin, ...), and collect values in a list."
)


@dataclass(frozen=True, eq=False)
class Relation:
    """``residual`` ≤ 0, < 0 or = 0: what comparing a variable gives."""

    residual: ca.SX
    sign: str

    def __bool__(self) -> NoReturn:
        raise InputError(_NO_BRANCH)

    def truth(self) -> ca.SX:
        return {"<=": ca.le, "<": ca.lt, "==": ca.eq}[self.sign](self.residual, 0)


def _binary(function: Callable[[Any, Any], Any], swap: bool = False) -> Callable[[Symbol, Any], Any]:
    def method(self: Symbol, other: Any) -> Any:
        if isinstance(other, list | tuple | np.ndarray):
            return np.frompyfunc(lambda item: method(self, item), 1, 1)(np.asarray(other).view(Vector))
        if not isinstance(other, Symbol | Real | ca.SX):
            return NotImplemented
        result = function(scalar(other), self.sx) if swap else function(self.sx, scalar(other))
        return result if isinstance(result, Relation) else Symbol(result)

    return method


def _unary(function: Callable[[Any], Any]) -> Callable[[Symbol], Symbol]:
    return lambda self: Symbol(function(self.sx))


def _relate(sign: str) -> Callable[[Any, Any], Relation]:
    return lambda left, right: Relation(left - right, sign)


class Symbol:
    """A scalar that depends on model variables."""

    __slots__ = ("sx",)
    __array_priority__ = 100

    def __init__(self, sx: ca.SX) -> None:
        self.sx = sx

    def __SX__(self) -> ca.SX:
        """Lets CasADi's own functions take a symbol."""
        return self.sx

    def __bool__(self) -> NoReturn:
        raise InputError(_NO_BRANCH)

    def __float__(self) -> NoReturn:
        raise InputError(_NO_NUMBER)

    def __repr__(self) -> str:
        return "<a model variable>"

    __int__ = __index__ = __float__
    __hash__ = object.__hash__
    __add__, __radd__ = _binary(operator.add), _binary(operator.add, swap=True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, swap=True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, swap=True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, swap=True)
    __pow__, __rpow__ = _binary(operator.pow), _binary(operator.pow, swap=True)
    __le__, __ge__ = _binary(_relate("<=")), _binary(_relate("<="), swap=True)
    __lt__, __gt__ = _binary(_relate("<")), _binary(_relate("<"), swap=True)
    __eq__ = _binary(_relate("=="))
    __neg__, __pos__, __abs__ = _unary(operator.neg), _unary(ca.SX), _unary(ca.fabs)

    # NumPy applies its functions to objects through methods of the same name.
    exp, log, log10, sqrt = _unary(ca.exp), _unary(ca.log), _unary(ca.log10), _unary(ca.sqrt)
    sin, cos, tan = _unary(ca.sin), _unary(ca.cos), _unary(ca.tan)
    arcsin, arccos, arctan = _unary(ca.asin), _unary(ca.acos), _unary(ca.atan)
    sinh, cosh, tanh = _unary(ca.sinh), _unary(ca.cosh), _unary(ca.tanh)


def _compare(function: Callable[[Any, Any], Any]) -> Callable[[Vector, Any], Any]:
    return lambda self, other: np.frompyfunc(function, 2, 1)(self, other)


class Vector(np.ndarray):
    """A NumPy array of symbols, whose comparisons stay relations and do not become booleans."""

    __le__, __ge__ = _compare(operator.le), _compare(operator.ge)
    __lt__, __gt__ = _compare(operator.lt), _compare(operator.gt)
    __eq__ = _compare(operator.eq)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else array.view(Vector)


def wrap(sx: ca.SX, is_vector: bool) -> Symbol | Vector:
    if not is_vector:
        return Symbol(sx)
    vector = np.empty(sx.numel(), dtype=object)
    for i in range(sx.numel()):
        vector[i] = Symbol(sx[i])
    return vector.view(Vector)


def scalar(value: Any) -> ca.SX:
    if isinstance(value, Symbol):
        return value.sx
    return value if isinstance(value, ca.SX) else ca.SX(float(value))


def unwrap(what: str, value: Any, size: int | None = None) -> ca.SX:
    """A function's result as a symbolic column of ``size`` entries."""
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    items = value if isinstance(value, list | tuple) else [value]
    for item in items:
        if not isinstance(item, Symbol | Real | ca.SX):
            found = "a comparison" if isinstance(item, Relation) else repr(item)
            raise InputError(f"{what} must be a number or an expression of the variables, not {found}.")
    result = column(scalar(item) for item in items)
    if size is not None and result.numel() != size:
        raise InputError(f"{what} must have {size} value{'s' * (size != 1)}, but has {result.numel()}.")
    return result


class Namespace:
    """The ``v`` of a user's function: ``v.name``, or ``v["any name"]``."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__values = values

    def __getitem__(self, name: str) -> Any:
        if name not in self.__values:
            raise unknown("name", name, self.__values)
        return self.__values[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self[name]


def call(what: str, function: Callable[[Any], Any], values: Mapping[str, Any]) -> Any:
    """Trace a user's function, so that any mistake in it says where it is."""
    if not callable(function):
        raise InputError(f"{what} must be a function of one argument, v, not {function!r}.")
    try:
        return function(Namespace(values))
    except Exception as error:
        # NumPy replaces the error of a failed conversion with its own, and keeps ours as the cause.
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        detail = str(cause) if isinstance(cause, InputError) else f"{type(cause).__name__}: {cause}"
        raise InputError(f"In {what}: {detail}") from error
