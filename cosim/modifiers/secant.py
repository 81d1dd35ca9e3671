"""Secant methods, which estimate gradients from quasi-steady operating points (Vaccari et al. 2021).

`_Secant` has what `Broyden` and `Regression` share. It takes one operating point in each update. It first steps each
input in turn, which gives a finite-difference gradient. After that it uses the points to which the controller itself
moves, and the two subclasses differ in how they update the gradient from these.

The response whose gradient is estimated is the mismatch y − y_model, or y itself with ``estimate="gradient"``.
"""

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
from .modifier import ModifierContext, ModifierEstimator, Modifiers, Samples, input_ranges

# The default size of an initialising step, as a fraction of the input's range.
_DEFAULT_STEP = 0.05


class _SecantMemory(NamedTuple):
    """The latest operating points, oldest first; the response's gradient, once known; and the count of all points."""

    u: Array
    response: Array
    gradient: Array | None
    points_taken: int


class _InsufficientExcitation(Exception):
    """The operating points do not determine a new gradient. The message says why."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _Secant(ModifierEstimator):
    """The initialisation, scaling and filtering of a secant method. `Broyden` describes the settings."""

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
        return model.inputs.vector("scales", self.scales, np.abs(self._step_sizes(model)), errors.positive)

    def _step_sizes(self, model: Equations) -> Array:
        inputs = model.inputs
        sizes = inputs.vector("steps", self.steps, _DEFAULT_STEP * input_ranges(model))
        for name, size, span in zip(inputs.labels, sizes, inputs.upper - inputs.lower):
            if size == 0 or abs(size) > span:
                raise InputError(f"The step of {name!r} is {size:g}. It must be nonzero and fit its range, {span:g}.")
        return sizes

    def update(self, context: ModifierContext, state: Modifiers, samples: Samples) -> Modifiers:
        model = context.model
        nu = len(model.inputs)
        memory = self._with_new_point(state.memory, samples)
        if memory.points_taken == 1 and self.estimate == "gradient":
            # A model that has no steady-state gain should fail here, before the plant is probed.
            context.model_gain(samples)
        if memory.points_taken <= nu:
            probe = self._probe(model, memory.u[0], memory.points_taken - 1)
            return state.skipped("initialising")._replace(probe=probe, memory=memory)

        state = state._replace(probe=None, memory=memory)
        scales = self._scales(model)
        du = (memory.u[-1] - memory.u[:-1]) / scales
        dy = memory.response[-1] - memory.response[:-1]
        if memory.points_taken == nu + 2 and np.linalg.norm(du[-1]) < self.threshold:
            # The first Λ has led the controller to the very input of the last probe. It will stay there until Λ
            # changes, and Λ waits for it to move. The point before the probe breaks this deadlock.
            du = du[:-1]
            dy = dy[:-1]
        try:
            if memory.gradient is None:
                scaled_gradient = np.linalg.lstsq(du, dy)[0].T
            else:
                used = self._points_used(nu)
                scaled_gradient = self._updated_gradient(memory.gradient * scales, du[-used:], dy[-used:])
        except _InsufficientExcitation as reason:
            return state.skipped(str(reason))
        gradient = scaled_gradient / scales
        raw = gradient if self.estimate == "modifier" else gradient - context.model_gain(samples)
        return state.filtered(raw, self.gain)._replace(memory=memory._replace(gradient=gradient))

    def _with_new_point(self, memory: _SecantMemory | None, samples: Samples) -> _SecantMemory:
        """Add the samples' operating point to the memory, and drop the points that are no longer needed."""
        point = samples.steady_point(self.every)
        assert point is not None
        u, y, y_model = point
        response = y - y_model if self.estimate == "modifier" else y
        if memory is None:
            return _SecantMemory(u[None], response[None], None, 1)
        kept = max(self._points_used(len(u)), len(u) + 1)
        return memory._replace(
            u=np.vstack((memory.u[-kept:], u)),
            response=np.vstack((memory.response[-kept:], response)),
            points_taken=memory.points_taken + 1,
        )

    def _probe(self, model: Equations, base: Array, index: int) -> Array:
        """Return ``base`` with one input stepped (Eq. 45), in the opposite direction if its bounds allow more there."""
        size = self._step_sizes(model)[index]
        room_below = model.inputs.lower[index] - base[index]
        room_above = model.inputs.upper[index] - base[index]
        moves = np.clip([size, -size], room_below, room_above)
        u = base.copy()
        u[index] += moves[np.abs(moves).argmax()]
        return u

    @abstractmethod
    def _points_used(self, inputs: int) -> int:
        """Return the number of earlier points that an update uses, for a model with so many inputs."""

    @abstractmethod
    def _updated_gradient(self, previous: Array, du: Array, dy: Array) -> Array:
        """Return the response's new gradient with respect to the scaled inputs, given the ``previous`` one.

        Each row of ``du`` and ``dy`` is the newest point minus an earlier one, in scaled inputs and in the response.
        """

    def _require_excitation(self, input_change: float) -> None:
        if input_change < self.threshold:
            raise _InsufficientExcitation(f"the inputs moved by {input_change:.2g}, less than the threshold")


