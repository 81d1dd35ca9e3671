"""Turns recorded data into the steps of a state estimator: for each, a prediction and then a measurement update.

`table_steps` serves any data. `run_steps` serves the result of a simulation with an MPC, and repeats exactly the steps
that the MPC's own estimator took, so that the same estimator gives the same estimates again.

A prediction is a list of stretches, each an interval of constant inputs. A filter adds process noise at the end of a
stretch, unless the stretch is marked as ``continued``.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...base import limits
from ...base.arrays import Array
from ...control import history
from ...dynamics.playback import Playback, RecordedData
from ...dynamics.prediction import Predictor, Stretch
from ...estimation.records import on_steps
from ...modeling.equations import Equations
from ...results.controllers import carries
from ...results.resources import packets_by_link
from ...signals.signal import Signal, Signals
from ...signals.written import WrittenSignal
from ..scheduling.clock import Clock


class EstimatorStep(NamedTuple):
    """One step: predict over the ``stretches`` up to ``time``, and then correct with the measurements ``y``.

    ``y`` is NaN where nothing was measured. ``u`` and ``p`` are the inputs and the model's vector of signals and
    delayed values during the measurement. ``time_axes`` names the axes of the result that get a row for this step. If
    it is ``forecast_only``, its prediction is reported, but the estimator's own state is not advanced.
    """

    time: float
    stretches: list[Stretch]
    y: Array
    u: Array
    p: Array
    time_axes: tuple[str, ...] = ("time",)
    forecast_only: bool = False


def table_steps(predictor: Predictor, record: RecordedData) -> Iterator[EstimatorStep]:
    """A step for each row. Process noise is added at the measurements, and about once a period in a longer gap."""
    model = predictor.model
    period = predictor.period
    times = record.times
    rows = np.arange(len(times))
    if model.period is not None:
        # A row that is left between two steps of a discrete-time model gets no estimate.
        record, rows = on_steps(record, period, times[0], limits.STEPS, slack=1e-3)
    # As in a simulation, the estimator does not see hidden signals, even if they were recorded.
    known = {name: signal for name, signal in record.signals.items() if model.signals[name].known != "hidden"}
    playback = Playback(model, record._replace(signals=known))
    breakpoints = playback.breakpoints()
    if model.period is None:
        noise_times = _noise_times(record, period, breakpoints, playback.rounding)
    else:
        noise_times = times[0] + period * np.arange((breakpoints[-1] - times[0]) // period + 1)

    edges = np.union1d(breakpoints, noise_times)
    durations = np.diff(edges)
    u, p = playback.at(edges[:-1] + [predictor.within(duration) for duration in durations])
    if model.period is not None:
        # Far from time zero, round-off in the edges would leave tiny fractions of a step.
        steps = (edges - times[0]) / period
        steps = np.where(np.abs(steps - np.rint(steps)) <= playback.rounding / period, np.rint(steps), steps)
        durations = np.diff(steps) * period
    continued = ~np.isin(edges[1:], noise_times)
    stretches = [Stretch(*fields) for fields in zip(durations.tolist(), u, p, continued.tolist())]

    u_read, p_read = playback.at_readings()
    ends = edges.searchsorted(record.times[rows]).tolist()
    for row, start, end in zip(rows.tolist(), [0, *ends], ends):
        prediction = [stretch for stretch in stretches[start:end] if stretch.duration]
        yield EstimatorStep(times[row], prediction, record.y[row], u_read[row], p_read[row])


def _noise_times(record: RecordedData, period: float, breakpoints: Array, rounding: float) -> Array:
    """The times of the measurements, with each gap divided into equal parts of about a period.

    A time that is within ``rounding`` of a breakpoint is moved onto it.
    """
    measured = np.union1d(record.times[[0, -1]], record.times[np.isfinite(record.y).any(axis=1)])
    parts = np.rint(np.diff(measured) / period).astype(int)
    gaps = [np.linspace(measured[i], measured[i + 1], parts[i], endpoint=False) for i in np.flatnonzero(parts > 1)]
    between = np.concatenate([measured[:1], *gaps])
    nearest = breakpoints[breakpoints.searchsorted(between - rounding)]
    return np.union1d(measured, np.where(nearest <= between + rounding, nearest, between))


def run_steps(predictor: Predictor, record: RecordedData, run: xr.Dataset) -> Iterator[EstimatorStep]:
    """The steps that the estimator of a run's MPC took, with the inputs and signals as that controller knew them.

    Times are whole ticks of a clock, as in the simulation, so that they compare exactly. The MPC acts at the *samples*.
    Its estimator runs at the *releases*, which are the same unless it has a period of its own.
    """
    model = predictor.model
    record = _without_lost_readings(record, model, run)
    period = float(run.attrs["period"])
    has_own_period = "time_estimator" in run.dims
    estimator_period = np.diff(run.time_estimator).min(initial=np.inf) if has_own_period else period
    clock = Clock([period, estimator_period] if np.isfinite(estimator_period) else [period])
    ticks = [clock.ticks(time) for time in record.times.tolist()]
    samples = _ticks(clock, run, "time")
    releases = _ticks(clock, run, "time_estimator" if has_own_period else "time")
    # The estimator also used the measurements between its releases, unless those were taken for other controllers.
    has_other_controllers = "written" in run
    updates = releases if has_other_controllers else releases | _ticks(clock, run, "time_sensor")
    rows = {tick: i for i, tick in enumerate(ticks) if tick in updates or tick in samples}

    inputs = np.vstack((record.before, record.u))
    arrivals = [clock.ticks(time) for time in _arrivals(record, run).tolist()]
    # What the controller knew: the input at a tick, the arrivals between two ticks, the signals, and the last tick.
    known = history.InputLog(
        lambda tick: inputs[bisect_right(ticks, tick)],
        lambda start, end: arrivals[bisect_right(arrivals, start) : bisect_left(arrivals, end)],
        Signals(_signals(model, run), model.time_units, int(run.attrs.get("seed", 0))).known,
        ticks[-1],
    )
    reader = history.History(predictor, clock.ticks, clock.time)
    negligible = 1e-9 * period

    def step(since: int, tick: int, time_axes: tuple[str, ...], forecast_only: bool = False) -> EstimatorStep:
        """The step from the tick ``since`` to ``tick``, without the tiny stretches that round-off has cut off."""
        stretches = [
            each for each in reader.stretches(known, since, tick) if each.duration > negligible or not each.continued
        ]
        y = record.y[rows[tick]] if tick in rows else np.full(len(model.outputs), np.nan)
        u = record.u_read[rows[tick]] if tick in rows else known.inputs(tick)
        return EstimatorStep(
            clock.time(tick), stretches, y, u, reader.parameters(known, tick, u), time_axes, forecast_only
        )

    stops = sorted(tick for tick in {ticks[0], *updates} if ticks[0] <= tick <= ticks[-1])
    # The first time counts as a release, since the estimator starts there.
    released = [tick for tick in stops if tick in releases or tick == ticks[0]]
    next_release = dict(pairwise([*released, ticks[-1] + 1]))
    between = sorted(samples - releases)
    for since, tick in pairwise([ticks[0], *stops]):
        time_axes = []
        if tick in samples and tick in next_release:
            time_axes.append("time")
        if has_own_period and tick in releases:
            time_axes.append("time_estimator")
        yield step(since, tick, tuple(time_axes))
        if tick in next_release:
            # At a sample between two releases, the MPC used a forecast from the earlier one.
            for sample in between[bisect_right(between, tick) : bisect_left(between, next_release[tick])]:
                yield step(tick, sample, ("time",), forecast_only=True)


def _packets(run: xr.Dataset, name: str) -> pd.DataFrame | None:
    """The packets of the link that carries this name, or None if it has no link."""
    by_link = packets_by_link(run) if "link" in run.dims else {}
    return next((packets for link, packets in by_link.items() if carries(link, name)), None)


def _without_lost_readings(record: RecordedData, model: Equations, run: xr.Dataset) -> RecordedData:
    """A run stores every reading that was taken, but the MPC never got those that a link lost."""
    y = record.y.copy()
    for column, output in enumerate(model.outputs.labels):
        packets = _packets(run, output)
        if packets is not None:
            y[np.isin(record.times, packets["sent"][packets["lost"]]), column] = np.nan
    return record._replace(y=y)


def _ticks(clock: Clock, run: xr.Dataset, dimension: str) -> set[int]:
    """The times on one of the run's axes, if it has that axis."""
    return {clock.ticks(time) for time in run[dimension].values.tolist()} if dimension in run.dims else set()


