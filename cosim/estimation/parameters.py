"""The model parameters that a Kalman filter or a moving-horizon estimator estimates.

Each is a random walk, appended to the augmented state. `read_parameters` collects their description from the arguments
of `Kalman`, and `project_onto_bounds` keeps the filter's estimate within their bounds. A label names one scalar: a
parameter, or one entry of an array, as in ``k[0]``.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..modeling.equations import Equations
from ..modeling.parameters import entries
from ..modeling.variables import Layout
from .matrices import read_covariance, square_root


class EstimatedParameters(NamedTuple):
    """The estimated parameters, with an entry, or a row and a column, for each scalar.

    Attributes
    ----------
    labels, indices
        The names, and the positions in the model's vector p.
    initial, lower, upper
        The first guesses and the bounds.
    process_noise
        The covariance of the random walk over one control period.
    initial_covariance
        The covariance of the first guesses.
    """

    labels: list[str]
    indices: Array
    initial: Array
    lower: Array
    upper: Array
    process_noise: Array
    initial_covariance: Array


def read_parameters(model: Equations, parameters: Any, pp0: Any, bounds: Any) -> EstimatedParameters:
    """Check the arguments ``parameters``, ``Pp0`` and ``bounds`` of `Kalman`.

    The model must already have the estimated parameters as signals, which makes them entries of its vector p.
    """
    variances = _variances(model, "parameters", parameters)
    labels = list(variances)
    if not labels and (pp0 is not None or bounds is not None):
        raise InputError("Pp0= and bounds= belong to estimated parameters: name these in parameters=.")
    indices = np.array([list(model.signals).index(label) for label in labels], int)
    initial = model.nominal[indices]
    if pp0 is None or isinstance(pp0, Mapping):
        initial_variances = variances | _variances(model, "Pp0", pp0, labels)
        initial_covariance = np.diag(list(initial_variances.values()))
    else:
        initial_covariance = read_covariance("Pp0", pp0, Layout("parameter", dict.fromkeys(labels, 0.0)))
    lower, upper = _bounds(model, bounds, labels, initial)
    process_noise = np.diag(list(variances.values()))
    return EstimatedParameters(labels, indices, initial, lower, upper, process_noise, initial_covariance)


def project_onto_bounds(state: Array, covariance: Array, parameters: EstimatedParameters) -> Array:
    """Return the most probable augmented state whose parameters, which are its last entries, are within their bounds.

    Clipping the parameters alone would be inconsistent, because the filter has moved the correlated states with them.
    With S Sᵀ = ``covariance``, the result is state + S w for the shortest w that meets the bounds, G w ≥ h. This
    least-distance problem is solved by non-negative least squares, as in chapter 23 of Lawson and Hanson, Solving
    Least Squares Problems.
    """
    first = len(state) - len(parameters.labels)
    violations = np.concatenate((parameters.lower - state[first:], state[first:] - parameters.upper))
    if not (violations > 0).any() or not np.isfinite(state.sum() + covariance.sum()):
        return state
    root = square_root(covariance)
    normals = np.vstack((root[first:], -root[first:]))
    std = np.linalg.norm(normals, axis=1)
    # G and h are the normals and the violations of the finite bounds, each row divided by its standard deviation.
    rows = np.isfinite(violations) & (std > 0)
    distances = violations[rows] / std[rows]
    largest = distances.max(initial=0.0)
    if largest > 0:
        # The residual r of min ‖[Gᵀ; hᵀ] v − (0, …, 0, 1)‖ over v ≥ 0 gives w = −r[:-1] / r[-1], or is zero if the
        # bounds cannot be met. h is scaled to at most 1 for this.
        system = np.vstack((normals[rows].T / std[rows], distances / largest))
        unit = np.eye(len(system))[-1]
        residual = system @ nnls(system, unit)[0] - unit
        if residual[-1] < -1e-12:
            state = state - largest * root @ residual[:-1] / residual[-1]
    return np.concatenate((state[:first], np.clip(state[first:], parameters.lower, parameters.upper)))


def _by_label(model: Equations, what: str, given: Any, valid: list[str] | None = None) -> Iterator[tuple[str, Any]]:
    """Yield the label and value of each scalar in the dict ``given``, which is the argument called ``what``.

    A whole array takes one value for all its entries, or one for each. Labels that are not ``valid`` are refused.
    """
    seen = set()
    for name, value in errors.mapping(what, given).items():
        labels = list(entries(model.constants | model.signals, name))
        items = np.ravel(np.array(value, object)).tolist()
        if len(items) not in (1, len(labels)):
            raise InputError(f"{what}[{name!r}] has {len(items)} values for {len(labels)}.")
        for label, item in zip(labels, items * len(labels)):
            if valid is not None and label not in valid:
                raise InputError(f"In {what}: {errors.unknown('estimated parameter', label, valid)}")
            if label in seen:
                raise InputError(f"{label!r} is named twice in {what}.")
            seen.add(label)
            yield label, item


def _variances(model: Equations, what: str, given: Any, valid: list[str] | None = None) -> dict[str, float]:
    variances = {}
    for label, value in _by_label(model, what, given, valid):
        if not isinstance(value, Real):
            raise InputError(
                f"{what}[{label!r}] must be a variance, not {value!r}. The first guess is the model's value, and "
                "bounds are given as bounds={name: (min, max)}."
            )
        variances[label] = errors.non_negative(f"The variance {what}[{label!r}]", value)
    return variances


def _bounds(model: Equations, given: Any, labels: list[str], initial: Array) -> tuple[Array, Array]:
    """Return the lower and upper bounds, which are infinite where none is given."""
    pairs = errors.mapping("bounds", given)
    for name, pair in pairs.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"bounds[{name!r}] must be a pair (min, max), with None for no bound, not {pair!r}.")

    def read_side(side: int, unbounded: float) -> Array:
        values = np.full(len(labels), unbounded)
        for label, item in _by_label(model, "bounds", {name: pair[side] for name, pair in pairs.items()}, labels):
            if item is not None and item != unbounded:
                values[labels.index(label)] = errors.finite(f"A bound of {label!r}", item)
        return values

    lower = read_side(0, -np.inf)
    upper = read_side(1, np.inf)
    for label, value, low, high in zip(labels, initial, lower, upper):
        if not low <= value <= high:
            raise InputError(f"The parameter {label!r} starts at {value:g}, outside its bounds {low:g} to {high:g}.")
    return lower, upper
