"""The quadratic program (QP) behind each SQP iteration and each sensitivity update, and how it is solved.

`linearization.Linearization` is the entry point. It runs the steps that are derived below, whose work grows linearly
with the horizon. `newton` calls the same kernels in one compiled SQP loop, and `loops` has the vector operations that
the Numba kernels are written in. All quantities are scaled. Names in ``code font`` are those of the arrays.

1. The stage-wise QP
--------------------
Each stage of a `StageProblem` has the variables s = (x, u, z, x⁺): its state, its free variables (such as the
inputs), its dependent variables (such as collocation states), and the next stage's state. The problem is::

    minimise Σ ℓ(s)    subject to    c(s) = 0  and  lower ≤ r(s) ≤ upper  in each stage.

The *defects* c are the residuals of the model's equations, and the *rows* r are all other constraints, simple bounds
included. The Lagrangian is L = Σ ℓ + λᵀc + μᵀr, so μ is positive at an upper bound and negative at a lower one.

Split a stage's step into Δs = (q, d), with q = (dx, du) and d = (dz, dx⁺). Let J = ∂c/∂q, D = ∂c/∂d, R = ∂r/∂s and
W = ∇²L. The Newton step on the KKT conditions solves::

    minimise    Σ ½ ΔsᵀWΔs + (∇L − Rᵀμ)ᵀΔs
    subject to  c + Jq + Dd = 0,    lower ≤ r + RΔs ≤ upper,    dx of the first stage = dx0,

where each stage's dx⁺ is the next one's dx. The multipliers of this QP are the change of λ, and the new μ.
New parameters p add their first-order effect to c, r and ∇L. They leave the matrices alone, as do a new initial state
and new bounds. That is why a factorisation can be prepared before the measurement arrives.

2. Eliminating the dependent variables (`stage_lu`, `elimination`)
------------------------------------------------------------------
The model determines z and x⁺, so D is square and nonsingular. With its sparse LU factors::

    Δs = Zq + e,    Z = (I, −D⁻¹J),    e = (0, −D⁻¹c).

Substituting this leaves a linear-quadratic control problem::

    minimise    Σ ½ qᵀHq + gᵀq
    subject to  dx⁺ = [A B] q + b,    lower ≤ r₀ + Cq ≤ upper

    ``hessian``   H = ZᵀWZ                    ``terms.gradient``  g = Zᵀ(∇L − Rᵀμ + We)
    ``dynamics``  [A B] = the x⁺ rows of Z    ``terms.offset``    b = the x⁺ entries of e
    ``rows``      C = RZ                      ``terms.rows``      r₀ = r + Re

The states are not eliminated over the horizon. That would form powers of A, and lose accuracy on an unstable model.

3. The Riccati recursion (`riccati`)
------------------------------------
Ignore the rows for now, and write x and u for dx and du. Let the cost-to-go after a stage be ½ x⁺ᵀP⁺x⁺ + p⁺ᵀx⁺, which
is zero after the last. (This p is not the parameters.) Adding the stage's own cost gives ½ qᵀGq + aᵀq, with::

    G = H + [A B]ᵀP⁺[A B],    a = g + [A B]ᵀ(P⁺b + p⁺).

Take the Cholesky factorisation G_uu = UᵀU, let Y = U⁻ᵀG_ux, and replace u by v = Yx + Uu. Completing the square::

    ½ qᵀGq + aᵀq = ½ xᵀPx + pᵀx + ½ |v − v*|² + constant,
    P = G_xx − YᵀY,    v* = −U⁻ᵀa_u,    p = a_x + Yᵀv*.

So one backward sweep gives every stage's P, Y and U (``riccati``), and another gives v* (``optimum``). The QP is
strictly convex exactly if every Cholesky factorisation succeeds. A forward sweep recovers q from any v, by
u = U⁻¹(v − Yx) and the dynamics.

4. The active-set method (`least_distance`)
-------------------------------------------
Summed over the stages, the cost is ½ |Δv|² plus a constant, where Δv = v − v* (``dv``) has all stages in one vector.
Each row is affine in Δv, so the QP is a least-distance problem::

    minimise ½ |Δv|²    subject to    lower ≤ (the row's value at v*) + length · nᵀΔv ≤ upper  for each row.

A row's unit normal n takes one backward sweep, and is computed only if that row is needed. The dual method of
Goldfarb and Idnani (1983) starts at Δv = 0, and adds violated rows to a working set one by one. Let N have the
members' normals as its rows, each multiplied by ``side`` (1 at an upper bound, −1 at a lower one). Stationarity is
Δv = −Nᵀy, with multipliers y ≥ 0.

To add a row, split its signed normal into Nᵀρ + δ with Nδ = 0. Raising its multiplier by t changes Δv by −tδ, y by
−tρ, and its violation by −t|δ|², while the members stay at their bounds. The step ends when the violation is zero,
and the row joins, or when an entry of y reaches zero, and that member leaves. If neither can happen, the QP is
infeasible. When no row is violated, each member has μ = side · y / length, and every other row has μ = 0.

The work grows with the square of the working set's size. If that gets too large, `sparse` solves the QP of step 2 by
an interior-point method instead. The rows that only determine a slack variable do not count: see `local_rows`.

5. An indefinite Hessian (`active_set`, `linearization`)
--------------------------------------------------------
At a constrained minimum, H need only be positive definite on the null space of the active rows. So the strongly
active rows are ``held`` at their bounds as equalities, and each adds σCᵢᵀCᵢ to H, where Cᵢ is its row of C and σ its
``penalty``. As Cᵢq is fixed, this does not change the solution, and a large enough σ makes step 3 succeed. The true
multiplier is the computed one plus σCᵢq. If that has the wrong sign, the row is released and the QP is solved again.
If no σ suffices, a multiple ``shift`` of the identity is added to H_uu, and the step is reported as not ``exact``.

6. Back to all variables (`elimination.expand`)
-----------------------------------------------
The full step is Δs = Zq + e. The change of λ follows from stationarity in d, from the last stage to the first.
"""
