"""The function `fit`. It reads the data, searches for the best minimum, and has the chosen solver confirm it."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from ..dynamics.playback import RecordedData
from ..estimation.records import read_record
from ..modeling.model import Model, equations
from ..solvers.solver import BACKENDS, Solver
from .dead_times import fit_with_dead_times
from .diagnostics import diagnose
from .levenberg_marquardt import DescentResult, with_multipliers
from .local import ApproximateMinimum, LocalFit, LocalMinimum
from .mesh import Experiment
from .result import Fit, build_fit
from .search import SAME_MISFIT, MultiStart
from .unknowns import InitialState, Unknowns

# The regularisation of the unknowns, per step of the mesh, with which the solvers see a strict minimum.
_REGULARIZATION = 1e-9
# GEKKO's time to read a problem grows with the square of its steps. Beyond these sizes, IPOPT runs in process instead.
_GEKKO_STEPS = 600
_GEKKO_VARIABLES = 20_000
# IPOPT, on which every solver falls back, needs several times the search's memory. A larger fit is left to the search.
_SOLVER_VARIABLES = 500_000
_NO_SOLVER = "the search alone"
# A parameter counts as at its bound if it is within this many standard errors of it.
_AT_BOUND = 0.1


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
    model : Model
        The model whose parameters are fitted.
    data : Dataset, DataFrame, dict or path, or a list of these
        A run, a Dataset, a DataFrame, or a NetCDF, CSV or .xlsx file, with the time, the inputs and the outputs by
        name. An input holds until the next row, and a missing reading is left out. A list holds several experiments.
    parameters : dict or list of str
        A `Var` with the guess and any bounds, for each parameter, array, or entry such as ``"k[0]"``. The name of
        a state stands for its value at time zero, and that of a delay for its dead time.
        A list of names starts from the model's values.
    initial : {"estimate", "model"}, dict or list
        The state from which each experiment starts: ``"estimate"``, or the ``"model"``'s at time zero. A dict
        has a number for each state that is known, or a `Var` with a guess. A list has an entry for each experiment.
    noise : dict, float, "estimate" or "equal"
        The standard deviation of each output's noise, or one for all. Those not given are estimated, each by itself.
        With ``"equal"``, one common value is estimated.
    loss : {"squares", "huber", "cauchy"}
        ``"huber"`` bounds the influence of an outlier. With ``"cauchy"``, the influence falls as the outlier grows.
    columns : dict, optional
        Maps the name of an input, output or signal to the title of its column, where the two differ.
    reading : dict, optional
        Options of `Signal.from_csv`, such as ``{"time": "Zeit", "decimal": ","}``.
    solver : {"gekko", "ipopt", "sqp"}
        The solver that confirms the minimum. GEKKO hands a fit of more than 600 steps to IPOPT in process. A very
        large fit, such as one state over 50,000 rows, is left to the search alone.

    Returns
    -------
    Fit
        The parameters, their standard errors and confidence intervals, and the model with the fitted values.

    Raises
    ------
    InputError
        If an argument is invalid, or the data cannot be read, lack an input, or have too few readings.
    NumericalError
        If the model cannot be solved along the data from any starting guess, or the dead times do not converge.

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
    records, reader_warnings = _read_experiments(model, unknowns, sources, columns, reading)
    starts = unknowns.initial_states(initial, len(sources))
    try:
        local, found = _search(unknowns, records, starts, noise, loss)
    except NumericalError:
        # Noise may draw an estimated initial state to where the model is not defined, such as a level below zero.
        # The states' own bounds are meant for a controller, so they are imposed only in this second attempt.
        states = unknowns.model.states
        if not np.isfinite([states.lower, states.upper]).any() or all(start.known.all() for start in starts):
            raise
        local, found = _search(unknowns, records, [start.within(states) for start in starts], noise, loss)
    found, solver_used, solver_warnings = _confirm_with_solver(local, found, solver)
    notes = [*reader_warnings, *solver_warnings, *diagnose(found, local.noise)]
    for note in notes:
        warnings.warn(note, RuntimeWarning, stacklevel=2)
    return build_fit(found, local.noise, solver_used, notes)


def _read_experiments(
    model: Model, unknowns: Unknowns, sources: list[Any], columns: Any, reading: Any
) -> tuple[list[RecordedData], list[str]]:
    """The data of each experiment, and the warnings that reading them gave, which are kept with the fit."""
    records = []
    reader_warnings = []
    for i, source in enumerate(sources):
        with _naming_experiment(i, len(sources)), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            record = read_record(equations(model), source, columns, reading)
        place = f"In data[{i}]: " if len(sources) > 1 else ""
        reader_warnings += [f"{place}{warning.message}" for warning in caught if warning.category is RuntimeWarning]
        # A signal that is fitted as a constant is not taken from the data.
        signals = {name: signal for name, signal in record.signals.items() if name not in unknowns.labels}
        records.append(record._replace(signals=signals))
    return records, reader_warnings


@contextlib.contextmanager
def _naming_experiment(index: int, count: int) -> Iterator[None]:
    """If there are several experiments, an `InputError` from within says which one it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In data[{index}]: {error}" if count > 1 else str(error)) from None


