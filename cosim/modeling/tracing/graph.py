"""A CasADi expression as a list of scalar operations, for the modules that analyse or rewrite it.

The list is called a graph, and its entries nodes. Each node comes after its operands, and refers to them by their
indices in the list. So one pass forwards goes from the symbols to the result, and one pass backwards the other way.
"""

from __future__ import annotations

from collections.abc import Set
from typing import NamedTuple

import casadi as ca

COMPARISONS = frozenset({ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE})
LOGIC = COMPARISONS | {ca.OP_NOT, ca.OP_AND, ca.OP_OR}
# The operations whose result is piecewise constant.
JUMPS = COMPARISONS | {ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}
# `is_implied` is meant for simple expressions, and expands no more nodes of one than this.
_MAX_EXPANSIONS = 20


class Operation(NamedTuple):
    """A node: CasADi's code ``op`` of the operation, the indices of its operands, and its result as an expression."""

    op: int
    inputs: tuple[int, ...]
    sx: ca.SX


def operations(function: ca.Function) -> set[int]:
    """The codes of the operations that occur in a function."""
    return {function.instruction_id(k) for k in range(function.n_instructions())}


def operate(op: int, *operands: ca.SX) -> ca.SX:
    """Apply the operation with the code ``op`` to one or two operands."""
    return ca.SX.unary(op, *operands) if len(operands) == 1 else ca.SX.binary(op, *operands)


def only_if(condition: ca.SX, value: ca.SX) -> ca.SX:
    """``value`` if the condition holds, and otherwise zero, even if ``value`` is NaN."""
    return ca.if_else(condition, value, 0)


def nodes(expression: ca.SX, if_any: Set[int]) -> tuple[list[Operation], list[int]]:
    """The graph of a column ``expression``, and the index in it of each of the column's entries.

    Both lists are empty if no operation of ``if_any`` occurs, which spares the caller its analysis. They are empty too
    if the expression calls another CasADi function, whose operations cannot be seen.
    """
    variables = ca.symvar(expression)
    function = ca.Function("graph", [ca.vertcat(ca.SX(0, 1), *variables)], [ca.densify(expression)])
    used = operations(function)
    if not used & if_any or ca.OP_CALL in used:
        return [], []
    graph: list[Operation] = []
    results = [0] * expression.numel()
    # For each of CasADi's work registers, the node that it holds now.
    place: dict[int, int] = {}
    for k, sx in enumerate(ca.vertsplit(function.instructions_sx())):
        op = function.instruction_id(k)
        inputs = function.instruction_input(k)
        output = function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            results[output[1]] = place[inputs[0]]
            continue
        if op == ca.OP_INPUT:
            graph.append(Operation(op, (), variables[inputs[1]]))
        else:
            graph.append(Operation(op, () if op == ca.OP_CONST else tuple(place[i] for i in inputs), sx))
        place[output[0]] = len(graph) - 1
    return graph, results


def is_implied(graph: list[Operation], condition: int, value: int) -> bool:
    """Whether the node ``condition`` keeps the node ``value`` from being negative, as h > 1 does for 2(h − 1).

    The condition is written as margin ≥ 0. The answer is yes if the value is a positive multiple of that margin, plus a
    constant that is not negative.
    """
    node = graph[condition]
    sign = 1.0
    if node.op == ca.OP_AND:
        return any(graph[i].op != ca.OP_AND and is_implied(graph, i, value) for i in node.inputs)
    if node.op == ca.OP_NOT:
        node = graph[node.inputs[0]]
        sign = -1.0
    if node.op not in (ca.OP_LT, ca.OP_LE):
        return False
    margin = _linear_terms(graph, [(node.inputs[1], sign), (node.inputs[0], -sign)])
    terms = _linear_terms(graph, [(value, 1.0)])
    least = margin.pop(None, 0.0)
    offset = terms.pop(None, 0.0)
    if margin.keys() != terms.keys():
        return False
    ratios = {terms[i] / margin[i] for i in terms}
    if len(ratios) != 1:
        return False
    ratio = ratios.pop()
    return ratio > 0 and offset >= ratio * least


def _linear_terms(graph: list[Operation], parts: list[tuple[int, float]]) -> dict[int | None, float]:
    """Expand a weighted sum of nodes, given as pairs (index, weight), through its sums and constant factors.

    The result has the weight of each node that is left, and the constant term under the key None.
    """
    terms: dict[int | None, float] = {}
    for count, (i, weight) in enumerate(parts):
        op, inputs, sx = graph[i]
        constant = [j for j in inputs if graph[j].op == ca.OP_CONST]
        may_expand = count < _MAX_EXPANSIONS
        if may_expand and op in (ca.OP_ADD, ca.OP_SUB):
            parts += [(inputs[0], weight), (inputs[1], weight if op == ca.OP_ADD else -weight)]
        elif may_expand and op in (ca.OP_NEG, ca.OP_TWICE):
            parts.append((inputs[0], -weight if op == ca.OP_NEG else 2 * weight))
        elif may_expand and op == ca.OP_MUL and constant:
            other = inputs[1] if inputs[0] == constant[0] else inputs[0]
            parts.append((other, weight * float(graph[constant[0]].sx)))
        elif op == ca.OP_CONST:
            terms[None] = terms.get(None, 0.0) + weight * float(sx)
        else:
            terms[i] = terms.get(i, 0.0) + weight
    return {i: weight for i, weight in terms.items() if weight}
