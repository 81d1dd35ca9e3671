"""Running the cases of a study in parallel, on Dask.

`workers` starts or connects to a cluster, sends it the scenario function with each case, and hands the runs back to
the caller. `deaths` finds out which case was running when a worker crashed, so that only this case fails and the
study goes on. `reuse` lets the runs that differ only in their seed share one scenario.
"""
