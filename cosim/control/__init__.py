"""The controllers, without any notion of a simulation.

An `MPC` (`mpc`) holds the user's arguments. Those that define the optimisation become a `ControlProblem`
(`problem`), and for each run a `Planner` (`planning`) sets up solvers for it. A scheme (`schemes`) decides when to
solve and for which time, and a `ControlLaw` (`law`) holds the plans and chooses the move to send. `history` tells what
has driven the model, `adaptation` updates the modifiers, and `trigger` says when a solve can be saved. The timeline
drives these parts in a simulation, and `manual` does so in a user's own loop. `periodic` has the simple controllers.
"""
