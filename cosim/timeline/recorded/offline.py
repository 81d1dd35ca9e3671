"""Runs an estimator over recorded data."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...base import errors, limits
from ...base.errors import InputError, NumericalError
from ...dynamics.prediction import Predictor
from ...estimation.custom import CustomEstimator, as_estimator
from ...estimation.estimator import MOST_FAILURES, Estimate, Estimator, forecast
from ...estimation.records import RecordedData, opened, read_record
from ...modeling.equations import Equations
from ...modeling.model import Model, equations, freed
from ...results.recorder import storable, text, versions
from ...results.schema import FORMAT_VERSION, TABLES
from ...solvers.backend import explain
from ...solvers.solver import BACKENDS, DEFAULT_TIME_LIMIT
from .steps import Step, run_steps, table_steps

# Each variable of the result, and the field that it comes from.
_FIELDS = {
    "time": {"x_hat": "x", "d_hat": "d", "p_hat": "parameters", "d_state": "state_offset"},
    "time_estimator": {"x_estimator": "x", "d_estimator": "d", "p_estimator": "parameters"},
}


def estimate(
    model: Model,
    estimator: Estimator | CustomEstimator,
    data: Any,
    *,
    period: float | None = None,
    solver: str = "gekko",
    time_limit: float = DEFAULT_TIME_LIMIT,
    columns: Mapping[str, str] | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Run an estimator over recorded data, from the model's initial values at the data's first time.

    Parameters
    ----------
    data
        A run, a DataFrame, or a NetCDF, CSV or .xlsx file, with time, inputs and outputs by name. Times may be
        uneven, and readings missing. An input holds until its next value.
    period
        The time to which the estimator's variances and offsets refer. By default, that of a step model or of the
        run, or else the median time between readings.
    solver, time_limit
        For `MovingHorizon`, as in `MPC`.
    columns
        The data's name for each variable that it calls otherwise.
    **reading
        Options of `Signal.from_csv` that say how to read a table, such as ``time`` or ``decimal``.

    Returns
    -------
    xarray.Dataset
        ``y``, ``x_hat``, ``d_hat``, and where they apply ``p_hat`` and ``d_state``, over ``time``, as in a run.
        ``message`` says why a reading was passed over.

    Examples
    --------
    A tank fills at 1 − leak, and is read at uneven times.

    >>> import pandas as pd
    >>> model = cosim.Model(
    ...     states={"level": 0.0}, inputs={"q": 1.0}, parameters={"leak": 0.0}, ode=lambda v: {"level": v.q - v.leak}
    ... )
    >>> data = pd.DataFrame({"time": [0, 1, 2.5, 3, 5], "q": 1.0, "level": [0, 0.8, None, 2.4, 4.0]})
    >>> found = cosim.estimate(model, cosim.Kalman(Q=0, R=1e-4, parameters={"leak": 0}, Pp0=1), data)
    >>> round(found.p_hat[-1].item(), 3), round(found.x_hat.sel(time=2.5).item(), 3)
    (0.2, 2.0)
    """
    errors.instance("The model", model, Model, "a cosim.Model")
    estimator = as_estimator(estimator)
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator must be an estimator such as cosim.Kalman(...), not {estimator!r}.")
    errors.choice("solver", solver, BACKENDS)
    errors.positive("time_limit", time_limit)
    labels = estimator.labels(model.parameters)
    traced, data = equations(freed(model, labels)), opened(data)
    record = read_record(traced, data, columns, reading)
    record = record._replace(signals={name: signal for name, signal in record.signals.items() if name not in labels})
    # A run in another unit of time was not made with this model.
    is_run = isinstance(data, xr.Dataset) and "u_plant" in data and data.time.attrs.get("units") == traced.time_units
    predictor = Predictor(traced, _period(traced, record, period, data.attrs.get("period") if is_run else None))
    offsets = estimator.check(predictor)
    as_run = is_run and "x_hat" in data and not columns and predictor.period == data.attrs.get("period")
    # Bad data are refused before the first solve.
    steps = list(run_steps(predictor, record, data) if as_run else table_steps(predictor, record))
    rows = list(_follow(estimator, predictor, estimator.init(predictor, solver, time_limit), steps))
    if failed := [(step.time, message) for step, _, message in rows if message]:
        first = f"at time {failed[0][0]:.10g}: {failed[0][1]}"
        warnings.warn(f"Readings were passed over at {len(failed)} of the times, first {first}", RuntimeWarning, 2)
    absent = ["d_state"] * (not offsets.state) + ["p_hat", "p_estimator"] * (not labels)
    about = {"format_version": FORMAT_VERSION, "period": predictor.period, "versions": versions()}
    return _dataset(traced, labels, rows, absent).assign_attrs(storable(about))


