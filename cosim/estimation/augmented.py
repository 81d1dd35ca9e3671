"""The model with integrating disturbances, x⁺ = f(x, u) + Bd d and y = h(x) + Cd d, and its observability."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..base import errors, limits
from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from ..dynamics.prediction import Predictor, Stretch
from ..modeling.equations import Equations
from ..modeling.variables import Layout


def matrix(name: str, given: Any, rows: int, columns: int) -> Array:
    """A matrix of the right shape. A number stands for that multiple of the identity."""
    limits.DENSE_STATES.check(max(rows, columns), f"{name} is a full matrix over")
    try:
        value = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a matrix, not {given!r}.") from None
    if value.ndim == 0 and (rows == columns or value == 0):
        value = value * np.eye(rows, columns)
    if value.shape != (rows, columns) or not np.isfinite(value).all():
        raise InputError(f"{name} must be a finite matrix of shape ({rows}, {columns}), not {given!r}.")
    return value


def disturbance_model(model: Equations, bd: Any, cd: Any) -> tuple[Array, Array]:
    """Bd and Cd. Their columns tell the number of disturbances: with two numbers, there is one for each output."""
    nx, ny = len(model.states), len(model.outputs)
    shapes = [np.array(given, object).shape for given in (bd, cd)]
    nd = next((shape[1] for shape in shapes if len(shape) == 2 and shape[1]), ny)
    if nd > ny:
        raise InputError(
            f"Bd and Cd must be of shape ({nx}, {ny}) and ({ny}, {ny}), or have fewer columns: "
            f"{ny} outputs cannot tell {nd} disturbances apart."
        )
    if nd < ny and isinstance(cd, Real) and cd:
        raise InputError(
            f"Bd has fewer columns than there are outputs, so Cd must be 0 or a matrix of shape ({ny}, {nd})."
        )
    return matrix("Bd", bd, nx, nd), matrix("Cd", cd, ny, nd)


def padded(d: Array, outputs: int) -> Array:
    """The disturbances as they are recorded, with an entry for each output."""
    return d if len(d) == outputs else np.concatenate((d, np.full(outputs - len(d), np.nan)))


def disturbance_covariance(name: str, given: Any, outputs: Layout, count: int) -> Array:
    if count == len(outputs):
        return covariance(name, given, outputs)
    if isinstance(given, Mapping):
        raise InputError(
            f"With fewer disturbances than outputs, they have no names: {name} must be a number or a matrix of "
            f"shape ({count}, {count})."
        )
    return covariance(name, matrix(name, given, count, count), Layout("disturbance", {"d": np.zeros(count)}))


def covariance(name: str, given: Any, layout: Layout, definite: bool = False) -> Array:
    """From one variance for all, variances by name, or a full matrix."""
    limits.DENSE_STATES.check(len(layout), f"{name} is a full matrix over")
    if isinstance(given, Mapping):
        given = np.diag(layout.vector(name, given, 0.0, errors.non_negative))
    try:
        value = matrix(name, given, len(layout), len(layout))
    except InputError as error:
        raise InputError(f"{error} Variances alone can be one number for all, or {layout.dict_form()}.") from None
    spread = np.sqrt(np.abs(value.diagonal())) + (value.diagonal() == 0)
    lowest = np.linalg.eigvalsh(value / np.outer(spread, spread)).min()
    if not np.allclose(value, value.T, atol=0) or lowest < (1e-12 if definite else -1e-9):
        kind = f"positive definite, with a variance for every {layout.kind}" if definite else "positive semidefinite"
        raise InputError(f"{name} must be a covariance: symmetric and {kind}.")
    return value


def root(covariance: Array) -> Array:
    """A square root, which a covariance with zero variances has too. That of the correlations loses no small entry."""
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    divisor = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return spread[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def linearisations(predictor: Predictor, bd: Array, cd: Array) -> Iterator[tuple[Array, Array]]:
    """The augmented model's A for one period, and C: at the initial point, and at two less special ones."""
    model, evaluator = predictor.model, predictor.evaluator
    states, inputs = model.states, model.inputs
    for size in (0.0, 0.01, 0.03):
        x = states.initial + size * states.scale * (1.5 + np.sin(np.arange(len(states))))
        u = np.clip(inputs.initial + size * inputs.scale, inputs.lower, inputs.upper)
        p = model.settled(u, model.nominal)
        try:
            z = evaluator.algebraics(x, model.algebraics.initial, u, p)
            a, _, c, _ = evaluator.linearise(x, z, u, p)
        except (NumericalError, np.linalg.LinAlgError):
            continue
        if np.isfinite(a.sum() + c.sum()):
            yield transition(predictor, x, z, Stretch(predictor.period, u, p), bd, np.zeros(0, int)), np.hstack((c, cd))


def transition(predictor: Predictor, x: Array, z: Array, stretch: Stretch, bd: Array, places: Array) -> Array:
    """The linearised map over a stretch of x, d, and the parameters at the ``places`` of p."""
    a, spread, by_parameters = predictor.transition(x, z, stretch, places)
    whole = np.eye(len(a) + bd.shape[1] + len(places))
    whole[: len(a)] = np.hstack((a, spread @ bd, by_parameters))
    return whole


def disturbance_names(model: Equations, count: int) -> list[str]:
    if count == len(model.outputs):
        return [f"the disturbance of {name!r}" for name in model.outputs.labels]
    return [f"the disturbance d[{i}]" for i in range(count)]


def disturbance_sizes(states: Array, outputs: Array, bd: Array, cd: Array) -> Array:
    """The size at which each disturbance first changes a state or an output by its size."""
    sizes = np.concatenate((states, np.where(outputs > 0, outputs, np.inf)))
    effect = np.abs(np.vstack((bd, cd)) / sizes[:, None]).max(axis=0)
    return 1 / np.where(effect > 0, effect, 1.0)


def check_detectable(predictor: Predictor, bd: Array, cd: Array) -> None:
    """Assumption 2 of Vaccari et al., by the Hautus test.

    Only modes that do not decay have to be observable: the others are forgotten whatever the estimator does.
    At the eigenvalue 1 this is the rank condition on [A − I, Bd; C, Cd].
    """
    model, hidden = predictor.model, []
    for whole, seen in linearisations(predictor, bd, cd):
        outputs = np.abs(seen[:, : len(bd)] * model.states.scale).max(axis=1)
        scale = np.concatenate((model.states.scale, disturbance_sizes(model.states.scale, outputs, bd, cd)))
        outputs = np.abs(seen * scale).max(axis=1)
        outputs[outputs == 0] = 1.0
        whole, seen = whole * scale / scale[:, None], seen * scale / outputs[:, None]
        lasting = {np.round(value, 12) for value in np.linalg.eigvals(whole) if abs(value) > 1 - 1e-9}
        spaces = (null_space(np.vstack((whole - value * np.eye(len(whole)), seen)), 1e-10) for value in lasting)
        hidden.append(next((space[:, 0] for space in spaces if space.size), None))
        if hidden[-1] is None:
            return
    if hidden and hidden[0] is not None:
        names = [*map(repr, model.states.labels), *disturbance_names(model, bd.shape[1])]
        involved = [name for name, part in zip(names, np.abs(hidden[0])) if part > 1e-3]
        raise InputError(
            f"The {'augmented ' * bool(bd.size)}model is not observable: a lasting change of "
            f"{errors.listing(involved)} does not show in the outputs. Measure more, or choose other Bd and Cd: "
            "an integrating state needs a disturbance on its balance (Bd), not on its output (Cd)."
        )
