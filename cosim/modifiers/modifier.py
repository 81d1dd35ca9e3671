"""What every modifier estimator is: a description, stepped with an explicit state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..modeling.arrays import Array
from ..modeling.equations import Equations
from ..modeling.equilibrium import Equilibrium
from ..optim.criteria import Criteria


class Samples(NamedTuple):
    """The samples since the last update, one row each.

    ``u`` was in force just before the measurement ``y``. ``y_model`` is the output of the nominal model,
    run open loop on the same inputs, and ``x_model`` its last state. ``target`` is the latest ū.
    """

    u: Array
    y: Array
    y_model: Array
    x_model: Array
    signals: Array
    target: Array
    time: float


class Modifiers(NamedTuple):
    """What the controller is to use until the next update.

    ``matrix`` is Λ, and ``raw`` the estimate before filtering. ``note`` says why an update was skipped.
    ``hold`` is an input to apply in place of the controller's. ``memory`` is the estimator's own.
    """

    matrix: Array
    raw: Array
    accepted: bool = False
    note: str = ""
    hold: Array | None = None
    memory: Any = None

    def skipped(self, note: str) -> Modifiers:
        return self._replace(accepted=False, note=note, raw=np.full(self.raw.shape, np.nan))

    def filtered(self, raw: Array, gain: float) -> Modifiers:
        """Eq. 50 of Vaccari et al. (2021)."""
        return self._replace(matrix=(1 - gain) * self.matrix + gain * raw, raw=raw, accepted=True, note="")


class Context(NamedTuple):
    """What an estimator may know: the model's steady states, and the controller's cost and constraints."""

    model: Equilibrium
    criteria: Criteria


class ModifierEstimator(ABC):
    """``every`` samples, from the sample ``first`` on, estimates the gradient mismatch Λ."""

    every: int

    @property
    def first(self) -> int:
        return self.every

    def check(self, model: Equations) -> None:  # noqa: B027
        """Refuse settings that do not fit the model."""

    def init(self, context: Context) -> Modifiers:
        model = context.model.model
        shape = (len(model.outputs), len(model.inputs))
        return Modifiers(np.zeros(shape), np.full(shape, np.nan))

    @abstractmethod
    def update(self, context: Context, state: Modifiers, samples: Samples) -> Modifiers: ...
