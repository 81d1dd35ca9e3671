"""The scales of a model's variables in a control problem, from how far the problem makes the inputs move.

`_MoveSearch` moves one input at a time, by amounts from 10⁻³⁰ to 10³⁰, and predicts the states with a cheap
approximation of the model's step response. The move that minimises the cost, or that satisfies a violated constraint,
is that input's typical move. `variable_scales` then sizes the states and the algebraic variables by their response to
those moves and to the signals. A scale that the user gave is never changed, and one that follows from a variable's
initial value and bounds (its "declared" scale) is replaced only if it is far off.

Throughout, a point is a vector (x, z, u) of the states, the algebraic variables and the inputs.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ...base.arrays import Array, column
from ...modeling.equations import Equations
from ...modeling.response import Batch, Response, finite
from ...modeling.sizes import NO_LIMIT, by_effect, gathered, reach, revised, significant_drift

# The sizes of the moves that are tried: two in each decade.
_TRIAL_MOVES = np.logspace(-30, 30, 121)
# A variable within this relative distance of a bound is on that bound.
_ON_BOUND = 1e-6
# With more sets of signal values than this, only the nominal, the lowest and the highest values are tried.
_MAX_SIGNAL_SETS = 8
# A typical move is at least this fraction of the input's magnitude.
_MIN_RELATIVE_MOVE = 0.01
# A controlled variable has changed noticeably once it has changed by this fraction.
_NOTICEABLE = 1e-3
# A constraint further away than this may be a user's way of writing "no limit".
_PLAUSIBLE_LIMIT = 1e9
# When nothing else gives a size, a move may change the cost by this much.
_MAX_COST_CHANGE = 1e3


class ControlGoals(NamedTuple):
    """What a control problem asks for, as expressions of the model's (x, z, u) and of the signals ``p``.

    ``cost`` is to be minimised subject to ``constraints`` ≤ 0. ``controlled`` holds the states and outputs that appear
    in either. Each row of ``signals`` is a set of values of ``p`` to consider, and the first is nominal.
    """

    cost: ca.SX
    constraints: ca.SX
    controlled: ca.SX
    p: ca.SX
    signals: Array


@np.errstate(all="ignore")
def variable_scales(model: Equations, goals: ControlGoals, times: tuple[float, float] | None) -> tuple[Array, Array]:
    """Return the scales of (x, z, u), and for each input a row with the change in (x, z, u) that a typical move causes.

    ``times`` holds a controller's sampling period and the length of its horizon in time. If it is None, the model's
    shortest time constant and its settling time take their place.
    """
    response = Response(model)
    times = times or response.own_times
    _, horizon_time = times
    drift = significant_drift(response)
    search = _MoveSearch(response, goals, drift, horizon_time)
    moves = search.typical_moves()
    input_span = model.inputs.upper - model.inputs.lower
    input_size = np.minimum(np.maximum(np.abs(model.inputs.initial), moves), input_span)

    # A low and a high estimate of the size of each entry of (x, z). Zero means that nothing moves the variable. It is
    # then sized by its effect on the variables whose size is known.
    low, high = reach(response, moves, goals.signals, drift, times)
    declared = gathered(model, "declared")
    is_given = gathered(model, "given")
    known = np.where(is_given[: response.n], declared[: response.n], low)
    low = np.where(low > 0, low, by_effect(response, known, horizon_time))
    scale = revised(declared, np.concatenate((low, input_size)), np.concatenate((np.maximum(low, high), input_size)))

    moves = np.minimum(np.maximum(moves, _MIN_RELATIVE_MOVE * input_size), input_span)
    return np.where(is_given, declared, scale), np.array([search.effect(j, move) for j, move in enumerate(moves)])


class _MoveSearch:
    """A line search along each input, which finds where the cost has its minimum and where constraints change sign.

    ``drift`` holds the model's rates of change at its initial point, and ``time`` is how long each move acts. In the
    methods, ``j`` is the index of an input. A *path* has one row for each trial move of an input in one direction: the
    change in (x, z, u) that the move causes. A *case* is a point to search from, with the values of the signals.
    """

    def __init__(self, response: Response, goals: ControlGoals, drift: Array, time: float) -> None:
        model = response.model
        variables = column(model.arguments[:3])
        self._response = response
        self._inputs = model.inputs
        self._time = time
        self._lower = gathered(model, "lower")
        self._upper = gathered(model, "upper")
        self._goals = Batch([variables, goals.p], [ca.gradient(goals.cost, variables), goals.constraints])
        self._controlled = Batch([variables, goals.p], [goals.controlled])
        self._nominal = goals.signals[0]

        # Each case starts where one set of signals and the drift take the model while the inputs stay constant.
        signals = goals.signals
        if len(signals) > _MAX_SIGNAL_SETS:
            signals = np.array([signals[0], signals.min(axis=0), signals.max(axis=0)])
        forcing = drift + response.push_of_signals(signals[:, : len(response.p)])
        no_moves = np.zeros((len(signals), len(model.inputs)))
        free_responses = response.start + finite(response.change(forcing, no_moves, time))
        self._cases = list(zip(free_responses, signals))
        if drift.any():
            self._cases.append((response.start, signals[0]))
        # For each input, the path upwards and the path downwards.
        self._paths = [[self._path(j, sign * _TRIAL_MOVES) for sign in (1, -1)] for j in range(len(model.inputs))]

    def typical_moves(self) -> Array:
        """Return how far each input is likely to move."""
        inputs = self._inputs
        span = inputs.upper - inputs.lower
        count = len(inputs)
        required = np.minimum([self._required_move(j, self._cases) for j in range(count)], span)
        # From a start that is nearly optimal, the required move is misleadingly small.
        moves = np.where(required > 0, np.maximum(required, [self._noticeable_move(j) for j in range(count)]), 0.0)
        moves = np.minimum(np.where(np.array(inputs.given) & (moves == 0), inputs.declared, moves), span)
        if not moves.any():
            moves = np.array([self._fallback_move(j) for j in range(count)])
        if count > 1:
            # An input may be needed only to cancel the others' side effects. Unequal factors keep those effects from
            # cancelling each other.
            effects = np.array([self.effect(j, move) / np.sqrt(1 + j) for j, move in enumerate(moves)])
            for j in range(count):
                after_others = self._response.start + np.delete(effects, j, axis=0).sum(axis=0)
                moves[j] = max(moves[j], min(self._required_move(j, [(after_others, self._nominal)]), span[j]))
        return np.array([move or self._fallback_move(j) for j, move in enumerate(moves)])

    def effect(self, j: int, move: float) -> Array:
        """Return the change in (x, z, u) that a move causes. It goes upwards, unless the bounds favour downwards."""
        room_above = self._inputs.upper[j] - self._inputs.initial[j]
        room_below = self._inputs.initial[j] - self._inputs.lower[j]
        if room_above < min(move, room_below):
            move = -move
        # The move is made in three steps, which follow a nonlinear dependence on the input.
        return finite(self._path(j, move * np.array([0.25, 0.5, 1.0]))[-1])

    def _path(self, j: int, moves: Array) -> Array:
        input_changes = moves[:, None] * np.eye(1, len(self._inputs), j)
        return self._response.change(self._response.push_of_input(j, moves), input_changes, self._time)

    def _required_move(self, j: int, cases: list[tuple[Array, Array]]) -> float:
        """Return the longest move that any case needs to satisfy a constraint or to minimise the cost, or zero."""
        moves = [0.0]
        for start, signals in cases:
            for path in self._paths[j]:
                gradient, residuals, sizeless_bounds = self._evaluate(start, path, signals)
                violated = residuals[0] > 0
                moves.append(finite(_first_move(residuals[:, violated] <= 0)).max(initial=0.0))
                slope = (gradient * np.diff(path, axis=0, prepend=0.0)).sum(axis=1)
                minimum = float(_first_move(slope > 0))
                if _first_move(slope < 0) < minimum:
                    # The cost falls along this path, until its minimum or a constraint. If a bound without a size is
                    # met first, the descent never reaches that constraint, so only the minimum can tell a size.
                    limit = _first_violation(residuals)
                    move = min(minimum, limit) if limit <= _first_violation(sizeless_bounds) else minimum
                    moves.append(float(np.nan_to_num(move, posinf=0)))
        return max(moves)

    def _evaluate(self, start: Array, path: Array, signals: Array) -> tuple[Array, Array, Array]:
        """Return the cost's gradient and two sets of residuals, each with a row for every point of a path.

        The first set holds the constraints and the ordinary bounds. The second holds the bounds that say nothing about
        a variable's size: those that are zero, and those that the variable starts on.
        """
        points = start + path
        gradient, constraints = self._goals(points, signals)
        bounds = np.append(self._lower, self._upper)
        bound_residuals = np.hstack((self._lower - points, points - self._upper))
        exists = np.abs(bounds) < NO_LIMIT
        starts_on_bound = exists & (np.abs(bound_residuals[0]) <= _ON_BOUND * np.abs(bounds))
        sizeless = (bounds == 0) | starts_on_bound
        return gradient, np.hstack((constraints, bound_residuals[:, exists & ~sizeless])), bound_residuals[:, sizeless]

    def _noticeable_move(self, j: int) -> float:
        """Return the shortest move that changes a controlled variable noticeably, or zero if none does."""
        start = self._response.start
        upwards, _ = self._paths[j]
        after = self._controlled(start + upwards, self._nominal)[0]
        before = self._controlled(start[None], self._nominal)[0]
        return float(finite(_first_move(np.abs(after - before) > _NOTICEABLE * np.abs(before)).min(initial=np.inf)))

    def _fallback_move(self, j: int) -> float:
        """Return a move for an input that the goals do not require to move.

        It is the move that reaches a constraint, or else the move that changes some variable by its known size.
        """
        model = self._response.model
        start = self._response.start
        upwards, _ = self._paths[j]
        limits = [_first_violation(self._evaluate(start, path, self._nominal)[1]) for path in self._paths[j]]
        limit = max((limit for limit in limits if _TRIAL_MOVES[0] < limit < np.inf), default=np.inf)
        # An initial value may be tiny by accident, such as a trace concentration, so a plausible limit comes first.
        if limit < _PLAUSIBLE_LIMIT:
            return float(limit)
        sizes = np.where(gathered(model, "given"), gathered(model, "declared"), np.abs(start))
        doubling_move = _first_move(np.abs(upwards[:, sizes > 0]) > sizes[sizes > 0]).min(initial=np.inf)
        if np.isfinite(min(limit, doubling_move)):
            return float(min(limit, doubling_move))
        # Only the ratios of the sizes are known. A scale that is too small does less harm than one that is too large,
        # so the move changes no state or algebraic variable by more than 1.
        unit_move = _first_move(np.abs(upwards[:, : self._response.n]) > 1).min()
        gradient, _, _ = self._evaluate(start, upwards, self._nominal)
        cost_change = np.abs(gradient * upwards).sum(axis=1)
        return float(min(self._inputs.declared[j], unit_move, _first_move(cost_change > _MAX_COST_CHANGE)))


def _first_move(condition: Array) -> Array:
    """Return the shortest trial move at which each column of ``condition`` is true, or infinity if there is none."""
    return np.where(condition.any(axis=0), _TRIAL_MOVES[condition.argmax(axis=0)], np.inf)


def _first_violation(residuals: Array) -> float:
    """Return the shortest trial move that violates a constraint which holds at the start of a path, or infinity."""
    holds_at_start = residuals[0] <= 0
    return float(_first_move(residuals[:, holds_at_start] > 0).min(initial=np.inf))
