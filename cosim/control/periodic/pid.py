"""The discrete-time PID controller, with conditional integration against windup and a bumpless start."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from ...base import errors
from ...base.errors import InputError
from ...results.schema import SETPOINT
from ...signals.signal import Signal, Signals, as_signal
from .base import Periodic, Surroundings


class _PIDState(NamedTuple):
    """What a PID keeps from one job to the next.

    ``integral`` and ``derivative`` are those terms of the input. The last job was at ``time`` and read ``measurement``;
    since then the integral term grows by ``rate`` per unit time. ``low`` and ``high`` limit the input, and
    ``is_integer`` says that it is rounded. ``setpoint`` is None if another controller writes it. ``starts_from`` is the
    name whose value the first move takes, if that is not known before the run.
    """

    setpoint: Signals | None
    low: float
    high: float
    integral: float
    starts_from: str | None
    is_integer: bool = False
    derivative: float = 0.0
    rate: float = 0.0
    time: float | None = None
    measurement: float = math.nan


@dataclass(frozen=True, eq=False)
class PID(Periodic):
    """A PID controller in the ideal form, with a derivative filter and anti-windup.

    input = gain × (e + ∫e dt / integral_time − derivative_time × d(output)/dt), with e = setpoint − output.

    The derivative acts on the filtered measurement, so a new set-point gives it no kick. The integral stands still
    while it would push the input further past a limit. It starts at the value that makes the first move equal the
    input's initial value. Without integral action, that value is the bias. An integer input gets the nearest
    whole value within the limits.

    Parameters
    ----------
    output : str
        The name that it reads.
    input : str
        The name that it writes, which may be another controller's set-point.
    setpoint : float, Signal or str
        A text is a name that another controller writes.
    gain : float
        Negative if raising the input lowers the output.
    integral_time, derivative_time : float, optional
        By default, there is no such action.
    derivative_filter : float
        The filter's time constant is ``derivative_time`` divided by this.
    limits : tuple, optional
        (low, high), with None for no limit. By default, the bounds of the plant's input.
    initial : float, optional
        The first move, or the bias. By default, the input's initial value; in a cascade, the inner loop's first
        reading; or else zero.
    period : float
        The time between its jobs.
    name : str, optional
        The process's name in ``latency=``, ``overrun=`` and ``job_task``. The default is ``pid_INPUT``.
    priority : int
        On shared processors, a higher one pre-empts a lower. Among equals, the shorter period does.

    Raises
    ------
    InputError
        If a name is invalid, a number is out of range, or the limits are crossed.

    Examples
    --------
    A gain of 3 alone leaves an offset of 1 / (1 + 3). Integral action removes it.

    >>> lag = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> for integral_time in (None, 1.0):
    ...     pid = cosim.PID("x", "u", setpoint=1, gain=3, integral_time=integral_time, period=0.2)
    ...     print(round(cosim.simulate(lag, pid, until=10).y[-1].item(), 3))
    0.75
    1.0
    """

    output: str
    input: str
    _: KW_ONLY
    setpoint: float | Signal | str
    gain: float
    integral_time: float | None = None
    derivative_time: float | None = None
    derivative_filter: float = 10.0
    limits: tuple[float | None, float | None] | None = None
    initial: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        errors.label("a PID's output", self.output)
        errors.label("a PID's input", self.input)
        if isinstance(self.setpoint, str):
            errors.label("a set-point", self.setpoint)
        else:
            as_signal("A PID's set-point, if it is no name or cosim.Signal,", self.setpoint)
        errors.finite("gain", self.gain)
        if self.integral_time not in (None, math.inf):
            errors.positive("integral_time", self.integral_time)
        errors.non_negative("derivative_time", self.derivative_time or 0.0)
        errors.positive("derivative_filter", self.derivative_filter)
        errors.finite("initial", self.initial or 0.0)
        if self.limits is not None:
            _checked_limits(self.limits)

    @property
    def _written(self) -> Sequence[str]:
        return [self.input]

    @property
    def _read(self) -> Sequence[str]:
        return [self.output, *([self.setpoint] if isinstance(self.setpoint, str) else [])]

    @property
    def _signals(self) -> Mapping[str, Signal]:
        if isinstance(self.setpoint, str):
            return {}
        return {self.output + SETPOINT: as_signal("The set-point", self.setpoint)}

    @property
    def _setpoints(self) -> Mapping[str, Signal | str]:
        return {self.output: self.setpoint if isinstance(self.setpoint, str) else self._signals[self.output + SETPOINT]}

    @property
    def _initial(self) -> Mapping[str, float]:
        return {} if self.initial is None else {self.input: self.initial}

    @property
    def _limits(self) -> Mapping[str, tuple[float, float]]:
        return {} if self.limits is None else {self.input: _checked_limits(self.limits)}

    @property
    def _default_name(self) -> str:
        return f"pid_{self.input}"

    def _start(self, surroundings: Surroundings) -> _PIDState:
        inputs = surroundings.inputs
        initial = 0.0
        low = -math.inf
        high = math.inf
        is_integer = False
        if self.input in inputs.labels:
            i = inputs.labels.index(self.input)
            initial = float(inputs.initial[i])
            low = float(inputs.lower[i])
            high = float(inputs.upper[i])
            is_integer = bool(inputs.integer[i])
        if self.limits is not None:
            low, high = _checked_limits(self.limits)
        if is_integer:
            low = float(np.ceil(low))
            high = float(np.floor(high))
            if low > high:
                raise InputError(f"The limits {self.limits} hold no whole value for the integer input {self.input!r}.")
        setpoint = Signals(self._signals, surroundings.time_units, surroundings.seed) if self._signals else None
        if self.initial is not None or self.input in inputs.labels:
            return _PIDState(setpoint, low, high, initial if self.initial is None else self.initial, None, is_integer)
        return _PIDState(setpoint, low, high, initial, surroundings.loops.get(self.input, self.input))

    def _step(self, state: _PIDState, time: float, values: Mapping[str, Any]) -> tuple[_PIDState, Mapping[str, Any]]:
        measurement = values[self.output]
        wanted = values[str(self.setpoint)] if state.setpoint is None else state.setpoint.now(time)[0]
        proportional = self.gain * (wanted - measurement)
        integral = state.integral
        if state.time is None:
            first = integral if state.starts_from is None else values[state.starts_from]
            if math.isnan(first) and state.starts_from == self.input:
                # Nobody has written the name yet, so there is no value to start from.
                first = integral
            integral = float(np.clip(first, state.low, state.high))
        if math.isnan(proportional + integral):
            # Neither a reading nor a set-point has to be there at the very start.
            return state, {}
        integral_time = self.integral_time or math.inf
        derivative = 0.0
        if state.time is not None:
            integral += state.rate * (time - state.time)
            derivative = self._derivative(state, time - state.time, measurement)
        elif integral_time < math.inf:
            # A bumpless start: the first move is the initial value, whatever the error.
            integral -= proportional
        demand = proportional + integral + derivative
        u = min(max(demand, state.low), state.high)
        rate = proportional / integral_time
        if (demand - u) * rate > 0:
            # Anti-windup: integrating would push the demand further past its limit.
            rate = 0.0
        following = state._replace(
            integral=integral, derivative=derivative, rate=rate, time=time, measurement=measurement
        )
        return following, {self.input: float(round(u)) if state.is_integer else u}

    def _derivative(self, state: _PIDState, elapsed: float, measurement: float) -> float:
        """The filtered derivative term, by backward differences, which are stable for any period."""
        if not self.derivative_time:
            return 0.0
        lag = self.derivative_time / self.derivative_filter
        change = measurement - state.measurement
        return (lag * state.derivative - self.gain * self.derivative_time * change) / (lag + elapsed)


def _checked_limits(given: Any) -> tuple[float, float]:
    """The user's limits as two numbers, with an infinity for None."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"limits must be a pair (low, high), not {given!r}.")
    low, high = (
        far if side is None or side == far else errors.finite("A limit", side)
        for side, far in zip(given, (-math.inf, math.inf))
    )
    if low > high:
        raise InputError(f"The limits are crossed: {low:g} is above {high:g}.")
    return low, high
