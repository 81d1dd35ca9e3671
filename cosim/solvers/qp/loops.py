"""The vector operations that the solver's Numba kernels are written in, and the decorators that compile them.

No kernel of the solver allocates memory: its caller owns every array. The kernels can therefore be compiled without
Numba's reference counting, which makes them quicker both to compile and to run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from ...base.arrays import Array
from ...base.jit import kernel

# ``_nrt`` is the reference counting. The compiler may reorder sums, but infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"_nrt": False, "fastmath": {"contract": True, "reassoc": True}}
_FLOAT = np.dtype(float)
# Above this number of multiplications, a matrix product is quicker in BLAS than in a loop.
_WORTH_BLAS = 600
# Gram–Schmidt is repeated if less than this is left of a unit vector.
REORTHOGONALISE_BELOW = 0.1

# For a kernel that Python may call.
entry_kernel = kernel(**_OPTIONS)
# For a kernel that only other kernels call.
inner_kernel = kernel(**_OPTIONS, no_cpython_wrapper=True)
# For a short kernel in an inner loop, whose code is copied into its callers.
inlined_kernel = kernel(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)
# Numba compiles a kernel again for each integer literal or narrower integer type that is passed to it. Converting such
# arguments avoids that.
as_int64: Callable[[Any], int] = cast(Any, np.int64)


def contiguous(array: Array) -> Array:
    """Return the array as writable, C-contiguous float64, which the kernels are compiled for. Copy only if needed."""
    return array if array.flags.carray and array.dtype is _FLOAT else np.array(array, float, order="C")


@inlined_kernel
def clear(y: Array) -> None:
    """y = 0."""
    for i in range(len(y)):
        y[i] = 0.0


@inlined_kernel
def copy(y: Array, x: Array) -> None:
    """y = x, over the length of y."""
    for i in range(len(y)):
        y[i] = x[i]


@inlined_kernel
def scale(y: Array, a: float, x: Array) -> None:
    """y = ax, over the length of y."""
    for i in range(len(y)):
        y[i] = a * x[i]


@inlined_kernel
def add(y: Array, a: float, x: Array) -> None:
    """y += ax, over the length of y."""
    for i in range(len(y)):
        y[i] += a * x[i]


@inlined_kernel
def dot(y: Array, x: Array) -> float:
    """yᵀx, over the length of y."""
    total = 0.0
    for i in range(len(y)):
        total += y[i] * x[i]
    return total


@inlined_kernel
def is_zero(y: Array) -> bool:
    """Whether every entry is zero. The loop has no early exit, so that it can be vectorised."""
    found = False
    for i in range(len(y)):
        found |= y[i] != 0
    return not found


@inner_kernel
def orthogonalise(basis: Array, size: int, parts: Array) -> float:
    """Orthogonalise ``basis[size]`` against the rows before it, and return the length of what is left.

    ``parts`` receives its components along those rows. Gram–Schmidt is repeated after heavy cancellation, which
    keeps the basis orthogonal to round-off.
    """
    rest = basis[size]
    length = 1.0
    for repeat in range(2):
        for j in range(size):
            part = dot(rest, basis[j])
            add(rest, -part, basis[j])
            parts[j] = parts[j] + part if repeat else part
        length = math.sqrt(dot(rest, rest))
        if length > REORTHOGONALISE_BELOW:
            break
    return length


# Numba's BLAS call needs the reference counts.
@kernel(**_OPTIONS | {"_nrt": True}, no_cpython_wrapper=True)
def multiply(c: Array, a: Array, b: Array) -> None:
    """C = AᵀB. For small matrices, the loop takes four rows of A and B at a time, to make fewer passes over C."""
    if c.size * len(a) > _WORTH_BLAS:
        np.dot(a.T, b, c)
        return
    n_blocks = len(a) // 4
    for i in range(len(c)):
        for j in range(c.shape[1]):
            c[i, j] = 0.0
        for block in range(n_blocks):
            k = 4 * block
            a0 = a[k, i]
            a1 = a[k + 1, i]
            a2 = a[k + 2, i]
            a3 = a[k + 3, i]
            for j in range(c.shape[1]):
                c[i, j] += a0 * b[k, j] + a1 * b[k + 1, j] + a2 * b[k + 2, j] + a3 * b[k + 3, j]
        for k in range(4 * n_blocks, len(a)):
            for j in range(c.shape[1]):
                c[i, j] += a[k, i] * b[k, j]