def _arrivals(record: RecordedData, run: xr.Dataset) -> Array:
    """The times at which an input reached the plant. Even one that repeats the last value ends a stretch."""
    changes = record.times[(np.diff(record.u, axis=0, prepend=[record.before]) != 0).any(axis=1)]
    sent = (run.time + run.feedback_delay).dropna("time").to_numpy()
    return np.union1d(changes, sent)


def _signals(model: Equations, run: xr.Dataset) -> dict[str, Signal]:
    """The signals as the MPC knew them: the model's own, except for those that another controller wrote.

    A written name that is also an input of the plant went to the plant, and not to the MPC.
    """
    signals = dict(model.signals)
    names = run.written_name.values.tolist() if "written" in run else []
    for name in signals.keys() & set(names) - set(run.input.values.tolist()):
        signals[name] = written = WrittenSignal(signals[name].nominal)
        for time, value in _received(run, name):
            written.write(time, value)
    return signals


def _received(run: xr.Dataset, name: str) -> Iterable[tuple[Any, float]]:
    """The time and the value of each write of this name that reached its readers, unless it had been overtaken."""
    sent = run.written.sel(written_name=name).dropna("time_written").to_series()
    packets = _packets(run, name)
    if packets is None:
        return sent.items()
    arrived = packets.dropna().sort_values(["arrival", "sent"])
    arrived = arrived[arrived["sent"].isin(sent.index)]
    newest = arrived[arrived["sent"] == arrived["sent"].cummax()]
    return zip(newest["arrival"], sent.loc[newest["sent"]])
