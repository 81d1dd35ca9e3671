"""Kernels for the shortest departure Δv from the unconstrained minimiser that keeps all rows within their bounds.

A row's normal in v is dense in the horizon, so it is worked out only when the row matters. Rows have flat numbers,
stage after stage. A mark on a row is positive for its upper bound and negative for its lower bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .loops import add, clear, copy, dot, entry, inner, integer, scale
from .riccati import respond, sensitivity

SOLVED, INFEASIBLE, CROWDED, NOT_FINITE = range(4)
# In scaled units: the violation that counts, and the one that is put down to rounding in a row that cannot move.
_VIOLATED, _ROUNDING = 1e-9, 1e-7
_IMMOVABLE = 1e-12
_CHANGES_PER_MEMBER = 5


class Factorised(NamedTuple):
    """A factorised problem, and the normals found so far.

    A row's normal is ``length[row] * normals[slot[row]]``. Slot 0 stands for none, and ``slot[-1]`` is the last in use.
    """

    dynamics: Array
    riccati: Array
    rows: Array
    slot: Array
    length: Array
    normals: Array


@inner
def _fetch(qp: Factorised, row: int, work: Array) -> bool:
    """Makes sure that a row has its normal. False if there is no room."""
    if not qp.slot[row]:
        if qp.slot[-1] + 1 == len(qp.normals):
            return False
        k, normal = row // qp.rows.shape[1], qp.normals[qp.slot[-1] + 1]
        sensitivity(qp.dynamics, qp.riccati, k, qp.rows[k, row - k * qp.rows.shape[1]], work, normal)
        length = math.sqrt(dot(normal, normal))
        scale(normal, 1 / length if length > _IMMOVABLE else 0.0, normal)
        qp.slot[-1] += 1
        qp.slot[row], qp.length[row] = qp.slot[-1], max(length, _IMMOVABLE)
    return True


@entry
def fetch(qp: Factorised, marks: Array, independent: bool, basis: Array, parts: Array, work: Array) -> int:
    """Works out the marked rows' normals. With ``independent``, unmarks and counts those that earlier ones span."""
    size, dropped = integer(0), 0
    for row in range(len(marks)):
        if marks[row] and _fetch(qp, row, work) and independent:
            copy(basis[size], qp.normals[qp.slot[row]])
            length = project(basis, size, parts)
            if length > DEPENDENT and size + 1 < len(basis):
                scale(basis[size], 1 / length, basis[size])
                size += 1
            else:
                marks[row], dropped = 0, dropped + 1
    return dropped


@inner
def _worst_row(
    rows: Array, q: Array, bounds: tuple[Array, Array, Array], side: Array, allowed: Array, value: Array
) -> int:
    """Evaluates all rows. Returns the one outside the working set that is furthest beyond its bounds, or −1."""
    base, lower, upper = bounds
    worst, most, row = -1, 0.0, 0
    for k in range(len(q)):
        for i in range(rows.shape[1]):
            value[row] = base[k, i] + dot(q[k], rows[k, i])
            excess = max(value[row] - upper[k, i], lower[k, i] - value[row]) - allowed[row]
            if excess > most and not side[row]:
                worst, most = row, excess
            row += 1
    return worst


