"""Rewrites a traced expression so that a branch that is not taken cannot spoil it.

Automatic differentiation multiplies the slope of such a branch by zero, and GEKKO its value too. Zero times NaN or
infinity is NaN. So every function inside a branch is continued with finite values beyond its domain, and a flag
notes where that happened. A branch that is not taken drops its flags. One that reaches the result makes it NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .graph import COMPARISONS, LOGIC, Operation, is_implied, nodes, only_if, operate

# Too small to change a number, and large enough for the second derivative of a root to be finite there.
_TINY = 1e-100
# Stands for infinity, and leaves room for the products in a second derivative.
_HUGE = 1e50
_EXTREMES = {ca.OP_FMIN, ca.OP_FMAX}
_CHOICES = {ca.OP_IF_ELSE_ZERO, *_EXTREMES, *COMPARISONS}
_KINKS = {ca.OP_FABS, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, *_CHOICES}
_POWERS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}
_NEVER = ca.SX(0)


class _Value(NamedTuple):
    """A finite ``value``, and the conditions under which the true one is NaN or infinite."""

    value: ca.SX
    undefined: ca.SX = _NEVER
    infinite: ca.SX = _NEVER


def guard(expression: ca.SX) -> ca.SX:
    """The same column, with sound derivatives. Whatever involves no kink or branch is left as it is."""
    graph, results = nodes(expression, if_any=_KINKS)
    if not graph:
        return expression
    kinked: list[bool] = []
    values: list[_Value] = []
    for node, conditions in zip(graph, _branches(graph, results)):
        kinked.append(node.op in _KINKS or any(kinked[i] for i in node.inputs))
        inputs = [values[i] for i in node.inputs]
        if conditions is not None and node.op in _CONTINUED:
            own = _CONTINUED[node.op](node.op, *([a.value for a in inputs] or [node.sx]))
            if node.op in _POWERS and any(is_implied(graph, c, node.inputs[0]) for c in conditions):
                own = own._replace(undefined=_NEVER)
        elif node.op in _AT_EDGE and kinked[node.inputs[0]]:
            own = _Value(_AT_EDGE[node.op](node.op, *(a.value for a in inputs)))
        elif all(a.value is graph[i].sx for a, i in zip(inputs, node.inputs)):
            own = _Value(node.sx)
        else:
            own = _Value(operate(node.op, *(a.value for a in inputs)))
        is_plain = all(a.undefined is _NEVER and a.infinite is _NEVER for a in inputs)
        values.append(own if is_plain else _inherit(node.op, own, inputs))
    return ca.vertcat(*(_finish(values[i]) for i in results))


def power(base: ca.SX, exponent: Any) -> ca.SX:
    """A power whose derivatives are zero where its base is, and not infinite."""
    exponent = ca.SX(exponent)
    if base.is_constant() or exponent.is_integer():
        return base**exponent
    return only_if(_either(ca.ne(base, 0), exponent <= 0), (base + _TINY) ** exponent)


def _branches(graph: list[Operation], results: list[int]) -> list[frozenset[int] | None]:
    """For each node, the conditions that hold whenever it counts; None if it always counts."""
    found: dict[int, frozenset[int] | None] = dict.fromkeys(results)
    for k in reversed(range(len(graph))):
        node = graph[k]
        for place, i in enumerate(node.inputs):
            here = found[k]
            if node.op in _CHOICES:
                is_branch = node.op == ca.OP_IF_ELSE_ZERO and place == 1
                here = (here or frozenset()).union(node.inputs[:1] if is_branch else ())
            before = found.get(i, here)
            found[i] = None if here is None or before is None else here & before
    return [found[k] for k in range(len(graph))]


def _either(*flags: ca.SX) -> ca.SX:
    distinct = {flag.element_hash(): flag for flag in flags if not flag.is_zero()}
    return reduce(ca.logic_or, distinct.values()) if distinct else _NEVER


def _both(a: ca.SX, b: ca.SX) -> ca.SX:
    return _NEVER if a.is_zero() or b.is_zero() else ca.logic_and(a, b)


def _inherit(op: int, own: _Value, inputs: list[_Value]) -> _Value:
    """Passes the operands' flags on, as floating-point arithmetic passes on NaN and infinity."""
    a, b = inputs[0], inputs[-1]
    if op == ca.OP_IF_ELSE_ZERO:
        taken = ca.ne(a.value, 0) if a.value.op() not in LOGIC else a.value
        return _Value(own.value, _either(a.undefined, _both(taken, b.undefined)), _both(taken, b.infinite))
    if op in _EXTREMES:
        value = operate(op, ca.if_else(a.undefined, b.value, a.value), ca.if_else(b.undefined, a.value, b.value))
        infinite = _either(*(_both(side.infinite, ca.eq(value, side.value)) for side in inputs))
        return _Value(value, _both(a.undefined, b.undefined), infinite)
    undefined = _either(own.undefined, a.undefined, b.undefined)
    if op in COMPARISONS:
        return _Value(_either(own.value, undefined) if op == ca.OP_NE else _both(own.value, ca.logic_not(undefined)))
    if op in (ca.OP_INV, ca.OP_TANH, ca.OP_ATAN, ca.OP_ERF, ca.OP_SIGN):
        infinite = _NEVER
    elif op in (ca.OP_EXP, ca.OP_EXPM1):
        infinite = _both(a.infinite, a.value > 0)
    else:
        infinite = a.infinite if op == ca.OP_DIV else _either(a.infinite, b.infinite)
    return _Value(own.value, undefined, _either(own.infinite, infinite))


