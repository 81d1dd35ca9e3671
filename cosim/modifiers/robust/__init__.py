"""`RobustModifiers`: modifier adaptation by Gaussian-process regression and Bayesian optimisation.

The method is cosim's own, and docs/modifiers.md describes it for users. It learns the steady-state mismatch, which is
the plant's output minus the model's, as a function of the inputs. At each update, `estimator` takes these steps:

1. `training_data` turns the new samples, transients included, into training points.
2. `gaussian_process` fits the posterior of each output's mismatch.
3. `surrogate` minimises the steady-state cost of the model plus the posterior mean, within a trust region.
4. `watchdog` switches the modifiers off if the measured cost is higher than it was without them.
5. `excitation` replaces the optimum by a nearby experiment, if its knowledge gradient outweighs its cost.
6. `steering` computes the Λ and the cost modifier that make the chosen input the controller's own optimum.

Throughout the package, a scaled input is an input divided by its range. The numerical constants were tuned on the
plants of experiments/modifier_family.py.
"""

from .estimator import RobustModifiers

__all__ = ["RobustModifiers"]
