"""Simulated time: the clock, the processes and their jobs."""
