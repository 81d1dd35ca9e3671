"""Scenarios and sweeps."""
