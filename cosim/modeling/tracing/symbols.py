"""The objects that a user's function computes with while it is traced.

A scalar variable is a `Symbol`, which wraps a CasADi expression, and a vector is a `Vector`, a NumPy array of them.
Comparing two symbols gives a `Relation`, which can serve as a constraint. `wrap` makes these objects from CasADi's, and
`unwrap` turns a function's result back.

CasADi's own symbols are not used directly, because they turn into NaN inside ``math.exp`` and warn inside NumPy. The
wrappers work with NumPy, and say what to write instead where plain Python cannot be traced.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from ...base.arrays import column
from ...base.errors import InputError
from . import elementary
from .guards import guard

_NO_BRANCH = (
    "A Python 'if', 'and', 'or', min() or max() cannot act on a model variable, because the function is "
    "traced once for all values. Write cosim.math.where(v.x > 0, a, b), cosim.math.minimum(a, b) or "
    "cosim.math.maximum(a, b) instead. Join conditions with & and |, and write a range such as 0 <= v.x <= 1 as "
    "two constraints."
)
_NO_NUMBER = (
    "A model variable is not a Python number, so math.exp(v.x), float(v.x) or storing it in a float array "
    "cannot work. Write cosim.math.exp(v.x) instead (also log, sqrt, sin, ...), and collect values in a list."
)
_NO_BITS = "&, | and ~ act on comparisons. Put each in brackets, as in cosim.math.where((v.x > 0) & (v.x < 1), a, b)."
INSTEAD = "Write it with arithmetic, NumPy's elementary functions or those of cosim.math."
# NumPy's functions of whole arrays, each with its version for symbols. The module `numpy_functions` fills this in.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
# NumPy applies these functions to objects through Python's operators, so they need no version for symbols.
_ARITHMETIC = {"add", "subtract", "multiply", "divide", "power", "negative", "positive", "matmul", "vecdot"}
_ARITHMETIC |= {"matvec", "vecmat", "bitwise_and", "bitwise_or", "bitwise_xor", "invert", "real", "imag"}
_COMPARING = {"less": operator.lt, "less_equal": operator.le, "equal": operator.eq}
_COMPARING |= {"greater": operator.gt, "greater_equal": operator.ge, "not_equal": operator.ne}


def _binary(function: Callable[[Any, Any], Any], swap: bool = False) -> Callable[[Symbol, Any], Any]:
    """The operator method that applies ``function`` to two CasADi scalars. With ``swap``, it takes them in reverse."""

    def method(self: Symbol, other: Any) -> Any:
        if isinstance(other, list | tuple | np.ndarray):
            return as_vector(np.frompyfunc(lambda item: method(self, item), 1, 1)(objects(other)))
        if not isinstance(other, Symbol | Real | np.bool_ | ca.SX):
            return NotImplemented
        result = function(scalar(other), self.sx) if swap else function(self.sx, scalar(other))
        return result if isinstance(result, Symbol) else Symbol(result)

    return method


def _unary(function: Callable[[Any], Any]) -> Callable[[Symbol], Symbol]:
    return lambda self: Symbol(function(self.sx))


def _relate(sign: str) -> Callable[[Any, Any], Relation]:
    """The function that compares two CasADi scalars with this sign, such as "<="."""
    return lambda left, right: Relation(left - right, sign)


def _logic(name: str) -> Callable[..., Any]:
    """The operator method for one of NumPy's logical functions. It refuses a symbol that is not a condition."""

    def combine(*operands: ca.SX) -> Condition:
        return Condition(elementary.CONDITIONS[name](*operands))

    def method(self: Symbol, *others: Any) -> Any:
        if any(isinstance(item, Symbol) and not isinstance(item, Condition) for item in (self, *others)):
            raise InputError(_NO_BITS)
        return _binary(combine)(self, *others) if others else combine(self.sx)

    return method


