"""Newton's method as compiled kernels: for a model's algebraic variables, and for its steady states.

The kernels work in place on ``point``, the vector (x, z, u, p). They get the equations as the handle of a
`linearisation`, a program that maps the point to the matrix [J, f], row by row. Here f holds the equations' values and
J is their Jacobian in the unknowns. The Newton step is −J⁻¹f.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from ..base.arrays import Array, compile_dense
from ..base.jit import helper_kernel, kernel, warm_up
from ..base.program import Program, evaluate

# The outcomes of `settle`: it found a steady state, it could not solve for z, or it did not converge.
SETTLED, INCONSISTENT, UNSETTLED = range(3)
# A residual this small counts as zero, even where the Jacobian is singular.
EXACT = 1e-13

_MAX_ITERATIONS = 200
# These three are sizes of a Newton step, relative to the variables. Below the last, `settle` takes undamped steps.
_ALGEBRAIC_TOLERANCE = 1e-12
_STEADY_TOLERANCE = 1e-11
_NEWTON_REGION = 0.05
# The line search gives up at this fraction of a Newton step.
_MIN_STEP_LENGTH = 1e-12


def linearisation(arguments: list[ca.SX], equations: ca.SX, unknowns: ca.SX) -> Program:
    """The program that maps the ``arguments`` to [J, f], for these equations and unknowns."""
    rows = ca.horzcat(ca.jacobian(equations, unknowns), equations)
    return Program(compile_dense("linearisation", arguments, [rows.T]))


@kernel(_nrt=False)
def eliminate(matrix: Array, n: int) -> bool:
    """Gaussian elimination with partial pivoting, in place. Returns False if A is singular.

    It turns [[A, B], [C, D]], with A of size n, into [[·, A⁻¹B], [·, D − CA⁻¹B]]. The dots are left undefined.
    """
    rows, columns = matrix.shape
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivot = matrix[best, k]
        if pivot == 0.0:
            return False
        for j in range(k, columns):
            # Swap the two rows, and divide the new row k by its pivot.
            entry = matrix[best, j]
            matrix[best, j] = matrix[k, j]
            matrix[k, j] = entry / pivot
        for i in range(k + 1, rows):
            _subtract(matrix[i, k + 1 :], matrix[i, k], matrix[k, k + 1 :])
    for k in range(n - 1, 0, -1):
        for i in range(k):
            _subtract(matrix[i, n:], matrix[i, k], matrix[k, n:])
    return True


@helper_kernel(forceinline=True)
def _subtract(row: Array, factor: float, other: Array) -> None:
    """row −= factor · other."""
    if factor != 0.0:
        for j in range(len(row)):
            row[j] -= factor * other[j]


@helper_kernel()
def _solve(system: Array, values: Array, scale: Array, step: Array) -> float:
    """Solve A step = b, where ``system`` is [A, b] and is overwritten.

    Returns the step's relative size, max |step| / (scale + |values|), or NaN if there is no solution.
    """
    n = len(step)
    size = 0.0
    if not eliminate(system, n):
        return np.nan
    for i in range(n):
        step[i] = system[i, n]
        if math.isnan(step[i]):
            return np.nan
        size = max(size, abs(step[i]) / (scale[i] + abs(values[i])))
    return size


@kernel
def make_consistent(handle: Array, point: Array, nx: int, scale: Array) -> bool:
    """Solve the residuals for z in ``point``, by Newton's method with a line search. Returns whether it converged.

    ``nx`` is the number of states, and ``scale`` has the scales of z. After a failure, z is the last accepted iterate.
    """
    n = len(scale)
    z = point[nx : nx + n]
    start = np.empty(n)
    step = np.empty(n)
    following = np.empty(n)
    system = np.empty((n, n + 1))
    jacobian = np.empty((n, n))
    for _ in range(_MAX_ITERATIONS):
        evaluate(handle, point, system)
        for i in range(n):
            start[i] = z[i]
            for j in range(n):
                jacobian[i, j] = system[i, j]
        size = _solve(system, start, scale, step)
        length = 1.0
        if math.isnan(size):
            return False
        while True:
            for i in range(n):
                z[i] = start[i] - length * step[i]
            if size < _ALGEBRAIC_TOLERANCE:
                return True
            evaluate(handle, point, system)
            for i in range(n):
                for j in range(n):
                    system[i, j] = jacobian[i, j]
            # A trial point is accepted if its Newton step, with the old Jacobian, is shorter. Unlike the norm of the
            # residuals, this test (Deuflhard's natural monotonicity test) does not depend on the equations' units.
            if _solve(system, start, scale, following) < size:
                break
            length /= 2
            if length < _MIN_STEP_LENGTH:
                for i in range(n):
                    z[i] = start[i]
                return False
    return False


@kernel
def settle(
    balances: Array, residuals: Array, point: Array, x_scale: Array, z_scale: Array, replaced: Array, sums: Array
) -> int:
    """Move x and z in ``point`` to a steady state, by pseudo-transient continuation. Returns one of the outcomes.

    ``balances`` linearises (residuals, rates) in (z, x), and ``residuals`` linearises the residuals in z. With z
    eliminated, each iteration is an implicit Euler step of length 1 / damping:

        x ← x − (J − damping · I)⁻¹ f.

    The damping starts at the model's fastest rate and is halved each time. So the steps follow the dynamics at first,
    and end as Newton's method. The result is the state at which a stable model would settle.

    Row k of ``sums`` is a conserved total. It keeps its initial value, in place of the balance of the state
    ``replaced[k]``.
    """
    nx = len(x_scale)
    nz = len(z_scale)
    start = np.empty(nx)
    step = np.empty(nx)
    full = np.empty((nz + nx, nz + nx + 1))
    system = np.empty((nx, nx + 1))
    damping = 0.0
    for i in range(nx):
        start[i] = point[i]
    for iteration in range(_MAX_ITERATIONS):
        consistent = nz == 0 or make_consistent(residuals, point, nx, z_scale)
        evaluate(balances, point, full)
        for i in range(nz):
            if not (consistent or abs(full[i, nz + nx]) < EXACT):
                return INCONSISTENT
        if not eliminate(full, nz):
            return UNSETTLED
        fastest = _largest_diagonal(full, nz) or 1.0
        for k in range(len(replaced)):
            row = full[nz + replaced[k], nz:]
            row[nx] = 0.0
            for j in range(nx):
                row[j] = -fastest * sums[k, j]
                row[nx] += row[j] * (point[j] - start[j])
        damping = damping / 2 if iteration else _largest_diagonal(full, nz)
        size = _solve(_shifted(full, 0.0, system), point, x_scale, step)
        if math.isnan(size):
            return UNSETTLED
        # Far from the solution, the implicit Euler step replaces the Newton step.
        if size >= _NEWTON_REGION and math.isnan(_solve(_shifted(full, damping, system), point, x_scale, step)):
            return UNSETTLED
        for i in range(nx):
            point[i] -= step[i]
        if size < _STEADY_TOLERANCE:
            return SETTLED
    return UNSETTLED


@helper_kernel()
def _largest_diagonal(matrix: Array, first: int) -> float:
    """The largest magnitude on the diagonal, from the row ``first`` on."""
    largest = 0.0
    for i in range(first, len(matrix)):
        largest = max(largest, abs(matrix[i, i]))
    return largest


@kernel(no_cpython_wrapper=True)
def _shifted(full: Array, shift: float, system: Array) -> Array:
    """Fill ``system`` with [J − shift · I, f] from the last rows and columns of ``full``, with NaN for infinity."""
    first = len(full) - len(system)
    for i in range(len(system)):
        for j in range(len(system) + 1):
            value = full[first + i, first + j]
            system[i, j] = value if math.isfinite(value) else np.nan
        system[i, i] -= shift
    return system


@warm_up
def _warm_up() -> None:
    x = ca.SX.sym("x")
    z = ca.SX.sym("z")
    residuals = linearisation([x, z], z, z)
    balances = linearisation([x, z], ca.vertcat(z, -x), ca.vertcat(z, x))
    point = np.zeros(2)
    scale = np.ones(1)
    settle(balances.handle, residuals.handle, point, scale, scale, np.zeros(0, np.int64), np.zeros((0, 1)))
    make_consistent(residuals.handle, point, 1, scale)
    eliminate(np.eye(1), 1)
