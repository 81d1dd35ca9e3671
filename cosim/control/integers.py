"""The settings of a controller that cannot work with integer inputs."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..modeling.variables import Layout
from ..modifiers.modifier import ModifierEstimator
from .description import MPCDescription


def check_integers(mpc: MPCDescription, modifiers: ModifierEstimator | None, inputs: Layout, rate_limit: Array) -> None:
    for i in np.flatnonzero(inputs.integer):
        name = inputs.labels[i]
        if modifiers is not None and not modifiers.reads_plant:
            raise InputError(
                f"{type(mpc.modifiers).__name__} estimates the plant's gradients from small steps in every input, "
                f"which the integer input {name!r} cannot take. Leave out modifiers=."
            )
        if rate_limit[i] < 1:
            raise InputError(
                f"The rate limit of the integer input {name!r} is {rate_limit[i]:g}, so it could never move. "
                "Give it a limit of 1 or more, or none."
            )
