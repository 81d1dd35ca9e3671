"""What stands between a solver's raw result and a plan that can be trusted, whichever back end is used.

`redundancy` removes linearly dependent equalities before an interior-point solver sees them. `second_order` checks
that a stationary point is a minimum, and restarts the solver if it is not. `least_violation` finds the plan that
violates an infeasible problem's constraints least, and names the cause of a failure. `refinement` adds Newton steps
when a solution is much smaller than its scales. `real_time` keeps the real-time iteration, which takes one Newton
step per sample, from diverging.
"""
