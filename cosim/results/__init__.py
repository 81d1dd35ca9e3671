"""Datasets, files, metrics and plots."""
