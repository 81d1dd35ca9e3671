"""One record as a fit uses it: when it starts, at which times its steps must end, and what drives each step."""

from __future__ import annotations

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..dynamics.playback import Playback
from ..estimation.records import RecordedData, on_steps
from ..modeling.equations import Equations
from .unknowns import Start


class Experiment:
    """``times`` are the ends of its steps, and ``rows`` has the record's row that is read at each, or -1.

    ``wait`` is the longest that a dead time may be. ``before_zero`` counts the rows of readings that are left out
    because they precede a known initial state. Their inputs still count, as the past of a dead time.
    """

    def __init__(self, model: Equations, record: RecordedData, start: Start, wait: float) -> None:
        self._model, self.start, self._given = model, start, (record, start, wait)
        begin = record.times[0]
        if start.known.any():
            record = _from_time_zero(model, record)
            begin = 0.0
        read = np.isfinite(record.y).any(axis=1)
        if model.period is not None:
            record, _ = on_steps(record, model.period, begin, limits.FIT_STEPS)
        self.record, self.playback = record, Playback(model, record)
        rounding = self.playback.rounding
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
            others = np.append(begin, (cuts := self.playback.breakpoints())[(cuts > begin) & (cuts < readings[-1])])
        else:
            others = begin + model.period * np.arange(round((readings[-1] - begin) / model.period))
            others = others[~np.isin(np.arange(len(others)), np.rint((readings - begin) / model.period))]
        others = np.setdiff1d(others, readings)
        times = np.concatenate((others, readings))
        order = times.argsort(kind="stable")
        self.times, self.rows = times[order], np.append(np.full(len(others), -1), rows)[order]

    def with_model(self, model: Equations) -> Experiment:
        return Experiment(model, *self._given)

    def readings(self, times: Array, rows: Array) -> tuple[Array, Array, Array]:
        """At the end of each step: u, p and the readings."""
        (u, p), (u_read, p_read), read = self.playback.at(times), self.playback.at_readings(), rows >= 0
        u[read], p[read] = u_read[rows[read]], p_read[rows[read]]
        return u, p, np.where(read[:, None], self.record.y[rows], np.nan)


def _from_time_zero(model: Equations, record: RecordedData) -> RecordedData:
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
    return RecordedData(times, u, y, u_read, model.inputs.initial, signals)
