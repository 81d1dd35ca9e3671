"""Direct transcription: the model's dynamics over one control interval, as the equations of a stage.

The user chooses `Collocation` or `Euler`. `Interval` then adds the variables and the defects (the discretised model
equations) to a `Stage`. It also gives the states at the points where constraints are imposed, and the quadrature rule
that integrates the cost. A discrete-time model needs no discretisation: its own step is the defect.
"""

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
from ..base.readable import Readable
from ..modeling.equations import Equations
from .scaling.functions import sensitivity
from .stage import Stage


@dataclass(frozen=True)
class Collocation(Readable):
    """Orthogonal collocation on finite elements, as the discretisation of a continuous-time model.

    Parameters
    ----------
    degree : int
        The degree of the polynomials, which is the number of collocation points in each element.
    points : {"radau", "legendre"}
        Radau points give the order 2·degree − 1 and damp stiff modes. Legendre points give the order 2·degree.
    elements : int
        The number of finite elements, of equal length, in each control interval.

    Raises
    ------
    InputError
        If ``points`` is unknown, a count is not a positive integer, or the degree is too high.

    Examples
    --------
    With dx/dt = −x and x(0) = 1, the predicted x(1) is close to 1/e = 0.3679.

    >>> lag = cosim.Model(states={"x": 1.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> method = cosim.Collocation(degree=3, points="legendre")
    >>> controller = cosim.MPC(lag, lambda v: v.u**2, period=1, horizon=2, discretization=method, solver="sqp")
    >>> round(cosim.optimal_plan(controller).x[1].item(), 4)
    0.3679
    """

    degree: int = 3
    points: Literal["radau", "legendre"] = "radau"
    elements: int = 1

    def __post_init__(self) -> None:
        errors.choice("collocation points", self.points, ("radau", "legendre"))
        errors.count("elements", self.elements)
        limits.COLLOCATION_DEGREE.check(errors.count("degree", self.degree), "This degree has")


@dataclass(frozen=True)
class Euler(Readable):
    """One Euler step for each control interval, as the discretisation of a continuous-time model.

    Parameters
    ----------
    implicit : bool
        Whether the step is implicit (backward Euler) or explicit (forward Euler).

    Examples
    --------
    With dx/dt = −x and x(0) = 1, an implicit step of length 1 predicts x(1) = 1 / (1 + 1).

    >>> lag = cosim.Model(states={"x": 1.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> controller = cosim.MPC(lag, lambda v: v.u**2, period=1, horizon=2, discretization=cosim.Euler(), solver="sqp")
    >>> round(cosim.optimal_plan(controller).x[1].item(), 4)
    0.5
    """

    implicit: bool = True


Discretization = Collocation | Euler


class Node(NamedTuple):
    """The states x, the algebraic variables z and the model's parameter vector p at one point of an interval."""

    x: ca.SX
    z: ca.SX
    p: ca.SX


