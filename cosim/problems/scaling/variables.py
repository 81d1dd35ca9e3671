"""Sizes for inputs, from how far a cost and its constraints ask them to move."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...base.arrays import Array, column
from ...modeling.equations import Equations
from ...modeling.response import Batch, Response, finite
from ...modeling.sizes import NO_LIMIT, by_effect, gathered, reach, revised, significant_drift

_MOVES = np.logspace(-30, 30, 121)
# A start this near to a bound, as a share of it, is on it.
_TOUCHED = 1e-6
_MOST_SITUATIONS = 8


class Aim(NamedTuple):
    """A cost and rows that are to be ≤ 0, as expressions of the model's (x, z, u) and the signals ``p``.

    ``watched`` holds the states and outputs that they are written in. ``signals`` has rows of values of ``p``.
    """

    cost: ca.SX
    rows: ca.SX
    watched: ca.SX
    p: ca.SX
    signals: Array


class Sizes(NamedTuple):
    """The scales of (x, z, u), and for each input a row with a typical move and the changes that it causes."""

    scale: Array
    changes: Array


@np.errstate(all="ignore")
def infer(model: Equations, aim: Aim, times: tuple[float, float] | None) -> Sizes:
    """``times`` are a controller's period and the length of its horizon. Without them, the model settles."""
    response, inputs = Response(model), model.inputs
    n, times = response.n, times or response.own_times
    drift = significant_drift(response)
    search = _Search(response, aim, drift, times[1])
    moves = search.moves()
    size = np.minimum(np.maximum(np.abs(inputs.initial), moves), inputs.upper - inputs.lower)
    least, most = reach(response, moves, aim.signals, drift, times)
    declared, given = gathered(model, "declared"), gathered(model, "given")
    least = np.where(least > 0, least, by_effect(response, np.where(given[:n], declared[:n], least), times[1]))
    scale = revised(declared, np.concatenate((least, size)), np.concatenate((np.maximum(least, most), size)))
    scale = np.where(given, declared, scale)
    typical = np.minimum(np.maximum(moves, 0.01 * size), inputs.upper - inputs.lower)
    return Sizes(scale, np.array([search.change(j, move) for j, move in enumerate(typical)]))


