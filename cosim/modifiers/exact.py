"""Modifiers from the plant's true gradients: an ideal against which the estimating methods can be judged."""

from __future__ import annotations

from dataclasses import dataclass

from ..base import errors
from .modifier import ModifierContext, ModifierEstimator, Modifiers, Samples


@dataclass(frozen=True, kw_only=True)
class ExactGradients(ModifierEstimator):
    """Computes Λ from the plant's true steady-state gain (Vaccari et al. 2021, Eq. 13).

    No real controller can do this. It is the only part of a controller that reads the plant's equations.

    Parameters
    ----------
    every : int, default 1
        The number of samples between updates.
    gain : float, default 0.5
        The filter constant σ in Λ ← (1 − σ) Λ + σ (plant's gain − model's gain).

    Raises
    ------
    InputError
        If ``every`` is not a positive whole number, or ``gain`` is not in (0, 1].

    Examples
    --------
    The model's yield rises by 1 for each unit of feed, and the plant's by 2. So the best feed is 2, and not 1.

    >>> def tank(slope):
    ...     inputs = {"feed": cosim.Var(1.0, min=0, max=3)}
    ...     return cosim.Model(states={"y": 1.0}, inputs=inputs, ode=lambda v: {"y": slope * v.feed - v.y})
    >>> controller = cosim.MPC(
    ...     tank(1), lambda v: v.feed**2 / 2 - v.y, period=1, horizon=5, terminal="target", solver="sqp",
    ...     estimator=cosim.OutputDisturbance(), modifiers=cosim.ExactGradients(),
    ... )
    >>> run = cosim.simulate(tank(2), controller, until=20, progress=False)
    >>> round(run.u[-1].item(), 1)
    2.0
    """

    every: int = 1
    gain: float = 0.5
    reads_plant = True

    def __post_init__(self) -> None:
        errors.count("every", self.every)
        errors.fraction("gain", self.gain)

    def can_update(self, samples: Samples) -> bool:
        return True

    def update(self, context: ModifierContext, state: Modifiers, samples: Samples) -> Modifiers:
        assert context.plant_gain is not None
        return state.filtered(context.plant_gain(samples.anchor) - context.model_gain(samples), self.gain)
