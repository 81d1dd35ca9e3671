"""Modifiers from the plant's true gradients: a loss that no real controller can have."""

from __future__ import annotations

from dataclasses import dataclass

from ..base import errors
from .modifier import Context, ModifierEstimator, Modifiers, Samples


@dataclass(frozen=True, kw_only=True)
class ExactGradients(ModifierEstimator):
    """Eq. 13 of Vaccari et al. (2021). This is the only part of a controller that reads the plant.

    ``every`` is the number of samples between updates, and ``gain`` the filter constant σ.
    """

    every: int = 1
    gain: float = 0.5
    reads_plant = True

    def __post_init__(self) -> None:
        errors.count("every", self.every)
        errors.fraction("gain", self.gain)

    def ready(self, samples: Samples) -> bool:
        return True

    def update(self, context: Context, state: Modifiers, samples: Samples) -> Modifiers:
        assert context.plant_gain is not None
        return state.filtered(context.plant_gain(samples.target) - context.model_gain(samples), self.gain)
