"""The sparse LU factorisation of D, the Jacobian of a stage's model equations in its dependent variables.

A stage's step is split into q = (dx, du), for the state and the free variables, and d = (dz, dx⁺), for the dependent
variables and the next state. The linearised model equations are then c + Jq + Dd = 0, where c holds their residuals
(the defects). `factorise` runs Gaussian elimination on D and records its row operations, so that a solve is one flat
loop over them. `solve_dependent` replays them to apply D⁻¹, and `reduce_gradient` to apply D⁻ᵀ.
"""

from __future__ import annotations

from typing import NamedTuple

from ...base.arrays import Array
from .loops import as_int64, copy, inlined_kernel, inner_kernel

# The outcomes of a factorisation. OUT_OF_ROOM means that the fill-in does not fit the arrays that were allocated.
FACTORISED, SINGULAR, OUT_OF_ROOM, NOT_FINITE = range(4)


class StageFactors(NamedTuple):
    """The derivatives of all stages, and the LU factors of each stage's D.

    ``entries[k]`` holds stage k's nonzeros of four matrices in turn: J, D, the Jacobian R of the other constraints,
    and the Hessian W of the Lagrangian. ``ends`` has the index at which each of the four stops. ``place[t]`` is the
    (row, column) of nonzero t within its matrix, which is the same in all stages.

    To compute D⁻¹y at stage k, apply y[target] −= factor[k, t] · y[source] for each t below ``n_operations[k]``,
    with (target, source) = ``row_pair[k, t]``. Entry j of the result is then y[pivot_row[k, j]] · inverse_pivot[k,
    j].
    """

    ends: tuple[int, int, int, int]
    place: Array
    entries: Array
    n_operations: Array
    row_pair: Array
    factor: Array
    pivot_row: Array
    inverse_pivot: Array


class WorkingMatrix(NamedTuple):
    """The matrix D during elimination, as linked lists of its nonzeros: one for each column and one for each row.

    Nonzero m has the value ``value[m]``. ``node[m]`` holds its row, its column, and the indices of the next nonzeros
    in that column and in that row. The index −1 ends a list.

    ``header[i]`` describes both column i and row i. It holds the first nonzero of each, whether each has been
    pivoted on, and the index of row i's nonzero in the column that is being updated.
    """

    value: Array
    node: Array
    header: Array


# The columns of `WorkingMatrix.node`.
_ROW, _COLUMN, _NEXT_IN_COLUMN, _NEXT_IN_ROW = range(4)
# The columns of `WorkingMatrix.header`.
_COLUMN_START, _ROW_START, _COLUMN_DONE, _ROW_DONE, _IN_CURRENT_COLUMN = range(5)


@inner_kernel
def factorise(stages: StageFactors, k: int, order: Array, matrix: WorkingMatrix) -> int:
    """Factorise stage k's D by Gaussian elimination with partial pivoting, and return the outcome.

    The columns are taken in the fill-reducing ``order``. The operations of the forward substitution (L) are stored
    from the front of the list. Those of the back substitution (U) must run in the opposite order, so they are stored
    from the back, and finally moved to follow the others.
    """
    value, node, header = matrix
    row_pair = stages.row_pair[k]
    factor = stages.factor[k]
    n_nonzeros = as_int64(0)
    front = as_int64(0)
    back = len(factor)
    for i in range(len(order)):
        header[i, _COLUMN_START] = header[i, _ROW_START] = -1
        header[i, _COLUMN_DONE] = header[i, _ROW_DONE] = 0
    for t in range(stages.ends[0], stages.ends[1]):
        _insert(matrix, n_nonzeros, as_int64(stages.place[t, 0]), as_int64(stages.place[t, 1]), stages.entries[k, t])
        n_nonzeros += 1
    for position in range(len(order)):
        j = order[position]
        front_before = front
        back_before = back
        pivot = front
        largest = 0.0
        # Each nonzero of column j becomes an operation: of U if its row has been a pivot row, and otherwise of L. The
        # largest of the latter is the pivot.
        m = header[j, _COLUMN_START]
        while m >= 0:
            if value[m] != 0 and header[node[m, _ROW], _ROW_DONE]:
                back -= 1
                row_pair[back, 0] = node[m, _ROW]
                factor[back] = value[m]
            elif value[m] != 0:
                row_pair[front, 0] = node[m, _ROW]
                factor[front] = value[m]
                if abs(value[m]) > largest:
                    pivot = front
                    largest = abs(value[m])
                front += 1
            m = node[m, _NEXT_IN_COLUMN]
        if largest == 0:
            return SINGULAR
        row = row_pair[pivot, 0]
        inverse = 1 / factor[pivot]
        stages.pivot_row[k, j] = row
        stages.inverse_pivot[k, j] = inverse
        header[j, _COLUMN_DONE] = header[row, _ROW_DONE] = 1
        # The pivot needs no operation on itself, so the last one takes its place.
        front -= 1
        row_pair[pivot, 0] = row_pair[front, 0]
        factor[pivot] = factor[front]
        for t in range(front_before, front):
            row_pair[t, 1] = row
            factor[t] = factor[t] * inverse
        for t in range(back, back_before):
            row_pair[t, 1] = row
            factor[t] = factor[t] * inverse
        if front > front_before:
            n_nonzeros = _subtract_row(matrix, n_nonzeros, row_pair[front_before:front], factor[front_before:front])
            if n_nonzeros < 0:
                return OUT_OF_ROOM
    for t in range(back, len(factor)):
        row_pair[front, 0] = row_pair[t, 0]
        row_pair[front, 1] = row_pair[t, 1]
        factor[front] = factor[t]
        front += 1
    stages.n_operations[k] = front
    return FACTORISED


