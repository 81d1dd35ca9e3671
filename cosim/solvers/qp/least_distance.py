"""The dual active-set method of Goldfarb and Idnani (1983), for the QP in its least-distance form.

After the Riccati factorisation (see `riccati`), the QP is to minimise ½|Δv|², where Δv is the departure from the
unconstrained minimiser, subject to bounds on the constraint rows, which are affine in Δv. `solve` starts at Δv = 0.
It adds violated rows to the `WorkingSet` through `_add_row`, which drops the members whose multipliers reach zero.

A row's normal (its gradient in v) is dense over the horizon, so it is computed only when it is needed, and then
cached in the `FactorisedQP`. Rows are numbered through all stages: row i of stage k has the index k · nr + i. An
array of flags has an entry for each row, which is positive for its upper bound, negative for its lower bound, and
zero for neither. The package's docstring has the derivation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .local_rows import LocalRows, find_local_rows, local_multipliers, meet_local_rows, project
from .loops import (
    REORTHOGONALISE_BELOW,
    add,
    as_int64,
    clear,
    copy,
    dot,
    entry_kernel,
    inner_kernel,
    orthogonalise,
    scale,
)
from .riccati import constraint_normal, forward_sweep

# The outcomes of `solve`. OVERFLOW means that too many rows are active, or that the working set changed too often.
SOLVED, INFEASIBLE, OVERFLOW, NOT_FINITE = range(4)
# The scaled violation above which a row enters the working set.
_VIOLATED = 1e-9
# A violation that no step can remove is put down to round-off, if it is no larger than this.
_ROUNDING = 1e-7
# A row whose normal is shorter than this does not depend on v.
_ZERO_NORMAL = 1e-12
# The iteration limit: so many for each place in the working set, and a few more.
_CHANGES_PER_MEMBER = 5
_EXTRA_CHANGES = 20

# A unit normal is linearly dependent on the working set if its part orthogonal to the members is shorter than this.
_DEPENDENT = 1e-7
# A multiplier that falls more slowly than this is left out of the ratio test.
_NO_EFFECT = 1e-11
# The ``slot`` of a local row, whose normal is not cached.
_LOCAL = -1


class FactorisedQP(NamedTuple):
    """A QP's dynamics, Riccati factors and constraint rows, with a cache of the rows' normals.

    A row's normal is ``length[row] * normals[slot[row]]``, where ``normals`` holds unit vectors. Slot 0 means that
    it has not been computed. The extra entry ``slot[-1]`` counts the slots in use. ``local`` has the held rows that
    stay out of the working set.
    """

    dynamics: Array
    riccati: Array
    rows: Array
    slot: Array
    length: Array
    normals: Array
    local: LocalRows


@inner_kernel
def _cache_normal(qp: FactorisedQP, row: int, work: Array) -> bool:
    """Compute a row's normal unless it is cached. Return False if the cache is full."""
    if not qp.slot[row]:
        if qp.slot[-1] + 1 == len(qp.normals):
            return False
        k = row // qp.rows.shape[1]
        normal = qp.normals[qp.slot[-1] + 1]
        constraint_normal(qp.dynamics, qp.riccati, k, qp.rows[k, row - k * qp.rows.shape[1]], work, normal)
        length = math.sqrt(dot(normal, normal))
        scale(normal, 1 / length if length > _ZERO_NORMAL else 0.0, normal)
        qp.slot[-1] += 1
        qp.slot[row] = qp.slot[-1]
        qp.length[row] = max(length, _ZERO_NORMAL)
    return True


@entry_kernel
def cache_normals(qp: FactorisedQP, flags: Array, work: Array) -> None:
    """Cache the normals of the flagged rows."""
    for row in range(len(flags)):
        if flags[row]:
            _cache_normal(qp, row, work)


@entry_kernel
def hold_rows(qp: FactorisedQP, held: Array, most: int, active: WorkingSet, work: Array) -> tuple[int, int]:
    """Prepare a newly factorised QP for solves in which the rows flagged in ``held`` stay at their bounds.

    This finds the local rows, and caches the normals of the others unless there are more than ``most``. It clears the
    flag of each row that is linearly dependent on earlier ones. Returns the numbers of local rows and of cleared flags.
    """
    n_held = n_local = n_dependent = 0
    qp.slot[-1] = 0
    for row in range(len(held)):
        qp.slot[row] = 0
        n_held += held[row] != 0
    find_local_rows(qp.local, qp.riccati, qp.rows, held, work[0])
    for k in range(len(qp.rows)):
        for j in range(qp.local.number[k]):
            qp.slot[k * qp.rows.shape[1] + qp.local.member[k, j]] = _LOCAL
            n_local += 1
    if n_held - n_local > most:
        return n_local, 0
    basis = active.basis
    size = as_int64(0)
    for row in range(len(held)):
        if held[row] and qp.slot[row] != _LOCAL and _cache_normal(qp, row, work):
            copy(basis[size], qp.normals[qp.slot[row]])
            length = _independent_part(qp.local, basis, size, active.rate)
            if length > _DEPENDENT and size + 1 < len(basis):
                scale(basis[size], 1 / length, basis[size])
                size += 1
            else:
                held[row] = 0
                n_dependent += 1
    return n_local, n_dependent


