"""Fits of stiff models, against SciPy's ``least_squares`` over LSODA on the logarithms of the parameters.

SciPy is given the true noise, which cosim has to estimate. Times are processor seconds, with those of GEKKO's process.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from report import Rows, duration, verdict
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import cosim
from cosim import Var

ROUNDS = 3
TARGET = 3


class StiffProblem(NamedTuple):
    """``rates`` is a function of the states and the parameters, and ``outputs`` one of the states."""

    rates: Callable[[Any, Any], list[Any]]
    outputs: Callable[[Any], list[Any]]
    start: list[float]
    times: np.ndarray
    noise: list[float]
    truth: list[float]
    guess: list[float]
    bounds: tuple[float, float] = (1e-5, 1e9)


def robertson(x: Any, k: Any) -> list[Any]:
    net = k[0] * x[0] - k[2] * x[1] * x[2]
    return [-net, net - k[1] * x[1] ** 2, k[1] * x[1] ** 2]


def reactor(x: Any, k: Any) -> list[Any]:
    """A cooled tank with an exothermic reaction, whose product reacts on at once."""
    first = k[0] * np.exp(8750 * (1 / 350 - 1 / x[3])) * x[0]
    second = k[1] * x[1]
    return [1 - x[0] - first, first - second - x[1], second - x[2], 350 - x[3] + 60 * first + k[2] * (330 - x[3])]


def dimers(x: Any, k: Any) -> list[Any]:
    """Two proteins form dimers, which enter the nucleus and return as monomers, after Boehm et al. (2014)."""
    a, b, ab, aa, bb, nuclear_aa, nuclear_ab, nuclear_bb, dose = (x[i] for i in range(9))
    binding = k[5] * 1.25e-7 * dose
    volume_ratio = 0.32
    return [
        volume_ratio * (2 * k[2] * nuclear_aa + k[1] * nuclear_ab) - binding * a * (2 * a + b),
        volume_ratio * (2 * k[2] * nuclear_bb + k[1] * nuclear_ab) - binding * b * (2 * b + a),
        binding * a * b - k[3] * ab,
        binding * a * a - k[4] * aa,
        binding * b * b - k[4] * bb,
        k[4] * aa / volume_ratio - k[2] * nuclear_aa,
        k[3] * ab / volume_ratio - k[1] * nuclear_ab,
        k[4] * bb / volume_ratio - k[2] * nuclear_bb,
        -k[0] * dose,
    ]


def percentages(x: Any) -> list[Any]:
    """The bound share of each protein, and the first one's share of both."""
    bound_a = x[2] + 0.2 * x[3]
    bound_b = x[2] + 1.8 * x[4]
    all_a = bound_a + 0.1 * x[0]
    all_b = bound_b + 0.9 * x[1]
    return [100 * bound_a / all_a, 100 * bound_b / all_b, 100 * all_a / (all_a + all_b)]


DIMER_CONSTANTS = [0.027, 1e-5, 0.006, 0.016, 9e4, 1.6e4]
PROBLEMS = {
    "Robertson's kinetics": StiffProblem(
        robertson,
        lambda x: [x[0], x[1], x[2]],
        start=[1.0, 0.0, 0.0],
        times=np.append(0, np.logspace(-3, 4, 30)),
        noise=[0.01, 5e-7, 0.01],
        truth=[0.04, 3e7, 1e4],
        guess=[0.08, 1e7, 2e4],
    ),
    "a stiff reactor": StiffProblem(
        reactor,
        lambda x: [x[0], x[1], x[3]],
        start=[1.0, 0.0, 0.0, 350.0],
        times=np.linspace(0, 8, 41),
        noise=[0.01, 2e-6, 0.3],
        truth=[1.0, 1e4, 2.0],
        guess=[1.5, 5e3, 1.5],
    ),
    "stiff protein kinetics": StiffProblem(
        dimers,
        percentages,
        start=[144.0, 64, 0, 0, 0, 0, 0, 0, 1],
        times=np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240]),
        noise=[4.0, 4.0, 4.0],
        truth=DIMER_CONSTANTS,
        guess=DIMER_CONSTANTS,
        bounds=(1e-5, 1e5),
    ),
}


def simulated(problem: StiffProblem, k: Any) -> np.ndarray:
    """Return the outputs, with a column for each."""
    times = problem.times
    options = {"t_eval": times, "method": "LSODA", "rtol": 1e-8, "atol": 1e-11}
    states = solve_ivp(lambda _, x: problem.rates(x, k), (0, times[-1]), problem.start, **options).y
    return np.transpose(problem.outputs(states))


def by_scipy(problem: StiffProblem, readings: np.ndarray) -> np.ndarray:
    def residuals(logarithms: np.ndarray) -> np.ndarray:
        return ((simulated(problem, np.exp(logarithms)) - readings) / problem.noise).ravel()

    return np.exp(least_squares(residuals, np.log(problem.guess), bounds=np.log(problem.bounds)).x)


def by_cosim(problem: StiffProblem, readings: np.ndarray, solver: str) -> cosim.Fit:
    names = [f"y{i}" for i in range(readings.shape[1])]
    model = cosim.Model(
        states={"x": Var(problem.start)},
        inputs={"u": Var()},
        parameters={"k": problem.guess},
        ode=lambda v: {"x": problem.rates(v.x, v.k)},
        outputs={name: lambda v, i=i: problem.outputs(v.x)[i] for i, name in enumerate(names)},
    )
    data = {"time": problem.times} | dict(zip(names, readings.T))
    unknown = Var(problem.guess, min=problem.bounds[0], max=problem.bounds[1])
    with warnings.catch_warnings(action="ignore"):
        return cosim.fit(model, data, {"k": unknown}, initial="model", solver=solver)


def processor_time(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = sum(os.times()[:4])
    result = function(*arguments)
    return sum(os.times()[:4]) - began, result


def stiff_fits() -> Rows:
    """Time each fit in turn with SciPy's. Exit if their parameters are more than a standard error apart."""
    for name, problem in PROBLEMS.items():
        exact = simulated(problem, problem.truth)
        readings = exact + np.random.default_rng(0).normal(size=exact.T.shape).T * problem.noise
        seconds: dict[str, list[float]] = {"scipy": [], "gekko": [], "sqp": []}
        for _ in range(ROUNDS):
            taken, reference = processor_time(by_scipy, problem, readings)
            seconds["scipy"].append(taken)
            for solver in ("gekko", "sqp"):
                taken, found = processor_time(by_cosim, problem, readings, solver)
                seconds[solver].append(taken)
                if not (np.abs(found.parameters["k"] - reference) < found.standard_errors["k"]).all():
                    raise SystemExit(f"The fit of {name} disagrees with SciPy's, {reference}:\n{found}")
        theirs = float(np.median(seconds.pop("scipy")))
        for solver, rounds in seconds.items():
            ours = float(np.median(rounds))
            figures = duration(ours), f"SciPy: {duration(theirs)}", f"{ours / theirs:.3g}×"
            yield f"a fit of {name}, `{solver}`", *figures, f"at most {TARGET}×", verdict(ours <= TARGET * theirs)
