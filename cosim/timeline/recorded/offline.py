"""The function `estimate`: it takes a state estimator through the steps of recorded data, and returns a dataset."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...base import errors, limits
from ...base.errors import InputError, NumericalError
from ...dynamics.playback import RecordedData
from ...dynamics.prediction import Predictor
from ...estimation.custom import CustomEstimator, as_estimator
from ...estimation.estimator import Estimate, Estimator, forecast
from ...estimation.records import loaded_if_run, read_record
from ...estimation.runner import ConsecutiveFailures, EstimatorRunner
from ...modeling.equations import Equations
from ...modeling.model import Model, equations, freed
from ...results.recorder import storable, text, versions
from ...results.schema import FORMAT_VERSION, TABLES
from ...solvers.backend import explain
from ...solvers.solver import BACKENDS, DEFAULT_TIME_LIMIT
from .steps import EstimatorStep, run_steps, table_steps

# For each time axis of the result: its variables, and the field of `Estimate` that each comes from.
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
    model : Model
        The model with which the estimator predicts.
    estimator : estimator
        Any estimator that `MPC` takes, such as `Kalman`, `MovingHorizon` or a `CustomEstimator`.
    data : Dataset, DataFrame, dict or path
        A run, a DataFrame, or a NetCDF, CSV or .xlsx file, with time, inputs and outputs by name. Times may be
        uneven, and readings missing. An input holds until its next value.
    period : float, optional
        The interval to which the estimator's process noise and state offsets refer. By default, the period of a
        discrete-time model or of the run, or else the median time between readings.
    solver : {"gekko", "ipopt", "sqp"}
        The solver of a `MovingHorizon` estimator.
    time_limit : float
        The seconds that each of its solves may take.
    columns : dict, optional
        Maps the name of an input, output or signal to the title of its column, where the two differ.
    **reading : optional
        Options of `Signal.from_csv` that say how to read a table, such as ``time`` or ``decimal``.

    Returns
    -------
    xarray.Dataset
        ``y``, ``x_hat``, ``d_hat``, and where they apply ``p_hat`` and ``d_state``, over ``time``, as in a run.
        ``message`` says why a reading was passed over.

    Raises
    ------
    InputError
        If an argument is invalid, the estimator does not suit the model, or the data cannot be read or lack an input.
    NumericalError
        If a prediction fails, or the estimator fails on ten readings in a row.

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
    traced = equations(freed(model, labels))
    data = loaded_if_run(data)
    record = read_record(traced, data, columns, reading)
    # A signal that is estimated as a parameter is not taken from the data.
    record = record._replace(signals={name: signal for name, signal in record.signals.items() if name not in labels})
    # A run in another unit of time was not made with this model, so it is treated as any other data.
    is_run = isinstance(data, xr.Dataset) and "u_plant" in data and data.time.attrs.get("units") == traced.time_units
    predictor = Predictor(traced, _period(traced, record, period, data.attrs.get("period") if is_run else None))
    offsets = estimator.check(predictor)
    repeats_run = is_run and "x_hat" in data and not columns and predictor.period == data.attrs.get("period")
    # All steps are made in advance, so that bad data are refused before the first solve.
    steps = list(run_steps(predictor, record, data) if repeats_run else table_steps(predictor, record))
    rows = list(_run_estimator(estimator, predictor, estimator.init(predictor, solver, time_limit), steps))
    failed = [f"at time {step.time:.10g}: {message}" for step, _, message in rows if message]
    if failed:
        warnings.warn(f"Readings were passed over at {len(failed)} of the times, first {failed[0]}", RuntimeWarning, 2)
    absent = [] if labels else ["p_hat", "p_estimator"]
    if not offsets.state:
        absent.append("d_state")
    about = {"format_version": FORMAT_VERSION, "period": predictor.period, "versions": versions()}
    return _dataset(traced, labels, rows, absent).assign_attrs(storable(about))


def _period(model: Equations, record: RecordedData, given: float | None, of_run: float | None) -> float:
    """The argument ``period`` of `estimate`, checked, or its default."""
    gaps = np.diff(np.unique(record.times[np.isfinite(record.y).any(axis=1)]))
    of_data = np.median(gaps) if gaps.size else np.ptp(record.times)
    default = model.period or of_run or of_data or 1.0
    period = errors.positive("period", default if given is None else given)
    if model.period not in (None, period):
        raise InputError(f"The period {period:g} differs from the step model's, {model.period:g}.")
    advice = "check the times, or give a longer period="
    limits.STEPS._replace(unit=f"periods of {period:g}").check(np.ptp(record.times) / period, "The data span", advice)
    return period


def _run_estimator(
    estimator: Estimator, predictor: Predictor, latest: Estimate, steps: list[EstimatorStep]
) -> Iterator[tuple[EstimatorStep, Estimate, str]]:
    """Each step with its estimate, and the reason if its measurement was skipped."""
    runner = EstimatorRunner(estimator, predictor)
    failures = ConsecutiveFailures()
    message = ""

    def on_failure(error: NumericalError) -> None:
        nonlocal message
        message = explain(error)
        failures.add()
        if failures.too_many:
            raise error

    for step in steps:
        message = ""
        try:
            if step.forecast_only:
                found = forecast(predictor, latest, step.stretches)
            elif np.isfinite(step.y).any():
                found = latest = runner.filter_or_predict(latest, step.stretches, step.y, step.u, step.p, on_failure)
                if not message:
                    failures.reset()
            else:
                found = latest = runner.predict(latest, step.stretches)
        except NumericalError as error:
            time = f"{step.time:.10g} {predictor.model.time_units}"
            raise NumericalError(f"The estimator failed at time {time}: {explain(error)}") from None
        # The estimator's memory, such as its covariance, is too large to keep for every step.
        yield step, found._replace(memory=None), message


def _dataset(
    model: Equations, parameters: list[str], rows: list[tuple[EstimatorStep, Estimate, str]], absent: list[str]
) -> xr.Dataset:
    """The estimates under the names that they have in a run, except for the variables that are ``absent``."""
    coordinates: dict[str, Any] = {}
    if parameters:
        units = [model.signals[label].units for label in parameters]
        coordinates |= {"parameter": text(parameters), "parameter_units": ("parameter", text(units))}
    for name, layout in (("state", model.states), ("output", model.outputs)):
        coordinates |= {name: text(layout.labels), f"{name}_units": (name, text(layout.units))}
    variables: dict[str, Any] = {}
    for axis, fields in _FIELDS.items():
        on_axis = [(step, found, message) for step, found, message in rows if axis in step.time_axes]
        if not on_axis:
            continue
        steps, estimates, messages = zip(*on_axis)
        coordinates[axis] = (axis, [step.time for step in steps], {"long_name": "time", "units": model.time_units})
        values = {name: [getattr(found, field) for found in estimates] for name, field in fields.items()}
        if axis == "time":
            values["y"] = [step.y for step in steps]
            variables["message"] = (axis, text(messages), {"long_name": "why the readings were passed over"})
        for name in (name for name in values if name not in absent):
            about = TABLES[axis][name]
            variables[name] = ((axis, *about.dims), np.array(values[name]), {"long_name": about.meaning})
    return xr.Dataset(variables, coordinates)
