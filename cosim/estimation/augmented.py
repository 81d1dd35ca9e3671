"""The model augmented with integrating disturbances d, and the test that an observer can estimate it.

    x⁺ = f(x, u) + Bd d        d⁺ = d        y = h(x) + Cd d

This is Eq. 9 of Vaccari et al. (2021). The augmented state is (x, d), followed by any estimated parameters.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from ..dynamics.prediction import Predictor, Stretch
from ..modeling.equations import Equations
from ..modeling.variables import Layout
from .matrices import read_covariance, read_matrix

# The points of linearisation are the initial point, shifted by these fractions of the variables' scales. The initial
# point alone may be special: a bilinear term vanishes at zero, for example.
_SHIFTS = (0.0, 0.01, 0.03)
# A mode counts as decaying if the magnitude of its eigenvalue is at most this.
STABILITY_LIMIT = 1 - 1e-9
# The relative size below which a singular value counts as zero.
_RANK_TOLERANCE = 1e-10
# A message names the variables whose entries in an unobservable unit vector exceed this.
_INVOLVED = 1e-3


def disturbance_model(model: Equations, bd: Any, cd: Any) -> tuple[Array, Array]:
    """Return the user's Bd and Cd as matrices, with a column for each disturbance.

    If both are given as numbers, there is one disturbance for each output.
    """
    nx = len(model.states)
    ny = len(model.outputs)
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
    return read_matrix("Bd", bd, nx, nd), read_matrix("Cd", cd, ny, nd)


def disturbance_covariance(name: str, given: Any, outputs: Layout, count: int) -> Array:
    """Read the covariance of ``count`` disturbances. If there is one for each output, they have the outputs' names."""
    if count == len(outputs):
        return read_covariance(name, given, outputs)
    if isinstance(given, Mapping):
        raise InputError(
            f"With fewer disturbances than outputs, they have no names: {name} must be a number or a matrix of "
            f"shape ({count}, {count})."
        )
    unnamed = Layout("disturbance", {"d": np.zeros(count)})
    return read_covariance(name, read_matrix(name, given, count, count), unnamed)


def pad_disturbances(d: Array, outputs: int) -> Array:
    """Append NaN to the disturbances until there is an entry for each output, as `Estimate.d` needs."""
    return d if len(d) == outputs else np.concatenate((d, np.full(outputs - len(d), np.nan)))


def disturbance_names(model: Equations, count: int) -> list[str]:
    """Return a phrase for each disturbance, for error messages."""
    if count == len(model.outputs):
        return [f"the disturbance of {name!r}" for name in model.outputs.labels]
    return [f"the disturbance d[{i}]" for i in range(count)]


def disturbance_scales(state_scales: Array, output_scales: Array, bd: Array, cd: Array) -> Array:
    """Return the smallest value of each disturbance that changes some state or output by its scale."""
    scales = np.concatenate((state_scales, np.where(output_scales > 0, output_scales, np.inf)))
    effect = np.abs(np.vstack((bd, cd)) / scales[:, None]).max(axis=0)
    return 1 / np.where(effect > 0, effect, 1.0)


def transition_matrix(
    predictor: Predictor, x: Array, z: Array, stretch: Stretch, bd: Array, parameter_indices: Array
) -> Array:
    """Return the transition matrix of the augmented state over a stretch, linearised at ``x``.

    ``parameter_indices`` says which entries of the model's p are estimated.
    """
    by_states, by_offset, by_parameters = predictor.transition(x, z, stretch, parameter_indices)
    transition = np.eye(len(x) + bd.shape[1] + len(parameter_indices))
    transition[: len(x)] = np.hstack((by_states, by_offset @ bd, by_parameters))
    return transition


def linearisations(predictor: Predictor, bd: Array, cd: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the matrices (A, C) of (x, d) for one control period, at the initial point and two points near it.

    A point at which the model is not defined is left out.
    """
    model = predictor.model
    states = model.states
    inputs = model.inputs
    # Each state is shifted by a different amount, which breaks any symmetry among them.
    pattern = 1.5 + np.sin(np.arange(len(states)))
    for shift in _SHIFTS:
        x = states.initial + shift * states.scale * pattern
        u = np.clip(inputs.initial + shift * inputs.scale, inputs.lower, inputs.upper)
        p = model.settled(u, model.nominal)
        try:
            z = predictor.evaluator.algebraics(x, model.algebraics.initial, u, p)
            a, _, c, _ = predictor.evaluator.linearise(x, z, u, p)
        except (NumericalError, np.linalg.LinAlgError):
            continue
        if np.isfinite(a.sum() + c.sum()):
            period = Stretch(predictor.period, u, p)
            yield transition_matrix(predictor, x, z, period, bd, np.zeros(0, int)), np.hstack((c, cd))


def check_detectable(predictor: Predictor, bd: Array, cd: Array) -> None:
    """Raise `InputError` if (x, d) is undetectable at every point of linearisation (Assumption 2 of Vaccari et al.).

    Only the modes that do not decay have to be observable, since an error in the others dies out by itself.
    """
    model = predictor.model
    modes = []
    for a, c in linearisations(predictor, bd, cd):
        mode = _undetectable_mode(a, c, model.states.scale, bd, cd)
        if mode is None:
            return
        modes.append(mode)
    if modes:
        names = [*map(repr, model.states.labels), *disturbance_names(model, bd.shape[1])]
        involved = [name for name, entry in zip(names, np.abs(modes[0])) if entry > _INVOLVED]
        subject = "augmented model" if bd.size else "model"
        raise InputError(
            f"The {subject} is not observable: a lasting change of "
            f"{errors.listing(involved)} does not show in the outputs. Measure more, or choose other Bd and Cd: "
            "an integrating state needs a disturbance on its balance (Bd), not on its output (Cd)."
        )


def _undetectable_mode(a: Array, c: Array, state_scales: Array, bd: Array, cd: Array) -> Array | None:
    """Apply the Hautus test: return a scaled null vector of [A − λI; C] for some eigenvalue with |λ| ≥ 1, or None.

    At λ = 1 this is the usual rank condition on [A − I, Bd; C, Cd] of the model without disturbances.
    """
    # The rank must not depend on the units, so the augmented state and the outputs are scaled first.
    output_scales = np.abs(c[:, : len(state_scales)] * state_scales).max(axis=1)
    scales = np.concatenate((state_scales, disturbance_scales(state_scales, output_scales, bd, cd)))
    row_scales = np.abs(c * scales).max(axis=1)
    row_scales[row_scales == 0] = 1.0
    a = a * scales / scales[:, None]
    c = c * scales / row_scales[:, None]
    for eigenvalue in {np.round(value, 12) for value in np.linalg.eigvals(a) if abs(value) > STABILITY_LIMIT}:
        unobservable = null_space(np.vstack((a - eigenvalue * np.eye(len(a)), c)), _RANK_TOLERANCE)
        if unobservable.size:
            return unobservable[:, 0]
    return None
