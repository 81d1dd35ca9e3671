"""Automatic scaling, so that the solvers' tolerances mean the same in any units.

A scale is the typical magnitude by which a quantity is divided before a solver sees it. For a problem with a model,
`variables` first estimates the scales of the inputs, states and algebraic variables. From those, `functions` derives
the scales of the equations, the constraints and the cost. `static` does both for a nonlinear program without a model.
"""
