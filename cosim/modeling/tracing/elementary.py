"""NumPy's elementwise functions, implemented on CasADi scalars.

`NUMBERS` has those that return a number, and `CONDITIONS` those that return true or false, each under NumPy's name.
CasADi represents true and false as 1 and 0.
"""

from __future__ import annotations

import operator
from collections.abc import Callable

import casadi as ca
import numpy as np

from .graph import LOGIC, only_if
from .guards import power


def truth(a: ca.SX) -> ca.SX:
    """1 if ``a`` is nonzero, and otherwise 0."""
    return a if a.op() in LOGIC else ca.ne(a, 0)


def where(condition: ca.SX, a: ca.SX, b: ca.SX) -> ca.SX:
    """``a`` if the condition holds, and otherwise ``b``."""
    return ca.if_else(truth(condition) if isinstance(condition, ca.SX) else condition, a, b)


def multiply(a: ca.SX, b: ca.SX) -> ca.SX:
    """The product. If one factor is a condition, it selects the other as `where` would, so that 0 times NaN is 0."""
    if a.op() in LOGIC:
        return only_if(a, b)
    if b.op() in LOGIC:
        return only_if(b, a)
    return a * b


def _trunc(a: ca.SX) -> ca.SX:
    return ca.sign(a) * ca.floor(ca.fabs(a))


def _rint(a: ca.SX) -> ca.SX:
    """Round to the nearest integer. As in NumPy, a half goes to the even neighbour."""
    up = ca.floor(a + 0.5)
    return up - ca.logic_and(ca.eq(up - a, 0.5), ca.ne(up, 2 * ca.floor(up / 2)))


def _logaddexp(a: ca.SX, b: ca.SX) -> ca.SX:
    """log(eᵃ + eᵇ), without overflow."""
    return ca.if_else(a > b, a + ca.log1p(ca.exp(b - a)), b + ca.log1p(ca.exp(a - b)))


NUMBERS: dict[str, Callable[..., ca.SX]] = {
    **{name: getattr(ca, name) for name in ("exp", "expm1", "log", "log10", "log1p", "sqrt", "sign", "floor", "ceil")},
    **{name: getattr(ca, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "fabs")},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **dict.fromkeys(("maximum", "fmax"), ca.fmax),
    **dict.fromkeys(("minimum", "fmin"), ca.fmin),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (np.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / np.pi)),
    "absolute": ca.fabs,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
    "conjugate": lambda a: a,
    "copysign": lambda a, b: ca.fabs(a) * (1 - 2 * (b < 0)),
    "erfc": lambda a: 1 - ca.erf(a),
    "exp2": lambda a: 2**a,
    "expit": lambda a: ca.if_else(a > 0, 1 / (1 + ca.exp(-a)), ca.exp(a) / (1 + ca.exp(a))),
    "float_power": operator.pow,
    "floor_divide": lambda a, b: ca.floor(a / b),
    "fmod": lambda a, b: a - b * _trunc(a / b),
    "heaviside": lambda a, at_zero: (a > 0) + only_if(ca.eq(a, 0), at_zero),
    "hypot": lambda a, b: power(a**2 + b**2, 0.5),
    "log2": lambda a: ca.log(a) / np.log(2),
    "logaddexp": _logaddexp,
    "reciprocal": lambda a: 1 / a,
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "rint": _rint,
    "square": lambda a: a**2,
    "trunc": _trunc,
}
CONDITIONS: dict[str, Callable[..., ca.SX]] = {
    "logical_and": lambda a, b: ca.logic_and(truth(a), truth(b)),
    "logical_or": lambda a, b: ca.logic_or(truth(a), truth(b)),
    "logical_xor": lambda a, b: ca.ne(truth(a), truth(b)),
    "logical_not": lambda a: ca.logic_not(truth(a)),
}
