"""Tuning: the search for the settings of a scenario that give the best mean of a metric.

`tune` is the public function, which runs and stores the cases as a sweep does. `space` says which values each setting
may take. `sampler` asks Optuna for the next values to try, `trials` scores them from their runs, and `dataset` turns
the trials into the result.
"""
