"""The search for a delay margin: the largest latency at which a metric stays within a bound.

`find` is the public function, which runs and stores the cases as a sweep does. `criterion` decides from the runs so
far whether a latency is within the bound, `search` chooses the next latencies by a scan and bisection, and `findings`
turns the outcome into variables and warnings, among them the confidence limits from `interval`. `result` joins those of
one or several searches into a dataset.
"""
