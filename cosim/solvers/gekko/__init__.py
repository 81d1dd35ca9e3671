"""The back end ``"gekko"``, which always runs GEKKO's executable on this machine, never on a remote server.

`apm` translates a stage's equations into GEKKO's modelling language. `backend` declares the problem with them,
solves it, and recovers the multipliers. `process` runs the executable, interprets its failures, and warns when it
cannot be used and IPOPT solves in process instead.
"""