def _apply_ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """NumPy's hook ``__array_ufunc__``: apply an elementwise function, such as ``np.exp``, to symbols."""
    name = ufunc.__name__
    function = ufunc
    if name in _COMPARING:
        function = np.frompyfunc(_COMPARING[name], 2, 1)
    elif name in elementary.NUMBERS:
        function = _on_objects(elementary.NUMBERS[name], ufunc.nin, Symbol)
    elif name in elementary.CONDITIONS:
        function = _on_objects(elementary.CONDITIONS[name], ufunc.nin, Condition)
    elif name not in _ARITHMETIC:
        raise InputError(f"The function {name} cannot be applied to a model variable. {INSTEAD}")
    (out,) = options.pop("out", (None,))
    if function is not ufunc:
        options.pop("dtype", None)
    # The second argument of these two methods holds indices, which must stay integers.
    operands = [a if i == 1 and method in ("at", "reduceat") else objects(a) for i, a in enumerate(inputs)]
    result = getattr(function, method)(*operands, **options)
    # An array of floats cannot hold the result, so `a += v.x` binds its name to a new one.
    if out is None or (out is inputs[0] and out.dtype != object):
        return as_vector(result)
    out[...] = result
    return out


def _apply_function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    """NumPy's hook ``__array_function__``: use the version for symbols if there is one, and otherwise NumPy's own."""
    if func in FUNCTIONS and is_traced([*args, *kwargs.values()]):
        return FUNCTIONS[func](*args, **kwargs)
    return as_vector(np.empty(0).__array_function__(func, (np.ndarray,), args, kwargs))


class Symbol:
    """A scalar that depends on model variables."""

    __slots__ = ("sx",)
    __array_priority__ = 100
    __array_ufunc__ = _apply_ufunc
    __array_function__ = _apply_function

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
    __add__ = _binary(operator.add)
    __radd__ = _binary(operator.add, swap=True)
    __sub__ = _binary(operator.sub)
    __rsub__ = _binary(operator.sub, swap=True)
    __mul__ = _binary(elementary.multiply)
    __rmul__ = _binary(elementary.multiply, swap=True)
    __truediv__ = _binary(operator.truediv)
    __rtruediv__ = _binary(operator.truediv, swap=True)
    __pow__ = _binary(operator.pow)
    __rpow__ = _binary(operator.pow, swap=True)
    __le__ = _binary(_relate("<="))
    __ge__ = _binary(_relate("<="), swap=True)
    __lt__ = _binary(_relate("<"))
    __gt__ = _binary(_relate("<"), swap=True)
    __eq__ = _binary(_relate("=="))
    __neg__ = _unary(operator.neg)
    __pos__ = _unary(ca.SX)
    __abs__ = _unary(ca.fabs)
    __ne__ = _binary(lambda a, b: Condition(ca.ne(a, b)))
    __mod__ = _binary(elementary.NUMBERS["remainder"])
    __rmod__ = _binary(elementary.NUMBERS["remainder"], swap=True)
    __floordiv__ = _binary(elementary.NUMBERS["floor_divide"])
    __rfloordiv__ = _binary(elementary.NUMBERS["floor_divide"], swap=True)
    __and__ = __rand__ = _logic("logical_and")
    __or__ = __ror__ = _logic("logical_or")
    __xor__ = __rxor__ = _logic("logical_xor")
    __invert__ = _logic("logical_not")

    def astype(self, dtype: Any) -> Symbol:
        """As NumPy's method, so that ``(v.x > 0).astype(float)`` works. A number cannot be cast to an integer."""
        if np.dtype(dtype).kind not in "fO" and not isinstance(self, Condition):
            raise InputError(_NO_NUMBER)
        return Symbol(self.sx)


# To apply np.exp to a plain array of objects, NumPy calls each entry's method `exp`. So those methods are added here.
for _name, _function in elementary.NUMBERS.items():
    setattr(Symbol, _name, lambda *operands, function=_function: Symbol(function(*map(scalar, operands))))


