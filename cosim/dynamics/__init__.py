"""Numerical simulation of models and plants: moving them through time, and finding their steady states.

`evaluation` evaluates a traced model on numbers, with the Newton kernels of `newton` for its algebraic variables. A
plant is advanced by one of three objects with the same ``advance`` method. `integration` serves a continuous-time
model, by `runge_kutta`, SUNDIALS or `fallbacks`. `stepping` serves a discrete-time one. `external` serves a Python
object or an FMU (`fmi`). For controllers and estimators, `prediction` predicts and linearises a model under past or
planned inputs, and `playback` takes those inputs from recorded data. `equilibrium` finds steady states and gains, and
`invariants` the quantities that no input can change.
"""
