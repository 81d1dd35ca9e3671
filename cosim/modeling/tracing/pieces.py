"""Writes an expression with convex kinks as the largest of smooth pieces, so that a limit on it can hold for each."""

from __future__ import annotations

import casadi as ca

from .graph import Operation, nodes

_KINKS = {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN}
# Each kink in a sum doubles its pieces. This is enough for a one-norm of eight entries.
_MOST = 256

# By sign, the pieces whose largest is the sign times a node; None if they are too many.
_Pieces = dict[int, list[ca.SX] | None]


def pieces(expression: ca.SX, given: ca.SX) -> list[list[ca.SX]]:
    """For each entry of a column, expressions whose largest is that entry. Kinks of ``given`` symbols alone stay."""
    graph, results = nodes(expression, if_any=_KINKS)
    if not graph:
        return [[expression[i]] for i in range(expression.numel())]
    fixed, varies, found = {symbol.element_hash() for symbol in ca.symvar(given)}, list[bool](), dict[int, _Pieces]()
    for k, (op, inputs, sx) in enumerate(graph):
        varies.append(any(varies[i] for i in inputs) or (op == ca.OP_INPUT and sx.element_hash() not in fixed))
        if varies[k] and (op in _KINKS or any(i in found for i in inputs)):
            operands = [found.get(i) or {1: [graph[i].sx], -1: [-graph[i].sx]} for i in inputs]
            found[k] = {sign: _split(graph, k, sign, operands) for sign in (1, -1)}
    return [(k in found and found[k][1]) or [graph[k].sx] for k in results]


def _split(graph: list[Operation], k: int, sign: int, operands: list[_Pieces]) -> list[ca.SX] | None:
    (op, inputs, sx), first, last = graph[k], operands[0], operands[-1]
    if op == (ca.OP_FMAX if sign > 0 else ca.OP_FMIN):
        return _either(first[sign], last[sign])
    if op == ca.OP_FABS and sign > 0:
        return _either(first[1], first[-1])
    if op == ca.OP_ADD and inputs[0] != inputs[1]:
        return _sums(first[sign], last[sign])
    if op == ca.OP_SUB:
        return _sums(first[sign], last[-sign])
    if op in (ca.OP_NEG, ca.OP_TWICE, ca.OP_ADD):
        return _times(first, -sign if op == ca.OP_NEG else 2 * sign)
    if op in (ca.OP_MUL, ca.OP_DIV) and graph[inputs[1]].op == ca.OP_CONST and (factor := float(graph[inputs[1]].sx)):
        return _times(first, sign * (factor if op == ca.OP_MUL else 1 / factor))
    if op == ca.OP_MUL and graph[inputs[0]].op == ca.OP_CONST:
        return _times(last, sign * float(graph[inputs[0]].sx))
    return [sign * sx]


def _either(a: list[ca.SX] | None, b: list[ca.SX] | None) -> list[ca.SX] | None:
    return None if a is None or b is None else a + b


def _sums(a: list[ca.SX] | None, b: list[ca.SX] | None) -> list[ca.SX] | None:
    if a is None or b is None or len(a) * len(b) > max(_MOST, len(a), len(b)):
        return None
    return [left + right for left in a for right in b]


def _times(operand: _Pieces, factor: float) -> list[ca.SX] | None:
    own = operand[1 if factor > 0 else -1]
    return None if own is None else [abs(factor) * piece for piece in own]
