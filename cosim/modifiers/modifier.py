"""What every modifier estimator is: a description, stepped with an explicit state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..dynamics.equilibrium import Equilibrium
from ..modeling.equations import Equations
from ..problems.criteria import Criteria
from .pull import Pull


class Samples(NamedTuple):
    """The samples since the last update, one row each.

    ``u`` was in force just before the measurement ``y``. ``y_model`` is the output of the nominal model,
    run open loop on the same inputs, and ``x_model`` its last state. ``target`` is the input about which Λ acts.
    ``age`` counts the samples since the present modifiers were decided, and is zero until they were in force.
    """

    u: Array
    y: Array
    y_model: Array
    x_model: Array
    signals: Array
    target: Array
    age: Array

    def steady(self, every: int) -> tuple[Array, Array, Array] | None:
        """(u, y, y_model) from each output's latest reading at an age over ``every`` / 2. None if one has no such.

        Readings of one sample belong to the same input, so a complete row is preferred.
        """
        usable = np.isfinite(self.y - self.y_model) & (self.age > every // 2)[:, None]
        if not usable.any(axis=0).all():
            return None
        if usable.all(axis=1).any():
            usable &= usable.all(axis=1, keepdims=True)
        rows = len(usable) - 1 - usable[::-1].argmax(axis=0)
        outputs = np.arange(len(rows))
        return self.u[rows.max()], self.y[rows, outputs], self.y_model[rows, outputs]


class Modifiers(NamedTuple):
    """What the controller is to use until the next update.

    ``matrix`` is Λ, and ``raw`` the estimate before filtering. ``note`` says why an update was skipped or is unusual.
    ``hold`` is an input to apply in place of the controller's. ``memory`` is the estimator's own.
    ``pull`` is a term for the controller's cost. With a ``lag``, in samples, Λ acts about the applied input as seen
    through that lag, and not about the latest target ū.
    """

    matrix: Array
    raw: Array
    accepted: bool = False
    note: str = ""
    hold: Array | None = None
    memory: Any = None
    pull: Pull | None = None
    lag: float | None = None

    def skipped(self, note: str) -> Modifiers:
        return self._replace(accepted=False, note=note, raw=np.full(self.raw.shape, np.nan))

    def trail(self, before: Array | None, u: Array, periods: float) -> Array | None:
        """The input through the lag, so many periods after it was ``before``."""
        if self.lag is None:
            return None
        return u if before is None else u + (self.lag / (1 + self.lag)) ** periods * (before - u)

    def filtered(self, raw: Array, gain: float) -> Modifiers:
        """Eq. 50 of Vaccari et al. (2021)."""
        return self._replace(matrix=(1 - gain) * self.matrix + gain * raw, raw=raw, accepted=True, note="")


class Context:
    """What an estimator may know: the model's steady states, and the controller's cost and constraints.

    ``plant_gain`` is given only to an estimator that declares that it reads the plant. ``observer_lag`` is the
    number of samples by which the disturbance estimate trails the measurements.
    """

    def __init__(
        self, criteria: Criteria, plant_gain: Callable[[Array], Array] | None = None, observer_lag: float = 0.0
    ) -> None:
        self.criteria, self.plant_gain, self.observer_lag = criteria, plant_gain, observer_lag
        self.model, self.economics = Equilibrium(criteria.model), criteria.economics()

    def model_gain(self, samples: Samples) -> Array:
        """The model's steady-state gradient at the target."""
        return self.model.gain(samples.target, samples.signals, samples.x_model)


class ModifierEstimator(ABC):
    """``every`` samples, from the sample ``first`` on, estimates the gradient mismatch Λ."""

    every: int
    reads_plant: ClassVar[bool] = False
    pulls: ClassVar[bool] = False

    @property
    def first(self) -> int:
        return self.every

    def check(self, model: Equations) -> None:  # noqa: B027
        """Refuse settings that do not fit the model."""

    def init(self, context: Context) -> Modifiers:
        model = context.model.model
        shape = (len(model.outputs), len(model.inputs))
        return Modifiers(np.zeros(shape), np.full(shape, np.nan))

    def ready(self, samples: Samples) -> bool:
        """Whether the samples suffice for an update. By default, they must hold a steady reading of each output."""
        return samples.steady(self.every) is not None

    def released(self, state: Modifiers) -> Modifiers:
        """The state after a probe was given up. By default, the method starts again."""
        return state._replace(hold=None, memory=None)

    @abstractmethod
    def update(self, context: Context, state: Modifiers, samples: Samples) -> Modifiers: ...
