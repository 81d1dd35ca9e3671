"""The Riccati recursion for the problem min Σ ½ qᵀHq + gᵀq, with q = (x, u) and x⁺ = [A B] q + b.

The cost-to-go from a stage is ½ xᵀPx + pᵀx, and a superscript ⁺ marks the next stage. `factorise` splits each
stage's G = H + [A B]ᵀP⁺[A B] into G_uu = UᵀU (Cholesky), G_ux = UᵀY and P = G_xx − YᵀY. It stores them as the block
matrix ``riccati[k]`` = [[P, unused], [Y, U]].

In the variables v = Yx + Uu, the cost is ½|v − v*|² plus a constant. `optimum` finds v*, `forward_sweep` recovers q
from any v, and `constraint_normal` expresses a constraint in v. The vector v is flat, with nu entries for each stage
in turn. ``dynamics[k]`` is [A B], and ``offset[k]`` is b.

The work grows linearly with the horizon. Every sweep runs on the closed loop, so an unstable model loses no accuracy
over a long horizon, as it would if the states were eliminated.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from ...base.arrays import Array
from .loops import add, clear, copy, dot, entry_kernel, inlined_kernel, multiply

# A Cholesky pivot below this fraction of its diagonal entry counts as zero curvature.
_PIVOT = 1e-11


def factorise(dynamics: Array, hessian: Array) -> Array | None:
    """Return the factors, with the shape of ``hessian``, or None if the problem is not strictly convex."""
    riccati = np.empty(hessian.shape)
    return riccati if factorise_into(dynamics, hessian, scratch(*dynamics.shape[1:])[1:], riccati) else None


def optimum(dynamics: Array, riccati: Array, gradient: Array, offset: Array) -> Array:
    """Return v*, the unconstrained minimiser in v. It does not depend on the initial state."""
    n, nx, nq = dynamics.shape
    v = np.empty(n * (nq - nx))
    optimum_into(dynamics, riccati, gradient, offset, scratch(nx, nq)[0], v)
    return v


@lru_cache(maxsize=16)
def scratch(nx: int, nq: int) -> tuple[Array, Array, Array]:
    """Workspace for problems of one size: two vectors for the sweeps, and the matrices P⁺ and P⁺[A B]."""
    return np.empty((2, nq)), np.empty((nx, nx)), np.empty((nx, nq))


@entry_kernel
def factorise_into(dynamics: Array, hessian: Array, work: tuple[Array, Array], riccati: Array) -> bool:
    """Write the factors into ``riccati``, from the last stage to the first. Return False if a pivot is too small."""
    n, nx, nq = dynamics.shape
    cost_to_go, product = work
    for i in range(nx):
        clear(cost_to_go[i])
    for k in range(n - 1, -1, -1):
        g = riccati[k]
        multiply(product, cost_to_go, dynamics[k])
        multiply(g, dynamics[k], product)
        for i in range(nq):
            for j in range(nq):
                g[i, j] += hessian[k, i, j]
        # Cholesky elimination of the inputs turns their rows into [Y, U], and leaves the Schur complement P.
        for i in range(nx, nq):
            diagonal = g[i, i]
            for j in range(nx, i):
                diagonal += g[j, i] ** 2
            if not g[i, i] > _PIVOT * max(diagonal, 1.0):
                return False
            inverse = 1 / math.sqrt(g[i, i])
            for j in range(nq):
                g[i, j] *= inverse
            for j in range(nq):
                if (j < nx or j > i) and g[i, j] != 0:
                    add(g[j], -g[i, j], g[i])
        # Round-off would otherwise let P drift from symmetry.
        for i in range(nx):
            for j in range(i + 1):
                cost_to_go[i, j] = cost_to_go[j, i] = g[i, j] = g[j, i] = (g[i, j] + g[j, i]) / 2
    return True


@inlined_kernel
def change_variables(stage: Array, nx: int, a: Array) -> None:
    """Rewrite the linear function aᵀ(x, u) as one of (x, v), in place: a_v = U⁻ᵀa_u, and a_x becomes a_x − Yᵀa_v.

    ``stage`` is one stage's factors.
    """
    for i in range(nx, len(stage)):
        a[i] /= stage[i, i]
        add(a[:nx], -a[i], stage[i])
        for j in range(i + 1, len(stage)):
            a[j] -= a[i] * stage[i, j]


@entry_kernel
def optimum_into(dynamics: Array, riccati: Array, gradient: Array, offset: Array, work: Array, v: Array) -> None:
    """Write v* into ``v``. Backwards over the stages, (p, −v*) is g + [A B]ᵀ(P⁺b + p⁺) rewritten in (x, v)."""
    n, nx, nq = dynamics.shape
    a = work[0]
    p_next = work[1]
    for k in range(n - 1, -1, -1):
        copy(a, gradient[k])
        if k < n - 1:
            for i in range(nx):
                add(a, p_next[i] + dot(offset[k], riccati[k + 1, i]), dynamics[k, i])
        change_variables(riccati[k], nx, a)
        for i in range(nq - nx):
            v[k * (nq - nx) + i] = -a[nx + i]
        copy(p_next[:nx], a)


@entry_kernel
def forward_sweep(dynamics: Array, riccati: Array, x0: Array, v: Array, offset: Array, q: Array) -> None:
    """Write into ``q`` the trajectory from the initial state ``x0``: u = U⁻¹(v − Yx) and x⁺ = [A B] q + b."""
    n, nx, nq = dynamics.shape
    copy(q[0, :nx], x0)
    for k in range(n):
        for i in range(nq - 1, nx - 1, -1):
            rest = v[k * (nq - nx) + i - nx] - dot(q[k, :nx], riccati[k, i])
            for j in range(i + 1, nq):
                rest -= riccati[k, i, j] * q[k, j]
            q[k, i] = rest / riccati[k, i, i]
        if k < n - 1:
            for i in range(nx):
                q[k + 1, i] = offset[k, i] + dot(q[k], dynamics[k, i])


@entry_kernel
def constraint_normal(dynamics: Array, riccati: Array, stage: int, row: Array, work: Array, normal: Array) -> None:
    """Write into ``normal`` the gradient in v of rowᵀq, a linear function of one ``stage``'s q.

    This is the adjoint of `forward_sweep`. At that stage, (p, normal) is ``row`` rewritten in (x, v). At each
    earlier one, it is [A B]ᵀp⁺ rewritten likewise. Later stages have no effect.
    """
    _, nx, nq = dynamics.shape
    nu = nq - nx
    a = work[0]
    p_next = work[1]
    clear(normal)
    copy(a, row)
    for k in range(stage, -1, -1):
        if k < stage:
            clear(a)
            for i in range(nx):
                add(a, p_next[i], dynamics[k, i])
        change_variables(riccati[k], nx, a)
        copy(normal[k * nu : (k + 1) * nu], a[nx:])
        copy(p_next[:nx], a)
