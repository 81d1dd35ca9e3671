"""What is optimised: the nonlinear programs that the controllers and estimators hand to the solvers.

Every problem is one stage that is repeated along the horizon. `stage` defines that form, and the builder to which the
other modules add. `transcription` adds the discretised dynamics of one interval, and `steady` adds the steady-state
equations. `criteria` traces the user's cost and constraints and adds them, with `constraints` for the tracing and
`epigraph` for nonsmooth terms of the cost. `regularization` is an optional cost term. `tree` turns the finished problem
of one scenario into that of a scenario tree. `scaling` chooses the scales of the variables, constraints and cost.
"""
