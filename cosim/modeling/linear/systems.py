"""A `Model` from matrices and dead times, continuous or exactly sampled, about an operating point."""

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
    """Each column of b and d is driven by a source, an input or a parameter, after a dead time.

    The matrices act on deviations from ``point``, which holds states and sources by name, and give the outputs'
    deviations from ``levels``.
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
        """The size of each source's effect on each state, whatever its dead time."""
        return np.abs(self.b) @ [[name == source for source in self.sources()] for name, _ in self.columns]

    def sources(self) -> list[str]:
        return [*self.inputs, *self.disturbances]


def starting_values(inputs: Mapping[str, Any], disturbances: Mapping[str, Any]) -> dict[str, Any]:
    values = {name: getattr(var, "value", var) for name, var in inputs.items()}
    return values | {name: getattr(value, "nominal", value) for name, value in disturbances.items()}


def continuous(system: System) -> Model:
    terms = [*system.states, *(f"{name} delayed by {delay!r}" if delay else name for name, delay in system.columns)]
    driven = dict(zip(terms[len(system.states) :], system.columns))
    point = system.point | {term: system.point.get(name, 0.0) for term, (name, _) in driven.items()}
    rates = dict(zip(system.states, np.hstack((system.a, system.b))))
    return Model(
        states=system.states,
        ode=lambda v: {name: _combine(terms, point, row, 0.0, v) for name, row in rates.items()},
        delays={term: column for term, column in driven.items() if column[1]},
        **_common(system, terms, point, np.hstack((system.c, system.d))),
    )


def sampled(system: System, period: float, discrete: bool, shared: Poles | None = None, balance: bool = True) -> Model:
    """Dead times become states. Outputs that see one input at different times then share the ``shared`` poles."""
    exponential = _exponential if balance else expm
    terms, blocks, direct = list(system.states), [system.a if discrete else exponential(system.a * period)], [system.c]
    shifts: dict[str, str] = {}
    for (name, delay), b, d in zip(system.columns, system.b.T, system.d.T):
        periods = round(delay / period, 9)
        limits.DEAD_TIME_PERIODS.check(np.ceil(periods), f"The dead time of {name!r} spans", "lengthen the period")
        whole, oldest = math.floor(periods), math.ceil(periods)
        if discrete and whole != oldest:
            raise InputError(f"The dead time of {name!r} is {periods:g} periods. It must be whole if discrete.")
        past = [name, *(f"{name} {age} back" for age in range(1, oldest + 1))]
        shifts |= dict(zip(past[1:], past))
        # Within a period the older value acts first, and the newer for the rest.
        newer = b if discrete else _held(system.a, b, (1 - periods + whole) * period, exponential)
        older = 0 * b if discrete else _held(system.a, b, period, exponential) - newer
        terms += [past[whole], past[oldest]]
        blocks.append(np.column_stack((newer, older)))
        direct.append(np.column_stack((0 * d, d)))
    rows, seen = dict(zip(system.states, np.hstack(blocks))), np.hstack(direct)
    if shared is not None and len(shared) and shifts:
        terms, rows, seen = _share(system, terms, rows, seen, shifts, np.exp(shared * period))
    start, point = starting_values(system.inputs, system.disturbances), dict(system.point)
    for name, source in shifts.items():
        start[name], point[name] = start[source], point.get(source, 0.0)
    model = Model(
        states={name: system.states[name] for name in rows} | {name: Var(start[name]) for name in shifts},
        step=lambda v: (
            {name: _combine(terms, point, row, point.get(name, 0.0), v) for name, row in rows.items()}
            | {name: v[source] for name, source in shifts.items()}
        ),
        period=period,
        **_common(system, terms, point, seen),
    )
    # The releases did not balance, and their sweep folders identify a model by its values (study/folder/released.py).
    vars(model.step)["without_balancing"] = partial(sampled, system, period, discrete, shared, balance=False)
    return model


def _share(
    system: System, terms: list[str], rows: dict[str, Array], seen: Array, shifts: dict[str, str], poles: Poles
) -> tuple[list[str], dict[str, Array], Array]:
    """Without the states that follow from other states and the inputs' past."""
    names, sources = [*rows, *shifts], system.sources()
    limits.DENSE_STATES.check(len(names), "With its dead times, the model has", "lengthen the period")
    every = np.array([*names, *sources])
    gather, n = np.array(terms)[:, None] == every, len(names)
    step = np.vstack((np.array(list(rows.values())) @ gather, np.array(list(shifts.values()))[:, None] == every))
    seen = seen @ gather
    x, u, y, _ = realisation.scales(system.a, system.by_source(), system.c)
    size = dict(zip([*rows, *sources], [*x, *u]))
    for name, source in shifts.items():
        size[name] = size[source]
    x = np.array([size[name] for name in names])
    whole = realisation.scaled(Realisation(step[:, :n], step[:, n:], seen[:, :n], np.arange(n)), x, u, y)
    a, b, c, kept = realisation.scaled(realisation.without_unreached(whole, poles, len(rows)), 1 / x, 1 / u, 1 / y)
    left = {names[i]: row for i, row in zip(kept, np.hstack((a, b))) if i < len(rows)}
    return [*(names[i] for i in kept), *sources], left, np.hstack((c, seen[:, n:]))


def _common(system: System, terms: list[str], point: dict[str, float], seen: Array) -> dict[str, Any]:
    levels = system.levels.items()
    return {
        "inputs": system.inputs,
        "parameters": system.disturbances,
        "outputs": {name: partial(_combine, terms, point, row, level) for (name, level), row in zip(levels, seen)},
        "time_units": system.time_units,
    }


def dead_times(columns: list[tuple[str, Any]], disturbances: Mapping[str, Any]) -> list[tuple[str, float]]:
    # A constant has no history to delay.
    constant = {name for name, value in disturbances.items() if isinstance(value, int | float)}
    return [
        (name, errors.non_negative(f"The dead time of {name!r}", t) * (name not in constant)) for name, t in columns
    ]


def _held(a: Array, b: Array, duration: float, exponential: Callable[[Array], Array]) -> Array:
    """The state that a unit input, held for a duration, adds."""
    return exponential(np.block([[a, b[:, None]], [np.zeros((1, len(a) + 1))]]) * duration)[:-1, -1]


def _exponential(matrix: Array) -> Array:
    """The matrix exponential, in any units of the states.

    The error of `expm` is relative to the largest entry, so it would swamp the states with small units. The states
    are first rescaled by powers of two, which is exact, until no entry is much above the spectral radius of |matrix|.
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
    return level + sum(float(weight) * (v[t] - point.get(t, 0.0)) for t, weight in zip(terms, weights) if weight)