def _period(model: Equations, record: RecordedData, given: float | None, of_run: float | None) -> float:
    gaps = np.diff(np.unique(record.times[np.isfinite(record.y).any(axis=1)]))
    usual = model.period or of_run or (np.median(gaps) if gaps.size else np.ptp(record.times) or 1.0)
    period = errors.positive("period", usual if given is None else given)
    if model.period not in (None, period):
        raise InputError(f"The period {period:g} differs from the step model's, {model.period:g}.")
    advice = "check the times, or give a longer period="
    limits.STEPS._replace(unit=f"periods of {period:g}").check(np.ptp(record.times) / period, "The data span", advice)
    return period


def _follow(
    estimator: Estimator, predictor: Predictor, latest: Estimate, steps: list[Step]
) -> Iterator[tuple[Step, Estimate, str]]:
    """Each step's estimate. A reading that cannot be used is passed over, as in a run."""
    failures = 0
    for step in steps:
        message = ""
        try:
            if step.looks:
                found = forecast(predictor, latest, step.stretches)
            else:
                try:
                    found = latest = _advance(estimator, predictor, latest, step)
                    failures = 0 if np.isfinite(step.y).any() else failures
                except NumericalError as error:
                    message, failures = explain(error), failures + 1
                    if failures >= MOST_FAILURES:
                        raise
                    found = latest = _advance(estimator, predictor, latest, step._replace(y=np.nan * step.y))
        except NumericalError as error:
            time = f"{step.time:.10g} {predictor.model.time_units}"
            raise NumericalError(f"The estimator failed at time {time}: {explain(error)}") from None
        yield step, found._replace(memory=None), message


def _advance(estimator: Estimator, predictor: Predictor, latest: Estimate, step: Step) -> Estimate:
    if np.isfinite(step.y).any():
        latest = estimator.step(predictor, latest, step.stretches, step.y, step.u, step.p)
    else:
        latest = estimator.predict(predictor, latest, step.stretches)
    predictor.require_finite(latest.x)
    return latest


def _dataset(
    model: Equations, parameters: list[str], rows: list[tuple[Step, Estimate, str]], absent: list[str]
) -> xr.Dataset:
    coordinates: dict[str, Any] = {}
    if parameters:
        units = [model.signals[label].units for label in parameters]
        coordinates |= {"parameter": text(parameters), "parameter_units": ("parameter", text(units))}
    for name, layout in (("state", model.states), ("output", model.outputs)):
        coordinates |= {name: text(layout.labels), f"{name}_units": (name, text(layout.units))}
    variables: dict[str, Any] = {}
    for table, fields in _FIELDS.items():
        if not (own := [row for row in rows if table in row[0].tables]):
            continue
        steps, estimates, messages = zip(*own)
        coordinates[table] = (table, [step.time for step in steps], {"long_name": "time", "units": model.time_units})
        values = {name: [getattr(found, field) for found in estimates] for name, field in fields.items()}
        if table == "time":
            values["y"] = [step.y for step in steps]
            variables["message"] = (table, text(messages), {"long_name": "why the readings were passed over"})
        for name in (name for name in values if name not in absent):
            about = TABLES[table][name]
            variables[name] = ((table, *about.dims), np.array(values[name]), {"long_name": about.meaning})
    return xr.Dataset(variables, coordinates)
