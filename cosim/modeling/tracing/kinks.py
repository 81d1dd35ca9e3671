"""Finds the kinks of a cost that a slack variable can replace: maxima that raise it, and minima that lower it."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import casadi as ca

from .graph import LOGIC, Operation, nodes, only_if, operate

_KINKS = {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN}
_RISING = {ca.OP_ADD, ca.OP_TWICE, ca.OP_EXP, ca.OP_EXPM1}
_NEVER_NEGATIVE = {ca.OP_FABS, ca.OP_SQ, ca.OP_SQRT, ca.OP_EXP, *LOGIC}


class Kink(NamedTuple):
    """``slack`` stands for the largest of some ``branches``, which may hold the slacks of earlier kinks.

    ``exact`` has the same branches without slacks. ``active`` is 1 if the parameters make the cost rise with the slack,
    and 0 if the cost then does without it.
    """

    slack: ca.SX
    branches: list[ca.SX]
    exact: list[ca.SX]
    active: ca.SX


class _Way(NamedTuple):
    """The cost rises with a node if ``sign`` times the ``factors``, which depend on parameters only, is positive.

    Within a kink, that holds only while the ``outer`` way to its slack is positive too.
    """

    sign: int
    factors: frozenset[int] = frozenset()
    outer: _Way | None = None

    def times(self, sign: int) -> _Way:
        return self._replace(sign=self.sign * sign)


def lift(cost: ca.SX, variables: ca.SX, never_negative: ca.SX) -> tuple[ca.SX, list[Kink]]:
    """A cost with slacks, whose minimum over slacks that are at least their branches is ``cost``."""
    graph, results = nodes(cost, if_any=_KINKS)
    if not graph:
        return cost, []
    lifter = _Lifter(graph, variables, never_negative)
    return lifter.rewrite(results[0]), lifter.kinks


class _Lifter:
    def __init__(self, graph: list[Operation], variables: ca.SX, never_negative: ca.SX) -> None:
        self._graph = graph
        self.kinks: list[Kink] = []
        self._varies: list[bool] = []
        self._kinked: list[bool] = []
        self._signs: list[set[int]] = []
        free, positive = ({symbol.element_hash() for symbol in ca.symvar(some)} for some in (variables, never_negative))
        for node in graph:
            varies = any(self._varies[i] for i in node.inputs) or node.sx.element_hash() in free
            self._varies.append(varies)
            self._kinked.append(varies and (node.op in _KINKS or any(self._kinked[i] for i in node.inputs)))
            signs = _signs(node, [self._signs[i] for i in node.inputs])
            self._signs.append({1} if node.sx.element_hash() in positive else signs)

    def rewrite(self, root: int) -> ca.SX:
        """One pass down and one up, since a long sum is too deep for recursion."""
        graph = self._graph
        plans: dict[int, dict[_Way, list[tuple[int, _Way | None]]]] = defaultdict(dict, {root: {_Way(1): []}})
        for k in reversed(range(root + 1)):
            for way in plans[k] if self._kinked[k] else ():
                plans[k][way] = self._operands(k, way)
                for i, onward in plans[k][way]:
                    if onward is not None:
                        plans[i][onward] = []
        done: dict[tuple[int, _Way | None], ca.SX] = {}
        for k in range(root + 1):
            for way, operands in plans[k].items():
                values = [done.get(operand, graph[operand[0]].sx) for operand in operands]
                if operands and self._branches(k, way):
                    done[k, way] = self._replace(k, way, values)
                elif any(operand in done for operand in operands):
                    done[k, way] = operate(graph[k].op, *values)
        return done.get((root, _Way(1)), graph[root].sx)

    def _operands(self, k: int, way: _Way) -> list[tuple[int, _Way | None]]:
        """What a node is rebuilt from, and how the cost depends on each: None if it may either rise or fall."""
        op, inputs, _ = self._graph[k]
        if branches := self._branches(k, way):
            outer = way.times(self._side(k)) if way.factors else way.outer
            return [(i, _Way(sign, outer=outer) if monotone else None) for i, sign, monotone in branches]
        ways: list[_Way | None] = [None] * len(inputs)
        if op in _RISING:
            ways = [way] * len(inputs)
        elif op in (ca.OP_SUB, ca.OP_NEG):
            ways = [way, way.times(-1)] if op == ca.OP_SUB else [way.times(-1)]
        elif op == ca.OP_SQ and self._signs[inputs[0]]:
            ways = [way.times(max(self._signs[inputs[0]]))]
        elif op in (ca.OP_MUL, ca.OP_DIV, ca.OP_IF_ELSE_ZERO):
            for place in {ca.OP_MUL: (0, 1), ca.OP_DIV: (0,), ca.OP_IF_ELSE_ZERO: (1,)}[op]:
                factor = inputs[1 - place]
                if self._graph[factor].op == ca.OP_CONST:
                    ways[place] = way.times(max(self._signs[factor])) if self._signs[factor] else None
                elif not self._varies[factor] and factor not in way.factors:
                    ways[place] = way._replace(factors=way.factors | {factor})
        return list(zip(inputs, ways))

    def _kink(self, k: int) -> int | None:
        """The node itself if it is a kink, or the maximum or minimum with zero of which it is the square."""
        op, inputs, _ = self._graph[k]
        if op == ca.OP_SQ and (inner := self._graph[inputs[0]]).op in (ca.OP_FMAX, ca.OP_FMIN):
            return inputs[0] if any(self._graph[i].sx.is_zero() for i in inner.inputs) else None
        return k if op in _KINKS else None

    def _side(self, k: int) -> int:
        """-1 for a minimum, which is minus the maximum of its negated operands."""
        return -1 if self._graph[k].op == ca.OP_FMIN else 1

    def _branches(self, k: int, way: _Way) -> list[tuple[int, int, bool]]:
        """The nodes and signs whose maximum a slack is to stand for, and whether each occurs with one sign only."""
        top, signs = self._kink(k), {way.sign * self._side(k)}
        for factor in way.factors:
            signs = {a * b for a in signs for b in self._signs[factor] or (1, -1)}
        if top is None or 1 not in signs:
            return []
        found, waiting = {}, [(top, self._side(top), True)]
        for i, sign, monotone in waiting:
            op, inputs, sx = self._graph[i]
            if monotone and op == (ca.OP_FMAX if sign > 0 else ca.OP_FMIN):
                waiting += [(j, sign, True) for j in inputs]
            elif monotone and op == ca.OP_FABS and sign > 0:
                waiting += [(inputs[0], 1, False), (inputs[0], -1, False)]
            # A square is least at zero anyway, and a row that said so would be active without a multiplier.
            elif top == k or not sx.is_zero():
                found[i, sign] = monotone
        return [(i, sign, monotone) for (i, sign), monotone in found.items()]

    def _replace(self, k: int, way: _Way, values: list[ca.SX]) -> ca.SX:
        graph, branches, side = self._graph, self._branches(k, way), self._side(k)
        slack, active = ca.SX.sym("slack"), self._is_positive(way.times(side))
        lifted = [sign * value for (_, sign, _), value in zip(branches, values)]
        self.kinks.append(Kink(slack, lifted, [sign * graph[i].sx for i, sign, _ in branches], active))
        value = slack**2 if graph[k].op == ca.OP_SQ else side * slack
        if all(self._signs[factor] for factor in way.factors):
            return value
        return only_if(active, value) + only_if(ca.logic_not(active), graph[k].sx)

    def _is_positive(self, way: _Way) -> ca.SX:
        weight = ca.SX(way.sign)
        for factor in sorted(way.factors):
            weight *= self._graph[factor].sx
        # The solvers recognise a linear or quadratic program only if it holds no inequality.
        positive = ca.ne(weight, 0) if all(self._signs[factor] for factor in way.factors) else weight > 0
        return positive if way.outer is None else ca.logic_and(positive, self._is_positive(way.outer))


def _signs(node: Operation, operands: list[set[int]]) -> set[int]:
    """1 if a node is never negative and -1 if it is never positive, even when slacks replace the kinks in it."""
    op = node.op
    if op == ca.OP_CONST:
        return {sign for sign in (1, -1) if sign * float(node.sx) >= 0}
    if op in _NEVER_NEGATIVE:
        return {1}
    if op in (ca.OP_FMAX, ca.OP_FMIN):
        return (operands[0] | operands[1]) & {1 if op == ca.OP_FMAX else -1}
    if op in (ca.OP_MUL, ca.OP_DIV, ca.OP_IF_ELSE_ZERO):
        return {a * b for a in operands[0] for b in operands[1]}
    if op in (ca.OP_SUB, ca.OP_NEG):
        operands = [*operands[:-1], {-sign for sign in operands[-1]}]
    return set.intersection(*operands) if op in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE) else set()
