"""Reading a study's folder, which may be unfinished or still in use. Nothing here writes to it.

`load` lists the cases that the folder should hold, and summarises the metrics of those that have a run. `lazy` joins
the whole runs into one Dask-backed dataset. It reads single variables through `run_file`, which also resamples the
plant's trajectories onto a time grid that all runs share.
"""
