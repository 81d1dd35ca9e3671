"""Writes an expression with convex kinks as the maximum of smooth pieces.

A constraint max(a, b) ≤ c is not smooth, but it is equivalent to the two smooth constraints a ≤ c and b ≤ c. In the
same way |a| has the pieces a and −a, and a sum has a piece for each combination of its terms' pieces.
"""

from __future__ import annotations

import casadi as ca

from .graph import Operation, nodes

_KINKS = {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN}
# Each kink in a sum doubles the number of its pieces. This limit is enough for the one-norm of eight entries.
_MAX_PIECES = 256

# Under the key 1, the pieces whose maximum is a node. Under −1, those whose maximum is minus the node. None stands for
# too many pieces.
_Pieces = dict[int, list[ca.SX] | None]


def pieces(expression: ca.SX, given: ca.SX) -> list[list[ca.SX]]:
    """For each entry of a column, expressions whose maximum is that entry.

    A kink that depends only on the ``given`` symbols, which are parameters, is not split. An entry with too many pieces
    is returned whole.
    """
    graph, results = nodes(expression, if_any=_KINKS)
    if not graph:
        return [[expression[i]] for i in range(expression.numel())]
    fixed = {symbol.element_hash() for symbol in ca.symvar(given)}
    varies: list[bool] = []
    found: dict[int, _Pieces] = {}
    for k, (op, inputs, sx) in enumerate(graph):
        varies.append(any(varies[i] for i in inputs) or (op == ca.OP_INPUT and sx.element_hash() not in fixed))
        if varies[k] and (op in _KINKS or any(i in found for i in inputs)):
            operands = [found.get(i) or {1: [graph[i].sx], -1: [-graph[i].sx]} for i in inputs]
            found[k] = {sign: _split(graph, k, sign, operands) for sign in (1, -1)}
    return [(k in found and found[k][1]) or [graph[k].sx] for k in results]


def _split(graph: list[Operation], k: int, sign: int, operands: list[_Pieces]) -> list[ca.SX] | None:
    """The pieces of ``sign`` times node ``k``, from those of its operands. A concave kink stays inside one piece."""
    op, inputs, sx = graph[k]
    first = operands[0]
    last = operands[-1]
    if op == (ca.OP_FMAX if sign > 0 else ca.OP_FMIN):
        return _union(first[sign], last[sign])
    if op == ca.OP_FABS and sign > 0:
        return _union(first[1], first[-1])
    if op == ca.OP_ADD and inputs[0] != inputs[1]:
        return _sums(first[sign], last[sign])
    if op == ca.OP_SUB:
        return _sums(first[sign], last[-sign])
    if op in (ca.OP_NEG, ca.OP_TWICE, ca.OP_ADD):
        return _times(first, -sign if op == ca.OP_NEG else 2 * sign)
    if op in (ca.OP_MUL, ca.OP_DIV) and graph[inputs[1]].op == ca.OP_CONST and not graph[inputs[1]].sx.is_zero():
        factor = float(graph[inputs[1]].sx)
        return _times(first, sign * (factor if op == ca.OP_MUL else 1 / factor))
    if op == ca.OP_MUL and graph[inputs[0]].op == ca.OP_CONST:
        return _times(last, sign * float(graph[inputs[0]].sx))
    return [sign * sx]


def _union(a: list[ca.SX] | None, b: list[ca.SX] | None) -> list[ca.SX] | None:
    """The pieces of the maximum of two expressions."""
    return None if a is None or b is None else a + b


def _sums(a: list[ca.SX] | None, b: list[ca.SX] | None) -> list[ca.SX] | None:
    """The pieces of the sum of two expressions."""
    if a is None or b is None or len(a) * len(b) > max(_MAX_PIECES, len(a), len(b)):
        return None
    return [left + right for left in a for right in b]


def _times(operand: _Pieces, factor: float) -> list[ca.SX] | None:
    """The pieces of an expression times a constant."""
    own = operand[1 if factor > 0 else -1]
    return None if own is None else [abs(factor) * piece for piece in own]
