"""Determinants and linear systems whose entries are CasADi scalars."""

from __future__ import annotations

from functools import cache

import casadi as ca
import numpy as np

from ...base import limits
from ...base.errors import InputError


def determinant(a: ca.SX) -> ca.SX:
    """By minors, which needs no division and so holds for a singular matrix too."""
    n = _order(a)

    @cache
    def minor(columns: tuple[int, ...]) -> ca.SX:
        row, total = n - len(columns), ca.SX(0 if columns else 1)
        for k, j in enumerate(columns):
            if not a[row, j].is_zero():
                total += (-1) ** k * a[row, j] * minor(columns[:k] + columns[k + 1 :])
        return total

    return minor(tuple(range(n)))


def solve(a: ca.SX, b: ca.SX) -> ca.SX:
    """The x of a x = b. The pivots are chosen anew for each value of the variables."""
    if b.size1() != a.size1():
        raise InputError(f"A linear system has {a.size1()} equations, but {b.size1()} right-hand sides.")
    if a.is_constant():
        return ca.mtimes(ca.DM(np.linalg.inv(ca.evalf(a).full())), b)
    n = _order(a)
    if ca.sprank(ca.sparsify(a).sparsity()) < n:
        raise InputError("The matrix of a linear system is singular for all values of the variables.")
    if n <= 3:
        return ca.mtimes(_adjugate(a), b) / determinant(a)
    rows = ca.vertsplit(ca.horzcat(a, b))
    for k in range(n):
        for i in range(k + 1, n):
            if not rows[i][k].is_zero():
                swap = ca.SX(1) if rows[k][k].is_zero() else ca.fabs(rows[i][k]) > ca.fabs(rows[k][k])
                rows[k], rows[i] = ca.if_else(swap, rows[i], rows[k]), ca.if_else(swap, rows[k], rows[i])
        for i in range(k + 1, n):
            rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
    x: dict[int, ca.SX] = {}
    for k in reversed(range(n)):
        x[k] = (rows[k][0, n:] - sum(rows[k][j] * x[j] for j in x)) / rows[k][k]
    return ca.vertcat(*(x[k] for k in range(n)))


def _adjugate(a: ca.SX) -> ca.SX:
    n = a.size1()
    if n == 1:
        return ca.SX(1)
    others = [[j for j in range(n) if j != i] for i in range(n)]
    return ca.blockcat([[(-1) ** (i + j) * determinant(a[others[j], others[i]]) for j in range(n)] for i in range(n)])


def _order(a: ca.SX) -> int:
    if not a.is_square():
        raise InputError(f"The matrix must be square, not {a.size1()} by {a.size2()}.")
    advice = "declare the unknowns in algebraics=, and return A @ v.unknowns - b from residuals="
    limits.SYMBOLIC_MATRIX_ROWS.check(a.size1(), "A matrix that depends on variables has", advice)
    return int(a.size1())
