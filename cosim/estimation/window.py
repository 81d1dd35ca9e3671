"""The problem of moving-horizon estimation: the most probable course over a window of measurements."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..base import limits
from ..base.arrays import Array, column
from ..base.errors import NumericalError
from ..dynamics.prediction import Predictor, Stretch
from ..modeling.equations import Equations
from ..modeling.response import finite
from ..modeling.sizes import gathered, revised
from ..problems.scaling.functions import sensitivity
from ..problems.stage import Data, Iterate, Stage
from ..problems.transcription import Discretization, Interval, define_algebraics, interval_variables
from ..solvers.backend import SolverFailure
from ..solvers.solver import Solver
from .augmented import disturbance_sizes, root
from .kalman import Statistics


class Record(NamedTuple):
    """One measurement, the stretches that led to it, and the estimate and its covariance before them."""

    prior: Array
    error: Array
    stretches: tuple[Stretch, ...]
    y: Array
    u: Array
    p: Array


class WindowProblem:
    """Each stage is one stretch, followed by noise on (x, d, parameters) and perhaps a measurement.

    The first stage has no length, and its noise is the error of the prior. Spare stages have no length either.
    A stretch that is continued has no noise, and so no bounds, which only noise could meet.
    """

    def __init__(
        self, predictor: Predictor, known: Statistics, window: int, method: Discretization, solver: str, limit: float
    ) -> None:
        model, stage, free = _sized_by_noise(predictor.model, known), Stage(), known.parameters
        nx, nd, nu, ny = len(model.states), known.bd.shape[1], len(model.inputs), len(model.outputs)
        self._predictor, self._known, self._noise = predictor, known, root(known.process)
        splits = {(source < nu, dead) for source, dead in model.delays.values() if dead}
        # An input that arrives between two samples splits their interval in two, and each dead time once more.
        self.stages = 1 + window * (2 + len(splits) if model.period is None else 1)
        advice = "shorten the window"
        limits.VARIABLES.check(self.stages * interval_variables(model, method), "The window has at least", advice)
        limits.WINDOW_COVARIANCES.check(self.stages * (known.error.size + ny**2), "The window holds", advice)
        outputs = sensitivity(model, model.output(*model.arguments), model.arguments[3], model.nominal)
        scale = _scales(predictor, model, known, outputs)
        n, start = len(scale), np.concatenate((model.states.initial, np.zeros(nd), free.initial))
        before, after = stage.state("x", scale, start)
        noise = stage.free("noise", np.ones(n), np.zeros(n))

        def with_estimates(name: str, values: ca.SX) -> ca.SX:
            given = stage.parameter(name, len(model.nominal))
            estimates = {place: values[nx + nd + i] for i, place in enumerate(free.places.tolist())}
            return column(estimates.get(i, given[i]) for i in range(len(model.nominal)))

        reached = stage.dependent("reached", model.states.scale, model.states.initial)
        u, p = stage.parameter("u", nu), with_estimates("p", before)
        drift = ca.DM(known.bd) @ before[nx : nx + nd, 0] * model.drift(predictor.period)
        Interval(stage, model, method, stage.parameter("duration"), before[:nx], reached, u, p, drift)
        factor = ca.reshape(stage.parameter("root", n * n), n, n).T
        disturbances = model.outputs.labels if nd == ny else [f"d[{i}]" for i in range(nd)]
        names = [*model.states.labels, *disturbances, *free.labels]
        change = after - ca.vertcat(reached, before[nx:, 0])
        stage.define([f"the estimate of {name!r}" for name in names], change - factor @ noise, scale)
        lower = np.concatenate((model.states.lower, np.full(nd, -np.inf), free.lower))
        upper = np.concatenate((model.states.upper, np.full(nd, np.inf), free.upper))
        # With disturbances on the outputs, a measured state's bounds are meant for the corrected output.
        for j in model.measured[0].values() if known.cd.any() else ():
            lower[j], upper[j] = -np.inf, np.inf
        stage.bound("x", [f"the bound of {name!r}" for name in names], lower, upper)

        u, p = stage.parameter("measured u", nu), with_estimates("measured p", after)
        z = define_algebraics(stage, model, "measured", after[:nx], u, p)
        error = stage.parameter("y", ny) - model.output(after[:nx], z, u, p) - ca.DM(known.cd) @ after[nx : nx + nd, 0]
        whiten = ca.reshape(stage.parameter("whiten", ny * ny), ny, ny).T
        stage.cost = ca.sumsqr(noise) + ca.sumsqr(whiten @ error)
        # A precise sensor has a huge weight, which would put the solvers' tolerances beyond reach.
        self._problem = stage.finish(float(np.clip((outputs**2 / known.measurement.diagonal()).max() / 1e4, 1.0, 1e6)))
        nothing = Stretch(0.0, model.inputs.initial, model.nominal)
        first = Record(start, known.error, (nothing,), np.zeros(ny), nothing.u, nothing.p)
        self._solver = Solver(self._problem, self._data((first,))[0], solver, limit)

    def _data(self, records: tuple[Record, ...]) -> tuple[Data, list[int]]:
        """The data, and the record that each stage belongs to."""
        first, owners = records[0], []
        rows: list[dict[str, Any]] = []

        def add(owner: int, stretch: Stretch, factor: Array, measured: bool) -> None:
            record = records[owner]
            seen, whiten = np.isfinite(record.y) & measured, 0 * self._known.measurement
            whiten[np.ix_(seen, seen)] = np.linalg.inv(np.linalg.cholesky(self._known.measurement[np.ix_(seen, seen)]))
            row = stretch._asdict() | {"root": factor.ravel(), "whiten": whiten.ravel()}
            rows.append(row | {"y": np.nan_to_num(record.y), "measured u": record.u, "measured p": record.p})
            owners.append(owner)

        idle = first.stretches[0]._replace(duration=0.0, continued=False)
        add(0, idle, root(first.error), False)
        for i, record in enumerate(records):
            elapsed = 0.0
            for j, stretch in enumerate(record.stretches, 1):
                elapsed += stretch.duration
                if stretch.continued:
                    add(i, stretch, 0 * self._noise, False)
                else:
                    add(i, stretch, np.sqrt(elapsed / self._predictor.period) * self._noise, j == len(record.stretches))
                    elapsed = 0.0
        while len(rows) < self.stages:
            add(len(records) - 1, idle, 0 * self._noise, False)
        parameters = {name: np.array([np.atleast_1d(row[name]) for row in rows]) for name in rows[0]}
        data = self._problem.data(self.stages, first.prior, parameters)
        unbounded = np.ix_(parameters["continued"].ravel(), self._problem.rows["x"])
        data.lower[unbounded] = -np.inf
        data.upper[unbounded] = np.inf
        return data, owners

    def solve(self, records: tuple[Record, ...], filtered: Array, z: Array) -> Array:
        """The last (x, d, parameters). Each stage starts from the estimate that was made at its time."""
        problem, (data, owners) = self._problem, self._data(records)
        nx, algebraics = len(self._predictor.model.states), [name for name in problem.variables if "algebraic" in name]
        starts = [
            problem.start(1, {"x": both, "reached": both[:nx], "interior": both[:nx]} | dict.fromkeys(algebraics, z))
            for both in (*(record.prior for record in records[1:]), filtered)
        ]
        guess = Iterate(*map(np.vstack, zip(*starts))).take(owners)
        try:
            solution = self._solver.solve(self._solver.derivatives.point(guess, data))
        except SolverFailure as failure:
            failure.args = (f"in the estimation problem, {failure}",)
            raise
        values, free = problem.value(solution.point.iterate, "x")[-1], self._known.parameters
        # A solver passes a bound by its tolerance, and the model may not be defined there.
        first = len(values) - len(free.labels)
        values[first:] = np.clip(values[first:], free.lower, free.upper)
        return values


def _scales(predictor: Predictor, model: Equations, known: Statistics, outputs: Array) -> Array:
    """A disturbance or a parameter is as large as it is uncertain, unless less would already swamp the model."""
    states, free = model.states, known.parameters
    sizes = disturbance_sizes(states.scale, outputs, known.bd, known.cd)
    spread, doubt = np.split(np.sqrt((known.error + known.process).diagonal()[len(states) :]), [len(sizes)])
    effect = np.zeros(len(doubt))
    with np.errstate(all="ignore"), contextlib.suppress(NumericalError, np.linalg.LinAlgError):
        if doubt.size:
            x, u = states.initial + 0.3 * states.scale, model.inputs.initial + 0.3 * model.inputs.scale
            z = predictor.evaluator.algebraics(x, model.algebraics.initial, u, model.nominal)
            moved = predictor.transition(x, z, Stretch(predictor.period, u, model.nominal), free.places)[2]
            seen = predictor.evaluator.linearise_in(free.places, x, z, u, model.nominal)[3]
            effect = finite(np.abs(np.vstack((moved / states.scale[:, None], seen / outputs[:, None])))).max(axis=0)
    doubt = np.minimum(doubt / np.maximum(doubt * effect, 1.0), free.upper - free.lower)
    own = np.maximum(np.abs(free.initial), doubt)
    return np.concatenate((states.scale, np.where(spread > 0, np.minimum(spread, sizes), sizes), own + (own == 0)))


def _sized_by_noise(model: Equations, known: Statistics) -> Equations:
    """Noise moves a state too, and the covariances tell the units of one that nothing else moves."""
    states, scale = model.states, gathered(model, "scale")
    noise, doubt = (np.sqrt(matrix.diagonal()[: len(states)]) for matrix in (known.process, known.error))
    most = np.where(noise + doubt > 0, np.maximum(np.abs(states.initial), 1e3 * (noise + doubt)), 0.0)
    least = np.minimum(noise, states.upper - states.lower)
    scale[: len(states)] = np.where(states.given, states.scale, revised(states.scale, least, most))
    return model.resized(scale)
