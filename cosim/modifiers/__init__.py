"""Estimators of the gradient mismatch between plant and model."""
