"""Past inputs as extra states of the horizon problem, in shift registers.

`DeadTimes` keeps the inputs that have acted on the plant and are still within a dead time. If a dead time is no whole
number of periods, its delayed value changes within an interval, and `SplitInterval` discretises the pieces separately.
`EarlierMoves` keeps the moves as they were sent, for rate limits, move penalties and `previous`.
"""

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

# A dead time is rounded to this many decimals of a period, so that 0.3 is three periods of 0.1.
_DECIMALS = 8
# A signal is read this fraction of a piece before its end, where one that jumps there still has its old value.
_JUST_BEFORE = 1e-7

# A function of (time, now): the signals at ``time``, as far as they are known ``now``.
Known = Callable[[float, float], Array]


class Past(NamedTuple):
    """The values that are within the dead times when a horizon starts.

    ``register`` has the past inputs, as `DeadTimes.slots` lists them. ``signals`` has the delayed signals, by stage,
    instant and delay.
    """

    register: Array
    signals: Array


class DeadTimes:
    """A model's dead times, measured in a controller's periods.

    The register is the vector of past inputs. It reaches back ``depths`` periods for each input, and has ``size``
    entries. A period is split into pieces, whose lengths are the fractions ``shares``, wherever a delayed value
    changes. The instants of a stage are its start, one in each piece, and its end.
    """

    def __init__(self, model: Equations, period: float) -> None:
        self._model = model
        self._period = period
        nu = len(model.inputs)
        for name, (_, dead) in model.delays.items():
            if math.isinf(dead / period):
                limits.DEAD_TIME_PERIODS.check(math.inf, f"The dead time {name!r} spans", "lengthen the period")
        # A source is an index into the inputs followed by the signals. Each dead time, n below, is in periods.
        delays = [(source, round(dead / period, _DECIMALS)) for source, dead in model.delays.values()]
        self.depths = [math.ceil(max((n for source, n in delays if source == i), default=0)) for i in range(nu)]
        self.size = sum(self.depths)
        self._signals = [(source - nu, n) for source, n in delays if source >= nu]
        self._delays = delays
        cuts = sorted({0.0, 1.0, *(round(n % 1, _DECIMALS) for _, n in delays)})
        self.shares = np.diff(cuts)
        self._middles = [(a + b) / 2 for a, b in pairwise(cuts)]
        self._read_at = [0.0, *(self._middles if model.period is None else cuts[:-1]), 1.0]

    @property
    def slots(self) -> list[tuple[int, int]]:
        """For each entry of the register, the index of its input and its age in periods."""
        return [(i, age) for i, depth in enumerate(self.depths) for age in range(1, depth + 1)]

    @property
    def sources(self) -> list[int]:
        return [i for i, _ in self.slots]

    def check(self, horizon: int, ends_at_rest: bool) -> None:
        """Refuse a horizon within which an input has no effect, or a terminal equality leaves it no free move."""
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
        """`Past.signals` for a horizon from ``time``, as known ``now``. Before time zero a signal has its value at
        zero.
        """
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
        """The stretches to predict over if the input stays at ``u``, with one period for each row of ``signals``."""
        if past is None:
            return [Stretch(self._period, u, own) for own in signals[:, : len(self._model.signals)]]
        stretches = []
        register = past.register
        places = self._places()[1:-1]
        shift = self._shift()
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
        """Add the register to a stage whose input is ``u``.

        Returns the delayed values at each instant, and for each delayed input its value in the period before.
        """
        inputs = self._model.inputs
        sources = self.sources
        values = u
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
        """The index of an input of ``age`` periods ago, in the vector of the inputs followed by the register."""
        return len(self.depths) + sum(self.depths[:source]) + age - 1 if age > 0 else source

    def _shift(self) -> list[int]:
        """For each entry of the next stage's register, the `_place` that it is copied from."""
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
    """One control interval as a chain of `Interval` pieces, with the model's vector p constant in each.

    ``ps`` has that vector for each piece, and ``shares`` the pieces' fractions of the ``duration``. The other arguments
    are those of `Interval`. A discrete-time model cannot be split, and takes the time-weighted mean of p, as a plant
    does.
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
        states = model.states
        each = interior_points(method) + 1
        count = each * len(ps) - 1
        interior = stage.dependent("interior", np.tile(states.scale, count), np.tile(states.initial, count))
        points = [start, *ca.vertsplit(interior, len(states)), end]
        self._pieces = []
        self._shares = shares.tolist()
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
        """The collocation points and the end of each piece, each with its time as a fraction of the whole interval."""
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
