"""Recorded data as the steps that an estimator takes."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...base import limits
from ...base.arrays import Array
from ...control import history
from ...dynamics.playback import Playback, RecordedData
from ...dynamics.prediction import Predictor, Stretch
from ...estimation.records import on_steps
from ...modeling.equations import Equations
from ...signals.signal import Signal, Signals
from ...signals.written import WrittenSignal
from ..clock import Clock


class Step(NamedTuple):
    """The stretches that lead to a time, and its readings ``y``, taken under ``u`` and ``p``.

    ``tables`` names the time axes that have a row for it. A step that only ``looks`` leaves the estimator where it was.
    """

    time: float
    stretches: list[Stretch]
    y: Array
    u: Array
    p: Array
    tables: tuple[str, ...] = ("time",)
    looks: bool = False


def table_steps(predictor: Predictor, record: RecordedData) -> Iterator[Step]:
    """A step for each row. Process noise is added at the readings, and about once a period in a gap between them."""
    model, period, times = predictor.model, predictor.period, record.times
    rows = np.arange(len(times))
    if model.period is not None:
        # A row that is left between two steps gets no estimate.
        record, rows = on_steps(record, period, times[0], limits.STEPS, slack=1e-3)
    known = {name: signal for name, signal in record.signals.items() if model.signals[name].known != "hidden"}
    playback = Playback(model, record._replace(signals=known))
    cuts = playback.breakpoints()
    if model.period is None:
        stops = _noise_times(record, period, cuts, playback.rounding)
    else:
        stops = times[0] + period * np.arange((cuts[-1] - times[0]) // period + 1)
    cuts = np.union1d(cuts, stops)
    lengths = np.diff(cuts)
    read = playback.at(cuts[:-1] + [predictor.within(length) for length in lengths])
    stretches = [Stretch(*piece) for piece in zip(lengths.tolist(), *read, (~np.isin(cuts[1:], stops)).tolist())]
    if model.period is not None:
        # Far from time zero, rounding would leave slivers of a step.
        shares = np.diff(_snapped((cuts - times[0]) / period, playback.rounding / period))
        stretches = [stretch._replace(duration=share * period) for stretch, share in zip(stretches, shares.tolist())]
    ends, (u, p) = cuts.searchsorted(record.times[rows]).tolist(), playback.at_readings()
    for i, start, end in zip(rows.tolist(), [0, *ends], ends):
        yield Step(times[i], [stretch for stretch in stretches[start:end] if stretch.duration], record.y[i], u[i], p[i])


def _noise_times(record: RecordedData, period: float, cuts: Array, rounding: float) -> Array:
    """The times of the readings, with each gap divided evenly. One within ``rounding`` of a cut is moved onto it."""
    read = np.union1d(record.times[[0, -1]], record.times[np.isfinite(record.y).any(axis=1)])
    parts = np.rint(np.diff(read) / period).astype(int)
    gaps = [np.linspace(read[i], read[i + 1], parts[i], endpoint=False) for i in np.flatnonzero(parts > 1)]
    between = np.concatenate([read[:1], *gaps])
    nearest = cuts[cuts.searchsorted(between - rounding)]
    return np.union1d(read, np.where(nearest <= between + rounding, nearest, between))


def _snapped(steps: Array, tolerance: float) -> Array:
    return np.where(np.abs(steps - np.rint(steps)) <= tolerance, np.rint(steps), steps)


def run_steps(predictor: Predictor, record: RecordedData, run: xr.Dataset) -> Iterator[Step]:
    """The steps that the estimator of a run's MPC took, with the inputs and signals as that controller knew them."""
    model, period, apart = predictor.model, float(run.attrs["period"]), "time_estimator" in run.dims
    own = np.diff(run.time_estimator).min(initial=np.inf) if apart else period
    clock = Clock([period, own] if np.isfinite(own) else [period])
    ticks = [clock.ticks(time) for time in record.times.tolist()]
    samples, releases = _ticks(clock, run, "time"), _ticks(clock, run, "time_estimator" if apart else "time")
    # With other controllers, the readings between the estimator's own were taken for them.
    taken = releases | _ticks(clock, run, "time_sensor") if "written" not in run else releases
    rows = {tick: i for i, tick in enumerate(ticks) if tick in taken or tick in samples}
    inputs = np.vstack((record.before, record.u))
    arrivals = [clock.ticks(time) for time in _arrivals(record, run).tolist()]
    known = history.Record(
        lambda tick: inputs[bisect_right(ticks, tick)],
        lambda start, end: arrivals[bisect_right(arrivals, start) : bisect_left(arrivals, end)],
        Signals(_signals(model, run), model.time_units, int(run.attrs.get("seed", 0))).known,
        ticks[-1],
    )
    reader, sliver = history.History(predictor, clock.ticks, clock.time), 1e-9 * period

    def step(since: int, tick: int, tables: tuple[str, ...], looks: bool = False) -> Step:
        stretches = [
            each for each in reader.stretches(known, since, tick) if each.duration > sliver or not each.continued
        ]
        y = record.y[rows[tick]] if tick in rows else np.full(len(model.outputs), np.nan)
        u = record.u_read[rows[tick]] if tick in rows else known.inputs(tick)
        return Step(clock.time(tick), stretches, y, u, reader.parameters(known, tick, u), tables, looks)

    # A sample between two releases sees a forecast from the earlier one.
    between, since = sorted(samples - releases), ticks[0]
    stops = sorted(tick for tick in {ticks[0], *taken} if ticks[0] <= tick <= ticks[-1])
    released = [tick for tick in stops if tick in releases or tick == ticks[0]]
    following = dict(pairwise([*released, ticks[-1] + 1]))
    for tick in stops:
        tables = ["time"] if tick in samples and tick in following else []
        yield step(since, tick, (*tables, "time_estimator") if apart and tick in releases else tuple(tables))
        since = tick
        if tick in following:
            for sample in between[bisect_right(between, tick) : bisect_left(between, following[tick])]:
                yield step(tick, sample, ("time",), looks=True)


def _ticks(clock: Clock, run: xr.Dataset, dimension: str) -> set[int]:
    return {clock.ticks(time) for time in run[dimension].values.tolist()} if dimension in run.dims else set()


def _arrivals(record: RecordedData, run: xr.Dataset) -> Array:
    """When an input arrived. One that repeats the last still splits the estimator's interval."""
    changes = record.times[(np.diff(record.u, axis=0, prepend=[record.before]) != 0).any(axis=1)]
    sent = (run.time + run.feedback_delay).dropna("time").to_numpy()
    return np.union1d(changes, sent)


def _signals(model: Equations, run: xr.Dataset) -> dict[str, Signal]:
    """The model's own, but for those that another controller wrote for the MPC, and not to the plant."""
    signals, names = dict(model.signals), run.written_name.values.tolist() if "written" in run else []
    for name in signals.keys() & set(names) - set(run.input.values.tolist()):
        signals[name] = written = WrittenSignal(signals[name].nominal)
        for time, value in run.written.sel(written_name=name).dropna("time_written").to_series().items():
            written.write(time, value)
    return signals
