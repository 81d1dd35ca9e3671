"""The modifier estimators that the two reactors of Vaccari et al. can be run with, chosen by name."""

from __future__ import annotations

from typing import Any, Literal

import cosim

Name = Literal["none", "exact", "broyden-gradient", "regression-gradient", "broyden", "regression", "robust"]
# Both reactors settle in about this many samples. The papers start estimating then, whatever the update interval is.
SETTLING = 15


def estimator(name: Name, every: int, steps: dict[str, float], noise: float) -> Any:
    """Return the named modifier estimator, or None for "none".

    It updates the modifiers once in ``every`` samples. ``steps`` holds the size of the initial perturbation of each
    input. ``noise`` is the standard deviation of the measurements, which only "robust" uses.
    """
    # As in the papers, the inputs are not scaled.
    common: dict[str, Any] = {"every": every, "steps": steps, "start": SETTLING, "scales": dict.fromkeys(steps, 1.0)}
    makers: dict[str, Any] = {
        "none": lambda: None,
        "exact": cosim.ExactGradients,
        "broyden-gradient": lambda: cosim.Broyden(estimate="gradient", **common),
        "regression-gradient": lambda: cosim.Regression(estimate="gradient", **common),
        "broyden": lambda: cosim.Broyden(**common),
        "regression": lambda: cosim.Regression(**common),
        "robust": lambda: cosim.RobustModifiers(every=every, noise=noise, settling=SETTLING),
    }
    if name not in makers:
        raise cosim.InputError(f"Unknown modifiers {name!r}. Valid: {', '.join(makers)}.")
    return makers[name]()
