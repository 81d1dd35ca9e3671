"""Parameters that vary with time, and the reader of recorded time series.

``signal.py`` has the public `Signal`, and `Signals`, which evaluates all of a model's signals as one vector. A signal
gets its values from a waveform in ``courses.py``, or, in ``written.py``, from a controller during a run. ``series.py``
reads time series from files, DataFrames and Datasets, for `Signal`, `fit` and `estimate` alike. The rules for each
format are in ``tables/``.
"""
