"""The time steps of a fit.

An `Experiment` selects the measurements of one data set that can be used, and the times at which a step must end: at
each measurement, and wherever an input or a signal jumps. A `Mesh` puts the steps of all experiments one after the
other, with the inputs and the measurements of each. Every step becomes one stage of the optimisation problem.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..dynamics.playback import Playback, RecordedData
from ..estimation.records import on_steps
from ..modeling.equations import Equations
from .unknowns import InitialState

# Stands for the row of the data at the end of a step where nothing was measured.
NO_ROW = -1
# The first mesh of a continuous-time model has at least this many steps in each experiment.
_FEWEST_STEPS = 50


class Experiment:
    """One recorded data set, with the state from which it starts.

    ``times`` has its start and the ends of its steps. ``rows`` has the row of the data that was measured at each of
    these times, or `NO_ROW`. ``before_zero`` counts the rows of measurements that are left out because they precede a
    known initial state, which is that of time zero. Their inputs are still used, as the history of a dead time.
    """

    def __init__(self, model: Equations, record: RecordedData, start: InitialState, longest_delay: float) -> None:
        self.start = start
        self._arguments = (record, start, longest_delay)
        starts_at_zero = start.known.any()
        begin = record.times[0]
        if starts_at_zero:
            record = _from_time_zero(model, record)
            begin = 0.0
        if model.period is not None:
            record, _ = on_steps(record, model.period, begin, limits.FIT_STEPS)
        self._y = record.y
        self.playback = Playback(model, record)
        rounding = self.playback.rounding

        measured = np.isfinite(record.y).any(axis=1)
        self.before_zero = np.count_nonzero(measured & (record.times < -rounding)) if starts_at_zero else 0
        if not starts_at_zero:
            # The inputs before the data are unknown too, so the fit begins once they have left every dead time.
            if model.period is None:
                begin += longest_delay
            else:
                begin += np.ceil(longest_delay / model.period - 1e-9) * model.period
        rows = np.flatnonzero(measured & (record.times >= begin - rounding))
        if not rows.size and self.before_zero:
            raise InputError("A known initial state is that of time zero, but all readings were taken before then.")
        if not rows.size:
            raise InputError("An experiment is shorter than the dead time. If its start is known, give initial=.")

        measured_times = record.times[rows]
        if measured_times[0] <= begin + rounding:
            begin = measured_times[0]
        other_times = self._unmeasured_times(model.period, begin, measured_times)
        times = np.concatenate((other_times, measured_times))
        order = times.argsort(kind="stable")
        self.times = times[order]
        self.rows = np.append(np.full(len(other_times), NO_ROW), rows)[order]

    def _unmeasured_times(self, period: float | None, begin: float, measured_times: Array) -> Array:
        """The other times that the mesh needs: the breakpoints, or every step of a discrete-time model."""
        if period is None:
            breakpoints = self.playback.breakpoints()
            times = np.append(begin, breakpoints[(breakpoints > begin) & (breakpoints < measured_times[-1])])
        else:
            steps = np.arange(round((measured_times[-1] - begin) / period))
            times = begin + period * np.setdiff1d(steps, np.rint((measured_times - begin) / period))
        return np.setdiff1d(times, measured_times)

    def with_model(self, model: Equations) -> Experiment:
        """The same data, for a model with other dead times."""
        return Experiment(model, *self._arguments)

    def measurements(self, times: Array, rows: Array) -> tuple[Array, Array, Array]:
        """The inputs u, the vector p and the measured outputs at the ends of some steps, which have these ``rows``."""
        u, p = self.playback.at(times)
        u_read, p_read = self.playback.at_readings()
        measured = rows != NO_ROW
        u[measured] = u_read[rows[measured]]
        p[measured] = p_read[rows[measured]]
        return u, p, np.where(measured[:, None], self._y[rows], np.nan)


def _from_time_zero(model: Equations, record: RecordedData) -> RecordedData:
    """The data, extended back to time zero. Before them the inputs have their initial values, as in a simulation."""
    times, u, y, u_read, _, signals = record
    # A wait that is longer than the data, and than ten samples, suggests that the times count from something else.
    if times[0] > times[-1] - times[0] > 0 and times[0] > 10 * np.median(np.diff(np.unique(times))):
        raise InputError(
            f"A known initial state is that of time zero, but the data run from {times[0]:g} to {times[-1]:g}. "
            "Count the times from the start of the experiment, or add a row for time zero."
        )
    if times[0] > 0:
        times = np.append(0.0, times)
        y = np.vstack((np.nan * y[0], y))
        u = np.vstack((u_read[0], u))
        u_read = np.vstack((u_read[0], u_read))
    return RecordedData(times, u, y, u_read, model.inputs.initial, signals)


class DeadTimeLinearization(NamedTuple):
    """The outputs to first order in the fitted dead times, around the values ``at``.

    ``derivatives`` is indexed by dead time, measured step and output. Each dead time may move by its ``trust_radius``.
    """

    at: Array
    derivatives: Array
    trust_radius: Array


class Mesh:
    """The steps of all experiments. Each array has a row for each step.

    Attributes
    ----------
    experiment
        The index, in ``experiments``, of the step's experiment.
    time, duration
        The end of the step, and its length. Repeated measurements at one time give steps of length zero.
    row
        The row of the experiment's data that was measured at the end of the step, or `NO_ROW`.
    is_first
        Whether the step is the first of its experiment. Such a step has no length, and only sets the initial state.
    restarts
        Whether the state at the end of the step is a new unknown, unrelated to the states before it. This cuts an
        unstable trajectory into segments whose sensitivities stay moderate.
    u, p, p_change
        The input over the step, the model's vector p (signals and delayed values) at its start, and the change of p.
    u_read, p_read, y
        The input, p and the measured outputs at the end of the step. ``y`` is NaN where nothing was measured.
    start
        The `InitialState` of the step's experiment.
    """

    def __init__(self, experiments: Sequence[Experiment], experiment: Array, time: Array, row: Array) -> None:
        self.experiments = experiments
        self.experiment = experiment
        self.time = time
        self.row = row
        self.is_first = np.diff(experiment, prepend=-1) != 0
        self.restarts = np.zeros(len(time), bool)
        self.dead_times: DeadTimeLinearization | None = None
        self.duration = np.where(self.is_first, 0.0, np.diff(time, prepend=0.0))
        parts = []
        for i, item in enumerate(experiments):
            steps = experiment == i
            durations = self.duration[steps]
            during = item.playback.over_intervals(time[steps] - durations, durations)
            parts.append((*during, *item.measurements(time[steps], row[steps])))
        self.u, self.p, self.p_change, self.u_read, self.p_read, self.y = map(np.vstack, zip(*parts))
        fields = zip(*(item.start for item in experiments))
        self.start = InitialState(*(np.array(field)[experiment] for field in fields))

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def coarsest(cls, experiments: Sequence[Experiment], continuous: bool) -> Mesh:
        """The mesh before any refinement: the experiments' own times, with long gaps divided if time is continuous."""
        experiment = np.concatenate([np.full(len(item.times), i) for i, item in enumerate(experiments)])
        times = [item.times for item in experiments]
        mesh = cls(experiments, experiment, np.concatenate(times), np.concatenate([item.rows for item in experiments]))
        if not continuous:
            return mesh
        # No step is longer than about twice its experiment's mean step.
        longest = np.array([np.ptp(ends) / max(_FEWEST_STEPS, len(ends) / 2) or 1.0 for ends in times])
        return mesh.split(np.ceil(mesh.duration / longest[experiment] - 1e-6))

    def split(self, pieces: Array) -> Mesh:
        """A finer mesh, in which step k is divided into ``pieces[k]`` equal steps."""
        pieces = np.where(self.duration > 0, np.maximum(pieces, 1), 1).astype(int)
        parent = np.repeat(np.arange(len(self)), pieces)
        # For each new step, how many more follow within its parent. The last takes over the measurement and restart.
        following = np.cumsum(pieces)[parent] - 1 - np.arange(len(parent))
        is_last = following == 0
        time = self.time[parent] - following * (self.duration / pieces)[parent]
        finer = Mesh(self.experiments, self.experiment[parent], time, np.where(is_last, self.row[parent], NO_ROW))
        return finer.with_restarts(self.restarts[parent] & is_last).with_dead_times(self.dead_times)

    def with_restarts(self, restarts: Array) -> Mesh:
        other = copy.copy(self)
        other.restarts = restarts
        return other

    def with_dead_times(self, linearization: DeadTimeLinearization | None) -> Mesh:
        other = copy.copy(self)
        other.dead_times = linearization
        return other

    def segments(self) -> list[slice]:
        """The ranges of steps that each follow from one initial state: the experiments, cut at the restarts."""
        firsts = np.flatnonzero(self.is_first | self.restarts).tolist()
        return [slice(first, last) for first, last in zip(firsts, [*firsts[1:], len(self)])]

    def interpolated(self, source: Mesh, values: Array) -> Array:
        """``values``, which have a row for each step of ``source``, interpolated linearly onto this mesh.

        NaN entries are passed over. A column that has nothing else in an experiment stays NaN there.
        """
        result = np.full((len(self), values.shape[1]), np.nan)
        for i in range(len(self.experiments)):
            steps = self.experiment == i
            for j, series in enumerate(values.T):
                known = (source.experiment == i) & np.isfinite(series)
                if known.any():
                    result[steps, j] = np.interp(self.time[steps], source.time[known], series[known])
        return result
