"""Held rows that concern only their own stage, and so stay out of the dense working set.

A slack variable has a linear cost and no effect on the dynamics. The row that determines it, such as s ≥ 0 for a soft
limit that is not reached, is active in every stage. In the working set of `least_distance`, these rows would cost time
with the cube of the horizon. But whatever the state is, the slack simply follows its row. So in the variables v of
`riccati`, that row's normal has entries only in its own stage. Such a row is called *local*.

Local rows of different stages are orthogonal, so each stage has a small LQ factorisation of its own. `find_local_rows`
computes those. `meet_local_rows` puts the rows at their bounds, `project` keeps every later step from moving them, and
`local_multipliers` recovers their multipliers at the end. The work of each grows linearly with the horizon.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .loops import add, copy, dot, inner_kernel, orthogonalise, scale
from .riccati import change_variables

# A row is local if its dependence on the state is below this fraction of its size, which is round-off.
_ROUNDING = 1e-12
# A row is left to the dense working set if less than this fraction of its normal is independent of the earlier ones.
_INDEPENDENT = 1e-4


class LocalRows(NamedTuple):
    """The ``number[k]`` local rows of each stage k, whose indices within the stage are in ``member[k]``.

    Their normals, within that stage's part of v, are the rows of LQ. ``triangle[k]`` is the lower-triangular L, and
    ``basis[k]`` is Q, whose rows are orthonormal.
    """

    number: Array
    member: Array
    triangle: Array
    basis: Array


def no_local_rows(n: int, nu: int) -> LocalRows:
    """Allocate the arrays for n stages with nu free variables each."""
    return LocalRows(np.zeros(n, np.int64), np.empty((n, nu), np.int64), np.empty((n, nu, nu)), np.empty((n, nu, nu)))


@inner_kernel
def find_local_rows(local: LocalRows, riccati: Array, rows: Array, held: Array, a: Array) -> None:
    """Fill ``local`` with those of the ``held`` rows that are local. ``a`` is workspace for one row."""
    n, nr, nq = rows.shape
    nu = local.member.shape[1]
    nx = nq - nu
    for k in range(n):
        local.number[k] = 0
        for i in range(nr):
            j = local.number[k]
            if not held[k * nr + i] or j == nu:
                continue
            copy(a, rows[k, i])
            size = dot(a, a)
            change_variables(riccati[k], nx, a)
            if not dot(a[:nx], a) < _ROUNDING**2 * size:
                continue
            normal = local.basis[k, j]
            parts = local.triangle[k, j]
            length = math.sqrt(dot(a[nx:], a[nx:]))
            scale(normal, 1 / length, a[nx:])
            parts[j] = orthogonalise(local.basis[k], j, parts)
            if parts[j] > _INDEPENDENT and length > _ROUNDING:
                scale(normal, 1 / parts[j], normal)
                scale(parts[: j + 1], length, parts)
                local.member[k, j] = i
                local.number[k] += 1


@inner_kernel
def meet_local_rows(
    local: LocalRows, held: Array, value: Array, lower: Array, upper: Array, dv: Array, work: Array
) -> bool:
    """Add to ``dv``, which is zero, the shortest Δv that takes the local rows from ``value`` to their held bounds.

    That is Qᵀc, where Lc = bound − value. Returns False if such a bound is infinite.
    """
    nu = local.member.shape[1]
    for k in range(len(lower)):
        for j in range(local.number[k]):
            i = local.member[k, j]
            row = k * lower.shape[1] + i
            gap = (upper[k, i] if held[row] > 0 else lower[k, i]) - value[row]
            if not abs(gap) < np.inf:
                return False
            work[j] = (gap - dot(work[:j], local.triangle[k, j])) / local.triangle[k, j, j]
            add(dv[k * nu : (k + 1) * nu], work[j], local.basis[k, j])
    return True


@inner_kernel
def project(local: LocalRows, vector: Array) -> None:
    """Remove from a vector in v its components along the local rows' normals."""
    nu = local.member.shape[1]
    for k in range(len(local.number)):
        for j in range(local.number[k]):
            part = vector[k * nu : (k + 1) * nu]
            add(part, -dot(part, local.basis[k, j]), local.basis[k, j])


@inner_kernel
def local_multipliers(local: LocalRows, gradient: Array, mu: Array, work: Array) -> None:
    """Write into ``mu`` the local rows' multipliers, which cancel the rest of the Lagrangian's ``gradient`` in v.

    In each stage, they solve Lᵀμ = −Q · gradient.
    """
    nu = local.member.shape[1]
    for k in range(len(mu)):
        for j in range(local.number[k]):
            work[j] = -dot(local.basis[k, j], gradient[k * nu :])
        for j in range(local.number[k] - 1, -1, -1):
            multiplier = work[j] / local.triangle[k, j, j]
            add(work[:j], -multiplier, local.triangle[k, j])
            mu[k, local.member[k, j]] = multiplier
