"""Mathematical functions for models, costs and constraints. They take variables, vectors and numbers.

`abs`, `minimum`, `maximum` and `where` are not smooth: a solver may fail at their kink, unless it is a convex term
of a cost. A branch that is not taken may be undefined. NumPy's own functions can be used as well.
`previous` gives an input's earlier moves, in costs and constraints.
"""

from __future__ import annotations

import inspect as _inspect
from collections.abc import Callable as _Callable
from typing import Any as _Any

import casadi as ca

from .modeling.tracing import elementary as _elementary
from .modeling.tracing.lookup import interp, interp2d
from .modeling.tracing.moves import previous
from .modeling.tracing.symbols import elementwise as _elementwise

__all__ = [
    "abs", "acos", "asin", "atan", "cos", "cosh", "erf", "exp", "interp", "interp2d", "log", "log10", "maximum",
    "minimum", "previous", "sin", "sinh", "sqrt", "tan", "tanh", "where",
]  # fmt: skip


_DOCSTRING = """{summary}

Parameters
----------
{arguments} : float, array or model variable
    Arrays are taken entry by entry.

Returns
-------
float, array or expression
    An expression if an argument depends on a model variable, and otherwise numbers.

Raises
------
InputError
    If the number of arguments is wrong.

Examples
--------
>>> round(cosim.math.{example}, 4)
{result}
"""


def _public(
    function: _Callable[..., _Any], arguments: str, summary: str, example: str, result: float
) -> _Callable[..., _Any]:
    """A function of CasADi scalars as a documented one of variables, numbers and arrays."""
    names = arguments.split(", ")
    public: _Any = _elementwise(function, len(names))
    # The arguments are positional, and `help` should show their names.
    public.__signature__ = _inspect.Signature(
        [_inspect.Parameter(name, _inspect.Parameter.POSITIONAL_ONLY) for name in names]
    )
    public.__doc__ = _DOCSTRING.format(summary=summary, arguments=arguments, example=example, result=result)
    return public


abs = _public(ca.fabs, "x", "The absolute value.", "abs(-2)", 2.0)
acos = _public(ca.acos, "x", "The inverse cosine, in radians.", "acos(0)", 1.5708)
asin = _public(ca.asin, "x", "The inverse sine, in radians.", "asin(1)", 1.5708)
atan = _public(ca.atan, "x", "The inverse tangent, in radians.", "atan(1)", 0.7854)
cos = _public(ca.cos, "x", "The cosine of an angle in radians.", "cos(1)", 0.5403)
cosh = _public(ca.cosh, "x", "The hyperbolic cosine.", "cosh(1)", 1.5431)
erf = _public(ca.erf, "x", "The error function.", "erf(1)", 0.8427)
exp = _public(ca.exp, "x", "The exponential function.", "exp(1)", 2.7183)
log = _public(ca.log, "x", "The natural logarithm.", "log(2)", 0.6931)
log10 = _public(ca.log10, "x", "The logarithm to base 10.", "log10(1000)", 3.0)
maximum = _public(ca.fmax, "a, b", "The larger of two values.", "maximum(1, 2)", 2.0)
minimum = _public(ca.fmin, "a, b", "The smaller of two values.", "minimum(1, 2)", 1.0)
sin = _public(ca.sin, "x", "The sine of an angle in radians.", "sin(1)", 0.8415)
sinh = _public(ca.sinh, "x", "The hyperbolic sine.", "sinh(1)", 1.1752)
sqrt = _public(ca.sqrt, "x", "The square root.", "sqrt(9)", 3.0)
tan = _public(ca.tan, "x", "The tangent of an angle in radians.", "tan(1)", 1.5574)
tanh = _public(ca.tanh, "x", "The hyperbolic tangent.", "tanh(1)", 0.7616)
where = _public(
    _elementary.where,
    "condition, a, b",
    "``a`` where the condition holds, and ``b`` elsewhere.",
    "where(1 > 2, 3, 4)",
    4.0,
)
