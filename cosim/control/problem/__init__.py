"""The optimisation problems of an MPC, which do not depend on how or when they are solved.

`ControlProblem` checks the user's arguments and transcribes the horizon problem and the steady-state target problem.
Its optional parts have a file each: `dead_time` (with the earlier moves), `terminal` constraints, the `uncertainty` of
a scenario tree, and the first `guess`. `influence` finds the constraints that a move cannot reach in time. `reuse` lets
the copies of a controller share one problem.
"""
