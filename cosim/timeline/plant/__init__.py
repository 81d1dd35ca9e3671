"""The plant's side of a run.

`process.py` is the SimPy process that advances the plant to each instant at which it is measured. `drive.py` cuts that
interval into pieces within which the inputs and signals are smooth. `trajectory.py` stores the result, and
`growth.py` ends a run whose plant diverges.
"""
