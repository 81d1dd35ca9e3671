"""Mathematical functions for models, costs and constraints. They take variables, vectors and numbers.

`abs`, `minimum`, `maximum` and `where` are not smooth: a solver may fail at their kink, unless it is a convex term
of a cost. A branch that is not taken may be undefined. NumPy's own functions can be used as well.
`previous` gives an input's earlier moves, in costs and constraints.
"""

from __future__ import annotations

import casadi as ca

from .modeling.tracing import elementary as _elementary
from .modeling.tracing.lookup import interp, interp2d
from .modeling.tracing.moves import previous
from .modeling.tracing.symbols import elementwise as _elementwise

__all__ = [
    "abs", "acos", "asin", "atan", "cos", "cosh", "erf", "exp", "interp", "interp2d", "log", "log10", "maximum",
    "minimum", "previous", "sin", "sinh", "sqrt", "tan", "tanh", "where",
]  # fmt: skip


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
where = _elementwise(_elementary.where, 3)