class _Search:
    """Moves one input at a time over sixty decades, and sees where the cost turns and where the rows change sign."""

    def __init__(self, response: Response, aim: Aim, drift: Array, time: float) -> None:
        model, nu = response.model, len(response.model.inputs)
        self._response, self._time, w = response, time, column(model.arguments[:3])
        self._lower, self._upper = gathered(model, "lower"), gathered(model, "upper")
        self._aim = Batch([w, aim.p], [ca.gradient(aim.cost, w), aim.rows])
        self._watched, self._nominal = Batch([w, aim.p], [aim.watched]), aim.signals[0]
        signals = aim.signals
        if len(signals) > _MOST_SITUATIONS:
            signals = np.array([signals[0], signals.min(axis=0), signals.max(axis=0)])
        pushes = drift + response.push_of_signals(signals[:, : len(response.p)])
        drifted = response.start + finite(response.change(pushes, np.zeros((len(signals), nu)), time))
        self._situations = list(zip(drifted, signals))
        if drift.any():
            self._situations.append((response.start, signals[0]))
        self._paths = [[self._path(j, sign * _MOVES) for sign in (1, -1)] for j in range(nu)]

    def moves(self) -> Array:
        """How far each input is likely to move."""
        inputs = self._response.model.inputs
        span, count = inputs.upper - inputs.lower, len(inputs)
        asked = np.minimum([self._asked(j, self._situations) for j in range(count)], span)
        moves = np.where(asked > 0, np.maximum(asked, [self._noticeable(j) for j in range(count)]), 0.0)
        moves = np.minimum(np.where(np.array(inputs.given) & (moves == 0), inputs.declared, moves), span)
        if not moves.any():
            moves = np.array([self._allowed(j) for j in range(count)])
        if count > 1:
            # An input may have nothing to do but undo the side effects of the others.
            effects = np.array([self.change(j, move) / np.sqrt(1 + j) for j, move in enumerate(moves)])
            for j in range(count):
                others = self._response.start + np.delete(effects, j, axis=0).sum(axis=0)
                moves[j] = max(moves[j], min(self._asked(j, [(others, self._nominal)]), span[j]))
        return np.array([move or self._allowed(j) for j, move in enumerate(moves)])

    def change(self, j: int, move: float) -> Array:
        """The change of (x, z, u) for a move of one input, towards the side with more room."""
        inputs = self._response.model.inputs
        down = inputs.upper[j] - inputs.initial[j] < min(move, inputs.initial[j] - inputs.lower[j])
        return finite(self._path(j, (-move if down else move) * np.array([0.25, 0.5, 1.0]))[-1])

    def _path(self, j: int, moves: Array) -> Array:
        response = self._response
        inputs = moves[:, None] * np.eye(1, len(response.model.inputs), j)
        return response.change(response.push_of_input(j, moves), inputs, self._time)

    def _asked(self, j: int, situations: list[tuple[Array, Array]]) -> float:
        """The longest move that lowers the cost or mends a violated row, or zero."""
        found = [0.0]
        for base, p in situations:
            for path in self._paths[j]:
                gradient, rows, signs = self._along(base, path, p)
                slope = (gradient * np.diff(path, axis=0, prepend=0.0)).sum(axis=1)
                found.append(finite(_first(rows[:, rows[0] > 0] <= 0)).max(initial=0.0))
                if _first(slope < 0) < _first(slope > 0):
                    turn, wall = float(_first(slope > 0)), _wall(rows)
                    # A bound that is zero or touched ends the descent as any other does, but has no size to tell.
                    found.append(float(np.nan_to_num(min(turn, wall) if wall <= _wall(signs) else turn, posinf=0)))
        return max(found)

    def _along(self, base: Array, path: Array, p: Array) -> tuple[Array, Array, Array]:
        """The cost's gradient, the rows with the bounds, and apart the bounds that are zero or touched at the start."""
        points = base + path
        gradient, rows = self._aim(points, p)
        limits, beyond = np.append(self._lower, self._upper), np.hstack((self._lower - points, points - self._upper))
        real = np.abs(limits) < NO_LIMIT
        silent = (limits == 0) | (real & (np.abs(beyond[0]) <= _TOUCHED * np.abs(limits)))
        return gradient, np.hstack((rows, beyond[:, real & ~silent])), beyond[:, silent]

    def _noticeable(self, j: int) -> float:
        """The move that changes something watched by a thousandth. A start that is nearly optimal asks for less."""
        start = self._response.start
        values, before = (self._watched(w, self._nominal)[0] for w in (start + self._paths[j][0], start[None]))
        move = _first(np.abs(values - before) > 1e-3 * np.abs(before)).min(initial=np.inf)
        return float(finite(move))

    def _allowed(self, j: int) -> float:
        """For an input that nothing asks to move: what the limits allow, or what changes a state by its size."""
        response, model, paths = self._response, self._response.model, self._paths[j]
        n, declared = response.n, model.inputs.declared[j]
        walls = [_wall(self._along(response.start, path, self._nominal)[1]) for path in paths]
        known = np.where(gathered(model, "given"), gathered(model, "declared"), np.abs(response.start))
        doubles = _first(np.abs(paths[0][:, known > 0]) > known[known > 0]).min(initial=np.inf)
        wall = max((wall for wall in walls if _MOVES[0] < wall < np.inf), default=np.inf)
        # A value at the start may be a mere trace, so that it overrules neither a plausible bound nor a scale of 1.
        if wall < 1e9 or np.isfinite(min(wall, doubles)):
            return float(wall if wall < 1e9 else min(wall, doubles))
        # Only ratios are known. A scale that is too small does less harm, so nothing is to change by more than 1.
        cost = np.abs(self._along(response.start, paths[0], self._nominal)[0] * paths[0]).sum(axis=1)
        return float(min(declared, _first(np.abs(paths[0][:, :n]) > 1).min(), _first(cost > 1e3)))


def _first(reached: Array) -> Array:
    """The shortest move at which a condition holds, for each column; infinite if there is none."""
    return np.where(reached.any(axis=0), _MOVES[reached.argmax(axis=0)], np.inf)


def _wall(rows: Array) -> float:
    """The shortest move that violates a row which held at first."""
    return float(_first(rows[:, rows[0] <= 0] > 0).min(initial=np.inf))
