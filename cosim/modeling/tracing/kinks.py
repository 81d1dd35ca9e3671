"""Replaces the convex kinks of a cost by slack variables: the epigraph reformulation.

Minimising max(a, b) is the same as minimising a slack s subject to s ≥ a and s ≥ b, which is smooth. Here a and b are
called the kink's branches. An absolute value is max(a, −a), and a minimum is −max(−a, −b). The replacement is valid
only if the cost increases with the slack, so that the solver presses the slack down onto its largest branch.

So `lift` follows the expression from the cost down to each kink, and tracks whether the cost increases or decreases
with each node. That may depend on the sign of a parameter, such as a price. The cost then switches between the slack
and the original kink, by that sign.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import casadi as ca

from .graph import LOGIC, Operation, nodes, only_if, operate

_KINKS = {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN}
_INCREASING = {ca.OP_ADD, ca.OP_TWICE, ca.OP_EXP, ca.OP_EXPM1}
_NEVER_NEGATIVE = {ca.OP_FABS, ca.OP_SQ, ca.OP_SQRT, ca.OP_EXP, *LOGIC}


class Kink(NamedTuple):
    """A ``slack`` that stands for the largest of some ``branches``, which may contain the slacks of inner kinks.

    ``exact`` has the same branches without slacks. ``active`` is an expression in the parameters. It is 1 if the cost
    increases with the slack, and 0 if the cost does not use the slack for those parameters.
    """

    slack: ca.SX
    branches: list[ca.SX]
    exact: list[ca.SX]
    active: ca.SX


class _Monotonicity(NamedTuple):
    """The condition under which the cost increases with a node: ``sign`` times the ``factors`` is positive.

    The factors are the indices of nodes that depend on parameters only. For a node inside another kink, the condition
    ``outer``, for that kink's slack, must hold too.
    """

    sign: int
    factors: frozenset[int] = frozenset()
    outer: _Monotonicity | None = None

    def times(self, sign: int) -> _Monotonicity:
        """The condition after multiplying by a constant of this sign."""
        return self._replace(sign=self.sign * sign)


def lift(cost: ca.SX, variables: ca.SX, never_negative: ca.SX) -> tuple[ca.SX, list[Kink]]:
    """The cost in terms of slacks, and the kink that each slack stands for.

    Its minimum over the slacks, each at least as large as its branches, is ``cost``. ``variables`` are the decision
    variables, and all other symbols are parameters. ``never_negative`` has the symbols known to be at least zero.
    """
    graph, results = nodes(cost, if_any=_KINKS)
    if not graph:
        return cost, []
    lifter = _Lifter(graph, variables, never_negative)
    return lifter.rewrite(results[0]), lifter.kinks


class _Lifter:
    """Rewrites one cost, and collects its ``kinks``.

    For each node, ``_varies`` says whether it depends on a decision variable, ``_kinked`` whether it contains a kink
    that does, and ``_signs`` what is known of its sign.
    """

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
        """The node ``root`` with slacks in place of its convex kinks.

        It takes two passes over the graph, since a long sum is too deep for recursion. A node that is used in several
        places may be reached with several trends, and is rewritten once for each.
        """
        graph = self._graph
        # From the cost down to the symbols: for each node and trend, the operands and their own trends.
        plans: dict[int, dict[_Monotonicity, list[tuple[int, _Monotonicity | None]]]] = defaultdict(
            dict, {root: {_Monotonicity(1): []}}
        )
        for k in reversed(range(root + 1)):
            if not self._kinked[k]:
                continue
            for trend in plans[k]:
                plans[k][trend] = self._operands(k, trend)
                for i, onward in plans[k][trend]:
                    if onward is not None:
                        plans[i][onward] = []
        # From the symbols up to the cost: the new expression of each node that changes.
        done: dict[tuple[int, _Monotonicity | None], ca.SX] = {}
        for k in range(root + 1):
            for trend, operands in plans[k].items():
                values = [done.get(operand, graph[operand[0]].sx) for operand in operands]
                if operands and self._branches(k, trend):
                    done[k, trend] = self._replace(k, trend, values)
                elif any(operand in done for operand in operands):
                    done[k, trend] = operate(graph[k].op, *values)
        return done.get((root, _Monotonicity(1)), graph[root].sx)

    def _operands(self, k: int, trend: _Monotonicity) -> list[tuple[int, _Monotonicity | None]]:
        """The nodes from which node ``k`` is rebuilt, each with its trend, or None if the cost is not monotone."""
        op, inputs, _ = self._graph[k]
        branches = self._branches(k, trend)
        if branches:
            outer = trend.times(self._side(k)) if trend.factors else trend.outer
            return [(i, _Monotonicity(sign, outer=outer) if monotone else None) for i, sign, monotone in branches]
        trends: list[_Monotonicity | None] = [None] * len(inputs)
        if op in _INCREASING:
            trends = [trend] * len(inputs)
        elif op in (ca.OP_SUB, ca.OP_NEG):
            trends = [trend, trend.times(-1)] if op == ca.OP_SUB else [trend.times(-1)]
        elif op == ca.OP_SQ and self._signs[inputs[0]]:
            # A square is monotone in an operand of known sign.
            trends = [trend.times(max(self._signs[inputs[0]]))]
        elif op in (ca.OP_MUL, ca.OP_DIV, ca.OP_IF_ELSE_ZERO):
            # The result is linear in either factor, in a numerator, and in the value that a condition selects.
            for place in {ca.OP_MUL: (0, 1), ca.OP_DIV: (0,), ca.OP_IF_ELSE_ZERO: (1,)}[op]:
                factor = inputs[1 - place]
                if self._graph[factor].op == ca.OP_CONST:
                    trends[place] = trend.times(max(self._signs[factor])) if self._signs[factor] else None
                elif not self._varies[factor] and factor not in trend.factors:
                    trends[place] = trend._replace(factors=trend.factors | {factor})
        return list(zip(inputs, trends))

    def _kink(self, k: int) -> int | None:
        """The index of the kink at node ``k``, or None. The square of max(a, 0) or of min(a, 0) counts as one kink."""
        op, inputs, _ = self._graph[k]
        if op == ca.OP_SQ and self._graph[inputs[0]].op in (ca.OP_FMAX, ca.OP_FMIN):
            inner = self._graph[inputs[0]]
            return inputs[0] if any(self._graph[i].sx.is_zero() for i in inner.inputs) else None
        return k if op in _KINKS else None

    def _side(self, k: int) -> int:
        """The sign of the node in terms of its slack: −1 for a minimum, which is −max(−a, −b), and otherwise 1."""
        return -1 if self._graph[k].op == ca.OP_FMIN else 1

    def _branches(self, k: int, trend: _Monotonicity) -> list[tuple[int, int, bool]]:
        """The branches of the slack for node ``k``: none if it is no kink, or if the cost cannot increase with it.

        Each branch is (node index, sign, monotone), and stands for the sign times that node. ``monotone`` is False for
        the operand of an absolute value, which occurs with both signs. Nested maxima are flattened into one slack.
        """
        top = self._kink(k)
        signs = {trend.sign * self._side(k)}
        for factor in trend.factors:
            signs = {a * b for a in signs for b in self._signs[factor] or (1, -1)}
        if top is None or 1 not in signs:
            return []
        found = {}
        waiting = [(top, self._side(top), True)]
        for i, sign, monotone in waiting:
            op, inputs, sx = self._graph[i]
            if monotone and op == (ca.OP_FMAX if sign > 0 else ca.OP_FMIN):
                waiting += [(j, sign, True) for j in inputs]
            elif monotone and op == ca.OP_FABS and sign > 0:
                waiting += [(inputs[0], 1, False), (inputs[0], -1, False)]
            # The square of the slack is least at zero anyway, so the branch s ≥ 0 is left out. As a constraint it would
            # be active with a zero multiplier, which is degenerate.
            elif top == k or not sx.is_zero():
                found[i, sign] = monotone
        return [(i, sign, monotone) for (i, sign), monotone in found.items()]

    def _replace(self, k: int, trend: _Monotonicity, values: list[ca.SX]) -> ca.SX:
        """Create the slack for node ``k``, and return its new expression. ``values`` are the rewritten branches."""
        graph = self._graph
        branches = self._branches(k, trend)
        side = self._side(k)
        slack = ca.SX.sym("slack")
        active = self._is_positive(trend.times(side))
        lifted = [sign * value for (_, sign, _), value in zip(branches, values)]
        self.kinks.append(Kink(slack, lifted, [sign * graph[i].sx for i, sign, _ in branches], active))
        value = slack**2 if graph[k].op == ca.OP_SQ else side * slack
        if all(self._signs[factor] for factor in trend.factors):
            return value
        # A factor's sign is unknown, so the original kink is used whenever the cost would fall with the slack.
        return only_if(active, value) + only_if(ca.logic_not(active), graph[k].sx)

    def _is_positive(self, trend: _Monotonicity) -> ca.SX:
        """The expression in the parameters that is 1 if the cost increases under this trend, and otherwise 0."""
        weight = ca.SX(trend.sign)
        for factor in sorted(trend.factors):
            weight *= self._graph[factor].sx
        # The solvers recognise a linear or quadratic program only if its expressions contain no "<" or ">". So where
        # the sign of the weight is known, the test is "not zero".
        positive = ca.ne(weight, 0) if all(self._signs[factor] for factor in trend.factors) else weight > 0
        return positive if trend.outer is None else ca.logic_and(positive, self._is_positive(trend.outer))


def _signs(node: Operation, operands: list[set[int]]) -> set[int]:
    """A set that has 1 if the node is never negative, and −1 if it is never positive, from its operands' sets.

    It holds even when slacks replace the kinks in the node. The empty set means that the sign is unknown.
    """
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
