"""The machinery behind `jit` and `program`.

`entries` names a compiled Numba kernel and converts it to and from bytes, and `store` keeps those bytes on disk.
Together they are the kernel cache that `jit` uses. `machine_code` is separate: it translates a model's CasADi function
to machine code in memory, for `program`.
"""
