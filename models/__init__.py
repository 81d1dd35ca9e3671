"""Benchmark plants, each with its model and its scenario function."""