class Condition(Symbol):
    """A symbol that is true or false. In arithmetic it is 1 or 0."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "<a condition made with &, |, ~ or !=; give each comparison a constraint of its own>"


class Relation(Condition):
    """A comparison of two expressions. It states that ``residual`` is ≤ 0, < 0 or = 0, according to ``sign``."""

    __slots__ = ("_difference", "sign")

    def __init__(self, difference: ca.SX, sign: str) -> None:
        super().__init__({"<=": ca.le, "<": ca.lt, "==": ca.eq}[sign](difference, 0))
        self._difference = difference
        self.sign = sign

    def __repr__(self) -> str:
        return "<a comparison>"

    @property
    def residual(self) -> ca.SX:
        """The left side minus the right side."""
        return guard(self._difference)


class Vector(np.ndarray):
    """A NumPy array of symbols, whose comparisons stay relations and do not become booleans."""

    __array_ufunc__ = _apply_ufunc
    __array_function__ = _apply_function

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        if not is_traced(self):
            return np.asarray(self).astype(dtype, *arguments, **options)
        return as_vector(np.frompyfunc(lambda a: a.astype(dtype) if isinstance(a, Symbol) else a, 1, 1)(objects(self)))


def is_traced(value: Any) -> bool:
    """Whether a value is a symbol or holds one."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(is_traced, value.flat))
    return any(map(is_traced, value)) if isinstance(value, list | tuple) else isinstance(value, Symbol | ca.SX)


def objects(value: Any) -> np.ndarray:
    """The value as a plain array of objects, to which NumPy applies its own code without calling the hooks above."""
    if isinstance(value, np.generic):
        # NumPy's own scalars would hand each operation with a symbol back to NumPy, without end.
        value = value.item()
    return np.asarray(Symbol(value) if isinstance(value, ca.SX) else value, dtype=object)


def as_vector(value: Any) -> Any:
    """An array of objects as a `Vector`. Any other value is returned as it is."""
    return value.view(Vector) if isinstance(value, np.ndarray) and value.dtype == object else value


def _on_objects(function: Callable[..., Any], arity: int, kind: type[Symbol]) -> np.ufunc:
    """A function of ``arity`` CasADi scalars as a NumPy ufunc on objects, with symbolic results of this ``kind``."""

    def on_scalars(*values: Any) -> Any:
        result = function(*map(scalar, values))
        if is_traced(values):
            return kind(result)
        return bool(float(result)) if kind is Condition else float(result)

    # Naming an identity, even None, lets NumPy reduce over several axes at once.
    return np.frompyfunc(on_scalars, arity, 1, identity=None)


def elementwise(function: Callable[..., Any], arity: int = 1) -> Callable[..., Any]:
    """Extend a function of ``arity`` scalars, CasADi's or floats, to symbols, numbers and arrays of either."""

    def on_scalars(*values: Any) -> Any:
        return Symbol(function(*map(scalar, values))) if is_traced(values) else float(function(*map(float, values)))

    def apply(*values: Any) -> Any:
        if len(values) != arity:
            noun = "argument" if arity == 1 else "arguments"
            raise InputError(f"The function takes {arity} {noun}, not {len(values)}.")
        if not any(isinstance(value, list | tuple | np.ndarray) for value in values):
            return on_scalars(*values)
        result = np.asarray(np.frompyfunc(on_scalars, arity, 1)(*map(objects, values)))
        return as_vector(result) if is_traced(result) else result.astype(float)

    return apply


def wrap(sx: ca.SX, is_vector: bool) -> Symbol | Vector:
    """A CasADi scalar or column as the object that a user's function sees."""
    if not is_vector:
        return Symbol(sx)
    vector = np.empty(sx.numel(), dtype=object)
    for i in range(sx.numel()):
        vector[i] = Symbol(sx[i])
    return vector.view(Vector)


def scalar(value: Any) -> ca.SX:
    """A symbol or a number as a CasADi scalar."""
    if isinstance(value, Symbol):
        return value.sx
    return value if isinstance(value, ca.SX) else ca.SX(float(value))


def unwrap(what: str, value: Any, size: int | None = None) -> ca.SX:
    """The result of a user's function as a CasADi column, with its branches guarded against NaN.

    ``size`` is the number of entries that it must have, and ``what`` names it in an error.
    """
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    items = value if isinstance(value, list | tuple) else [value]
    for item in items:
        if isinstance(item, Condition) or not isinstance(item, Symbol | Real | ca.SX):
            found = "a comparison (for 1 or 0, write 1 * (a > b))" if isinstance(item, Condition) else repr(item)
            raise InputError(f"{what} must be a number or an expression of the variables, not {found}.")
    result = column(scalar(item) for item in items)
    if size is not None and result.numel() != size:
        noun = "value" if size == 1 else "values"
        raise InputError(f"{what} must have {size} {noun}, but has {result.numel()}.")
    return guard(result)
