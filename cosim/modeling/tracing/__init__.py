"""Tracing: calling a user's Python function once on symbols, to record it as CasADi expressions.

`trace` makes the call and explains its errors. The function computes with the objects of `symbols`. They support NumPy
through `elementary` and `numpy_functions`, tables through `lookup`, and earlier moves through `moves`. The other
modules analyse or rewrite the recorded expression, which `graph` lists operation by operation. `guards` keeps NaN in an
unused branch out of the derivatives. `kinks` and `pieces` replace abs, max and min by smooth equivalents, in a cost and
in a constraint.
"""
