"""Finds the uncontrollable quantities of a nonlinear model, which no input can change.

There are two kinds. A state is unreached if no chain of equations leads to it from an input, as with an ambient
temperature or a clock. A total c·x is conserved if its rate of change is always zero, as with the mass in a closed
system. A steady-state problem cannot choose such quantities, so it takes their predicted values as given.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import null_space, qr
from scipy.sparse import csgraph, csr_array

from ..base.arrays import Array, BufferedFunction, compile_dense
from ..base.streams import stream
from ..modeling.equations import Equations
from .prediction import Predictor, Stretch


class UncontrollableModes(NamedTuple):
    """The quantities ``matrix @ x`` that no input can change: first the ``unreached`` states, then conserved totals.

    In a steady-state problem, each row takes the place of one state's balance equation. ``replaced`` has the index of
    that state for each row.
    """

    matrix: Array
    replaced: list[int]
    unreached: list[int]


def unreached(model: Equations) -> list[int]:
    """The indices of the states to which no chain of equations leads from an input."""
    x, z, u, p = model.arguments
    point = (x, z, u, model.own(u, p))
    nx = len(model.states)
    nz = len(model.algebraics)
    variables = ca.vertcat(x, z, u)

    def incidence(function: ca.Function) -> Array:
        """A matrix with 1 where an equation (row) contains a variable (column)."""
        pattern = ca.jacobian_sparsity(function(*point), variables)
        return np.array(ca.DM.ones(pattern)).reshape(-1, variables.numel())

    rates = incidence(model.rhs)
    residuals = incidence(model.residual)
    # A matching assigns a residual to each algebraic variable, which then depends on everything in that residual.
    determines = csgraph.maximum_bipartite_matching(csr_array(residuals[:, nx : nx + nz])) if nz else []
    depends = np.vstack((rates, residuals[determines])) > 0
    reached = np.arange(depends.shape[1]) >= nx + nz
    while True:
        new = np.flatnonzero(depends[:, reached].any(axis=1) & ~reached[: nx + nz])
        if not new.size:
            return np.flatnonzero(~reached[:nx]).tolist()
        reached[new] = True


def conserved(model: Equations) -> UncontrollableModes:
    """The totals c·x whose rate of change is zero for all states, inputs and signals."""
    return _independent_modes(_conservation_laws(model), [], model.states.scale)


def beyond_control(model: Equations) -> UncontrollableModes:
    """The unreached states, and the conserved totals of the others."""
    return _independent_modes(_conservation_laws(model), unreached(model), model.states.scale)


def _independent_modes(laws: Array, fixed: list[int], scale: Array) -> UncontrollableModes:
    """The states ``fixed``, and those conservation ``laws`` that are linearly independent of them and of each other.

    One QR factorisation with pivoting picks the laws, and a second picks the state whose balance each replaces.
    """
    size = laws.shape[1]
    rest = np.setdiff1d(np.arange(size), fixed)
    if not (len(laws) and rest.size):
        return UncontrollableModes(np.eye(size)[fixed], fixed, fixed)
    scaled = laws * scale
    scaled = (scaled / np.abs(scaled).max(axis=1, keepdims=True))[:, rest]
    triangle, order = qr(scaled.T, mode="r", pivoting=True)
    kept = order[: (np.abs(triangle.diagonal()) > 1e-9).sum()]
    states = rest[qr(scaled[kept], mode="r", pivoting=True)[1][: len(kept)]] if len(kept) else rest[:0]
    return UncontrollableModes(np.vstack((np.eye(size)[fixed], laws[kept])), fixed + states.tolist(), fixed)


def _conservation_laws(model: Equations) -> Array:
    """One row c for each conserved total c·x.

    The rates are sampled at random points, near the initial one and far from it. The laws span the null space of those
    samples.
    """
    x, z, u, p = model.arguments
    size = len(model.states)
    random = stream(0, "conservation")
    rate = model.rhs(x, z, u, p) - (x if model.period is not None else 0)
    count = 2 * size + 40
    spread = np.geomspace(0.1, 30, count)[:, None]
    centres = [(layout.initial, layout.scale) for layout in (model.states, model.algebraics, model.inputs)]
    centres.append((model.nominal, np.abs(model.nominal) + (model.nominal == 0)))
    points = [centre + spread * scale * random.uniform(-0.3, 1, (count, len(centre))) for centre, scale in centres]
    rates = BufferedFunction(compile_dense("rates", model.arguments, [rate]), count)(*points)[0] / model.states.scale
    rates = rates[np.isfinite(rates).all(axis=1)]
    # A single state counts as conserved only if its rate is symbolically zero. A rate that merely vanishes at all the
    # samples, such as the overflow of a tank, is no law.
    constant = np.array([rate[i].is_zero() for i in range(size)])
    moving = np.flatnonzero(np.abs(rates).max(axis=0, initial=0.0) > 0)
    laws = np.eye(size)[constant]
    if len(rates) > size + 3 and moving.size:
        rates = rates[:, moving] / np.abs(rates).max(axis=1, keepdims=True).clip(1e-300)
        typical = np.abs(rates).max(axis=0)
        basis = null_space(rates / typical, 1e-13).T
        totals = np.zeros((len(basis), size))
        totals[:, moving] = np.where(np.abs(basis) > 1e-11, basis, 0.0) / typical / model.states.scale[moving]
        laws = np.vstack((laws, totals))
    return laws


class UncontrollableForecast:
    """Predicts the uncontrollable quantities. Only the unreached states are integrated, so the inputs do not matter."""

    def __init__(self, model: Equations, modes: UncontrollableModes, period: float) -> None:
        self._independent_modes = modes
        x = model.arguments[0]
        self._mask = np.isin(np.arange(len(model.states)), modes.unreached)
        rhs = model.rhs(*model.arguments)
        at_rest = x if model.period is not None else 0 * x
        self._moves = any(not (rhs[i] - at_rest[i]).is_zero() for i in modes.unreached)
        if modes.unreached:
            # A copy of the model in which all other states stand still.
            part = copy.copy(model)
            entries = [rhs[i] if kept else at_rest[i] for i, kept in enumerate(self._mask)]
            part.rhs = compile_dense("rhs", model.arguments, [ca.vertcat(*entries)])
            self._predictor = Predictor(part, period)

    def after(self, x: Array, z: Array, ahead: Callable[[], list[Stretch]], offset: Array) -> Array:
        """The quantities at the end of the stretches that ``ahead()`` returns, starting from ``x`` and ``z``.

        ``offset`` is a disturbance that is added to the states in each period.
        """
        values = self._independent_modes.matrix @ x
        fixed = self._independent_modes.unreached
        if self._moves or offset[fixed].any():
            durations, inputs, p, *_ = map(np.array, zip(*ahead()))
            # Consecutive stretches that differ only in their inputs are merged.
            starts = np.flatnonzero(np.append(True, (p[1:] != p[:-1]).any(axis=1)))
            stretches = [Stretch(*row) for row in zip(np.add.reduceat(durations, starts), inputs[starts], p[starts])]
            values[: len(fixed)] = self._predictor.advance(x, z, stretches, offset * self._mask)[0][fixed]
        return values
