"""Mathematical functions for models, costs and constraints. They take variables, vectors and numbers.

`abs`, `minimum`, `maximum` and `where` are not smooth: a solver may fail at their kink.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .modeling.symbols import Relation, Symbol, scalar

__all__ = [
    "abs", "acos", "asin", "atan", "cos", "cosh", "erf", "exp", "log", "log10", "maximum", "minimum",
    "sin", "sinh", "sqrt", "tan", "tanh", "where",
]  # fmt: skip


def _elementwise(function: Callable[..., Any], arity: int = 1) -> Callable[..., Any]:
    def on_scalars(*values: Any) -> Any:
        if any(isinstance(value, Symbol | Relation | ca.SX) for value in values):
            return Symbol(function(*(v.truth() if isinstance(v, Relation) else scalar(v) for v in values)))
        return float(function(*map(float, values)))

    def apply(*values: Any) -> Any:
        if not any(isinstance(value, list | tuple | np.ndarray) for value in values):
            return on_scalars(*values)
        result = np.asanyarray(np.frompyfunc(on_scalars, arity, 1)(*values))
        return result if any(isinstance(item, Symbol) for item in result.flat) else result.astype(float)

    return apply


abs = _elementwise(ca.fabs)
acos = _elementwise(ca.acos)
asin = _elementwise(ca.asin)
atan = _elementwise(ca.atan)
cos = _elementwise(ca.cos)
cosh = _elementwise(ca.cosh)
erf = _elementwise(ca.erf)
exp = _elementwise(ca.exp)
log = _elementwise(ca.log)
log10 = _elementwise(ca.log10)
maximum = _elementwise(ca.fmax, 2)
minimum = _elementwise(ca.fmin, 2)
sin = _elementwise(ca.sin)
sinh = _elementwise(ca.sinh)
sqrt = _elementwise(ca.sqrt)
tan = _elementwise(ca.tan)
tanh = _elementwise(ca.tanh)
where = _elementwise(ca.if_else, 3)
