"""Turns one interval of a model into the equations of a stage."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from ..base import errors, limits
from ..base.arrays import Array, column
from ..modeling.equations import Equations
from .scaling.functions import sensitivity
from .stage import Stage


@dataclass(frozen=True)
class Collocation:
    """Orthogonal collocation, with ``elements`` polynomials of a ``degree`` in each control interval.

    Radau points give order 2·degree − 1 and damp stiff modes. Legendre points give order 2·degree.
    """

    degree: int = 3
    points: Literal["radau", "legendre"] = "radau"
    elements: int = 1

    def __post_init__(self) -> None:
        errors.choice("collocation points", self.points, ("radau", "legendre"))
        errors.count("elements", self.elements)
        limits.COLLOCATION_DEGREE.check(errors.count("degree", self.degree), "This degree has")


@dataclass(frozen=True)
class Euler:
    """One Euler step for each control interval, implicit or explicit."""

    implicit: bool = True


Discretization = Collocation | Euler


class Node(NamedTuple):
    """The states and algebraic variables at one instant, and the model's p there."""

    x: ca.SX
    z: ca.SX
    p: ca.SX


class Interval:
    """One interval of a model within a stage, from the state ``start`` to the state ``end``.

    ``drift`` is added to the model's right-hand side. One of several in a stage is a ``piece``: it is given a prefix
    for its names, and its interior states.
    """

    def __init__(
        self,
        stage: Stage,
        model: Equations,
        method: Discretization,
        duration: float | ca.SX,
        start: ca.SX,
        end: ca.SX,
        u: ca.SX,
        p: ca.SX,
        drift: ca.SX | float = 0.0,
        piece: tuple[str, list[ca.SX]] | None = None,
    ) -> None:
        interval_variables(model, method)
        self._prefix = piece[0] if piece else ""
        self._interior: list[ca.SX] | None = piece[1] if piece else None
        self._stage, self._model, self._u, self._p = stage, model, u, p
        self._start, self._end, self._drift = start, end, drift
        self._nodes: dict[str, Node] = {}
        self._inner: dict[str, tuple[float, ca.SX]] = {}
        self._labels = [f"the equation of {name!r}" for name in model.states.labels]
        self._quadrature: list[tuple[float | ca.SX, Node]] = []
        if model.period is not None:
            # A duration of zero stands for a stage that is not in use.
            self._explicit(start + duration / model.period * (self._rhs(self.first()) - start), 1.0)
        elif method == Euler(implicit=False):
            self._explicit(start + duration * self._rhs(self.first()), duration)
        else:
            self._collocate(method if isinstance(method, Collocation) else Collocation(1), duration)

    def first(self) -> Node:
        return self._node("first", self._start)

    def last(self) -> Node:
        return self._node("last", self._end)

    def inner(self) -> list[tuple[float, Node]]:
        """The collocation points before the end, and more on their polynomial where those are far apart.

        Each comes with its time, as a share of the interval.
        """
        return [(time, self._node(name, x)) for name, (time, x) in self._inner.items()]

    def integral(self, function: Callable[[Node], ca.SX]) -> ca.SX:
        """The integral over the interval; for a discrete-time model, the value at its start."""
        return sum((weight * function(node) for weight, node in self._quadrature), ca.SX(0))

    def _rhs(self, node: Node) -> ca.SX:
        return self._model.rhs(node.x, node.z, self._u, self._p) + self._drift

    def _node(self, name: str, x: ca.SX) -> Node:
        """A state with its algebraic variables, which are added to the stage when first asked for."""
        if name not in self._nodes:
            z = define_algebraics(self._stage, self._model, self._prefix + name, x, self._u, self._p)
            self._nodes[name] = Node(x, z, self._p)
        return self._nodes[name]

    def _explicit(self, following: ca.SX, weight: float | ca.SX) -> None:
        self._stage.define(self._labels, self._end - following, self._model.states.scale)
        self._quadrature.append((weight, self.first()))

    def _collocate(self, method: Collocation, duration: float | ca.SX) -> None:
        states, step, radau = self._model.states, duration / method.elements, method.points == "radau"
        roots = ca.collocation_points(method.degree, method.points)
        slopes, ends, _ = map(np.array, ca.collocation_coeff(roots))
        # CasADi's own weights leave half of an interval to its start when there is one Radau point.
        weights = np.linalg.solve(np.vander(roots, increasing=True).T, 1 / np.arange(1, method.degree + 1))
        per_element = method.degree + (not radau)
        inner, interior = interior_points(method), self._interior
        if interior is None:
            block = self._stage.dependent("interior", np.tile(states.scale, inner), np.tile(states.initial, inner))
            interior = [block[i * len(states) : (i + 1) * len(states)] for i in range(inner)]
        points = [self._start, *interior, self._end]
        for base in range(0, inner + 1, per_element):
            polynomial = ca.horzcat(*points[base : base + method.degree + 1])
            for j in range(method.degree):
                index = base + j + 1
                node = self.last() if index == inner + 1 else self._node(str(index), points[index])
                self._stage.define(self._labels, polynomial @ slopes[:, j] - step * self._rhs(node), states.scale)
                self._quadrature.append((step * weights[j], node))
            element = base // per_element
            for i, time in zip(range(base + 1, min(base + per_element, inner) + 1), [*roots, 1.0]):
                self._inner[str(i)] = (element + time) / method.elements, points[i]
            for j, (time, basis) in enumerate(_between([0.0, *roots])):
                self._inner[f"between {base} {j}"] = (element + time) / method.elements, polynomial @ basis
            if not radau:
                self._stage.define(self._labels, points[base + per_element] - polynomial @ ends, states.scale)


def interior_points(method: Discretization) -> int:
    """The number of states that an interval has between its ends."""
    if isinstance(method, Euler):
        return 0
    return int(method.elements) * (int(method.degree) + (method.points != "radau")) - 1


def interval_variables(model: Equations, method: Discretization, pieces: int = 1) -> int:
    """The number of variables in an interval of so many ``pieces``, with its end.

    It refuses too many collocation variables, since the memory that a stage takes grows with their square.
    """
    each = len(model.states) + len(model.algebraics)
    if model.period is not None:
        return each
    count = each * pieces * (interior_points(method) + 1)
    split = f", split into {pieces} by the dead times," if pieces > 1 else ""
    limits.COLLOCATION_VARIABLES.check(count, f"One interval{split} has", "use fewer elements or a lower degree")
    return count


def _between(knots: list[float]) -> list[tuple[float, Array]]:
    """The points that divide an element into gaps of at most a quarter, each with its Lagrange basis.

    A smooth path can pass a bound by the square of the gap, so that leaves a sixteenth of what the ends alone do.
    """
    gaps = pairwise(sorted({*knots, 1.0}))
    times = [t for a, b in gaps for t in np.linspace(a, b, math.ceil(4 * (b - a)) + 1)[1:-1]]
    return [(t, np.array([math.prod((t - b) / (a - b) for b in knots if b != a) for a in knots])) for t in times]


def define_algebraics(stage: Stage, model: Equations, name: str, x: ca.SX, u: ca.SX, p: ca.SX) -> ca.SX:
    """Add the algebraic variables that belong to a state."""
    algebraics = model.algebraics
    if not len(algebraics):
        return column([])
    z = stage.dependent(f"algebraic {name}", algebraics.scale, algebraics.initial)
    size = sensitivity(model, model.residual(*model.arguments), model.arguments[3], model.nominal)
    stage.define([f"the residual of {label!r}" for label in algebraics.labels], model.residual(x, z, u, p), size)
    return z
