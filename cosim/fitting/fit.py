"""Fitting a model's parameters to recorded data."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ..base import errors
from ..base.errors import InputError, NumericalError
from ..estimation.records import RecordedData, read_record
from ..modeling.model import Model, equations
from ..solvers.solver import BACKENDS
from .dead_times import with_dead_times
from .experiment import Experiment
from .findings import findings
from .local import Candidate, LocalFit
from .result import Fit, result
from .search import Search
from .solving import solved
from .unknowns import Start, Unknowns


def fit(
    model: Model,
    data: Any,
    parameters: Mapping[str, Any] | Sequence[str],
    *,
    initial: Any = "estimate",
    noise: Mapping[str, Any] | float | Literal["estimate", "equal"] = "estimate",
    loss: Literal["squares", "huber", "cauchy"] = "squares",
    columns: Mapping[str, str] | None = None,
    reading: Mapping[str, Any] | None = None,
    solver: str = "gekko",
) -> Fit:
    """The parameters with which a model best reproduces recorded outputs, and their standard errors.

    A `RuntimeWarning` tells of each reason for doubt, such as parameters that the data cannot tell apart.

    Parameters
    ----------
    data
        A run, a Dataset, a DataFrame, or a NetCDF, CSV or .xlsx file, with the time, the inputs and the outputs by
        name. An input holds until the next row, and a missing reading is left out. A list holds several experiments.
    parameters
        A `Var` with the guess and any bounds, for each parameter, array, or entry such as ``"k[0]"``. The name of
        a state stands for its value at time zero, and that of a delay for its dead time.
        A list of names starts from the model's values.
    initial
        The state from which each experiment starts: ``"estimate"``, or the ``"model"``'s at time zero. A dict
        has a number for each state that is known, or a `Var` with a guess. A list has an entry for each experiment.
    noise
        The standard deviation of each output, or one for all. Those not given are estimated, each by itself,
        or as one number if they are ``"equal"``.
    loss
        ``"huber"`` limits the pull of an outlier, and ``"cauchy"`` lets it fade.
    columns
        The data's name for each input, output or signal that it calls otherwise.
    reading
        Options of `Signal.from_csv`, such as ``{"time": "Zeit", "decimal": ","}``.
    solver
        ``"gekko"``, ``"ipopt"`` or ``"sqp"``. GEKKO hands a fit of more than 600 steps to IPOPT in process.

    Examples
    --------
    >>> tank = cosim.Model(
    ...     states={"h": cosim.Var(0.0)},
    ...     inputs={"q": cosim.Var(0.0)},
    ...     parameters={"k": 1.0},
    ...     ode=lambda v: {"h": v.q - v.k * v.h},
    ... )
    >>> data = {"time": [0, 1, 2, 4, 8], "q": [1, 1, 1, 1, 1], "h": [0.01, 0.78, 1.27, 1.72, 1.97]}
    >>> found = cosim.fit(tank, data, {"k": cosim.Var(1.0, min=0)}, solver="sqp")
    >>> round(found.parameters["k"], 2), round(found.standard_errors["k"], 3)
    (0.5, 0.002)
    """
    errors.instance("The model", model, Model, "a cosim.Model(...)")
    errors.choice("solver", solver, BACKENDS)
    unknowns = Unknowns(model, parameters)
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources:
        raise InputError("The list of experiments is empty.")
    records, doubts = _records(model, unknowns, sources, columns, reading)
    starts = unknowns.starts(initial, len(sources))
    try:
        local, found = _searched(unknowns, records, starts, noise, loss)
    except NumericalError:
        # Noise may draw an initial state to where the model is not defined, such as a level below zero.
        states = unknowns.model.states
        if not np.isfinite([states.lower, states.upper]).any() or all(start.known.all() for start in starts):
            raise
        local, found = _searched(unknowns, records, [start.within(states) for start in starts], noise, loss)
    found, used, notes = solved(local, found, solver)
    notes = [*doubts, *notes, *findings(found, local.noise)]
    for note in notes:
        warnings.warn(note, RuntimeWarning, stacklevel=2)
    return result(found, local.noise, used, notes)


def _records(
    model: Model, unknowns: Unknowns, sources: list[Any], columns: Any, reading: Any
) -> tuple[list[RecordedData], list[str]]:
    """The records, and the reader's warnings, which are kept with the fit."""
    records = []
    doubts = []
    for i, source in enumerate(sources):
        with _naming(i, len(sources)), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            record = read_record(equations(model), source, columns, reading)
        place = f"In data[{i}]: " if len(sources) > 1 else ""
        doubts += [f"{place}{warning.message}" for warning in caught if warning.category is RuntimeWarning]
        signals = {name: signal for name, signal in record.signals.items() if name not in unknowns.labels}
        records.append(record._replace(signals=signals))
    return records, doubts


@contextlib.contextmanager
def _naming(index: int, count: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In data[{index}]: {error}" if count > 1 else str(error)) from None


def _searched(
    unknowns: Unknowns, records: list[RecordedData], starts: list[Start], noise: Any, loss: str
) -> tuple[LocalFit, Candidate]:
    experiments, model = [], unknowns.delayed(unknowns.layout.initial)
    wait = max((delay for _, delay in unknowns.delayed(unknowns.layout.upper).delays.values()), default=0.0)
    for i, (record, start) in enumerate(zip(records, starts)):
        with _naming(i, len(records)):
            experiments.append(Experiment(model, record, start, wait))
    local = LocalFit(unknowns, experiments, noise, loss)
    _check_count(local)
    return local, with_dead_times(local) if unknowns.delays else Search(local).best()


def _check_count(local: LocalFit) -> None:
    mesh, readings = local.mesh, int(local.noise.counts.sum())
    shared, own = len(local.unknowns.labels), int((~mesh.start.known[mesh.opens]).sum())
    if local.noise.estimated.any() and readings <= shared + own:
        raise InputError(
            f"{readings} readings are too few for {shared} parameters, {own} initial states and the noise. "
            "Give the noise with noise=, or the initial states with initial=."
        )
