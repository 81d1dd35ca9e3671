"""Guaranteed bounds on a traced function over many boxes at once, by interval arithmetic.

A box gives an interval for each variable. The tables `_EXACT` and `_ROUNDED` hold the interval version of each CasADi
operation, and `_evaluate` applies them to a function one instruction after another. That is the natural interval
extension. `Enclosure` tightens it with the mean-value form, and with a case analysis where the function has branches.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.special import erf

from ..base.arrays import Array, compile_dense, operation_name
from ..base.errors import InputError
from ..modeling.tracing.graph import COMPARISONS, JUMPS

# Each result is widened by a few units in the last place, which covers the rounding of NumPy's functions.
_ROUNDING = 1e-15
# The number of undecided comparisons that are analysed case by case: one for each axis of a two-dimensional table.
_SPLIT_COMPARISONS = 2
# In periods: an interval that ends this near to an extremum or a pole of a periodic function counts as containing it.
_PHASE_TOLERANCE = 1e-9


class IntervalArray(NamedTuple):
    """The intervals [low, high], as arrays that broadcast against each other.

    NaN means that the value may be undefined. A truth value is [1, 1] if it is certainly true, [0, 0] if it is
    certainly false, and [0, 1] if it is undecided.
    """

    low: Array
    high: Array


def _corners(function: Callable[[Array, Array], Array], a: IntervalArray, b: IntervalArray) -> IntervalArray:
    """Bound a function that is monotonic in each argument, by its values at the four corners."""
    p, q, r, s = (function(x, y) for x in a for y in b)
    return IntervalArray(np.minimum(np.minimum(p, q), np.minimum(r, s)), np.maximum(np.maximum(p, q), np.maximum(r, s)))


def _multiply(a: IntervalArray, b: IntervalArray) -> IntervalArray:
    return _corners(np.multiply, a, b)


def _undefined(where: Array, a: IntervalArray) -> IntervalArray:
    """Return ``a``, marked as undefined wherever the mask is true."""
    return IntervalArray(np.where(where, np.nan, a.low), np.where(where, np.nan, a.high))


def _invert(a: IntervalArray) -> IntervalArray:
    return _undefined((a.low <= 0) & (a.high >= 0), IntervalArray(1 / a.high, 1 / a.low))


def _absolute(a: IntervalArray) -> IntervalArray:
    return IntervalArray(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _increasing(function: Callable[[Array], Array]) -> Callable[[IntervalArray], IntervalArray]:
    """Return the interval version of a non-decreasing function."""
    return lambda a: IntervalArray(function(a.low), function(a.high))


def _power(a: IntervalArray, b: IntervalArray) -> IntervalArray:
    """Bound aᵇ. A negative base is allowed only if the exponent is one constant integer."""
    if np.ndim(b.low) or b.low != b.high or b.low != np.round(b.low):
        return _undefined(a.low < 0, _corners(np.power, a, b))
    exponent = b.low
    # An odd power increases with the base, and an even power with the base's absolute value.
    base = a if exponent % 2 else _absolute(a)
    power = _increasing(lambda x: x ** abs(exponent))(base)
    return power if exponent >= 0 else _invert(power)


def _contains_phase(a: IntervalArray, phase: float, period: float) -> Array:
    """Return whether an interval contains ``phase`` + k·``period`` for some integer k."""
    return np.floor((a.high - phase) / period + _PHASE_TOLERANCE) >= np.ceil(
        (a.low - phase) / period - _PHASE_TOLERANCE
    )


def _sinusoid(function: Callable[[Array], Array], peak: float) -> Callable[[IntervalArray], IntervalArray]:
    """Return the interval version of the sine or the cosine, which has a maximum at ``peak``."""

    def bound(a: IntervalArray) -> IntervalArray:
        ends = function(a.low), function(a.high)
        low = np.where(_contains_phase(a, peak + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
        return IntervalArray(low, np.where(_contains_phase(a, peak, 2 * np.pi), 1.0, np.maximum(*ends)))

    return bound


def _truth(certain: Array, possible: Array, *inputs: IntervalArray) -> IntervalArray:
    """Return the truth value of a comparison of ``inputs``, given where it is certainly and possibly true."""
    return _undefined(np.isnan(sum(a.low + a.high for a in inputs)), IntervalArray(1.0 * certain, 1.0 * possible))


def _equal(a: IntervalArray, b: IntervalArray) -> IntervalArray:
    return _truth((a.low >= b.high) & (a.high <= b.low), (a.low <= b.high) & (a.high >= b.low), a, b)


def _if(condition: IntervalArray, a: IntervalArray) -> IntervalArray:
    """Bound "a if the condition holds, else 0". Where it never holds, ``a`` may be undefined."""
    never = (condition.low == 0) & (condition.high == 0)
    return IntervalArray(*(np.where(never, 0.0, side) for side in _multiply(condition, a)))


def _not(a: IntervalArray) -> IntervalArray:
    return IntervalArray(1 - a.high, 1 - a.low)


def _atan2(y: IntervalArray, x: IntervalArray) -> IntervalArray:
    """Bound atan2(y, x), which is treated as undefined on a box that touches its branch cut."""
    on_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    return _undefined(on_cut, _corners(np.arctan2, y, x))


# The operations that have no rounding error.
_EXACT: dict[int, Callable[..., IntervalArray]] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_NEG: lambda a: IntervalArray(-a.high, -a.low),
    ca.OP_TWICE: lambda a: IntervalArray(2 * a.low, 2 * a.high),
    ca.OP_FABS: _absolute,
    ca.OP_FMIN: lambda a, b: IntervalArray(*map(np.minimum, a, b)),
    ca.OP_FMAX: lambda a, b: IntervalArray(*map(np.maximum, a, b)),
    ca.OP_SIGN: _increasing(np.sign),
    ca.OP_LT: lambda a, b: _truth(a.high < b.low, a.low < b.high, a, b),
    ca.OP_LE: lambda a, b: _truth(a.high <= b.low, a.low <= b.high, a, b),
    ca.OP_EQ: _equal,
    ca.OP_NE: lambda a, b: _not(_equal(a, b)),
    ca.OP_NOT: _not,
    ca.OP_AND: lambda a, b: IntervalArray(*map(np.minimum, a, b)),
    ca.OP_OR: lambda a, b: IntervalArray(*map(np.maximum, a, b)),
    ca.OP_FLOOR: _increasing(np.floor),
    ca.OP_CEIL: _increasing(np.ceil),
    ca.OP_IF_ELSE_ZERO: _if,
}
# The operations whose results must be rounded outwards.
_ROUNDED: dict[int, Callable[..., IntervalArray]] = {
    ca.OP_ADD: lambda a, b: IntervalArray(a.low + b.low, a.high + b.high),
    ca.OP_SUB: lambda a, b: IntervalArray(a.low - b.high, a.high - b.low),
    ca.OP_MUL: _multiply,
    ca.OP_DIV: lambda a, b: _multiply(a, _invert(b)),
    ca.OP_INV: _invert,
    ca.OP_SQ: lambda a: _increasing(np.square)(_absolute(a)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SIN: _sinusoid(np.sin, np.pi / 2),
    ca.OP_COS: _sinusoid(np.cos, 0.0),
    ca.OP_TAN: lambda a: _undefined(_contains_phase(a, np.pi / 2, np.pi), _increasing(np.tan)(a)),
    ca.OP_ACOS: lambda a: IntervalArray(np.arccos(a.high), np.arccos(a.low)),
    ca.OP_COSH: lambda a: _increasing(np.cosh)(_absolute(a)),
    ca.OP_EXP: _increasing(np.exp),
    ca.OP_LOG: _increasing(np.log),
    ca.OP_SQRT: _increasing(np.sqrt),
    ca.OP_ASIN: _increasing(np.arcsin),
    ca.OP_ATAN: _increasing(np.arctan),
    ca.OP_SINH: _increasing(np.sinh),
    ca.OP_TANH: _increasing(np.tanh),
    ca.OP_ERF: _increasing(erf),
    ca.OP_LOG1P: _increasing(np.log1p),
    ca.OP_EXPM1: _increasing(np.expm1),
    ca.OP_ASINH: _increasing(np.arcsinh),
    ca.OP_ACOSH: _increasing(np.arccosh),
    ca.OP_ATANH: _increasing(np.arctanh),
    ca.OP_ATAN2: _atan2,
}


def _apply(op: int, *arguments: IntervalArray) -> IntervalArray:
    if op in _EXACT:
        return _EXACT[op](*arguments)
    if op not in _ROUNDED:
        raise InputError(f"The function {operation_name(op)!r} cannot be bounded. Use those of cosim.math.")
    low, high = _ROUNDED[op](*arguments)
    return IntervalArray(low - _ROUNDING * np.abs(low), high + _ROUNDING * np.abs(high))


def _evaluate(
    function: ca.Function, box: Sequence[IntervalArray], case: int | None = None
) -> tuple[list[IntervalArray], Array]:
    """Return the natural interval extension of a function of one vector, and a mask of the boxes where it may jump.

    With a ``case``, the first few comparisons that are undecided on a box are forced to be false or true: the k-th of
    them takes bit k of ``case`` as its result.
    """
    may_jump = np.array(False)
    forced_count = np.array(0)
    # CasADi's instructions read and write numbered registers.
    registers: dict[int, IntervalArray] = {}
    results = {}
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        sources = function.instruction_input(k)
        destination = function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            results[destination[1]] = registers[sources[0]]
            continue
        if op == ca.OP_INPUT:
            value = box[sources[1]]
        elif op == ca.OP_CONST:
            value = _point(np.array(function.instruction_constant(k)))
        else:
            value = _apply(op, *(registers[i] for i in sources))
        if case is not None and op in COMPARISONS:
            is_forced = (value.low < value.high) & (forced_count < _SPLIT_COMPARISONS)
            outcome = (case >> forced_count) & 1
            value = IntervalArray(np.where(is_forced, outcome, value.low), np.where(is_forced, outcome, value.high))
            forced_count = forced_count + is_forced
        if op in JUMPS:
            may_jump = may_jump | (value.low != value.high)
        registers[destination[0]] = value
    return [results[i] for i in range(len(results))], may_jump


def _point(value: Array) -> IntervalArray:
    return IntervalArray(value, value)


def _tightened(bound: IntervalArray, other: IntervalArray) -> IntervalArray:
    """Intersect two bounds on one value. An undefined ``other`` is ignored, but an undefined ``bound`` stays so."""
    both = IntervalArray(np.fmax(bound.low, other.low), np.fmin(bound.high, other.high))
    return _undefined(np.isnan(bound.low + bound.high), both)


def _by_cases(function: ca.Function, box: Sequence[IntervalArray], natural: list[IntervalArray]) -> list[IntervalArray]:
    """Tighten the ``natural`` bounds by the hull of the bounds for each outcome of the undecided comparisons.

    On a box that contains a breakpoint of a lookup table, the natural extension mixes the coefficients of the two
    neighbouring pieces. Its bounds therefore do not shrink with the box, whereas these do.
    """
    cases = [_evaluate(function, box, case)[0] for case in range(2**_SPLIT_COMPARISONS)]
    bounds = []
    for bound, *by_case in zip(natural, *cases):
        low = reduce(np.minimum, (a.low for a in by_case))
        high = reduce(np.maximum, (a.high for a in by_case))
        bounds.append(_tightened(bound, IntervalArray(low, high)))
    return bounds


class Enclosure:
    """Bounds a vector expression f of some ``variables`` over boxes.

    On each side it takes the tighter of the natural interval extension and the mean-value form

        f(X) ⊆ f(c) + J(X)·(X − c),

    where X is the box, c is its centre, and J(X) is the natural extension of the Jacobian.
    """

    def __init__(self, expression: ca.SX, variables: ca.SX) -> None:
        self._function = compile_dense("value", [variables], [ca.cse(expression)])
        jacobian = ca.cse(ca.jacobian(expression, variables))
        self._nonzeros = list(zip(*jacobian.sparsity().get_triplet()))
        self._jacobian = ca.Function("slopes", [variables], [jacobian])

    @np.errstate(all="ignore")
    def __call__(self, box: Sequence[IntervalArray]) -> list[IntervalArray]:
        """Return the bounds on each entry of the expression, given the intervals of each variable."""
        natural, may_jump = _evaluate(self._function, box)
        if may_jump.any():
            natural = _by_cases(self._function, box, natural)
        if may_jump.all():
            return natural
        centre = [_point((side.low + side.high) / 2) for side in box]
        mean_value, _ = _evaluate(self._function, centre)
        slopes, _ = _evaluate(self._jacobian, box)
        for (i, j), slope in zip(self._nonzeros, slopes):
            if (box[j].low != box[j].high).any():
                term = _apply(ca.OP_MUL, slope, _apply(ca.OP_SUB, box[j], centre[j]))
                mean_value[i] = _apply(ca.OP_ADD, mean_value[i], term)
        if may_jump.any():
            # The mean-value theorem does not hold across a discontinuity.
            mean_value = [_undefined(may_jump, bound) for bound in mean_value]
        return [_tightened(bound, other) for bound, other in zip(natural, mean_value)]
