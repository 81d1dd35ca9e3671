"""Gradients from quasi-steady operating points: Broyden's update and regression (Vaccari et al. 2021)."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..base import errors
from ..base.arrays import Array
from ..base.errors import InputError
from ..modeling.equations import Equations
from .modifier import Context, ModifierEstimator, Modifiers, Samples
from .probing import probe, step_sizes


class _Memory(NamedTuple):
    """Past inputs and responses, oldest first; the gradient so far; the number of points taken."""

    u: Array
    response: Array
    gradient: Array | None
    taken: int


class _Skip(Exception):
    """The points do not support an update."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Secant(ModifierEstimator):
    every: int
    steps: Mapping[str, float] | None = None
    start: int | None = None
    estimate: Literal["modifier", "gradient"] = "modifier"
    gain: float = 0.5
    threshold: float = 5e-4
    scales: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        errors.count("every", self.every)
        errors.count("start", self.first)
        errors.choice("estimate", self.estimate, ("modifier", "gradient"))
        errors.fraction("gain", self.gain)
        errors.positive("threshold", self.threshold)

    @property
    def first(self) -> int:
        return self.every if self.start is None else self.start

    def check(self, model: Equations) -> None:
        self._scales(model)

    def _scales(self, model: Equations) -> Array:
        return model.inputs.vector("scales", self.scales, np.abs(step_sizes(model, self.steps)), errors.positive)

    def update(self, context: Context, state: Modifiers, samples: Samples) -> Modifiers:
        model, direct = context.model.model, self.estimate == "modifier"
        point = samples.steady(self.every)
        assert point is not None
        applied, y, y_model = point
        nu, ny = len(model.inputs), len(model.outputs)
        memory: _Memory = state.memory or _Memory(np.zeros((0, nu)), np.zeros((0, ny)), None, 0)
        keep = max(self._history(nu), nu + 1)
        u = np.vstack((memory.u[-keep:], applied))
        response = np.vstack((memory.response[-keep:], y - y_model if direct else y))
        memory = _Memory(u, response, memory.gradient, memory.taken + 1)
        if memory.taken == 1 and not direct:
            # A model that has no steady-state gain should fail before the plant is probed.
            context.model_gain(samples)
        if memory.taken <= nu:
            hold = probe(model, u[0], memory.taken - 1, step_sizes(model, self.steps))
            return state.skipped("initialising")._replace(hold=hold, memory=memory)

        state, scales = state._replace(hold=None, memory=memory), self._scales(model)
        du, change = (u[-1] - u[:-1]) / scales, response[-1] - response[:-1]
        if memory.taken == nu + 2 and np.linalg.norm(du[-1]) < self.threshold:
            # The first correction has led straight to the last probe. Waiting for a move would wait for ever.
            du, change = du[:-1], change[:-1]
        try:
            if memory.gradient is None:
                scaled = np.linalg.lstsq(du, change)[0].T
            else:
                scaled = self._gradient(
                    memory.gradient * scales, du[-self._history(nu) :], change[-self._history(nu) :]
                )
        except _Skip as reason:
            return state.skipped(str(reason))
        raw = gradient = scaled / scales
        if not direct:
            raw = gradient - context.model_gain(samples)
        return state.filtered(raw, self.gain)._replace(memory=memory._replace(gradient=gradient))

    @abstractmethod
    def _history(self, inputs: int) -> int:
        """How many past points are used."""

    @abstractmethod
    def _gradient(self, previous: Array, du: Array, change: Array) -> Array:
        """The new gradient in scaled inputs, from the newest point's differences to the earlier ones."""

    def _require(self, size: float) -> None:
        if size < self.threshold:
            raise _Skip(f"the inputs moved by {size:.2g}, less than the threshold")


@dataclass(frozen=True, eq=False, kw_only=True)
class Broyden(_Secant):
    """Corrects the gradient along the latest change of input (Eq. 30 and 39).

    Parameters
    ----------
    every
        The samples between updates, M. The plant should nearly settle in this time.
    steps
        How far each input is moved to initialise the gradient (Eq. 45), inward if it is at a bound.
        By default, 5 % of its range or size.
    start
        The sample at which the initialisation begins, k0. By default, ``every``.
    estimate
        ``"modifier"`` estimates the gradient of plant minus model directly. ``"gradient"`` estimates the
        plant's, and subtracts the model's exact one.
    gain
        The filter constant σ of Eq. 50.
    threshold
        No update is made from a smaller scaled change of input, ρ_u.
    scales
        The unit of each input in the update and the threshold. By default, its step.

    Examples
    --------
    The model's yield rises by 1 for each unit of feed, and the plant's by 2. So the best feed is 2, and not 1.

    >>> def tank(slope):
    ...     inputs = {"feed": cosim.Var(1.0, min=0, max=3)}
    ...     return cosim.Model(states={"y": 1.0}, inputs=inputs, ode=lambda v: {"y": slope * v.feed - v.y})
    >>> controller = cosim.MPC(
    ...     tank(1), lambda v: v.feed**2 / 2 - v.y, period=1, horizon=5, terminal="target", solver="sqp",
    ...     estimator=cosim.OutputDisturbance(), modifiers=cosim.Broyden(every=8),
    ... )
    >>> run = cosim.simulate(tank(2), controller, until=72, progress=False)
    >>> round(run.u[-1].item(), 1)
    2.0
    """

    def _history(self, inputs: int) -> int:
        return 1

    def _gradient(self, previous: Array, du: Array, change: Array) -> Array:
        step = du[-1]
        self._require(float(np.linalg.norm(step)))
        return previous + np.outer(change[-1] - previous @ step, step) / (step @ step)


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(_Secant):
    """Fits the gradient to the latest operating points by least squares (Eq. 36 and 42).

    It takes the parameters of `Broyden`, and these.

    Parameters
    ----------
    points
        The number of past points, n_s. By default 4, or two more than there are inputs if that is more.
    max_condition
        No update is made from points that lie so nearly in a line or plane.
    """

    points: int | None = None
    max_condition: float = 1e4

    def check(self, model: Equations) -> None:
        super().check(model)
        errors.positive("max_condition", self.max_condition)
        if errors.count("points", self._history(len(model.inputs))) < len(model.inputs):
            raise InputError(f"A regression on {len(model.inputs)} inputs needs as many points, not {self.points}.")

    def _history(self, inputs: int) -> int:
        return max(4, inputs + 2) if self.points is None else self.points

    def _gradient(self, previous: Array, du: Array, change: Array) -> Array:
        self._require(float(np.abs(du).sum(axis=1).max()))
        condition = np.linalg.cond(du)
        if condition > self.max_condition:
            raise _Skip(f"the points are ill-conditioned ({condition:.2g})")
        return np.linalg.lstsq(du, change)[0].T