@entry
def solve(
    qp: Factorised,
    free: tuple[Array, Array, Array],
    bounds: tuple[Array, Array, Array],
    marks: tuple[Array, Array],
    active: WorkingSet,
    work: tuple[Array, Array, Array],
    q: Array,
    mu: Array,
) -> int:
    """Finds q and the multipliers, which must be zero on entry, for lower ≤ base + rows · q ≤ upper.

    ``free`` is the unconstrained minimiser's (x₀, v, b). The held rows enter the working set first and for good, then
    the expected ones if they are violated, and then always the worst row. The work is bounded: the answer is
    `CROWDED` if too many rows are active or change.
    """
    (x0, optimum, offset), (_, lower, upper), (held, expected), (by_row, by_input, by_stage) = free, bounds, marks, work
    value, allowed, v, dv = by_row[0], by_row[1], by_input[0], by_input[1]
    total, nr, size, fixed = len(held), mu.shape[1], integer(0), integer(0)
    holds = False
    for row in range(total):
        holds |= held[row] != 0
    clear(dv)
    clear(active.side)
    allowed[:] = _VIOLATED
    # The first turn evaluates the unconstrained minimiser. Then each row has a turn as held, and one as expected.
    for turn in range(-1, 2 * total + _CHANGES_PER_MEMBER * len(active.basis) + 20):
        listed = 0 <= turn < 2 * total
        if listed:
            row = turn if turn < total else turn - total
            mark = held[row] if turn < total else expected[row]
            if not mark or active.side[row]:
                continue
        else:
            for i in range(len(v)):
                v[i] = optimum[i] + dv[i]
            respond(qp.dynamics, qp.riccati, x0, v, offset, q)
            if not dot(q[-1], q[-1]) + dot(v, v) < np.inf:
                return NOT_FINITE
            row, mark = _worst_row(qp.rows, q, bounds, active.side, allowed, value), 0
            if row < 0 and (turn >= 0 or not holds):
                for j in range(size):
                    member = active.member[j]
                    mu[member // nr, member % nr] += active.side[member] * active.weight[j] / qp.length[member]
                return SOLVED
            if turn < 0:
                continue
        if size == len(active.basis) or not _fetch(qp, row, by_stage):
            return CROWDED
        k, i, normal, length = row // nr, row % nr, qp.normals[qp.slot[row]], qp.length[row]
        now = value[row] + length * dot(dv, normal) if listed else value[row]
        bound = upper[k, i] if mark > 0 or (mark == 0 and now > upper[k, i]) else lower[k, i]
        if turn >= total and listed and not mark * (now - bound) > _VIOLATED / 100:
            continue
        side = 1.0 if now > bound else -1.0
        size, unmet, raised = enter(active, size, fixed, row, side, normal, abs(now - bound) / length, dv)
        if turn < total:
            fixed = size
        if not unmet * length <= _ROUNDING:
            return INFEASIBLE
        if unmet:
            allowed[row] = _ROUNDING
            mu[k, i] += side * raised / length
    return CROWDED


# What is left of a unit normal that counts as dependent on the others.
DEPENDENT = 1e-7
_NO_EFFECT = 1e-11


class WorkingSet(NamedTuple):
    """The members' unit normals are N = LQ, with ``triangle`` L and the orthonormal rows Q of ``basis``.

    ``member`` has their flat row numbers, and ``weight`` their multipliers y in Δv = −Nᵀy. By flat row number,
    ``side`` is 1 for a member at its upper bound, −1 for one at its lower bound, and 0 for the other rows.
    """

    basis: Array
    triangle: Array
    member: Array
    weight: Array
    rate: Array
    side: Array


@inner
def project(basis: Array, size: int, parts: Array) -> float:
    """Takes from ``basis[size]`` its ``parts`` along the rows before it, and returns the length of the rest.

    Gram–Schmidt is repeated if much has cancelled, which keeps the rows orthogonal to rounding.
    """
    rest, length = basis[size], 1.0
    for repeat in range(2):
        for j in range(size):
            part = dot(rest, basis[j])
            add(rest, -part, basis[j])
            parts[j] = parts[j] + part if repeat else part
        length = math.sqrt(dot(rest, rest))
        if length > 0.1:
            break
    return length


@inner
def enter(
    active: WorkingSet, size: int, fixed: int, row: int, side: float, normal: Array, excess: float, dv: Array
) -> tuple[int, float, float]:
    """Raises the multiplier of a row that is ``excess`` beyond its bound, until the row is met and becomes a member.

    With side · normal = Nᵀr + d and Nd = 0, a rise t changes Δv by −td, y by −tr and the excess by −t|d|². A member
    whose multiplier reaches zero leaves, but for the first ``fixed``. Returns the new size, and the excess and the
    multiplier of a row that cannot be met, or else zeros.
    """
    basis, triangle, weight, rate, raised = active.basis, active.triangle, active.weight, active.rate, 0.0
    while True:
        scale(basis[size], side, normal)
        length = project(basis, size, triangle[size])
        rise, leaving = excess / length**2 if length > DEPENDENT else np.inf, size
        copy(rate[:size], triangle[size])
        for j in range(size - 1, -1, -1):
            rate[j] /= triangle[j, j]
            add(rate[:j], -rate[j], triangle[j])
            if j >= fixed and rate[j] > _NO_EFFECT and weight[j] < rise * rate[j]:
                rise, leaving = weight[j] / rate[j], j
        if not rise < np.inf:
            return size, excess, raised
        add(weight[:size], -rise, rate)
        add(dv, -rise, basis[size])
        raised, excess = raised + rise, excess - rise * length**2
        if leaving == size:
            scale(basis[size], 1 / length, basis[size])
            triangle[size, size], weight[size], active.member[size], active.side[row] = length, raised, row, side
            return size + 1, 0.0, 0.0
        size -= 1
        _leave(active, leaving, size)


@inner
def _leave(active: WorkingSet, leaving: int, size: int) -> None:
    """Deletes a row of L, which leaves ``size``. Givens rotations of L's columns and Q's rows restore the triangle."""
    basis, triangle = active.basis, active.triangle
    active.side[active.member[leaving]] = 0.0
    for j in range(leaving, size):
        active.member[j], active.weight[j] = active.member[j + 1], active.weight[j + 1]
        copy(triangle[j, : j + 2], triangle[j + 1])
    for j in range(leaving, size):
        radius = math.sqrt(triangle[j, j] ** 2 + triangle[j, j + 1] ** 2)
        cosine, sine = triangle[j, j] / radius, triangle[j, j + 1] / radius
        for i in range(j, size):
            a, b = triangle[i, j], triangle[i, j + 1]
            triangle[i, j], triangle[i, j + 1] = cosine * a + sine * b, cosine * b - sine * a
        for i in range(basis.shape[1]):
            a, b = basis[j, i], basis[j + 1, i]
            basis[j, i], basis[j + 1, i] = cosine * a + sine * b, cosine * b - sine * a
