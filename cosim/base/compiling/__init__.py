"""The machinery behind `jit` and `program`.

`entries` names a compiled Numba kernel and converts it to and from bytes, and `store` keeps those bytes on disk.
Together they are the kernel cache that `jit` uses. `linking` makes compiling quicker, and `progress` shows how far it
has got. `machine_code` is separate: it translates a model's CasADi function to machine code in memory, for `program`.
"""