@inner_kernel
def _most_violated_row(
    rows: Array, q: Array, bounds: tuple[Array, Array, Array], side: Array, allowed: Array, value: Array
) -> int:
    """Write every row's value at q into ``value``, and return the most violated row outside the working set.

    Only a violation above ``allowed[row]`` counts. The result is −1 if there is none.
    """
    base, lower, upper = bounds
    worst = -1
    most = 0.0
    row = 0
    for k in range(len(q)):
        for i in range(rows.shape[1]):
            value[row] = base[k, i] + dot(q[k], rows[k, i])
            excess = max(value[row] - upper[k, i], lower[k, i] - value[row]) - allowed[row]
            if excess > most and not side[row]:
                worst = row
                most = excess
            row += 1
    return worst


@entry_kernel
def solve(
    qp: FactorisedQP,
    unconstrained: tuple[Array, Array, Array],
    bounds: tuple[Array, Array, Array],
    flags: tuple[Array, Array],
    active: WorkingSet,
    work: tuple[Array, Array, Array],
    q: Array,
    mu: Array,
) -> int:
    """Solve the QP with the constraints lower ≤ base + rows · q ≤ upper into ``q`` and ``mu``. Return the outcome.

    ``unconstrained`` holds the initial state, the unconstrained minimiser v*, and the dynamics' offsets b.
    ``bounds`` is (base, lower, upper). ``mu`` must be zero on entry.

    ``flags`` is (held, expected). The held rows, as `hold_rows` has prepared them, are met first and stay at their
    bounds. The rows that are expected to be active enter the working set next if they are violated, which is a warm
    start. After that, the most violated row enters, until there is none.
    """
    x0, optimum, offset = unconstrained
    _, lower, upper = bounds
    held, expected = flags
    # The work arrays have an entry for each row, for each entry of v, and for each entry of one stage's q.
    by_row, by_input, by_stage = work
    value = by_row[0]
    allowed = by_row[1]
    v = by_input[0]
    dv = by_input[1]
    total = len(held)
    nr = mu.shape[1]
    size = as_int64(0)
    n_held = as_int64(0)
    any_held = False
    for row in range(total):
        any_held |= held[row] != 0
        active.side[row] = qp.slot[row] == _LOCAL
        allowed[row] = _VIOLATED
    clear(dv)
    # Turn −1 evaluates the rows at the unconstrained minimiser. The next ``total`` turns go through the held rows, and
    # as many again through the expected ones. Each later turn takes the most violated row.
    for turn in range(-1, 2 * total + _CHANGES_PER_MEMBER * len(active.basis) + _EXTRA_CHANGES):
        from_flags = 0 <= turn < 2 * total
        if from_flags:
            row = turn if turn < total else turn - total
            flag = held[row] if turn < total else expected[row]
            if not flag or active.side[row]:
                continue
        else:
            for i in range(len(v)):
                v[i] = optimum[i] + dv[i]
            forward_sweep(qp.dynamics, qp.riccati, x0, v, offset, q)
            if not dot(q[-1], q[-1]) + dot(v, v) < np.inf:
                return NOT_FINITE
            row = _most_violated_row(qp.rows, q, bounds, active.side, allowed, value)
            flag = 0
            if row < 0 and (turn >= 0 or not any_held):
                for j in range(size):
                    member = active.member[j]
                    mu[member // nr, member % nr] += active.side[member] * active.multiplier[j] / qp.length[member]
                _complete_multipliers(qp, dv, mu, by_stage[0])
                return SOLVED
            if turn < 0:
                if not meet_local_rows(qp.local, held, value, lower, upper, dv, by_stage[0]):
                    return INFEASIBLE
                continue
        if size == len(active.basis) or not _cache_normal(qp, row, by_stage):
            return OVERFLOW
        k = row // nr
        i = row % nr
        normal = qp.normals[qp.slot[row]]
        length = qp.length[row]
        # While the flagged rows enter, ``value`` is still that at Δv = 0.
        current = value[row] + length * dot(dv, normal) if from_flags else value[row]
        bound = upper[k, i] if flag > 0 or (flag == 0 and current > upper[k, i]) else lower[k, i]
        # An expected row enters only if it is violated, however slightly.
        if turn >= total and from_flags and not flag * (current - bound) > _VIOLATED / 100:
            continue
        side = 1.0 if current > bound else -1.0
        size, unmet, row_multiplier = _add_row(
            active, qp.local, size, n_held, row, side, normal, abs(current - bound) / length, dv
        )
        if turn < total:
            n_held = size
        if not unmet * length <= _ROUNDING:
            return INFEASIBLE
        # This row cannot be met exactly, but misses its bound only by round-off. That is tolerated from now on.
        if unmet:
            allowed[row] = _ROUNDING
            mu[k, i] += side * row_multiplier / length
    return OVERFLOW


@inner_kernel
def _complete_multipliers(qp: FactorisedQP, dv: Array, mu: Array, work: Array) -> None:
    """Given the other rows' multipliers in ``mu``, fill in those of the local rows. ``dv`` is overwritten."""
    row = 0
    for k in range(len(mu)):
        for i in range(mu.shape[1]):
            if mu[k, i]:
                add(dv, mu[k, i] * qp.length[row], qp.normals[qp.slot[row]])
            row += 1
    local_multipliers(qp.local, dv, mu, work)


class WorkingSet(NamedTuple):
    """The rows that are currently at their bounds (the members), with an LQ factorisation of their normals.

    The members' signed unit normals are the rows of N = LQ. ``triangle`` is the lower-triangular L, and ``basis`` is
    Q, whose rows are orthonormal. ``member`` has the members' row indices, and ``multiplier`` the y of Δv = −Nᵀy.
    ``rate`` is workspace for how fast y falls. ``side`` has an entry for every row: 1 for a member at its upper
    bound, −1 for one at its lower bound, 1 for a local row, and otherwise 0. The number of members is passed
    separately, as ``size``.
    """

    basis: Array
    triangle: Array
    member: Array
    multiplier: Array
    rate: Array
    side: Array


@inner_kernel
def _independent_part(local: LocalRows, basis: Array, size: int, parts: Array) -> float:
    """As `orthogonalise`, but against the local rows too."""
    rest = basis[size]
    project(local, rest)
    length = orthogonalise(basis, size, parts)
    if length < REORTHOGONALISE_BELOW:
        project(local, rest)
        length = math.sqrt(dot(rest, rest))
    return length


@inner_kernel
def _add_row(
    active: WorkingSet,
    local: LocalRows,
    size: int,
    n_held: int,
    row: int,
    side: float,
    normal: Array,
    excess: float,
    dv: Array,
) -> tuple[int, float, float]:
    """Add a row that is ``excess`` beyond its bound to the working set, by raising its multiplier until it is met.

    Split side · normal into Nᵀρ + δ with Nδ = 0. Raising the multiplier by t changes Δv by −tδ, the members'
    multipliers y by −tρ, and the excess by −t|δ|². A member whose multiplier reaches zero first is dropped, unless
    it is among the first ``n_held``.

    Returns the new number of members, the remaining excess, and the row's multiplier. The last two are zero unless
    the row cannot be met.
    """
    basis = active.basis
    triangle = active.triangle
    multiplier = active.multiplier
    rate = active.rate
    new_multiplier = 0.0
    while True:
        scale(basis[size], side, normal)
        length = _independent_part(local, basis, size, triangle[size])
        step_length = excess / length**2 if length > _DEPENDENT else np.inf
        leaving = size
        # Back substitution gives ρ, and the ratio test finds the member whose multiplier reaches zero first.
        copy(rate[:size], triangle[size])
        for j in range(size - 1, -1, -1):
            rate[j] /= triangle[j, j]
            add(rate[:j], -rate[j], triangle[j])
            if j >= n_held and rate[j] > _NO_EFFECT and multiplier[j] < step_length * rate[j]:
                step_length = multiplier[j] / rate[j]
                leaving = j
        if not step_length < np.inf:
            return size, excess, new_multiplier
        add(multiplier[:size], -step_length, rate)
        add(dv, -step_length, basis[size])
        new_multiplier += step_length
        excess -= step_length * length**2
        if leaving == size:
            scale(basis[size], 1 / length, basis[size])
            triangle[size, size] = length
            multiplier[size] = new_multiplier
            active.member[size] = row
            active.side[row] = side
            return size + 1, 0.0, 0.0
        size -= 1
        _drop_member(active, leaving, size)


@inner_kernel
def _drop_member(active: WorkingSet, leaving: int, size: int) -> None:
    """Drop the member at position ``leaving``, after which ``size`` remain.

    Its row of L is deleted. Givens rotations of L's columns and Q's rows then make L triangular again.
    """
    basis = active.basis
    triangle = active.triangle
    active.side[active.member[leaving]] = 0.0
    for j in range(leaving, size):
        active.member[j] = active.member[j + 1]
        active.multiplier[j] = active.multiplier[j + 1]
        copy(triangle[j, : j + 2], triangle[j + 1])
    for j in range(leaving, size):
        radius = math.sqrt(triangle[j, j] ** 2 + triangle[j, j + 1] ** 2)
        cosine = triangle[j, j] / radius
        sine = triangle[j, j + 1] / radius
        for i in range(j, size):
            a = triangle[i, j]
            b = triangle[i, j + 1]
            triangle[i, j] = cosine * a + sine * b
            triangle[i, j + 1] = cosine * b - sine * a
        for i in range(basis.shape[1]):
            a = basis[j, i]
            b = basis[j + 1, i]
            basis[j, i] = cosine * a + sine * b
            basis[j + 1, i] = cosine * b - sine * a
