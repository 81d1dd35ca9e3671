"""Sound bounds on a traced function over many boxes at once, by interval arithmetic."""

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
# How many open comparisons are taken case by case: one for each direction of a table.
_DECIDED = 2


class IntervalArray(NamedTuple):
    """Arrays that broadcast against each other. NaN stands for "may be undefined", and fails every test."""

    low: Array
    high: Array


def _corners(function: Callable[[Array, Array], Array], a: IntervalArray, b: IntervalArray) -> IntervalArray:
    p, q, r, s = (function(x, y) for x in a for y in b)
    return IntervalArray(np.minimum(np.minimum(p, q), np.minimum(r, s)), np.maximum(np.maximum(p, q), np.maximum(r, s)))


def _multiply(a: IntervalArray, b: IntervalArray) -> IntervalArray:
    return _corners(np.multiply, a, b)


def _undefined(where: Array, a: IntervalArray) -> IntervalArray:
    return IntervalArray(np.where(where, np.nan, a.low), np.where(where, np.nan, a.high))


def _invert(a: IntervalArray) -> IntervalArray:
    return _undefined((a.low <= 0) & (a.high >= 0), IntervalArray(1 / a.high, 1 / a.low))


def _absolute(a: IntervalArray) -> IntervalArray:
    return IntervalArray(np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(-a.low, a.high))


def _rising(function: Callable[[Array], Array]) -> Callable[[IntervalArray], IntervalArray]:
    return lambda a: IntervalArray(function(a.low), function(a.high))


def _power(a: IntervalArray, b: IntervalArray) -> IntervalArray:
    if np.ndim(b.low) or b.low != b.high or b.low != np.round(b.low):
        return _undefined(a.low < 0, _corners(np.power, a, b))
    whole = _rising(lambda x: x ** abs(b.low))(a if b.low % 2 else _absolute(a))
    return whole if b.low >= 0 else _invert(whole)


def _reaches(a: IntervalArray, phase: float, period: float) -> Array:
    return np.floor((a.high - phase) / period + 1e-9) >= np.ceil((a.low - phase) / period - 1e-9)


def _wave(function: Callable[[Array], Array], crest: float) -> Callable[[IntervalArray], IntervalArray]:
    def bound(a: IntervalArray) -> IntervalArray:
        ends = function(a.low), function(a.high)
        low = np.where(_reaches(a, crest + np.pi, 2 * np.pi), -1.0, np.minimum(*ends))
        return IntervalArray(low, np.where(_reaches(a, crest, 2 * np.pi), 1.0, np.maximum(*ends)))

    return bound


def _truth(certain: Array, possible: Array, *inputs: IntervalArray) -> IntervalArray:
    return _undefined(np.isnan(sum(a.low + a.high for a in inputs)), IntervalArray(1.0 * certain, 1.0 * possible))


def _equal(a: IntervalArray, b: IntervalArray) -> IntervalArray:
    return _truth((a.low >= b.high) & (a.high <= b.low), (a.low <= b.high) & (a.high >= b.low), a, b)


def _if(condition: IntervalArray, a: IntervalArray) -> IntervalArray:
    never = (condition.low == 0) & (condition.high == 0)
    return IntervalArray(*(np.where(never, 0.0, side) for side in _multiply(condition, a)))


def _not(a: IntervalArray) -> IntervalArray:
    return IntervalArray(1 - a.high, 1 - a.low)


def _angle(y: IntervalArray, x: IntervalArray) -> IntervalArray:
    on_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    return _undefined(on_cut, _corners(np.arctan2, y, x))