class Interval:
    """Adds the dynamics of one interval to a stage, when it is constructed.

    Parameters
    ----------
    stage : Stage
        The problem that is being built.
    model : Equations
        The traced model.
    method : Collocation or Euler
        The discretisation. A discrete-time model ignores it.
    duration : float or casadi.SX
        The length of the interval, in the model's time units.
    start, end : casadi.SX
        The states at the two ends. The defects determine ``end``.
    u, p : casadi.SX
        The inputs and the model's parameter vector, which are constant over the interval.
    drift : casadi.SX or float
        An estimated disturbance that is added to the model's right-hand side.
    piece : tuple, optional
        For one of several sub-intervals into which dead times split a stage: a prefix that keeps the names of its
        variables apart, and the variables to use as its interior states.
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
        # This call refuses an interval with too many variables.
        interval_variables(model, method)
        self._prefix = piece[0] if piece else ""
        self._interior: list[ca.SX] | None = piece[1] if piece else None
        self._stage = stage
        self._model = model
        self._u = u
        self._p = p
        self._start = start
        self._end = end
        self._drift = drift
        self._nodes: dict[str, Node] = {}
        # The time, as a fraction of the interval, and the state of each point that `inner` returns.
        self._inner: dict[str, tuple[float, ca.SX]] = {}
        self._labels = [f"the equation of {name!r}" for name in model.states.labels]
        # The weights and the nodes of the quadrature rule.
        self._quadrature: list[tuple[float | ca.SX, Node]] = []
        if model.period is not None:
            # The duration is one period, which gives the model's own step, or zero in a stage that is not in use.
            self._explicit_step(start + duration / model.period * (self._rhs(self.first()) - start), 1.0)
        elif method == Euler(implicit=False):
            self._explicit_step(start + duration * self._rhs(self.first()), duration)
        else:
            # Implicit Euler is collocation at a single Radau point.
            self._collocate(method if isinstance(method, Collocation) else Collocation(1), duration)

    def first(self) -> Node:
        """Return the node at the start of the interval."""
        return self._node("first", self._start)

    def last(self) -> Node:
        """Return the node at the end of the interval."""
        return self._node("last", self._end)

    def inner(self) -> list[tuple[float, Node]]:
        """Return the interior nodes at which path constraints can be imposed, each with its fraction of the interval.

        They are the collocation points, and further points on the polynomials where those are far apart.
        """
        return [(time, self._node(name, x)) for name, (time, x) in self._inner.items()]

    def integral(self, function: Callable[[Node], ca.SX]) -> ca.SX:
        """Return the integral of a function over the interval, or for a discrete-time model its value at the start."""
        return sum((weight * function(node) for weight, node in self._quadrature), ca.SX(0))

    def _rhs(self, node: Node) -> ca.SX:
        return self._model.rhs(node.x, node.z, self._u, self._p) + self._drift

    def _node(self, name: str, x: ca.SX) -> Node:
        """Return the named node with the state ``x``. Its algebraic variables are added to the stage on first use."""
        if name not in self._nodes:
            z = define_algebraics(self._stage, self._model, self._prefix + name, x, self._u, self._p)
            self._nodes[name] = Node(x, z, self._p)
        return self._nodes[name]

    def _explicit_step(self, next_state: ca.SX, quadrature_weight: float | ca.SX) -> None:
        self._stage.define(self._labels, self._end - next_state, self._model.states.scale)
        self._quadrature.append((quadrature_weight, self.first()))

    def _interior_states(self, count: int) -> list[ca.SX]:
        if self._interior is not None:
            return self._interior
        states = self._model.states
        block = self._stage.dependent("interior", np.tile(states.scale, count), np.tile(states.initial, count))
        return [block[i * len(states) : (i + 1) * len(states)] for i in range(count)]

    def _collocate(self, method: Collocation, duration: float | ca.SX) -> None:
        """Add the collocation equations of every element.

        On an element of length h, the state is the polynomial P(τ), 0 ≤ τ ≤ 1, through the element's first state and
        its states xⱼ at the collocation points τⱼ. The equations are P′(τⱼ) = h·f(xⱼ). The last Radau point is the
        element's end. With Legendre points, the state at the end is one more variable, which equals P(1).
        """
        scale = self._model.states.scale
        element_length = duration / method.elements
        is_radau = method.points == "radau"
        roots = ca.collocation_points(method.degree, method.points)
        derivative_matrix, end_coefficients, _ = map(np.array, ca.collocation_coeff(roots))
        # CasADi's own quadrature weights give half of the element to its start when there is one Radau point.
        # These weights use the collocation points alone, and integrate 1, τ, τ², ... exactly.
        weights = np.linalg.solve(np.vander(roots, increasing=True).T, 1 / np.arange(1, method.degree + 1))
        points = [self._start, *self._interior_states(interior_points(method)), self._end]
        last = len(points) - 1
        points_per_element = method.degree if is_radau else method.degree + 1
        for element in range(method.elements):
            first = element * points_per_element
            values = ca.horzcat(*points[first : first + method.degree + 1])
            for j in range(method.degree):
                index = first + j + 1
                node = self.last() if index == last else self._node(str(index), points[index])
                defect = values @ derivative_matrix[:, j] - element_length * self._rhs(node)
                self._stage.define(self._labels, defect, scale)
                self._quadrature.append((element_length * weights[j], node))
            element_end = first + points_per_element
            for index, time in zip(range(first + 1, element_end + 1), [*roots, 1.0]):
                if index != last:
                    self._inner[str(index)] = (element + time) / method.elements, points[index]
            for j, (time, basis) in enumerate(_extra_points([0.0, *roots])):
                self._inner[f"between {first} {j}"] = (element + time) / method.elements, values @ basis
            if not is_radau:
                self._stage.define(self._labels, points[element_end] - values @ end_coefficients, scale)


def interior_points(method: Discretization) -> int:
    """Return the number of points strictly inside an interval at which the state is a variable."""
    if isinstance(method, Euler):
        return 0
    points_per_element = int(method.degree) if method.points == "radau" else int(method.degree) + 1
    return int(method.elements) * points_per_element - 1


def interval_variables(model: Equations, method: Discretization, pieces: int = 1) -> int:
    """Return the number of variables in an interval that is split into ``pieces``, those at its end included.

    Too many collocation variables raise an `InputError`, since a stage's memory grows with the square of their number.
    """
    per_point = len(model.states) + len(model.algebraics)
    if model.period is not None:
        return per_point
    count = per_point * pieces * (interior_points(method) + 1)
    split = f", split into {pieces} by the dead times," if pieces > 1 else ""
    limits.COLLOCATION_VARIABLES.check(count, f"One interval{split} has", "use fewer elements or a lower degree")
    return count


def _extra_points(knots: list[float]) -> list[tuple[float, Array]]:
    """Return the times to add to an element's ``knots`` so that no gap is longer than a quarter of the element.

    Each time comes with the values there of the knots' Lagrange polynomials. Between two points at which a bound is
    imposed, a smooth trajectory can exceed it in proportion to the square of the gap. So these points leave a sixteenth
    of the violation that the element's ends alone would allow.
    """
    gaps = pairwise(sorted({*knots, 1.0}))
    times = [t for a, b in gaps for t in np.linspace(a, b, math.ceil(4 * (b - a)) + 1)[1:-1]]
    return [(t, np.array([math.prod((t - b) / (a - b) for b in knots if b != a) for a in knots])) for t in times]


def define_algebraics(stage: Stage, model: Equations, name: str, x: ca.SX, u: ca.SX, p: ca.SX) -> ca.SX:
    """Add the algebraic variables and their equations at the point (x, u, p) to a stage, and return the variables."""
    algebraics = model.algebraics
    if not len(algebraics):
        return column([])
    z = stage.dependent(f"algebraic {name}", algebraics.scale, algebraics.initial)
    *_, p_symbols = model.arguments
    scale = sensitivity(model, model.residual(*model.arguments), p_symbols, model.nominal)
    stage.define([f"the residual of {label!r}" for label in algebraics.labels], model.residual(x, z, u, p), scale)
    return z