@dataclass(frozen=True, eq=False, kw_only=True)
class Broyden(_Secant):
    """Estimates Λ by Broyden's rank-one update (Vaccari et al. 2021, Eq. 30 and 39).

    Each update corrects the gradient along the latest change of input, and leaves it as it was in other directions.

    Parameters
    ----------
    every : int
        The number of samples between updates, M. The plant should nearly settle in this time.
    steps : dict of str to float, optional
        How far each input is stepped to initialise the gradient (Eq. 45). The step is reversed if a bound leaves more
        room on the other side. By default, it is 5 % of the input's range, or of its scale if it has no bounds.
    start : int, optional
        The sample at which the initialisation begins, k0. By default, ``every``.
    estimate : {"modifier", "gradient"}, default "modifier"
        ``"modifier"`` estimates the gradient of plant minus model directly. ``"gradient"`` estimates the plant's
        gradient, and subtracts the model's exact one.
    gain : float, default 0.5
        The filter constant σ of Eq. 50, in (0, 1].
    threshold : float, default 5e-4
        The smallest change of the scaled inputs from which an update is made, ρ_u.
    scales : dict of str to float, optional
        What each input is divided by in the update and for the threshold. By default, the size of its step.

    Raises
    ------
    InputError
        If a setting is out of range. Those that depend on the model are checked when the controller is built.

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

    def _points_used(self, inputs: int) -> int:
        return 1

    def _updated_gradient(self, previous: Array, du: Array, dy: Array) -> Array:
        step = du[-1]
        self._require_excitation(float(np.linalg.norm(step)))
        return previous + np.outer(dy[-1] - previous @ step, step) / (step @ step)


@dataclass(frozen=True, eq=False, kw_only=True)
class Regression(_Secant):
    """Estimates Λ by least squares over the latest operating points (Vaccari et al. 2021, Eq. 36 and 42).

    Parameters
    ----------
    every : int
        The number of samples between updates, M. The plant should nearly settle in this time.
    steps : dict of str to float, optional
        How far each input is stepped to initialise the gradient (Eq. 45). The step is reversed if a bound leaves more
        room on the other side. By default, it is 5 % of the input's range, or of its scale if it has no bounds.
    start : int, optional
        The sample at which the initialisation begins, k0. By default, ``every``.
    estimate : {"modifier", "gradient"}, default "modifier"
        ``"modifier"`` estimates the gradient of plant minus model directly. ``"gradient"`` estimates the plant's
        gradient, and subtracts the model's exact one.
    gain : float, default 0.5
        The filter constant σ of Eq. 50, in (0, 1].
    threshold : float, default 5e-4
        The smallest change of the scaled inputs from which an update is made, ρ_u.
    scales : dict of str to float, optional
        What each input is divided by in the update and for the threshold. By default, the size of its step.
    points : int, optional
        The number of earlier points, n_s. By default 4, or two more than there are inputs if that is more.
    max_condition : float, default 1e4
        The largest condition number of the scaled input differences from which an update is made. It is large when
        the points lie nearly in a line or a plane.

    Raises
    ------
    InputError
        If a setting is out of range. Those that depend on the model are checked when the controller is built.

    Examples
    --------
    The model's yield rises by 1 for each unit of feed, and the plant's by 2. So the best feed is 2, and not 1.

    >>> def tank(slope):
    ...     inputs = {"feed": cosim.Var(1.0, min=0, max=3)}
    ...     return cosim.Model(states={"y": 1.0}, inputs=inputs, ode=lambda v: {"y": slope * v.feed - v.y})
    >>> controller = cosim.MPC(
    ...     tank(1), lambda v: v.feed**2 / 2 - v.y, period=1, horizon=5, terminal="target", solver="sqp",
    ...     estimator=cosim.OutputDisturbance(), modifiers=cosim.Regression(every=8),
    ... )
    >>> run = cosim.simulate(tank(2), controller, until=72, progress=False)
    >>> round(run.u[-1].item(), 1)
    2.0
    """

    points: int | None = None
    max_condition: float = 1e4

    def check(self, model: Equations) -> None:
        super().check(model)
        errors.positive("max_condition", self.max_condition)
        nu = len(model.inputs)
        if errors.count("points", self._points_used(nu)) < nu:
            raise InputError(f"A regression on {nu} inputs needs as many points, not {self.points}.")

    def _points_used(self, inputs: int) -> int:
        return max(4, inputs + 2) if self.points is None else self.points

    def _updated_gradient(self, previous: Array, du: Array, dy: Array) -> Array:
        self._require_excitation(float(np.abs(du).sum(axis=1).max()))
        condition = np.linalg.cond(du)
        if condition > self.max_condition:
            raise _InsufficientExcitation(f"the points are ill-conditioned ({condition:.2g})")
        return np.linalg.lstsq(du, dy)[0].T
