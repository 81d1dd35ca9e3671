"""Utilities that every other package may use, and that know nothing of models or control.

`errors` has the exceptions and the checks of a user's arguments, `limits` the largest sizes that are accepted, and
`units` the units of time and of recorded data. `streams` gives reproducible random numbers. `arrays` calls CasADi
functions on NumPy arrays. `jit` compiles numerical kernels with Numba, and `program` lets those kernels evaluate a
model; both rest on `compiling`. `stopwatch` keeps such one-off work out of measured computation times, and `threads`
keeps those times repeatable. `interrupts` catches Ctrl-C, `netcdf` opens files safely, and `user_methods` guards the
calls of a user's own estimator. `readable` gives the public classes their `repr`.
"""
