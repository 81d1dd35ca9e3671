"""Solves an MPC's problems during one run.

A `Planner` owns the solvers. Given a `Situation`, which is all that is known at a sample, it has `Instances` turn that
into the numerical data of the target and horizon problems, solves or updates them, and returns a `Plan`. `checks`
compares a solved plan with the user's own constraints and with an accurate integration of the model.
"""
