"""What no input can move: states that no input reaches, and totals that the equations conserve."""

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
    """Quantities ``matrix @ x`` that a steady state must take as given.

    Each stands in for the balance of one state in ``replaced``. The first ones are the ``unreached`` states.
    """

    matrix: Array
    replaced: list[int]
    unreached: list[int]


def unreached(model: Equations) -> list[int]:
    """The states to which no chain of equations leads from an input."""
    x, z, u, p = model.arguments
    point, nx, nz = (x, z, u, model.own(u, p)), len(model.states), len(model.algebraics)
    rates, residuals = (
        np.array(ca.DM.ones(ca.jacobian_sparsity(function(*point), ca.vertcat(x, z, u)))).reshape(
            -1, nx + nz + u.numel()
        )
        for function in (model.rhs, model.residual)
    )
    # An algebraic variable depends on everything in the residual that determines it.
    determines = csgraph.maximum_bipartite_matching(csr_array(residuals[:, nx : nx + nz])) if nz else []
    depends = np.vstack((rates, residuals[determines])) > 0
    reached = np.arange(depends.shape[1]) >= nx + nz
    while (new := np.flatnonzero(depends[:, reached].any(axis=1) & ~reached[: nx + nz])).size:
        reached[new] = True
    return np.flatnonzero(~reached[:nx]).tolist()


def conserved(model: Equations) -> UncontrollableModes:
    """The sums c·x whose rate of change is zero for all states, inputs and signals."""
    return _pins(_conservation_laws(model), [], model.states.scale)


def beyond_control(model: Equations) -> UncontrollableModes:
    """The unreached states, and the conserved totals of the others."""
    return _pins(_conservation_laws(model), unreached(model), model.states.scale)


def _pins(laws: Array, fixed: list[int], scale: Array) -> UncontrollableModes:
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
    """One row c for each law, from the rates at random points near and far from the initial one."""
    x, z, u, p = model.arguments
    size, random = len(model.states), stream(0, "conservation")
    rate = model.rhs(x, z, u, p) - (x if model.period is not None else 0)
    count = 2 * size + 40
    spread = np.geomspace(0.1, 30, count)[:, None]
    centres = [(layout.initial, layout.scale) for layout in (model.states, model.algebraics, model.inputs)]
    centres.append((model.nominal, np.abs(model.nominal) + (model.nominal == 0)))
    points = [centre + spread * scale * random.uniform(-0.3, 1, (count, len(centre))) for centre, scale in centres]
    rates = BufferedFunction(compile_dense("rates", model.arguments, [rate]), count)(*points)[0] / model.states.scale
    rates = rates[np.isfinite(rates).all(axis=1)]
    # A rate that is zero at these points alone, such as that of an overflow, is no law.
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
    """Predicts the pinned quantities. Only the unreached states are integrated, so the inputs do not matter."""

    def __init__(self, model: Equations, pins: UncontrollableModes, period: float) -> None:
        self._pins = pins
        x = model.arguments[0]
        self._mask = np.isin(np.arange(len(model.states)), pins.unreached)
        rhs, still = model.rhs(*model.arguments), x if model.period is not None else 0 * x
        self._moves = any(not (rhs[i] - still[i]).is_zero() for i in pins.unreached)
        if pins.unreached:
            part = copy.copy(model)
            entries = [rhs[i] if kept else still[i] for i, kept in enumerate(self._mask)]
            part.rhs = compile_dense("rhs", model.arguments, [ca.vertcat(*entries)])
            self._predictor = Predictor(part, period)

    def after(self, x: Array, z: Array, ahead: Callable[[], list[Stretch]], offset: Array) -> Array:
        """Their values after the stretches ``ahead``. ``offset`` is added to the state per period."""
        values, fixed = self._pins.matrix @ x, self._pins.unreached
        if self._moves or offset[fixed].any():
            durations, inputs, p, *_ = map(np.array, zip(*ahead()))
            starts = np.flatnonzero(np.append(True, (p[1:] != p[:-1]).any(axis=1)))
            stretches = [Stretch(*row) for row in zip(np.add.reduceat(durations, starts), inputs[starts], p[starts])]
            values[: len(fixed)] = self._predictor.advance(x, z, stretches, offset * self._mask)[0][fixed]
        return values
