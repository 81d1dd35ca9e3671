"""The interface between a controller and its modifier estimator.

In modifier adaptation, the modifier Λ is an estimate of the plant's steady-state gain dy/du minus the model's. With it,
an economic MPC can settle at the plant's optimum although its model is wrong.

A `ModifierEstimator` holds only settings. Its ``update`` maps the present `Modifiers` and the new `Samples` to the next
`Modifiers`, and may consult the model through a `ModifierContext`. The controller then predicts its outputs as
h(x) + disturbance + Λ (u − anchor). The anchor is the input about which Λ is a linearisation: the previous target input
ū, unless the estimator asks for a filtered input. An estimator may also add a `CostModifier` to the controller's cost.

Equation numbers are those of Vaccari et al. (2021). M is the number of samples between two updates.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..base.readable import Readable
from ..dynamics.equilibrium import Equilibrium
from ..modeling.equations import Equations
from ..problems.criteria import Criteria, Instant, Term
from ..problems.stage import Stage

# Bounds that are more than this many scales apart are a formality, and do not tell the input's working range.
_WIDEST_RANGE = 100


class Samples(NamedTuple):
    """The samples since the last update. ``u``, ``y``, ``y_model`` and ``age`` have a row for each, oldest first.

    Attributes
    ----------
    u
        The input that was in force just before the sample.
    y
        The measured outputs, with NaN for a missing reading.
    y_model
        The outputs of the nominal model, run open loop on the same inputs.
    x_model
        The state of that model at the last sample.
    signals
        The present values of the signals, which are the time-varying parameters of the model and the cost.
    anchor
        The input about which Λ acts at present.
    age
        How long the plant had to settle: the number of samples since the present modifiers reached the controller,
        or zero before they did. The sample at which this update is due counts from the previous update instead, so
        that a slow computation of the modifiers cannot make it look unsettled.
    """

    u: Array
    y: Array
    y_model: Array
    x_model: Array
    signals: Array
    anchor: Array
    age: Array

    def steady_point(self, every: int) -> tuple[Array, Array, Array] | None:
        """Return a quasi-steady operating point (u, y, y_model), or None if some output has no suitable reading.

        The plant counts as settled once more than ``every`` / 2 samples have passed since the last update. The point
        is the latest such sample that has all outputs, since these belong to one input. If there is none, each output
        contributes its own latest reading.
        """
        settled = self.age > every // 2
        usable = np.isfinite(self.y - self.y_model) & settled[:, None]
        if not usable.any(axis=0).all():
            return None
        complete = usable.all(axis=1, keepdims=True)
        if complete.any():
            usable &= complete
        latest_rows = len(usable) - 1 - usable[::-1].argmax(axis=0)
        outputs = np.arange(len(latest_rows))
        return self.u[latest_rows.max()], self.y[latest_rows, outputs], self.y_model[latest_rows, outputs]


class CostModifier(NamedTuple):
    """The cost gradientᵀ (u − centre) + ½ (u − centre)ᵀ hessian (u − centre), in the inputs' own units.

    Like Λ, it moves the controller's optimum. Unlike Λ, it leaves the predicted outputs as they are.
    """

    centre: Array
    gradient: Array
    hessian: Array

    def parameters(self) -> dict[str, Array]:
        """Return the values of the problem parameters that `CostModifierTerm` declares."""
        return {
            "cost modifier centre": self.centre,
            "cost modifier gradient": self.gradient,
            "cost modifier hessian": self.hessian.ravel(),
        }


class CostModifierTerm(Term):
    """Adds a `CostModifier` to the cost of the target problem, and to that of each stage of the horizon.

    ``duration`` is the length of a stage. ``tracking`` says that the controller has set-points or a zone. The
    quadratic part would pull the inputs away from those, towards the modifier's own centre. So the term is then centred
    on the anchor, which follows the applied input. The quadratic part only damps the moves, and causes no offset.
    """

    def __init__(self, duration: float, tracking: bool) -> None:
        self._duration = duration
        self._centre_parameter = "anchor" if tracking else "cost modifier centre"

    def _cost(self, stage: Stage, u: ca.SX) -> ca.SX:
        nu = u.numel()
        deviation = u - stage.parameter(self._centre_parameter, nu)
        hessian = ca.reshape(stage.parameter("cost modifier hessian", nu * nu), nu, nu)
        gradient = stage.parameter("cost modifier gradient", nu)
        return ca.dot(gradient + hessian @ deviation / 2, deviation)

    def add_to_horizon(self, stage: Stage, end: Instant) -> None:
        stage.cost += self._duration * self._cost(stage, end.u)

    def add_to_target(self, stage: Stage, steady: Instant) -> None:
        stage.cost += self._cost(stage, steady.u)


class Modifiers(NamedTuple):
    """The result of an update, which the controller uses until the next one.

    Attributes
    ----------
    matrix
        Λ, with a row for each output and a column for each input.
    raw
        The latest estimate of Λ before filtering, or NaN if the update was skipped.
    accepted
        Whether the update produced a new estimate.
    note
        Why the update was skipped, or what was unusual about it. A run records this.
    probe
        An input to apply in place of the controller's own, as an experiment.
    memory
        Whatever the estimator needs at its next update.
    cost_modifier
        A term to add to the controller's cost.
    anchor_lag
        If given, the anchor is the applied input passed through a first-order low-pass filter with this mean delay,
        in samples. Otherwise it is the previous target input.
    """

    matrix: Array
    raw: Array
    accepted: bool = False
    note: str = ""
    probe: Array | None = None
    memory: Any = None
    cost_modifier: CostModifier | None = None
    anchor_lag: float | None = None

    def skipped(self, note: str) -> Modifiers:
        """Return the same modifiers, marked as the result of an update that made no estimate."""
        return self._replace(accepted=False, note=note, raw=np.full(self.raw.shape, np.nan))

    def filtered(self, raw: Array, gain: float) -> Modifiers:
        """Return the modifiers after the filter Λ ← (1 − gain) Λ + gain raw (Eq. 50)."""
        return self._replace(matrix=(1 - gain) * self.matrix + gain * raw, raw=raw, accepted=True, note="")

    def filtered_anchor(self, previous: Array | None, u: Array, periods: float) -> Array | None:
        """Advance the anchor's filter from its ``previous`` output, over so many periods with the input ``u``.

        The result is None if these modifiers have no ``anchor_lag``.
        """
        if self.anchor_lag is None:
            return None
        if previous is None:
            return u
        pole = self.anchor_lag / (1 + self.anchor_lag)
        return u + pole**periods * (previous - u)


class ModifierContext:
    """What a modifier estimator may know about its controller.

    Attributes
    ----------
    criteria
        The controller's cost and constraints.
    model, equilibrium
        The controller's model, and the solver for its steady states.
    economics
        A function of the states x, algebraic variables z, inputs u, signals p and outputs y. It returns the cost
        followed by the scaled constraints, which should be ≤ 0, and the derivatives of all these with respect to y.
    plant_gain
        The plant's true steady-state gain at an input. Only an estimator with ``reads_plant`` gets it.
    observer_lag
        The mean delay of the disturbance estimate behind the measurements, in samples.
    """

    def __init__(
        self, criteria: Criteria, plant_gain: Callable[[Array], Array] | None = None, observer_lag: float = 0.0
    ) -> None:
        self.criteria = criteria
        self.model = criteria.model
        self.equilibrium = Equilibrium(criteria.model)
        self.economics = criteria.economics()
        self.plant_gain = plant_gain
        self.observer_lag = observer_lag

    def model_gain(self, samples: Samples) -> Array:
        """Return the model's steady-state gain dy/du at the anchor (Eq. 31)."""
        return self.equilibrium.gain(samples.anchor, samples.signals, samples.x_model)


