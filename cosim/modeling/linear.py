"""Linear models, from state-space matrices or from transfer functions with dead times."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, expm

from . import errors
from .arrays import Array
from .errors import InputError
from .model import Model
from .variables import Var

Names = Sequence[str] | Mapping[str, Var]
MOST_DELAY_STATES = 2000


class _System(NamedTuple):
    """Each column of b and d is driven by a source, an input or a parameter, after a dead time."""

    a: Array
    b: Array
    c: Array
    d: Array
    columns: list[tuple[str, float]]


def state_space(
    A: Any,
    B: ArrayLike | None = None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    *,
    inputs: Names | None = None,
    outputs: Sequence[str] | None = None,
    states: Names | None = None,
    disturbances: Mapping[str, Any] | None = None,
    dead_times: Mapping[str, float] | None = None,
    period: float | None = None,
    discrete: bool = False,
    time_units: str = "s",
) -> Model:
    """The model dx/dt = Ax + Bu, y = Cx + Du. ``A`` may also be a whole python-control system.

    Parameters
    ----------
    inputs, outputs, states
        Names; or, for inputs and states, a `Var` by name. By default u0, u1..., y0... and x0... Without ``C``,
        the outputs are the states.
    disturbances
        A number or a `Signal` by name, for the last columns of B and D.
    dead_times
        By input or disturbance. They need not be whole periods.
    period
        Sample the model exactly, with the inputs held. Dead times then become states, so a controller can use it.
    discrete
        The matrices are already those of x⁺ = Ax + Bu, for this ``period``.
    """
    disturbances = errors.mapping("disturbances", disturbances)
    if _is_control_system(A):
        (A, B, C, D), sampled, system = *_control_matrices(A), A
        if sampled:
            discrete, period = True, period if sampled is True else _same_period(sampled, period)
        inputs = inputs or system.input_labels[: system.ninputs - len(disturbances)]
        outputs = outputs or system.output_labels
    a, b = _matrix("A", A), _matrix("B", B)
    b = b.T if np.ndim(B) == 1 else b  # type: ignore[arg-type]
    c = np.eye(len(a)) if C is None else _matrix("C", C)
    d = np.zeros((len(c), b.shape[1])) if D is None else _matrix("D", D)
    if a.shape != (len(a),) * 2 or len(b) != len(a) or c.shape[1] != len(a) or d.shape != (len(c), b.shape[1]):
        raise InputError(f"The shapes do not fit: A {a.shape}, B {b.shape}, C {c.shape}, D {d.shape}.")
    state_vars = _variables("states", states, "x", len(a))
    input_vars = _variables("inputs", inputs, "u", b.shape[1] - len(disturbances))
    names = list(_variables("outputs", outputs or (list(state_vars) if C is None else None), "y", len(c)))
    sources = [*input_vars, *disturbances]
    for name in errors.mapping("dead_times", dead_times):
        errors.choice("input or disturbance", name, sources)
    system = _System(a, b, c, d, [(name, (dead_times or {}).get(name, 0.0)) for name in sources])
    return _model(system, state_vars, input_vars, names, disturbances, period, discrete, time_units)


def transfer_functions(
    channels: Mapping[str, Mapping[str, Any]],
    *,
    inputs: Names | None = None,
    disturbances: Mapping[str, Any] | None = None,
    period: float | None = None,
    time_units: str = "s",
) -> Model:
    """A matrix of continuous-time transfer functions, as ``channels[output][input]``. It starts at rest at zero.

    Each is ``(numerator, denominator)`` with coefficients in falling powers of s, or a python-control system of
    one input and output. A dead time may follow: ``([12.8], [16.7, 1], 1.5)`` or ``(system, 1.5)``. The other
    arguments are those of `state_space`.
    """
    disturbances, parts = errors.mapping("disturbances", disturbances), []
    for row, (output, entries) in enumerate(errors.mapping("channels", channels).items()):
        for source, entry in errors.mapping(f"The channels of {output!r}", entries).items():
            parts.append((row, f"{source} to {output}", source, *_realise(f"from {source!r} to {output!r}", entry)))
    if not parts:
        raise InputError("There are no transfer functions.")
    rows, titles, sources, blocks, delays = zip(*parts)
    named = inputs or [source for source in dict.fromkeys(sources) if source not in disturbances]
    input_vars = _variables("inputs", named, "u", len(named))
    for source in sources:
        errors.choice("input or disturbance", source, [*input_vars, *disturbances])
    a, b, c, d = (block_diag(*matrices) for matrices in zip(*blocks))
    gather = np.eye(len(channels))[:, rows]
    states = {f"{title} {i + 1}": Var() for title, block in zip(titles, blocks) for i in range(len(block[0]))}
    system = _System(a, b, gather @ c, gather @ d, list(zip(sources, delays)))
    return _model(system, states, input_vars, list(channels), disturbances, period, False, time_units)


def _realise(what: str, entry: Any) -> tuple[tuple[Array, ...], float]:
    """The observable canonical form, whose first state is in the output's own units; and the dead time."""
    parts = list(entry) if isinstance(entry, tuple | list) else [entry]
    if parts and _is_control_system(parts[0]):
        system = sys.modules["control"].tf(parts[0])
        if not system.issiso() or system.dt:
            raise InputError(f"The system {what} must be continuous, with one input and one output.")
        parts[:1] = system.num[0][0], system.den[0][0]
    if len(parts) not in (2, 3):
        raise InputError(f"The transfer function {what} must be (numerator, denominator[, dead time]).")
    top, bottom = (np.trim_zeros(_matrix(f"The transfer function {what}", p).ravel(), "f") for p in parts[:2])
    if not 0 < len(bottom) >= len(top):
        raise InputError(f"The transfer function {what} is improper: its numerator has the higher degree.")
    return _canonical(top, bottom), parts[2] if len(parts) == 3 else 0.0


