"""The modifier estimators that the two reactors of Vaccari et al. are run with, by name."""

from __future__ import annotations

from typing import Any, Literal

import cosim

Name = Literal["none", "broyden-gradient", "regression-gradient", "broyden", "regression"]


def estimator(name: Name, every: int, steps: dict[str, float]) -> Any:
    # As in the papers, the inputs are not scaled, and the initialisation starts at sample 15 whatever M is.
    common: dict[str, Any] = {
        "every": every,
        "steps": steps,
        "start": 15,
        "scales": dict.fromkeys(steps, 1.0),
    }
    makers = {
        "none": lambda: None,
        "broyden-gradient": lambda: cosim.Broyden(estimate="gradient", **common),
        "regression-gradient": lambda: cosim.Regression(estimate="gradient", **common),
        "broyden": lambda: cosim.Broyden(**common),
        "regression": lambda: cosim.Regression(**common),
    }
    if name not in makers:
        raise cosim.InputError(f"Unknown modifiers {name!r}. Valid: {', '.join(makers)}.")
    return makers[name]()
