"""What drove a model in the past: its inputs, its signals and their delayed values.

A model's equations take the inputs u and a vector p. The vector p holds the model's signals (its time-varying
parameters), followed by one value for each dead time. `delayed_values` is the rule for those last entries.
`Playback` applies it to `RecordedData`, and so gives u and p at any time for `fit` and `estimate`. A controller
applies it to its own history, and to its preview of the signals.

The simulated plant has a separate implementation, so that one mistake cannot cancel on both sides of a control loop.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..modeling.equations import Equations
from ..signals.signal import Signal, Signals

# The two Gauss-Legendre points of the unit interval. They lie inside it, so a jump at either end is never read.
_EARLY = 0.5 - 12**-0.5
_LATE = 0.5 + 12**-0.5


def delayed_values(
    delays: Iterable[tuple[int, Any]],
    time: Any,
    u: Array,
    inputs_at: Callable[[Any], Array],
    signals_at: Callable[[Any], Array],
) -> list[Array]:
    """The value that leaves each dead time at ``time``, when the present input is ``u``.

    ``delays`` has a pair (source, dead time) for each. A source is an index into the inputs followed by the signals.
    ``inputs_at`` and ``signals_at`` give those two vectors at an earlier time. Times may be in any one unit, such as
    clock ticks. If ``time`` is an array, then ``u`` and the results of the two functions have a row for each time.
    """
    input_count = u.shape[-1]
    values = []
    for source, delay in delays:
        if source >= input_count:
            values.append(signals_at(time - delay)[..., source - input_count])
        elif delay:
            values.append(inputs_at(time - delay)[..., source])
        else:
            values.append(u[..., source])
    return values


class RecordedData(NamedTuple):
    """One experiment, with a row for each instant at which an output was measured or an input changed.

    ``times`` never decrease. A row of ``u`` is held until the next row's time, and ``before`` is the input before the
    first. ``y`` is NaN where nothing was measured. ``u_read`` is the input that acted while a row's ``y`` was
    measured. It differs from ``u`` if a controller without latency changed the input in the same instant, just after
    the measurement. ``signals`` has those of the model's signals that were recorded too.
    """

    times: Array
    u: Array
    y: Array
    u_read: Array
    before: Array
    signals: dict[str, Signal]


class Playback:
    """Gives u and p at any time of some recorded data. Every method takes many times and returns a row for each.

    A signal that was not recorded has the model's own values, or its nominal value if it is hidden from controllers.
    ``rounding`` is the distance within which two times are one instant, as 0.1 + 0.2 and 0.3 are. ``has_ramps`` is
    whether p can vary between two breakpoints of a continuous-time model.
    """

    def __init__(self, model: Equations, record: RecordedData) -> None:
        self._model = model
        self._record = record
        self._signals = Signals(model.signals | record.signals, model.time_units)
        self._inputs = np.vstack((record.before, record.u))
        self.rounding = 1e-10 * (record.times[-1] - record.times[0]) + 8 * np.spacing(np.abs(record.times).max())
        self.has_ramps = model.period is None and not all(self._signals.each_held[i] for i in self._signals.followed)

    def breakpoints(self) -> Array:
        """The recorded times, and the times between them at which u or p has a jump or a kink."""
        times = self._record.times
        input_count = len(self._model.inputs)
        undelayed = [(input_count + i, 0.0) for i in self._signals.followed]
        found = [np.zeros(0)]
        for source, delay in (*undelayed, *self._model.delays.values()):
            if source < input_count:
                found.append(times[np.diff(self._inputs[:, source]) != 0] + delay)
            elif source - input_count in self._signals.followed:
                breaks = self._signals.breaks(source - input_count, times[0] - delay, times[-1] - delay)
                found.append(np.array(breaks) + delay)
        extra = np.unique(np.concatenate(found))
        extra = extra[(extra > times[0]) & (extra < times[-1])]
        # Drop those that differ only by round-off from a recorded time, or from each other.
        following = times.searchsorted(extra)
        extra = extra[np.minimum(times[following] - extra, extra - times[following - 1]) > self.rounding]
        return np.union1d(times, extra[np.diff(extra, prepend=-np.inf) > self.rounding])

    def at(self, times: Array) -> tuple[Array, Array]:
        """u and p. At a jump, they have the new values."""
        u = self._inputs_at(times)
        return u, self._parameters_at(times, u)

    def just_before(self, times: Array) -> Array:
        """p alone. At a jump, it has the old values."""
        return self.at(times - 3 * self.rounding)[1]

    def at_readings(self) -> tuple[Array, Array]:
        """The u and p that acted while each row of the data was measured."""
        return self._record.u_read, self._parameters_at(self._record.times, self._record.u_read)

    def over_intervals(self, starts: Array, durations: Array) -> tuple[Array, Array, Array]:
        """For each interval: u, p at its start, and the change of p over it, which is taken as linear.

        For a continuous-time model, no interval may have a breakpoint inside it.
        """
        if self._model.period is not None:
            u, p = self._step_means(starts, durations)
            return u, p, 0 * p
        u, p = self.at(starts + durations / 2)
        if not self.has_ramps:
            return u, p, 0 * p
        early = self.at(starts + _EARLY * durations)[1]
        late = self.at(starts + _LATE * durations)[1]
        # The two points are 1/√3 of the interval apart.
        change = (late - early) * np.sqrt(3)
        return u, early - _EARLY * change, change

    def _step_means(self, starts: Array, durations: Array) -> tuple[Array, Array]:
        """A discrete-time model takes the mean of the inputs and delayed values over a step, as in a simulation.

        It takes the signals at the start of the step.
        """
        u, p = self.at(starts)
        has_length = durations > 0
        if not has_length.any():
            return u, p
        edges = self.breakpoints()
        u_between, p_between = self.at((edges[:-1] + edges[1:]) / 2)
        delayed = slice(len(self._model.signals), None)
        for means, values in ((u, u_between), (p[:, delayed], p_between[:, delayed])):
            for i, series in enumerate(values.T):
                # The first value is subtracted, so that a large constant level costs no digits.
                integral = np.append(0.0, np.cumsum((series - series[0]) * np.diff(edges)))
                area = np.interp(starts + durations, edges, integral) - np.interp(starts, edges, integral)
                means[has_length, i] = series[0] + area[has_length] / durations[has_length]
        return u, p

    def _inputs_at(self, times: Array) -> Array:
        return self._inputs[self._record.times.searchsorted(times + self.rounding, "right")]

    def _signals_at(self, times: Array) -> Array:
        return self._signals.followed_at(times, self.rounding)

    def _parameters_at(self, times: Array, u: Array) -> Array:
        def signals_at(earlier: Array) -> Array:
            # A delay does not reach back past time zero: until it has elapsed, it gives the signal's value at zero.
            return self._signals_at(np.maximum(earlier, np.minimum(times, 0)))

        delayed = delayed_values(self._model.delays.values(), times, u, self._inputs_at, signals_at)
        return np.column_stack([self._signals_at(times), *delayed])
