"""Modifier adaptation: estimators of the gradient mismatch between the plant and the model.

A disturbance estimate corrects the model's outputs but not their gradients, so an economic MPC settles away from the
plant's optimum. The modifier Λ is the plant's steady-state gain minus the model's. The controller adds Λ (u − ū) to
its predicted outputs, where ū is normally the previous target input.

`modifier` defines the interface, `ModifierEstimator`, and the values that cross it. `exact` and `secant` have the
methods of Vaccari et al. (2021), `robust` has cosim's own method for noisy measurements, and `custom` runs a user's.
The `Adapter` of the package `control` collects the samples and calls whichever is chosen.
"""
