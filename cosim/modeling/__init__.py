"""Models: how a user describes a dynamic system, and the symbolic form that the rest of the library works with.

A `Model` (in `model`) holds a `Var` for each variable (`variables`), its `parameters`, and Python functions for its
equations. Building it calls each function once on symbols (`tracing`), which gives the CasADi functions of `equations`.
Solvers and integrators also need a scale for each variable. `sizes` estimates those from the linearised step response
in `response`. `edges` tightens an input's bound slightly where the model has a kink on it. `linear` builds a `Model`
from state-space matrices or transfer functions.
"""