def _search(
    unknowns: Unknowns, records: list[RecordedData], starts: list[InitialState], noise: Any, loss: str
) -> tuple[LocalFit, LocalMinimum]:
    """The best local minimum, and the `LocalFit` that found it."""
    experiments = []
    model = unknowns.with_dead_times(unknowns.layout.initial)
    # Fitted dead times count at their upper bounds, so that the same readings are used whatever their values.
    slowest = unknowns.with_dead_times(unknowns.layout.upper)
    longest_delay = max((delay for _, delay in slowest.delays.values()), default=0.0)
    for i, (record, start) in enumerate(zip(records, starts)):
        with _naming_experiment(i, len(records)):
            experiments.append(Experiment(model, record, start, longest_delay))
    local = LocalFit(unknowns, experiments, noise, loss)
    _check_count(local)
    return local, fit_with_dead_times(local) if unknowns.delays else MultiStart(local).best()


def _check_count(local: LocalFit) -> None:
    """The noise can be estimated only if there are more readings than unknowns."""
    readings = int(local.noise.counts.sum())
    parameters = len(local.unknowns.labels)
    states = int((~local.mesh.start.known[local.mesh.is_first]).sum())
    if local.noise.estimated.any() and readings <= parameters + states:
        raise InputError(
            f"{readings} readings are too few for {parameters} parameters, {states} initial states and the noise. "
            "Give the noise with noise=, or the initial states with initial=."
        )


def _confirm_with_solver(local: LocalFit, found: LocalMinimum, backend: str) -> tuple[LocalMinimum, str, list[str]]:
    """Solve the search's last problem from its minimum. Returns the fit, the solver that ran, and any warning."""
    problem = found.problem
    w, weights, converged = found.descent
    if w.size > _SOLVER_VARIABLES:
        return found, _NO_SOLVER, []
    # The first step has all of θ among its unknowns.
    weights = weights.regularized(_REGULARIZATION * len(w) * problem.unknown[0], problem.state(w))
    point = problem.point(w, weights, frozen=_held_at_bounds(found))
    if backend == "gekko" and (len(w) > _GEKKO_STEPS or w.size > _GEKKO_VARIABLES):
        backend = "ipopt"
    try:
        answer = Solver(problem.stage, point.data, backend).solve(with_multipliers(problem, point), warm=converged)
        descent = DescentResult(answer.point.iterate.w, weights, converged=True)
        solved, _ = local.assess(problem, descent, found.statistics.dof_used)
        if solved.misfit < found.misfit - SAME_MISFIT:
            # The solver has found a better point, for which the weights and the mesh must be chosen again.
            better = ApproximateMinimum(problem, descent, solved.statistics.dof_used, noise_level=0.0)
            return local.finish(better), answer.solver, []
    except NumericalError as error:
        return found, _NO_SOLVER, [f"The solver could not confirm this fit: {error}."]
    # An interior-point solver ends slightly off an active bound. With data without noise, that is a worse fit.
    return solved if solved.misfit < found.misfit + SAME_MISFIT else found, answer.solver, []


def _held_at_bounds(found: LocalMinimum) -> Array:
    """Marks the entries of (x, θ) that the solver is to leave alone: parameters that have converged at a bound.

    An interior-point solver's barrier would push them off it, the further the less the data say about them. It would
    then take many iterations to come back.
    """
    layout = found.problem.unknowns.layout
    theta = found.trajectory.theta
    distance = np.minimum(theta - layout.lower, layout.upper - theta)
    at_bound = found.statistics.has_effect & (distance < _AT_BOUND * found.statistics.errors)
    return np.pad(at_bound & found.descent.converged, (found.problem.nx, 0))