def _finish(result: _Value) -> ca.SX:
    broken = _either(result.undefined, result.infinite)
    # Zero or NaN, in a form that GEKKO can take.
    return result.value if broken is _NEVER else result.value + ca.log(1 - 2 * broken)


def _constant(op: int, a: ca.SX) -> _Value:
    if np.isfinite(float(a)):
        return _Value(a)
    return _Value(ca.SX(0), ca.SX(1)) if np.isnan(float(a)) else _Value(ca.sign(a) * _HUGE, infinite=ca.SX(1))


def _quotient(op: int, *operands: ca.SX) -> _Value:
    a, b = operands if op == ca.OP_DIV else (ca.SX(1), *operands)
    pole = _either(ca.eq(b, 0))
    return _Value(a / (b + pole / _HUGE), _both(pole, ca.eq(a, 0)), pole)


def _power(op: int, a: ca.SX, exponent: ca.SX | None = None) -> _Value:
    n = ca.SX(0.5) if exponent is None else exponent
    if a.is_constant() or n.is_integer():
        return _Value(a**n)
    if n.is_constant() and float(n) > 0:
        return _Value(only_if(a > 0, (ca.fabs(a) + _TINY) ** n), a < 0)
    zero, pole = ca.eq(a, 0), _both(ca.eq(a, 0), n < 0)
    size = only_if(_either(ca.ne(a, 0), n <= 0), (ca.fabs(a) + zero) ** n) + _HUGE * pole
    if n.is_constant():
        return _Value(size, a < 0, pole)
    # A negative number has whole powers only.
    return _Value(size * ca.cos(np.pi * only_if(a < 0, n)), _both(a < 0, ca.fabs(ca.sin(np.pi * n)) > 1e-12), pole)


def _logarithm(op: int, a: ca.SX) -> _Value:
    edge = 0 if op == ca.OP_LOG else -1
    value = operate(op, ca.fmax(a, edge) + (a <= edge)) - _HUGE * (a <= edge)
    return _Value(value, a < edge, ca.eq(a, edge))


def _exponential(op: int, a: ca.SX) -> _Value:
    over = (a if op in (ca.OP_EXP, ca.OP_EXPM1) else ca.fabs(a)) > 700
    return _Value(operate(op, ca.if_else(over, ca.sign(a) * np.log(_HUGE), a)), infinite=over)


def _arc(op: int, a: ca.SX) -> _Value:
    """Inverse functions whose slope is infinite at ±1."""
    beyond = a < 1 if op == ca.OP_ACOSH else ca.fabs(a) > 1
    edge = ca.eq(ca.fabs(a), 1)
    outside = ca.logic_or(beyond, edge)
    inside = operate(op, ca.if_else(outside, 2 if op == ca.OP_ACOSH else 0, a))
    if op == ca.OP_ATANH:
        return _Value(ca.if_else(outside, _HUGE * ca.sign(a), inside), beyond, edge)
    limit = {ca.OP_ASIN: ca.sign(a) * np.pi / 2, ca.OP_ACOS: (a < 0) * np.pi, ca.OP_ACOSH: 0}[op]
    return _Value(ca.if_else(outside, limit, inside), beyond)


def _angle(op: int, y: ca.SX, x: ca.SX) -> _Value:
    return _Value(ca.atan2(y, x + ca.logic_and(ca.eq(x, 0), ca.eq(y, 0))))


_CONTINUED: dict[int, Callable[..., _Value]] = {
    ca.OP_CONST: _constant,
    ca.OP_ATAN2: _angle,
    **dict.fromkeys((ca.OP_DIV, ca.OP_INV), _quotient),
    **dict.fromkeys(_POWERS, _power),
    **dict.fromkeys((ca.OP_LOG, ca.OP_LOG1P), _logarithm),
    **dict.fromkeys((ca.OP_EXP, ca.OP_EXPM1, ca.OP_SINH, ca.OP_COSH), _exponential),
    **dict.fromkeys((ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH, ca.OP_ATANH), _arc),
}
# After a kink such as maximum(h, 0), these stay on the edge of their domain, where their slope is infinite.
_AT_EDGE: dict[int, Callable[..., ca.SX]] = {
    **dict.fromkeys(_POWERS, lambda op, a, n=0.5: power(a, n)),
    **dict.fromkeys((ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH), lambda op, a: _finish(_arc(op, a))),
}
