"""Estimators of a model's states, disturbances and parameters.

`estimator` defines the interface: an `Estimator` holds settings, and maps one `Estimate` to the next by predicting and
correcting. `observer` has the observers with fixed gains and `kalman` the extended Kalman filter, on which
`moving_horizon` and `state_disturbance` build. `custom` adapts a user's own estimator. `runner` steps any of them,
and has the rule for a step that fails.

The other modules serve these. `augmented` has the disturbance model and its detectability test, `parameters` the
estimated parameters, `identifiability` the test that the outputs can reveal them, and `matrices` reads the user's gains
and covariances. `records` reads recorded data, for estimation and fitting without a controller.
"""