def _canonical(top: Array, bottom: Array) -> tuple[Array, ...]:
    n = len(bottom) - 1
    top, bottom = np.pad(top, (n + 1 - len(top), 0)) / bottom[0], bottom / bottom[0]
    a = np.eye(n, k=1) - np.outer(bottom[1:], np.eye(1, n))
    return a, (top[1:] - top[0] * bottom[1:])[:, None], np.eye(1, n), top[None, :1]


def _is_control_system(given: Any) -> bool:
    return "control" in sys.modules and isinstance(given, getattr(sys.modules["control"], "LTI", ()))


def _control_matrices(system: Any) -> tuple[tuple[Array, ...], Any]:
    if hasattr(system, "A"):
        return (system.A, system.B, system.C, system.D), system.dt
    # python-control needs Slycot to realise a matrix of transfer functions, so that is done here, by channel.
    pairs = list(np.ndindex(system.noutputs, system.ninputs))
    blocks = [_canonical(np.array(system.num[i][j], float), np.array(system.den[i][j], float)) for i, j in pairs]
    a, b, c, d = (block_diag(*matrices) for matrices in zip(*blocks))
    gather, spread = np.eye(system.noutputs)[:, [i for i, _ in pairs]], np.eye(system.ninputs)[[j for _, j in pairs]]
    return (a, b @ spread, gather @ c, gather @ d @ spread), system.dt


def _same_period(own: float, given: float | None) -> float:
    if given not in (None, own):
        raise InputError(f"The system is sampled every {own:g}, not every {given:g}.")
    return own


def _matrix(what: str, given: Any) -> Array:
    try:
        values = np.array(given, float, ndmin=2)
    except (TypeError, ValueError):
        values = np.full((1, 1), np.nan)
    if values.ndim != 2 or not np.isfinite(values).all():
        raise InputError(f"{what} must be given as finite numbers, not {given!r}.")
    return values


def _variables(what: str, given: Names | None, letter: str, size: int) -> dict[str, Var]:
    names = [f"{letter}{i}" for i in range(size)] if given is None else given
    variables = dict(names) if isinstance(names, Mapping) else {name: Var() for name in names}
    if isinstance(names, str) or len(variables) != size:
        raise InputError(f"The matrices need {size} distinct names of {what}, not {list(names)}.")
    return variables


def _model(
    system: _System,
    states: dict[str, Var],
    inputs: dict[str, Var],
    outputs: list[str],
    disturbances: Mapping[str, Any],
    period: float | None,
    discrete: bool,
    time_units: str,
) -> Model:
    # A constant has no history to delay.
    constant = {name for name, value in disturbances.items() if isinstance(value, int | float)}
    columns = [
        (name, errors.non_negative(f"The dead time of {name!r}", t) * (name not in constant))
        for name, t in system.columns
    ]
    common: dict[str, Any] = {"inputs": inputs, "parameters": disturbances, "time_units": time_units}
    if period is None and not discrete:
        terms = [*states, *(f"{name} delayed by {delay!r}" if delay else name for name, delay in columns)]
        delays = {term: column for term, column in zip(terms[len(states) :], columns) if column[1]}
        rates = dict(zip(states, np.hstack((system.a, system.b))))
        measured = {name: partial(_combine, terms, row) for name, row in zip(outputs, np.hstack((system.c, system.d)))}
        ode = lambda v: {name: _combine(terms, row, v) for name, row in rates.items()}  # noqa: E731
        return Model(states=states, ode=ode, outputs=measured, delays=delays, **common)

    period = errors.positive("period", period)
    terms, blocks, direct = list(states), [system.a if discrete else expm(system.a * period)], [system.c]
    shifts: dict[str, str] = {}
    for (name, delay), b, d in zip(columns, system.b.T, system.d.T):
        periods = round(delay / period, 9)
        whole, oldest = math.floor(periods), math.ceil(periods)
        if oldest > MOST_DELAY_STATES or (discrete and whole != oldest):
            raise InputError(
                f"The dead time of {name!r} is {periods:g} periods. "
                f"It must be at most {MOST_DELAY_STATES}, and whole if discrete."
            )
        past = [name, *(f"{name} {age} back" for age in range(1, oldest + 1))]
        shifts |= dict(zip(past[1:], past))
        # Within a period the older value acts first, and the newer for the rest.
        newer = b if discrete else _held(system.a, b, (1 - periods + whole) * period)
        older = 0 * b if discrete else _held(system.a, b, period) - newer
        terms += [past[whole], past[oldest]]
        blocks.append(np.column_stack((newer, older)))
        direct.append(np.column_stack((0 * d, d)))
    rows = dict(zip(states, np.hstack(blocks)))
    start = {name: var.value for name, var in inputs.items()} | {
        n: getattr(v, "nominal", v) for n, v in disturbances.items()
    }
    for name, source in shifts.items():
        start[name] = start[source]
    return Model(
        states=states | {name: Var(start[name]) for name in shifts},
        step=lambda v: (
            {name: _combine(terms, row, v) for name, row in rows.items()} | {n: v[s] for n, s in shifts.items()}
        ),
        period=period,
        outputs={name: partial(_combine, terms, row) for name, row in zip(outputs, np.hstack(direct))},
        **common,
    )


def _held(a: Array, b: Array, duration: float) -> Array:
    """The state that a unit input, held for a duration, adds."""
    return expm(np.block([[a, b[:, None]], [np.zeros((1, len(a) + 1))]]) * duration)[:-1, -1]


def _combine(terms: list[str], weights: Array, v: Any) -> Any:
    return sum(float(weight) * v[term] for term, weight in zip(terms, weights) if weight)
