"""Simulated time, and the timing of the jobs.

`clock.py` counts whole ticks, and fixes the phases of an instant. `jobs.py` has the life of a job, from its release to
its result. `timing.py` turns the options of `simulate` into the rules of each process: its latency (`latency.py`), its
processor (`processors.py`), and when it is released and publishes. `order.py` computes which of the jobs of one
instant starts first, from what they read and write.
"""
