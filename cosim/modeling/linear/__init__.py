"""Linear models, from state-space matrices or from transfer functions with dead times.

`constructors` has the two public functions, which check their arguments and collect the matrices in a `System`.
`systems` turns that into a `Model`, in continuous time or exactly discretised. A matrix of transfer functions is first
realised with separate states for each channel. `channels` decides whether that realisation has to be reduced, and
`realisation` removes its uncontrollable and unobservable modes.
"""
