"""Reads and checks the gain and covariance matrices that a user gives to an estimator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import errors, limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..modeling.variables import Layout

# The least eigenvalue of a correlation matrix that counts as positive definite, and as positive semidefinite.
_DEFINITE = 1e-12
_SEMIDEFINITE = -1e-9


def read_matrix(name: str, given: Any, rows: int, columns: int) -> Array:
    """Return the argument ``name`` as a finite matrix. A number stands for that multiple of the identity."""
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


def read_covariance(name: str, given: Any, layout: Layout, definite: bool = False) -> Array:
    """Return the argument ``name`` as the covariance matrix of the variables in ``layout``.

    It may be given as one variance for all, as a dict of variances by name, or as a matrix. It must be positive
    semidefinite, or positive ``definite``.
    """
    limits.DENSE_STATES.check(len(layout), f"{name} is a full matrix over")
    if isinstance(given, Mapping):
        given = np.diag(layout.vector(name, given, 0.0, errors.non_negative))
    try:
        value = read_matrix(name, given, len(layout), len(layout))
    except InputError as error:
        raise InputError(f"{error} Variances alone can be one number for all, or {layout.dict_form()}.") from None
    # The test is made on the correlations, so that it does not depend on the variables' units.
    std = np.where(value.diagonal() == 0, 1.0, np.sqrt(np.abs(value.diagonal())))
    lowest = np.linalg.eigvalsh(value / np.outer(std, std)).min()
    if not np.allclose(value, value.T, atol=0) or lowest < (_DEFINITE if definite else _SEMIDEFINITE):
        kind = f"positive definite, with a variance for every {layout.kind}" if definite else "positive semidefinite"
        raise InputError(f"{name} must be a covariance: symmetric and {kind}.")
    return value


def square_root(covariance: Array) -> Array:
    """Return a matrix S with S Sᵀ = ``covariance``.

    Unlike a Cholesky factor, it exists for a singular covariance too. It is computed from the eigenvalues of the
    correlation matrix, so that round-off in the large variances does not swamp the small ones.
    """
    std = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    divisor = np.where(std > 0, std, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    return std[:, None] * (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))) @ eigenvectors.T
