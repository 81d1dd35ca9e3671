"""Removes the uncontrollable and unobservable modes of a linear system.

The modes are found pole by pole, by the Popov–Belevitch–Hautus (PBH) test: a mode at the pole λ is unobservable if some
vector v has (A − λI)v = 0 and Cv = 0. For each such vector one state is eliminated, by adding multiples of it to the
other states. The states that remain thus keep their names and units, which an orthogonal or a balanced reduction would
mix.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space, qr

from ...base.arrays import Array

Poles = NDArray[np.complex128]

# Poles that agree to round-off are the same pole. Those that are merely close stay apart, so no response changes.
_RANK_TOLERANCE = 1e-11
# Poles this close, relatively, may be one multiple pole: round-off splits a root of multiplicity four by about 1e-4.
_CLUSTER_TOLERANCE = 1e-3


class Realisation(NamedTuple):
    """The matrices A, B and C. ``states`` has the index that each state had before any was removed."""

    a: Array
    b: Array
    c: Array
    states: NDArray[np.intp]


def scales(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array, float]:
    """Scales for the states, the inputs and the outputs, and a typical rate, that bring the nonzero entries near 1.

    They are powers of two, from a least-squares fit to the logarithms of the entries. `scaled` applies them.
    """
    n = len(a)
    m = b.shape[1]
    p = len(c)
    whole = np.block([[a, b], [c, np.zeros((p, m))]])
    rows, columns = np.nonzero(whole)
    unit = np.eye(n + m + p + 1)
    # An entry is fitted as (scale of its row) / (scale of its column), times the rate if it is in A or B. The
    # unknowns are the logarithms of the n state scales, the m input scales, the p output scales and the rate.
    exponents = unit[np.where(rows < n, rows, rows + m)] - unit[columns] + np.outer(rows < n, unit[-1])
    sizes: Any = 2.0 ** np.round(np.linalg.lstsq(exponents, np.log2(np.abs(whole[rows, columns])), rcond=None)[0])
    return sizes[:n], sizes[n : n + m], sizes[n + m : -1], sizes[-1]


def distinct(poles: Poles) -> Poles:
    """The poles at which to test: each once, and one of each conjugate pair, starting with the least stable.

    The means of the clusters come first, since a multiple pole lies at the mean of its computed copies.
    """
    # Each removal adds rounding error, so the modes that matter most go first.
    poles = poles[np.argsort(-poles.real, kind="stable")]
    near = np.abs(poles[:, None] - poles) <= _CLUSTER_TOLERANCE * np.abs(poles)
    means = near @ poles / near.sum(axis=1)
    found = np.concatenate((means, poles))
    found = np.where(np.abs(found.imag) <= _CLUSTER_TOLERANCE * np.abs(found), found.real, found)
    return np.array([pole for pole in dict.fromkeys(found) if pole.imag >= 0], complex)


def without_unobservable(system: Realisation, poles: Poles, removable: int | None = None) -> Realisation:
    """The system without its unobservable modes at these ``poles``. It should be well scaled.

    If ``removable`` is given, only states whose original index is below it may be eliminated.
    """
    a, b, c, states = system
    for pole in poles:
        # At a multiple pole, each pass removes one vector of its Jordan chain.
        while len(a):
            directions = _unobservable_directions(a, c, pole)
            if not directions.size:
                break
            candidates = np.flatnonzero(states < (np.inf if removable is None else removable))[::-1]
            # Pivoted QR picks the states to eliminate. Among equally good pivots the weights favour the later state, so
            # that the first channel keeps its states.
            weights = 1 - 0.1 * np.arange(len(candidates)) / len(a)
            drop = candidates[qr(directions[candidates].T * weights, mode="r", pivoting=True)[1][: directions.shape[1]]]
            keep = np.setdiff1d(np.arange(len(a)), drop)
            # The projection onto the kept states maps the unobservable directions to zero.
            projection = np.eye(len(a))[keep]
            projection[:, drop] = -np.linalg.solve(directions[drop].T, directions[keep].T).T
            projection[np.abs(projection) < 1e-15] = 0
            a = _product(projection, a[:, keep])
            b = _product(projection, b)
            c = c[:, keep]
            states = states[keep]
    return Realisation(a, b, c, states)


def without_uncontrollable(system: Realisation, poles: Poles, removable: int | None = None) -> Realisation:
    """Without the uncontrollable modes, which are the unobservable ones of the transposed system."""
    a, c, b, states = without_unobservable(
        Realisation(system.a.T, system.c.T, system.b.T, system.states), poles, removable
    )
    return Realisation(a.T, b.T, c.T, states)


def scaled(system: Realisation, x: Array, u: Array, y: Array, rate: float = 1.0) -> Realisation:
    """The system in the variables divided by the scales ``x``, ``u`` and ``y``, and with A and B divided by ``rate``.

    ``x`` has an entry for each original state.
    """
    a, b, c, states = system
    x = x[states]
    return Realisation(a * x / x[:, None] / rate, b * u / x[:, None] / rate, c * x / y[:, None], states)


def _unobservable_directions(a: Array, c: Array, pole: complex) -> Array:
    """A real basis, as columns, of the eigenvectors at ``pole`` that C maps to zero."""
    shift: Any = pole if pole.imag else pole.real
    # Each row is divided by its own size, so that fast poles do not drown the difference between slow ones.
    size = np.concatenate((np.abs(a).sum(axis=1) + abs(pole), np.abs(c).sum(axis=1)))
    vectors = null_space(
        np.vstack((a - shift * np.eye(len(a)), c)) / np.where(size > 0, size, 1)[:, None], _RANK_TOLERANCE
    )
    return np.hstack((vectors.real, vectors.imag)) if pole.imag else vectors


def _product(left: Array, right: Array) -> Array:
    """A matrix product that is exactly zero where it cancels to round-off, so that integrators stay exact."""
    product = left @ right
    return np.where(np.abs(product) > 1e-13 * (np.abs(left) @ np.abs(right)), product, 0.0)
