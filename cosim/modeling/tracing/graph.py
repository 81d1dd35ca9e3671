"""A CasADi expression as a list of operations."""

from __future__ import annotations

from collections.abc import Set
from typing import NamedTuple

import casadi as ca

COMPARISONS = frozenset({ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE})
LOGIC = COMPARISONS | {ca.OP_NOT, ca.OP_AND, ca.OP_OR}
JUMPS = COMPARISONS | {ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}


class Operation(NamedTuple):
    """An operation, the places of its operands in the list, and its result."""

    op: int
    inputs: tuple[int, ...]
    sx: ca.SX


def operations(function: ca.Function) -> set[int]:
    return {function.instruction_id(k) for k in range(function.n_instructions())}


def operate(op: int, *operands: ca.SX) -> ca.SX:
    return ca.SX.unary(op, *operands) if len(operands) == 1 else ca.SX.binary(op, *operands)


def only_if(condition: ca.SX, value: ca.SX) -> ca.SX:
    return ca.if_else(condition, value, 0)


def nodes(expression: ca.SX, if_any: Set[int]) -> tuple[list[Operation], list[int]]:
    """The nodes, each after its operands, and the places of the entries of ``expression``.

    Both are empty unless an operation of ``if_any`` occurs, or if the expression calls a CasADi function.
    """
    variables = ca.symvar(expression)
    function = ca.Function("graph", [ca.vertcat(ca.SX(0, 1), *variables)], [ca.densify(expression)])
    used = operations(function)
    if not used & if_any or ca.OP_CALL in used:
        return [], []
    graph: list[Operation] = []
    results, place = [0] * expression.numel(), dict[int, int]()
    for k, sx in enumerate(ca.vertsplit(function.instructions_sx())):
        op, inputs, output = function.instruction_id(k), function.instruction_input(k), function.instruction_output(k)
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
    """Whether the condition plainly keeps the value from being negative, as h > 1 does for 2 (h - 1)."""
    node, sign = graph[condition], 1.0
    if node.op == ca.OP_AND:
        return any(graph[i].op != ca.OP_AND and is_implied(graph, i, value) for i in node.inputs)
    if node.op == ca.OP_NOT:
        node, sign = graph[node.inputs[0]], -1.0
    if node.op not in (ca.OP_LT, ca.OP_LE):
        return False
    margin = _terms(graph, [(node.inputs[1], sign), (node.inputs[0], -sign)])
    terms = _terms(graph, [(value, 1.0)])
    least, offset = margin.pop(None, 0.0), terms.pop(None, 0.0)
    if margin.keys() != terms.keys() or len(ratios := {terms[i] / margin[i] for i in terms}) != 1:
        return False
    ratio = ratios.pop()
    return ratio > 0 and offset >= ratio * least


def _terms(graph: list[Operation], parts: list[tuple[int, float]]) -> dict[int | None, float]:
    """A weighted sum of nodes, with its first few sums and constant factors expanded. None keys the constant."""
    terms: dict[int | None, float] = {}
    for count, (i, weight) in enumerate(parts):
        op, inputs, sx = graph[i]
        constant = [j for j in inputs if graph[j].op == ca.OP_CONST]
        if count < 20 and op in (ca.OP_ADD, ca.OP_SUB):
            parts += [(inputs[0], weight), (inputs[1], weight if op == ca.OP_ADD else -weight)]
        elif count < 20 and op in (ca.OP_NEG, ca.OP_TWICE):
            parts.append((inputs[0], -weight if op == ca.OP_NEG else 2 * weight))
        elif count < 20 and op == ca.OP_MUL and constant:
            parts.append((sum(inputs) - constant[0], weight * float(graph[constant[0]].sx)))
        elif op == ca.OP_CONST:
            terms[None] = terms.get(None, 0.0) + weight * float(sx)
        else:
            terms[i] = terms.get(i, 0.0) + weight
    return {i: weight for i, weight in terms.items() if weight}
