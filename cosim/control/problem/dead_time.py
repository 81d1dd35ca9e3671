"""Dead time in the horizon problem: past moves are states, and an interval is split where a delayed value changes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...base import limits
from ...base.arrays import Array, column
from ...base.errors import InputError
from ...dynamics.playback import delayed_values
from ...dynamics.prediction import Stretch
from ...modeling.equations import Equations
from ...modeling.variables import Layout
from ...problems.stage import Stage
from ...problems.transcription import Discretization, Interval, Node, interior_points

# A dead time counts to this many decimals of a period, so that 0.3 is three periods of 0.1.
_DECIMALS = 8
# A signal is read this share of a piece before its end, where one that jumps there still has its old value.
_JUST_BEFORE = 1e-7

# The signals at a time, as they are known at another.
Known = Callable[[float, float], Array]


class Past(NamedTuple):
    """What is on its way through the dead times. ``signals`` has the delayed ones by stage, instant and name."""

    register: Array
    signals: Array


class DeadTimes:
    """A model's delays on a controller's grid.

    The register holds the inputs of earlier periods, and ``slots`` says which input and how many periods ago. A
    stage's instants are its start, each of the pieces whose lengths are ``shares`` of the period, and its end.
    """

    def __init__(self, model: Equations, period: float) -> None:
        self._model, self._period, nu = model, period, len(model.inputs)
        for name, (_, dead) in model.delays.items():
            if math.isinf(dead / period):
                limits.DEAD_TIME_PERIODS.check(math.inf, f"The dead time {name!r} spans", "lengthen the period")
        delays = [(source, round(dead / period, _DECIMALS)) for source, dead in model.delays.values()]
        self.depths = [math.ceil(max((n for source, n in delays if source == i), default=0)) for i in range(nu)]
        self.size = sum(self.depths)
        self._signals = [(source - nu, n) for source, n in delays if source >= nu]
        self._delays, cuts = delays, sorted({0.0, 1.0, *(round(n % 1, _DECIMALS) for _, n in delays)})
        self.shares, self._middles = np.diff(cuts), [(a + b) / 2 for a, b in pairwise(cuts)]
        self._read_at = [0.0, *(self._middles if model.period is None else cuts[:-1]), 1.0]

    @property
    def slots(self) -> list[tuple[int, int]]:
        return [(i, age) for i, depth in enumerate(self.depths) for age in range(1, depth + 1)]

    @property
    def sources(self) -> list[int]:
        return [i for i, _ in self.slots]

    def check(self, horizon: int, ends_at_rest: bool) -> None:
        """Refuse a horizon within which an input does nothing, or has no move left to choose."""
        model = self._model
        equations = column(function(*model.arguments) for function in (model.rhs, model.residual, model.output))
        for i, name in enumerate(model.inputs.labels):
            least = min((n for source, n in self._delays if source == i), default=0)
            if least >= horizon and not ca.depends_on(equations, model.arguments[2][i]):
                raise InputError(
                    f"The input {name!r} acts after a dead time of {least:g} periods, so no move of it shows within "
                    f"horizon={horizon}. Make the horizon longer than the dead time and the response that follows."
                )
            if ends_at_rest and self.depths[i] >= horizon:
                raise InputError(
                    f"terminal='equality' holds {name!r} at its target for the last {self.depths[i]} periods, because "
                    f"of its dead time. That leaves no move within horizon={horizon}."
                )

    def signals(self, known: Known, time: float, now: float, stages: int) -> Array:
        """The table for `Past`. Before time zero a signal has its first value, as for a plant."""
        table = np.empty((stages, len(self._read_at), len(self._signals)))
        if not self._signals:
            return table

        def signals_at(periods: float) -> Array:
            return known(max(time + periods * self._period, 0.0), now)

        # The sources in ``_signals`` count among the signals alone, so there are no inputs to delay.
        no_inputs = np.zeros(0)
        for stage, instant in np.ndindex(table.shape[:2]):
            periods = stage + self._read_at[instant]
            table[stage, instant] = delayed_values(self._signals, periods, no_inputs, lambda _: no_inputs, signals_at)
        return table

    def held(self, past: Past | None, u: Array, signals: Array) -> list[Stretch]:
        """What drives the model if ``u`` is held for one period for each row of ``signals``."""
        if past is None:
            return [Stretch(self._period, u, own) for own in signals[:, : len(self._model.signals)]]
        stretches, register, places, shift = [], past.register, self._places()[1:-1], self._shift()
        for own, delayed in zip(signals[:, : len(self._model.signals)], past.signals):
            values = np.concatenate((u, register, delayed.ravel()))
            for share, place in zip(self.shares, places):
                stretches.append(Stretch(share * self._period, u, np.concatenate((own, values[place]))))
            register = values[shift]
        return stretches

    def before_moves(self, past: Past, inputs: Array) -> Array:
        """The delayed values that a plan's outputs see: a row just before each move, and one at the plan's end.

        ``inputs`` has the input before the plan, and then the plan's moves.
        """
        stages = len(inputs)
        # The inputs of each period, oldest first. Row ``depth`` is the plan's first move.
        depth = max(*self.depths, 1)
        series = np.vstack((np.tile(inputs[0], (depth, 1)), inputs[1:]))
        for (i, age), value in zip(self.slots, past.register):
            series[depth - age, i] = value
        signals = iter(np.vstack((past.signals[0, 0], past.signals[:, -1]))[:stages].T)
        columns = []
        for source, periods in self._delays:
            if source < len(self.depths):
                first = depth - max(math.ceil(periods), 1)
                columns.append(series[first : first + stages, source])
            else:
                columns.append(next(signals))
        return np.column_stack(columns)

    def add_to(self, stage: Stage, u: ca.SX) -> tuple[list[ca.SX], dict[int, ca.SX]]:
        """Add the register to a stage, and return the delayed values at each instant, and the moves before ``u``."""
        inputs, sources, values = self._model.inputs, self.sources, u
        if sources:
            register, following = stage.state("register", inputs.scale[sources], inputs.initial[sources])
            values = ca.vertcat(u, register)
            labels = [f"the dead time of {inputs.labels[i]!r}" for i in sources]
            stage.define(labels, following - column(values[i] for i in self._shift()), inputs.scale[sources])
        if self._signals:
            values = ca.vertcat(values, stage.parameter("delayed signals", len(self._read_at) * len(self._signals)))
        latest = {i: values[self._place(i, 1)] for i in sources}
        return [column(values[i] for i in place) for place in self._places()], latest

    def _place(self, source: int, age: int) -> int:
        """Where an input of some periods ago is, among the inputs followed by the register."""
        return len(self.depths) + sum(self.depths[:source]) + age - 1 if age > 0 else source

    def _shift(self) -> list[int]:
        return [self._place(source, age - 1) for source, age in self.slots]

    def _places(self) -> list[list[int]]:
        """By instant, where each delayed value is among the inputs, the register and a stage's delayed signals.

        A value that arrives just at the end counts there, as it does in a plant's measurement.
        """
        nu = len(self.depths)
        signals = iter(range(nu + self.size, nu + self.size + len(self._read_at) * len(self._signals)))
        return [
            [self._place(source, math.ceil(n - at)) if source < nu else next(signals) for source, n in self._delays]
            for at in (0.0, *self._middles, 1.0)
        ]


class SplitInterval:
    """An `Interval` whose p is one of ``ps`` for each of the ``shares`` of its duration.

    A step model takes their mean, as a plant does.
    """

    def __init__(
        self,
        stage: Stage,
        model: Equations,
        method: Discretization,
        duration: float,
        start: ca.SX,
        end: ca.SX,
        u: ca.SX,
        ps: list[ca.SX],
        shares: Array,
        drift: ca.SX | float,
    ) -> None:
        if model.period is not None or len(ps) == 1:
            mean = ps[0] + sum(share * (p - ps[0]) for share, p in zip(shares[1:].tolist(), ps[1:]))
            self._pieces = [Interval(stage, model, method, duration, start, end, u, mean, drift)]
            self._shares = [1.0]
            return
        states, each = model.states, interior_points(method) + 1
        count = each * len(ps) - 1
        interior = stage.dependent("interior", np.tile(states.scale, count), np.tile(states.initial, count))
        points = [start, *ca.vertsplit(interior, len(states)), end]
        self._pieces, self._shares = [], shares.tolist()
        for i, (share, p) in enumerate(zip(shares.tolist(), ps)):
            first, *inner, last = points[i * each : (i + 1) * each + 1]
            self._pieces.append(
                Interval(stage, model, method, share * duration, first, last, u, p, drift, (f"piece {i} ", inner))
            )

    def first(self) -> Node:
        return self._pieces[0].first()

    def last(self) -> Node:
        return self._pieces[-1].last()

    def within(self) -> list[tuple[float, Node]]:
        """As `Interval.inner`, with the end of each piece. The interval's own end is the last."""
        return [
            (begin + share * time, node)
            for piece, share, begin in zip(self._pieces, self._shares, accumulate([0.0, *self._shares]))
            for time, node in (*piece.inner(), (1 - _JUST_BEFORE, piece.last()))
        ]

    def integral(self, function: Callable[[Node], ca.SX]) -> ca.SX:
        return sum((piece.integral(function) for piece in self._pieces), ca.SX(0))


class EarlierMoves:
    """A shift register that reaches back ``depths`` samples for each input.

    ``slots`` says, for each of its states, which input it holds and from how many samples ago.
    """

    def __init__(self, inputs: Layout, depths: Sequence[int]) -> None:
        self._inputs = inputs
        self.slots = [(i, age) for i, depth in enumerate(depths) for age in range(1, depth + 1)]
        self.sources = [i for i, _ in self.slots]
        self.depth = max(depths)

    def add_to(self, stage: Stage, u: ca.SX) -> dict[tuple[int, int], ca.SX]:
        """Add the register to a stage whose move is ``u``, and return the earlier moves by slot."""
        if not self.slots:
            return {}
        scale = self._inputs.scale[self.sources]
        register, following = stage.state("previous", scale, self._inputs.initial[self.sources])
        moves = dict(zip(self.slots, ca.vertsplit(register)))
        shifted = column(u[i] if age == 1 else moves[i, age - 1] for i, age in self.slots)
        stage.define([f"the input {self._inputs.labels[i]!r}" for i in self.sources], following - shifted, scale)
        return moves
