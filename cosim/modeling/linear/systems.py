"""Builds a `Model` from state-space matrices and dead times, in continuous time or exactly discretised.

Each equation of the model is a weighted sum of named values: states, inputs, disturbances and their delayed values.
Here ``terms`` lists those names, and a row of weights gives one equation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from ...base import errors, limits
from ...base.arrays import Array
from ...base.errors import InputError
from ..model import Model
from ..variables import Var
from . import realisation
from .realisation import Poles, Realisation


class System(NamedTuple):
    """A linear system with dead times, about an operating point.

    A source is an input or a disturbance. ``columns`` has the source's name and the dead time for each column of b and
    d. The matrices act on deviations from ``point``, which holds the states and the sources by name. They give the
    outputs' deviations from ``levels``.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    columns: list[tuple[str, float]]
    states: dict[str, Var]
    inputs: dict[str, Var]
    disturbances: Mapping[str, Any]
    point: dict[str, float]
    levels: dict[str, float]
    time_units: str

    def by_source(self) -> Array:
        """|B| with one column for each source, summed over that source's dead times."""
        return np.abs(self.b) @ [[name == source for source in self.sources()] for name, _ in self.columns]

    def sources(self) -> list[str]:
        return [*self.inputs, *self.disturbances]


def starting_values(inputs: Mapping[str, Any], disturbances: Mapping[str, Any]) -> dict[str, Any]:
    """The initial value of each input and the nominal value of each disturbance, by name."""
    values = {name: getattr(var, "value", var) for name, var in inputs.items()}
    return values | {name: getattr(value, "nominal", value) for name, value in disturbances.items()}


def continuous(system: System) -> Model:
    """The continuous-time model. Each column with a dead time gets an entry in the model's ``delays``."""
    terms = [*system.states, *(f"{name} delayed by {delay!r}" if delay else name for name, delay in system.columns)]
    driven = dict(zip(terms[len(system.states) :], system.columns))
    point = system.point | {term: system.point.get(name, 0.0) for term, (name, _) in driven.items()}
    rates = dict(zip(system.states, np.hstack((system.a, system.b))))
    return Model(
        states=system.states,
        ode=lambda v: {name: _combine(terms, point, row, 0.0, v) for name, row in rates.items()},
        delays={term: column for term, column in driven.items() if column[1]},
        **_common_arguments(system, terms, point, np.hstack((system.c, system.d))),
    )


def sampled(system: System, period: float, discrete: bool, shared: Poles | None = None, balance: bool = True) -> Model:
    """The discrete-time model, with a zero-order hold on the sources.

    With ``discrete``, the matrices are in discrete time already. ``balance`` chooses the more accurate `_exponential`.

    A dead time becomes a shift register of states named "u 1 back", "u 2 back" and so on. Outputs that see one input
    through different dead times have separate copies of a mode. At the poles ``shared``, those copies are merged.
    """
    exponential = _exponential if balance else expm
    terms = list(system.states)
    blocks = [system.a if discrete else exponential(system.a * period)]
    output_blocks = [system.c]
    # For each state of a shift register, the name whose value it takes at the next step.
    shifts: dict[str, str] = {}
    for (name, delay), b, d in zip(system.columns, system.b.T, system.d.T):
        periods = round(delay / period, 9)
        limits.DEAD_TIME_PERIODS.check(np.ceil(periods), f"The dead time of {name!r} spans", "lengthen the period")
        whole = math.floor(periods)
        oldest = math.ceil(periods)
        if discrete and whole != oldest:
            raise InputError(f"The dead time of {name!r} is {periods:g} periods. It must be whole if discrete.")
        past = [name, *(f"{name} {age} back" for age in range(1, oldest + 1))]
        shifts |= dict(zip(past[1:], past))
        # If the dead time is not a whole number of periods, two past values act within a period: first the older one,
        # and then the newer one for the rest of it.
        newer = b if discrete else _step_response(system.a, b, (1 - periods + whole) * period, exponential)
        older = 0 * b if discrete else _step_response(system.a, b, period, exponential) - newer
        terms += [past[whole], past[oldest]]
        blocks.append(np.column_stack((newer, older)))
        output_blocks.append(np.column_stack((0 * d, d)))
    rows = dict(zip(system.states, np.hstack(blocks)))
    output_rows = np.hstack(output_blocks)
    if shared is not None and len(shared) and shifts:
        terms, rows, output_rows = _without_redundant_states(
            system, terms, rows, output_rows, shifts, np.exp(shared * period)
        )
    start = starting_values(system.inputs, system.disturbances)
    point = dict(system.point)
    for name, source in shifts.items():
        start[name] = start[source]
        point[name] = point.get(source, 0.0)
    model = Model(
        states={name: system.states[name] for name in rows} | {name: Var(start[name]) for name in shifts},
        step=lambda v: (
            {name: _combine(terms, point, row, point.get(name, 0.0), v) for name, row in rows.items()}
            | {name: v[source] for name, source in shifts.items()}
        ),
        period=period,
        **_common_arguments(system, terms, point, output_rows),
    )
    # The releases did not balance, and their sweep folders identify a model by its values (study/folder/released.py).
    vars(model.step)["without_balancing"] = partial(sampled, system, period, discrete, shared, balance=False)
    return model