class ModifierEstimator(Readable, ABC):
    """The base class of the methods that estimate Λ.

    The updates are due at the samples ``first``, ``first + every``, ``first + 2 * every`` and so on.

    A subclass sets ``reads_plant`` if it needs the plant's true gain, and ``modifies_cost`` if its updates may have a
    `CostModifier`.
    """

    every: int
    reads_plant: ClassVar[bool] = False
    modifies_cost: ClassVar[bool] = False

    @property
    def first(self) -> int:
        """The sample of the first update."""
        return self.every

    def check(self, model: Equations) -> None:
        """Raise `InputError` if the settings do not fit the model."""

    def init(self, context: ModifierContext) -> Modifiers:
        """Return the modifiers before the first update. By default, Λ is zero."""
        shape = (len(context.model.outputs), len(context.model.inputs))
        return Modifiers(np.zeros(shape), np.full(shape, np.nan))

    def can_update(self, samples: Samples) -> bool:
        """Say whether the samples suffice for an update. By default, they must have a quasi-steady point."""
        return samples.steady_point(self.every) is not None

    def abandon_probe(self, state: Modifiers) -> Modifiers:
        """Return the modifiers after a probe has ended without a result. By default, the memory is cleared too."""
        return state._replace(probe=None, memory=None)

    @abstractmethod
    def update(self, context: ModifierContext, state: Modifiers, samples: Samples) -> Modifiers:
        """Return the next modifiers. This is called only with samples that `can_update` has accepted."""


def input_ranges(model: Equations) -> Array:
    """Return the distance between each input's bounds, or its scale if they are equal, missing or very wide."""
    span = model.inputs.upper - model.inputs.lower
    meaningful = (span > 0) & (span <= _WIDEST_RANGE * model.inputs.scale)
    return np.where(meaningful, span, model.inputs.scale)