@inner_kernel
def _subtract_row(matrix: WorkingMatrix, n_nonzeros: int, row_pair: Array, factor: Array) -> int:
    """Subtract multiples of the pivot row from the other rows, in the columns that are still to be eliminated.

    ``row_pair`` and ``factor`` are this pivot's operations. Returns the number of nonzeros after fill-in, or −1 if
    they do not fit.
    """
    value, node, header = matrix
    source = header[row_pair[0, 1], _ROW_START]
    while source >= 0:
        column = node[source, _COLUMN]
        if not header[column, _COLUMN_DONE] and value[source] != 0:
            for t in range(len(factor)):
                header[row_pair[t, 0], _IN_CURRENT_COLUMN] = -1
            m = header[column, _COLUMN_START]
            while m >= 0:
                header[node[m, _ROW], _IN_CURRENT_COLUMN] = m
                m = node[m, _NEXT_IN_COLUMN]
            for t in range(len(factor)):
                m = header[row_pair[t, 0], _IN_CURRENT_COLUMN]
                if m >= 0:
                    value[m] -= factor[t] * value[source]
                elif n_nonzeros == len(value):
                    return -1
                else:
                    _insert(matrix, n_nonzeros, as_int64(row_pair[t, 0]), column, -factor[t] * value[source])
                    n_nonzeros += 1
        source = node[source, _NEXT_IN_ROW]
    return n_nonzeros


@inlined_kernel
def _insert(matrix: WorkingMatrix, m: int, row: int, column: int, entry: float) -> None:
    """Store ``entry`` as nonzero m, at the head of the lists of its row and its column."""
    value, node, header = matrix
    value[m] = entry
    node[m, _ROW] = row
    node[m, _COLUMN] = column
    node[m, _NEXT_IN_COLUMN] = header[column, _COLUMN_START]
    node[m, _NEXT_IN_ROW] = header[row, _ROW_START]
    header[column, _COLUMN_START] = header[row, _ROW_START] = m


@inlined_kernel
def solve_dependent(stages: StageFactors, k: int, defect: Array, step: Array, y: Array) -> None:
    """Given q at the start of ``step``, fill in the rest with d = −D⁻¹(c + Jq). ``y`` is workspace."""
    place = stages.place
    row_pair = stages.row_pair[k]
    dependent = step[len(step) - len(y) :]
    copy(y, defect)
    for t in range(stages.ends[0]):
        y[place[t, 0]] += stages.entries[k, t] * step[place[t, 1]]
    for t in range(stages.n_operations[k]):
        y[row_pair[t, 0]] -= stages.factor[k, t] * y[row_pair[t, 1]]
    for j in range(len(y)):
        dependent[j] = -y[stages.pivot_row[k, j]] * stages.inverse_pivot[k, j]


@inlined_kernel
def reduce_gradient(stages: StageFactors, k: int, gradient: Array, lam: Array) -> None:
    """Eliminate d from the linear function g_qᵀq + g_dᵀd, whose coefficients are in ``gradient``.

    Sets ``lam`` to λ = −D⁻ᵀg_d, and replaces g_q by the reduced gradient g_q + Jᵀλ.
    """
    place = stages.place
    row_pair = stages.row_pair[k]
    dependent = gradient[len(gradient) - len(lam) :]
    for j in range(len(lam)):
        lam[stages.pivot_row[k, j]] = -dependent[j] * stages.inverse_pivot[k, j]
    for t in range(stages.n_operations[k] - 1, -1, -1):
        lam[row_pair[t, 1]] -= stages.factor[k, t] * lam[row_pair[t, 0]]
    for t in range(stages.ends[0]):
        gradient[place[t, 1]] += stages.entries[k, t] * lam[place[t, 0]]
