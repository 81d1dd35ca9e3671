"""Solves a stage-wise nonlinear program (a `StageProblem`), and updates its solution when the data change.

`solver.Solver` is the entry point for controllers, estimators and fits, and its module lists the attempts that one
solve makes. It hands the problem to a back end (`backend.Backend`): `sqp`, `ipopt` or `gekko`. `integer` wraps a
back end in a search for integer variables, and `safeguards` deals with saddle points, infeasible problems and
redundant constraints. Whichever solver answers, `kkt` checks the answer against the KKT conditions. `qp` solves the
quadratic program behind both an SQP iteration and the sensitivity update of `path_following`. `parametric` and
`steady_optimum` offer the same solvers to users, for problems without a horizon.

Two words recur. A *defect* is the residual of a model equation, and a *row* is any other constraint, with a lower
and an upper bound. Variables, constraints and costs are scaled, unless a docstring says otherwise.
"""