def _without_redundant_states(
    system: System, terms: list[str], rows: dict[str, Array], output_rows: Array, shifts: dict[str, str], poles: Poles
) -> tuple[list[str], dict[str, Array], Array]:
    """The terms, state equations and output rows, without the uncontrollable modes at these discrete-time ``poles``.

    Such a mode is a state that follows from other states and the shift registers. The registers themselves are kept.
    """
    names = [*rows, *shifts]
    sources = system.sources()
    limits.DENSE_STATES.check(len(names), "With its dead times, the model has", "lengthen the period")
    # The rows are rewritten with one column for each state and each source, which gives [A B] and [C D].
    every = np.array([*names, *sources])
    gather = np.array(terms)[:, None] == every
    n = len(names)
    step = np.vstack((np.array(list(rows.values())) @ gather, np.array(list(shifts.values()))[:, None] == every))
    output_rows = output_rows @ gather
    x, u, y, _ = realisation.scales(system.a, system.by_source(), system.c)
    size = dict(zip([*rows, *sources], [*x, *u]))
    for name, source in shifts.items():
        size[name] = size[source]
    x = np.array([size[name] for name in names])
    whole = realisation.scaled(Realisation(step[:, :n], step[:, n:], output_rows[:, :n], np.arange(n)), x, u, y)
    a, b, c, kept = realisation.scaled(realisation.without_uncontrollable(whole, poles, len(rows)), 1 / x, 1 / u, 1 / y)
    left = {names[i]: row for i, row in zip(kept, np.hstack((a, b))) if i < len(rows)}
    return [*(names[i] for i in kept), *sources], left, np.hstack((c, output_rows[:, n:]))


def _common_arguments(system: System, terms: list[str], point: dict[str, float], output_rows: Array) -> dict[str, Any]:
    """The arguments of `Model` that are the same in continuous and in discrete time."""
    levels = system.levels.items()
    return {
        "inputs": system.inputs,
        "parameters": system.disturbances,
        "outputs": {
            name: partial(_combine, terms, point, row, level) for (name, level), row in zip(levels, output_rows)
        },
        "time_units": system.time_units,
    }


def dead_times(columns: list[tuple[str, Any]], disturbances: Mapping[str, Any]) -> list[tuple[str, float]]:
    """Check the pairs of a source and its dead time. A constant disturbance has no history, so it gets none."""
    constant = {name for name, value in disturbances.items() if isinstance(value, int | float)}
    checked = [(name, errors.non_negative(f"The dead time of {name!r}", delay)) for name, delay in columns]
    return [(name, 0.0 if name in constant else delay) for name, delay in checked]


def _step_response(a: Array, b: Array, duration: float, exponential: Callable[[Array], Array]) -> Array:
    """The state after a unit input has acted for ``duration`` through the column ``b``, starting from zero."""
    return exponential(np.block([[a, b[:, None]], [np.zeros((1, len(a) + 1))]]) * duration)[:-1, -1]


def _exponential(matrix: Array) -> Array:
    """The matrix exponential, accurate whatever the units of the states.

    The error of `expm` is relative to the largest entry, so it would swamp the states whose values are small. The
    states are first rescaled by powers of two, which is exact, until no entry is much above the spectral radius of
    |matrix|.
    """
    magnitudes = np.abs(matrix)
    ceiling = max(1.0, 2 * np.abs(np.linalg.eigvals(magnitudes)).max(initial=0.0))
    scale: Array = np.ones(len(matrix))
    for _ in matrix:
        needed = (magnitudes / ceiling * scale).max(axis=1)
        if (needed <= scale).all():
            break
        scale = np.maximum(scale, needed)
    scale = 2.0 ** np.round(np.log2(scale))
    return expm(matrix * scale / scale[:, None]) * scale[:, None] / scale


def _combine(terms: list[str], point: dict[str, float], weights: Array, level: float, v: Any) -> Any:
    """``level`` plus the weighted deviations of the ``terms`` from the operating point. ``v`` has their values."""
    return level + sum(float(weight) * (v[t] - point.get(t, 0.0)) for t, weight in zip(terms, weights) if weight)
