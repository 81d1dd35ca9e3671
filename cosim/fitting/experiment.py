"""One record as a fit uses it: when it starts, at which times its steps must end, and what drives each step."""

from __future__ import annotations

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..estimation.playback import Playback
from ..estimation.records import Record, on_steps
from ..modeling.equations import Equations
from .unknowns import Start

# A line through a signal's values at these two fractions of a step is exact for tables, and never reads a jump.
_EARLY, _LATE = 0.5 - 12**-0.5, 0.5 + 12**-0.5


class Experiment:
    """``times`` are the ends of its steps, and ``rows`` has the record's row that is read at each, or -1.

    ``wait`` is the longest that a dead time may be. ``before_zero`` counts the rows of readings that are left out
    because they precede a known initial state. Their inputs still count, as the past of a dead time.
    """

    def __init__(self, model: Equations, record: Record, start: Start, wait: float) -> None:
        self._model, self.start, self._given = model, start, (record, start, wait)
        begin = record.times[0]
        if start.known.any():
            record = _from_time_zero(model, record)
            begin = 0.0
        read = np.isfinite(record.y).any(axis=1)
        if model.period is not None:
            record, _ = on_steps(record, model.period, begin, limits.FIT_STEPS)
        self.record, self._playback = record, Playback(model, record)
        rounding = self._playback.rounding
        self.before_zero = int(start.known.any()) * np.count_nonzero(read & (record.times < -rounding))
        if not start.known.any():
            # What is on its way through a dead time is part of the unknown state, so the fit waits for it to pass.
            begin += wait if model.period is None else np.ceil(wait / model.period - 1e-9) * model.period
        rows = np.flatnonzero(read & (record.times >= begin - rounding))
        if not rows.size and self.before_zero:
            raise InputError("A known initial state is that of time zero, but all readings were taken before then.")
        if not rows.size:
            raise InputError("An experiment is shorter than the dead time. If its start is known, give initial=.")
        readings = record.times[rows]
        begin = readings[0] if readings[0] <= begin + rounding else begin
        if model.period is None:
            others = np.append(begin, (cuts := self._playback.cuts())[(cuts > begin) & (cuts < readings[-1])])
        else:
            others = begin + model.period * np.arange(round((readings[-1] - begin) / model.period))
            others = others[~np.isin(np.arange(len(others)), np.rint((readings - begin) / model.period))]
        others = np.setdiff1d(others, readings)
        times = np.concatenate((others, readings))
        order = times.argsort(kind="stable")
        self.times, self.rows = times[order], np.append(np.full(len(others), -1), rows)[order]
        self.sloped = model.period is None and not self._playback.held

    def with_model(self, model: Equations) -> Experiment:
        return Experiment(model, *self._given)

    def just_before(self, times: Array) -> Array:
        """Rows of p, with the old values at a jump."""
        return self._playback.at(times - 3 * self._playback.rounding)[1]

    def drive(self, starts: Array, durations: Array) -> tuple[Array, Array, Array]:
        """For each step: u, p at its start, and the change of p over it."""
        if self._model.period is not None:
            return self._means(starts, durations)
        u, p = self._playback.at(starts + durations / 2)
        if not self.sloped:
            return u, p, 0 * p
        early, late = (self._playback.at(starts + share * durations)[1] for share in (_EARLY, _LATE))
        change = (late - early) * np.sqrt(3)
        return u, early - _EARLY * change, change

    def readings(self, times: Array, rows: Array) -> tuple[Array, Array, Array]:
        """At the end of each step: u, p and the readings."""
        (u, p), (u_read, p_read), read = self._playback.at(times), self._playback.readings(), rows >= 0
        u[read], p[read] = u_read[rows[read]], p_read[rows[read]]
        return u, p, np.where(read[:, None], self.record.y[rows], np.nan)

    def _means(self, starts: Array, durations: Array) -> tuple[Array, Array, Array]:
        """As in a run, a step model moves with the mean inputs of a step, and with the signals of its start."""
        u, p = self._playback.at(starts)
        cuts, own, moving = self._playback.cuts(), len(self._model.signals), durations > 0
        if not moving.any():
            return u, p, 0 * p
        during = self._playback.at((cuts[:-1] + cuts[1:]) / 2)
        for means, values in ((u, during[0]), (p[:, own:], during[1][:, own:])):
            for i, series in enumerate(values.T):
                total = np.append(0.0, np.cumsum((series - series[0]) * np.diff(cuts)))
                gained = np.interp(starts + durations, cuts, total) - np.interp(starts, cuts, total)
                means[moving, i] = series[0] + gained[moving] / durations[moving]
        return u, p, 0 * p


def _from_time_zero(model: Equations, record: Record) -> Record:
    """A known state is that of time zero. Before the data the inputs had their initial values, as in a run."""
    times, u, y, u_read, _, signals = record
    if times[0] > times[-1] - times[0] > 0 and times[0] > 10 * np.median(np.diff(np.unique(times))):
        raise InputError(
            f"A known initial state is that of time zero, but the data run from {times[0]:g} to {times[-1]:g}. "
            "Count the times from the start of the experiment, or add a row for time zero."
        )
    if times[0] > 0:
        times, y = np.append(0.0, times), np.vstack((np.nan * y[0], y))
        u, u_read = np.vstack((u_read[0], u)), np.vstack((u_read[0], u_read))
    return Record(times, u, y, u_read, model.inputs.initial, signals)
