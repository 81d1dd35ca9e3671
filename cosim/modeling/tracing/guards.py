"""Rewrites a traced expression so that a branch that is not taken cannot make it, or its derivatives, NaN.

Take where(h > 0, sqrt(h), 0) at a negative h. Automatic differentiation multiplies the derivative of the unused branch
by zero, and GEKKO does the same with its value. But zero times NaN or infinity is NaN.

So every function inside a branch is extended with finite values beyond its domain. Two symbolic flags record when the
true value would have been NaN or infinite, and are passed on through the later operations. A branch that is not taken
drops its flags. A flag that reaches the result makes it NaN, so a real domain error is still seen.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .graph import COMPARISONS, LOGIC, Operation, is_implied, nodes, only_if, operate

# Added to the base of a power. It is too small to change a number, and keeps a root's second derivative finite at zero.
_TINY = 1e-100
# Stands in for infinity. It is small enough that the products in a second derivative do not overflow.
_HUGE = 1e50
# The exponential of a slightly larger number overflows.
_MAX_EXPONENT = 700
_EXTREMES = {ca.OP_FMIN, ca.OP_FMAX}
# The operations whose result may be finite although an operand is not.
_CHOICES = {ca.OP_IF_ELSE_ZERO, *_EXTREMES, *COMPARISONS}
_KINKS = {ca.OP_FABS, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, *_CHOICES}
_POWERS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}
# The flag that is never set.
_NEVER = ca.SX(0)


class _FlaggedValue(NamedTuple):
    """A finite ``value``, and the conditions under which the true one is NaN or infinite."""

    value: ca.SX
    undefined: ca.SX = _NEVER
    infinite: ca.SX = _NEVER


def guard(expression: ca.SX) -> ca.SX:
    """A column with the same values, whose derivatives are finite in unused branches and at kinks.

    Any part that involves no kink and no branch is left as it is.
    """
    graph, results = nodes(expression, if_any=_KINKS)
    if not graph:
        return expression
    # For each node: whether it depends on a kink, and its rewritten value.
    kinked: list[bool] = []
    values: list[_FlaggedValue] = []
    for node, conditions in zip(graph, _enclosing_conditions(graph, results)):
        kinked.append(node.op in _KINKS or any(kinked[i] for i in node.inputs))
        inputs = [values[i] for i in node.inputs]
        if conditions is not None and node.op in _EXTENDED:
            own = _EXTENDED[node.op](node.op, *([a.value for a in inputs] or [node.sx]))
            # In where(h > 0, sqrt(h), 0), the root is defined whenever it is used, so it needs no flag.
            if node.op in _POWERS and any(is_implied(graph, c, node.inputs[0]) for c in conditions):
                own = own._replace(undefined=_NEVER)
        elif node.op in _AT_EDGE and kinked[node.inputs[0]]:
            own = _FlaggedValue(_AT_EDGE[node.op](node.op, *(a.value for a in inputs)))
        elif all(a.value is graph[i].sx for a, i in zip(inputs, node.inputs)):
            # No operand was rewritten.
            own = _FlaggedValue(node.sx)
        else:
            own = _FlaggedValue(operate(node.op, *(a.value for a in inputs)))
        is_plain = all(a.undefined is _NEVER and a.infinite is _NEVER for a in inputs)
        values.append(own if is_plain else _propagate_flags(node.op, own, inputs))
    return ca.vertcat(*(_finish(values[i]) for i in results))


def power(base: ca.SX, exponent: Any) -> ca.SX:
    """``base ** exponent``, with derivatives that are zero at a base of zero, where those of a root are infinite."""
    exponent = ca.SX(exponent)
    if base.is_constant() or exponent.is_integer():
        return base**exponent
    return only_if(_either(ca.ne(base, 0), exponent <= 0), (base + _TINY) ** exponent)


def _enclosing_conditions(graph: list[Operation], results: list[int]) -> list[frozenset[int] | None]:
    """For each node, the conditions (as node indices) that hold whenever its value is used.

    It is None for a node that reaches the result without passing through a branch, a comparison, a maximum or a
    minimum. Such a node needs no guard.
    """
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
    """The logical or of some flags, simplified where they are repeated or never set."""
    distinct = {flag.element_hash(): flag for flag in flags if not flag.is_zero()}
    return reduce(ca.logic_or, distinct.values()) if distinct else _NEVER


def _both(a: ca.SX, b: ca.SX) -> ca.SX:
    """The logical and of two flags, simplified if one is never set."""
    return _NEVER if a.is_zero() or b.is_zero() else ca.logic_and(a, b)


def _propagate_flags(op: int, own: _FlaggedValue, inputs: list[_FlaggedValue]) -> _FlaggedValue:
    """Add the operands' flags to an operation's ``own``, as floating-point arithmetic passes on NaN and infinity."""
    a = inputs[0]
    b = inputs[-1]
    if op == ca.OP_IF_ELSE_ZERO:
        taken = ca.ne(a.value, 0) if a.value.op() not in LOGIC else a.value
        return _FlaggedValue(own.value, _either(a.undefined, _both(taken, b.undefined)), _both(taken, b.infinite))
    if op in _EXTREMES:
        # Like C's fmin and fmax, these ignore an operand that is NaN.
        value = operate(op, ca.if_else(a.undefined, b.value, a.value), ca.if_else(b.undefined, a.value, b.value))
        infinite = _either(*(_both(side.infinite, ca.eq(value, side.value)) for side in inputs))
        return _FlaggedValue(value, _both(a.undefined, b.undefined), infinite)
    undefined = _either(own.undefined, a.undefined, b.undefined)
    if op in COMPARISONS:
        # Every comparison with NaN is false, except for "not equal".
        return _FlaggedValue(
            _either(own.value, undefined) if op == ca.OP_NE else _both(own.value, ca.logic_not(undefined))
        )
    if op in (ca.OP_INV, ca.OP_TANH, ca.OP_ATAN, ca.OP_ERF, ca.OP_SIGN):
        # These are finite at infinity.
        infinite = _NEVER
    elif op in (ca.OP_EXP, ca.OP_EXPM1):
        infinite = _both(a.infinite, a.value > 0)
    else:
        infinite = a.infinite if op == ca.OP_DIV else _either(a.infinite, b.infinite)
    return _FlaggedValue(own.value, undefined, _either(own.infinite, infinite))


def _finish(result: _FlaggedValue) -> ca.SX:
    """The value, made NaN where one of its flags is set."""
    broken = _either(result.undefined, result.infinite)
    # The logarithm is of 1 or of −1, so it adds zero or NaN. GEKKO could not take a literal NaN.
    return result.value if broken is _NEVER else result.value + ca.log(1 - 2 * broken)


def _constant(op: int, a: ca.SX) -> _FlaggedValue:
    """A constant, with a finite stand-in if it is NaN or infinite."""
    if np.isfinite(float(a)):
        return _FlaggedValue(a)
    return (
        _FlaggedValue(ca.SX(0), ca.SX(1))
        if np.isnan(float(a))
        else _FlaggedValue(ca.sign(a) * _HUGE, infinite=ca.SX(1))
    )


def _quotient(op: int, *operands: ca.SX) -> _FlaggedValue:
    """a / b or 1 / b, extended to b = 0."""
    a, b = operands if op == ca.OP_DIV else (ca.SX(1), *operands)
    pole = _either(ca.eq(b, 0))
    return _FlaggedValue(a / (b + pole / _HUGE), _both(pole, ca.eq(a, 0)), pole)


def _power(op: int, a: ca.SX, exponent: ca.SX | None = None) -> _FlaggedValue:
    """A power, or a square root if there is no exponent, extended to a base that is negative or zero."""
    n = ca.SX(0.5) if exponent is None else exponent
    if a.is_constant() or n.is_integer():
        return _FlaggedValue(a**n)
    if n.is_constant() and float(n) > 0:
        return _FlaggedValue(only_if(a > 0, (ca.fabs(a) + _TINY) ** n), a < 0)
    zero = ca.eq(a, 0)
    pole = _both(ca.eq(a, 0), n < 0)
    size = only_if(_either(ca.ne(a, 0), n <= 0), (ca.fabs(a) + zero) ** n) + _HUGE * pole
    if n.is_constant():
        return _FlaggedValue(size, a < 0, pole)
    # A negative base is valid only with an integer exponent n, and then the sign is cos(πn).
    return _FlaggedValue(
        size * ca.cos(np.pi * only_if(a < 0, n)), _both(a < 0, ca.fabs(ca.sin(np.pi * n)) > 1e-12), pole
    )


def _logarithm(op: int, a: ca.SX) -> _FlaggedValue:
    """log or log1p, extended to the edge of its domain and beyond."""
    edge = 0 if op == ca.OP_LOG else -1
    value = operate(op, ca.fmax(a, edge) + (a <= edge)) - _HUGE * (a <= edge)
    return _FlaggedValue(value, a < edge, ca.eq(a, edge))


def _exponential(op: int, a: ca.SX) -> _FlaggedValue:
    """exp, expm1, sinh or cosh, extended to the arguments at which it overflows."""
    over = (a if op in (ca.OP_EXP, ca.OP_EXPM1) else ca.fabs(a)) > _MAX_EXPONENT
    return _FlaggedValue(operate(op, ca.if_else(over, ca.sign(a) * np.log(_HUGE), a)), infinite=over)


def _arc(op: int, a: ca.SX) -> _FlaggedValue:
    """asin, acos, acosh or atanh, extended to ±1, where the derivative is infinite, and beyond the domain."""
    beyond = a < 1 if op == ca.OP_ACOSH else ca.fabs(a) > 1
    edge = ca.eq(ca.fabs(a), 1)
    outside = ca.logic_or(beyond, edge)
    inside = operate(op, ca.if_else(outside, 2 if op == ca.OP_ACOSH else 0, a))
    if op == ca.OP_ATANH:
        return _FlaggedValue(ca.if_else(outside, _HUGE * ca.sign(a), inside), beyond, edge)
    limit = {ca.OP_ASIN: ca.sign(a) * np.pi / 2, ca.OP_ACOS: (a < 0) * np.pi, ca.OP_ACOSH: 0}[op]
    return _FlaggedValue(ca.if_else(outside, limit, inside), beyond)


def _angle(op: int, y: ca.SX, x: ca.SX) -> _FlaggedValue:
    """atan2, extended to the origin, where its derivatives are 0 / 0."""
    return _FlaggedValue(ca.atan2(y, x + ca.logic_and(ca.eq(x, 0), ca.eq(y, 0))))


# The extended version of each operation that can give NaN or infinity. It takes the code and the operands.
_EXTENDED: dict[int, Callable[..., _FlaggedValue]] = {
    ca.OP_CONST: _constant,
    ca.OP_ATAN2: _angle,
    **dict.fromkeys((ca.OP_DIV, ca.OP_INV), _quotient),
    **dict.fromkeys(_POWERS, _power),
    **dict.fromkeys((ca.OP_LOG, ca.OP_LOG1P), _logarithm),
    **dict.fromkeys((ca.OP_EXP, ca.OP_EXPM1, ca.OP_SINH, ca.OP_COSH), _exponential),
    **dict.fromkeys((ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH, ca.OP_ATANH), _arc),
}
# These are guarded outside branches too, if their operand has a kink. In sqrt(maximum(h, 0)), for example, the operand
# stays at zero for all negative h, and the root's derivative is infinite there.
_AT_EDGE: dict[int, Callable[..., ca.SX]] = {
    **dict.fromkeys(_POWERS, lambda op, a, n=0.5: power(a, n)),
    **dict.fromkeys((ca.OP_ASIN, ca.OP_ACOS, ca.OP_ACOSH), lambda op, a: _finish(_arc(op, a))),
}