_EXACT: dict[int, Callable[..., IntervalArray]] = {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_NEG: lambda a: IntervalArray(-a.high, -a.low),
    ca.OP_TWICE: lambda a: IntervalArray(2 * a.low, 2 * a.high),
    ca.OP_FABS: _absolute,
    ca.OP_FMIN: lambda a, b: IntervalArray(*map(np.minimum, a, b)),
    ca.OP_FMAX: lambda a, b: IntervalArray(*map(np.maximum, a, b)),
    ca.OP_SIGN: _rising(np.sign),
    ca.OP_LT: lambda a, b: _truth(a.high < b.low, a.low < b.high, a, b),
    ca.OP_LE: lambda a, b: _truth(a.high <= b.low, a.low <= b.high, a, b),
    ca.OP_EQ: _equal,
    ca.OP_NE: lambda a, b: _not(_equal(a, b)),
    ca.OP_NOT: _not,
    ca.OP_AND: lambda a, b: IntervalArray(*map(np.minimum, a, b)),
    ca.OP_OR: lambda a, b: IntervalArray(*map(np.maximum, a, b)),
    ca.OP_FLOOR: _rising(np.floor),
    ca.OP_CEIL: _rising(np.ceil),
    ca.OP_IF_ELSE_ZERO: _if,
}
_ROUNDED: dict[int, Callable[..., IntervalArray]] = {
    ca.OP_ADD: lambda a, b: IntervalArray(a.low + b.low, a.high + b.high),
    ca.OP_SUB: lambda a, b: IntervalArray(a.low - b.high, a.high - b.low),
    ca.OP_MUL: _multiply,
    ca.OP_DIV: lambda a, b: _multiply(a, _invert(b)),
    ca.OP_INV: _invert,
    ca.OP_SQ: lambda a: _rising(np.square)(_absolute(a)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_SIN: _wave(np.sin, np.pi / 2),
    ca.OP_COS: _wave(np.cos, 0.0),
    ca.OP_TAN: lambda a: _undefined(_reaches(a, np.pi / 2, np.pi), _rising(np.tan)(a)),
    ca.OP_ACOS: lambda a: IntervalArray(np.arccos(a.high), np.arccos(a.low)),
    ca.OP_COSH: lambda a: _rising(np.cosh)(_absolute(a)),
    ca.OP_EXP: _rising(np.exp),
    ca.OP_LOG: _rising(np.log),
    ca.OP_SQRT: _rising(np.sqrt),
    ca.OP_ASIN: _rising(np.arcsin),
    ca.OP_ATAN: _rising(np.arctan),
    ca.OP_SINH: _rising(np.sinh),
    ca.OP_TANH: _rising(np.tanh),
    ca.OP_ERF: _rising(erf),
    ca.OP_LOG1P: _rising(np.log1p),
    ca.OP_EXPM1: _rising(np.expm1),
    ca.OP_ASINH: _rising(np.arcsinh),
    ca.OP_ACOSH: _rising(np.arccosh),
    ca.OP_ATANH: _rising(np.arctanh),
    ca.OP_ATAN2: _angle,
}


def _apply(op: int, *arguments: IntervalArray) -> IntervalArray:
    if op in _EXACT:
        return _EXACT[op](*arguments)
    if op not in _ROUNDED:
        raise InputError(f"The function {operation_name(op)!r} cannot be bounded. Use those of cosim.math.")
    low, high = _ROUNDED[op](*arguments)
    return IntervalArray(low - _ROUNDING * np.abs(low), high + _ROUNDING * np.abs(high))


def natural(function: ca.Function, arguments: Sequence[IntervalArray]) -> list[IntervalArray]:
    """Bounds on a function of one vector, one operation at a time."""
    return _evaluate(function, arguments)[0]


def _evaluate(
    function: ca.Function, arguments: Sequence[IntervalArray], case: int | None = None
) -> tuple[list[IntervalArray], Array]:
    """The bounds, and the boxes within which the function may jump.

    With a ``case``, the first comparisons that a box leaves open take its binary digits as their results.
    """
    jumps, decided = np.array(False), np.array(0)
    work: dict[int, IntervalArray] = {}
    results = {}
    for k in range(function.n_instructions()):
        op, inputs, output = function.instruction_id(k), function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            results[output[1]] = work[inputs[0]]
        elif op == ca.OP_INPUT:
            work[output[0]] = arguments[inputs[1]]
        elif op == ca.OP_CONST:
            work[output[0]] = IntervalArray(*[np.array(function.instruction_constant(k))] * 2)
        else:
            work[output[0]] = _apply(op, *(work[i] for i in inputs))
            if case is not None and op in COMPARISONS:
                is_open = (work[output[0]].low < work[output[0]].high) & (decided < _DECIDED)
                work[output[0]] = IntervalArray(
                    *(np.where(is_open, case >> decided & 1, side) for side in work[output[0]])
                )
                decided = decided + is_open
            if op in JUMPS:
                jumps = jumps | (work[output[0]].low != work[output[0]].high)
    return [results[i] for i in range(len(results))], jumps


def _by_cases(function: ca.Function, box: Sequence[IntervalArray], plain: list[IntervalArray]) -> list[IntervalArray]:
    """Bounds that shrink with a box that holds a point of a table, where the plain ones mix the pieces' numbers."""
    cases = [_evaluate(function, box, case)[0] for case in range(2**_DECIDED)]
    bounds = []
    for whole, *parts in zip(plain, *cases):
        low, high = reduce(np.minimum, (a.low for a in parts)), reduce(np.maximum, (a.high for a in parts))
        bounds.append(
            _undefined(
                np.isnan(whole.low + whole.high), IntervalArray(np.fmax(whole.low, low), np.fmin(whole.high, high))
            )
        )
    return bounds


class Enclosure:
    """Bounds an expression by the tighter, on each side, of the natural and the mean-value form."""

    def __init__(self, expression: ca.SX, variables: ca.SX) -> None:
        self._function = compile_dense("value", [variables], [ca.cse(expression)])
        jacobian = ca.cse(ca.jacobian(expression, variables))
        self._entries = list(zip(*jacobian.sparsity().get_triplet()))
        self._slopes = ca.Function("slopes", [variables], [jacobian])

    def __call__(self, box: Sequence[IntervalArray]) -> list[IntervalArray]:
        with np.errstate(all="ignore"):
            plain, jumps = _evaluate(self._function, box)
            if jumps.any():
                plain = _by_cases(self._function, box, plain)
            if jumps.all():
                return plain
            centre = [IntervalArray(*[(side.low + side.high) / 2] * 2) for side in box]
            centred = natural(self._function, centre)
            for (i, j), slope in zip(self._entries, natural(self._slopes, box)):
                if (box[j].low != box[j].high).any():
                    step = _apply(ca.OP_MUL, slope, _apply(ca.OP_SUB, box[j], centre[j]))
                    centred[i] = _apply(ca.OP_ADD, centred[i], step)
            if jumps.any():
                # Across a jump, the mean-value theorem does not hold.
                centred = [_undefined(jumps, bound) for bound in centred]
            tighter = [IntervalArray(np.fmax(a.low, b.low), np.fmin(a.high, b.high)) for a, b in zip(plain, centred)]
            return [_undefined(np.isnan(a.low + a.high), b) for a, b in zip(plain, tighter)]
