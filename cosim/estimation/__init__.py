"""State and disturbance estimators."""
