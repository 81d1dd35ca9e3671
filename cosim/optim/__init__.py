"""Stage-wise nonlinear programs, their solvers and their sensitivities."""
