"""The arguments of a predictive controller, as the user gave them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from ..estimation.custom import CustomEstimator
from ..estimation.estimator import Estimator
from ..modeling.model import Model
from ..modifiers.custom import CustomModifiers
from ..modifiers.modifier import ModifierEstimator
from ..problems.regularization import Regularization
from ..problems.transcription import Discretization
from ..sets.zone import Zone
from ..solvers.solver import DEFAULT_TIME_LIMIT


@dataclass(frozen=True, eq=False)
class MPCDescription:
    """`MPC` explains each field."""

    model: Model
    cost: Callable[[Any], Any] | None = None
    _: KW_ONLY
    horizon: int
    period: float | None = None
    control_horizon: int | None = None
    constraints: Callable[[Any], Any] | None = None
    parameters: Mapping[str, Any] | None = None
    move_penalty: Mapping[str, Any] | float | None = None
    rate_limit: Mapping[str, Any] | float | None = None
    terminal: Literal["target", "equality"] | None = None
    terminal_weight: Mapping[str, Any] | float | None = None
    terminal_cost: Callable[[Any], Any] | None = None
    zone: Zone | None = None
    regularization: Regularization | None = None
    estimator: Estimator | CustomEstimator | None = None
    estimator_period: float | None = None
    modifiers: ModifierEstimator | CustomModifiers | None = None
    discretization: Discretization | None = None
    solver: str = "gekko"
    time_limit: float = DEFAULT_TIME_LIMIT
    infeasible: Literal["fallback", "relax"] = "fallback"
    terminal_constraints: Callable[[Any], Any] | None = None
    end: float | None = None
    move_blocks: Sequence[int] | None = None
    integrate_cost: bool = True
    between_samples: bool = False
    uncertain: Mapping[str, Sequence[Any]] | None = None
    branching: int = 1
    guess: Mapping[str, Any] | None = None
