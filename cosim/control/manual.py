"""`MPC.start`, `MPC.step` and `MPC.prepare`: a controller in a user's own loop, with one call for each sample.

All that the controller remembers is a `_Memory`, which the user holds inside a `ControllerState`. Each call works on
its own copy of it, so a state never changes. A step runs the estimator, the modifier estimator and then the
scheme, the last through a `_SteppedDriver` in which no time passes. Times are counted in integer ticks, so that they
compare exactly.
"""

from __future__ import annotations

import math
import sys
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..base import errors, limits
from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from ..base.readable import ConstructorCall, Readable
from ..dynamics.prediction import Stretch
from ..estimation.estimator import Estimate, forecast
from ..solvers.backend import explain
from .adaptation import Adaptation, Adapter, Observation
from .history import History, InputLog, samples_between
from .law import ControlLaw
from .planning.instances import Situation
from .planning.planner import Planner
from .schemes.base import Driver, NoPreparedPlan, Scheme
from .schemes.plain import Plain
from .trigger import EventTrigger

# The ticks in a period, for the history of the inputs.
_TICKS = 10**12
_START = attrgetter("start")


class _Period(NamedTuple):
    """The input and the overridden signals that held from a tick until the next sample."""

    start: int
    u: Array
    signals: Mapping[str, Any]


@dataclass(eq=False)
class _Memory:
    """``sample`` counts the samples from zero, missed ones included, and is the measure of time for ``law``.

    ``tick`` is the time of the latest sample; before the first, it is one period before that one's.
    ``unused`` holds the periods that the modifiers have not seen yet.
    ``background`` is None until the next step's background work has been tried, and then says why it failed.
    ``earlier`` holds the periods before this one, as far back as the dead times and `previous` reach.
    The values of the fields are replaced and never changed, since copies share them.
    """

    owner: object
    scheme: Scheme
    trigger: EventTrigger | None
    planner: Planner
    history: History
    adapter: Adapter | None
    law: ControlLaw
    estimate: Estimate
    u: Array
    adaptation: Adaptation | None
    unused: tuple[Observation, ...] = ()
    sample: int = -1
    tick: int = -_TICKS
    background: str | None = None
    signals: Mapping[str, Any] = field(default_factory=dict)
    earlier: tuple[_Period, ...] = ()

    def copy(self) -> _Memory:
        return _Memory(*vars(self).values())


@dataclass(frozen=True)
class ControllerState(Readable):
    """A controller after a sample. It is immutable: `MPC.step` returns the next one.

    Attributes
    ----------
    status : {"ok", "failed"}
        Whether the step succeeded. After a failure, ``inputs`` is the last good plan's move, or else the held input.
    message : str
        The cause of a failure. Beside ``"ok"``, it tells of a relaxed constraint, a truncated solve or a failed
        background solve.

    Examples
    --------
    >>> store = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)
    >>> controller = cosim.MPC(store, cosim.Tracking({"x": 5}), horizon=3, solver="sqp")
    >>> state = controller.step(controller.start(), {"x": 2.0})
    >>> state.status, state.estimate, round(state.inputs["u"], 3)
    ('ok', {'x': 2.0}, 3.0)
    """

    status: str
    message: str
    _memory: _Memory = field(repr=False)

    def _shown_as(self) -> ConstructorCall:
        names = ("status", "message", "inputs", "estimate", "parameters")
        return ControllerState, {name: getattr(self, name) for name in names if getattr(self, name)}

    def __deepcopy__(self, memo: Any) -> ControllerState:
        return self

    @property
    def inputs(self) -> dict[str, Any]:
        """The inputs to apply until the next sample."""
        return self._memory.planner.model.inputs.named(self._memory.u)

    @property
    def estimate(self) -> dict[str, Any]:
        """The estimated states."""
        return self._memory.planner.model.states.named(self._memory.estimate.x)

    @property
    def parameters(self) -> dict[str, float]:
        """The estimated parameters."""
        labels = self._memory.planner.problem.estimated
        return dict(zip(labels, self._memory.estimate.parameters.tolist()))

    @property
    def plan(self) -> xr.Dataset | None:
        """The last good plan by ``stage``: inputs ``u``, end states ``x`` and collocation states ``x_interior``."""
        planner = self._memory.planner
        plan = self._memory.law.plan
        if plan is None:
            return None
        model = planner.model
        problem = planner.problem.horizon
        variables = {"u": (("stage", "input"), plan.moves), "x": (("stage", "state"), plan.states[1:])}
        if "interior" in problem.variables:
            iterate = plan.horizon.iterate.take(slice(len(plan.moves)))
            interior = problem.value(iterate, "interior").reshape(len(plan.moves), -1, len(model.states))
            variables["x_interior"] = (("stage", "point", "state"), interior)  # type: ignore[assignment]
        return xr.Dataset(variables, {"input": model.inputs.labels, "state": model.states.labels})


class _SteppedDriver(Driver):
    """The controller within one call, in which no time passes. One of its ticks is a sample."""

    def __init__(self, memory: _Memory) -> None:
        super().__init__(
            memory.scheme, memory.planner, memory.law, memory.sample, sys.maxsize, memory.trigger, memory.signals
        )
        self._memory = memory

    @property
    def now(self) -> int:
        return self.sample

    @property
    def last_move(self) -> Array:
        return self._memory.u

    def situation(self, tick: int, moves_at: Sequence[int] = ()) -> Situation:
        memory = self._memory
        if tick == self.sample:
            return _situation(memory, memory.estimate, memory.tick, memory.tick)
        following = memory.tick + _TICKS
        predicted = forecast(self.planner.predictor, memory.estimate, _interval(memory, following, memory.tick))
        return _situation(memory, predicted, following, following if self.sample < 0 else memory.tick)


def start(owner: object, planner: Planner, scheme: Scheme, trigger: EventTrigger | None) -> ControllerState:
    """The state before the first sample of ``owner``, which is the `MPC` that made the other arguments."""
    problem = planner.problem
    method = problem.modifiers
    if problem.estimator_period != problem.period:
        raise InputError("A controller that is stepped by hand estimates once per step: leave out estimator_period.")
    if method is not None and method.reads_plant:
        raise InputError("ExactGradients reads the plant's equations, so it works only in cosim.simulate.")
    adapter = None if method is None else Adapter(method, problem.criteria, planner.predictor, None, problem.estimator)
    adaptation = None if adapter is None else adapter.initial
    law = ControlLaw.initial(1, problem.rate_limit, None if adaptation is None else adaptation.modifiers)
    period = planner.period
    history = History(
        planner.predictor,
        lambda time: round(time / period * _TICKS),
        lambda tick: tick / _TICKS * period,
        problem.dead_times.slots,
    )
    return ControllerState(
        "ok",
        "",
        _Memory(
            owner,
            scheme,
            trigger,
            planner,
            history,
            adapter,
            law,
            planner.initial,
            planner.model.inputs.initial,
            adaptation,
        ),
    )


def belongs(state: ControllerState, owner: object) -> bool:
    return state._memory.owner is owner


def prepare(state: ControllerState, applied: Mapping[str, Any] | None) -> ControllerState:
    memory = _working_copy(state, applied)
    _prepare(memory)
    return ControllerState(state.status, state.message, memory)


def _working_copy(state: ControllerState, applied: Mapping[str, Any] | None) -> _Memory:
    """A copy of the memory, with the inputs that the user says have acted in place of those that were asked for."""
    memory = state._memory.copy()
    if applied is not None:
        memory.u = memory.planner.model.inputs.vector("applied", applied, memory.u)
    return memory


def _prepare(memory: _Memory) -> None:
    """Run the scheme's background job for the next sample, unless it has none or has been tried already."""
    has_work = memory.scheme.background_process is not None and memory.background is None
    if not has_work or _has_ended(memory.planner, memory.tick + _TICKS):
        return
    driver = _SteppedDriver(memory)
    try:
        driver.offer(driver.prepare())
    except NumericalError as error:
        memory.background = explain(error)
    else:
        memory.law = driver.law
        memory.background = ""


def step(
    state: ControllerState,
    outputs: Mapping[str, Any],
    applied: Mapping[str, Any] | None,
    signals: Mapping[str, Any] | None,
    time: float | None,
) -> ControllerState:
    """Carry out `MPC.step`. A job that fails leaves the memory as it was, and the first failure is reported."""
    planner = state._memory.planner
    y = planner.model.outputs.vector("outputs", _unmasked(errors.mapping("outputs", outputs)), np.nan, _reading)
    for name, value in errors.mapping("signals", signals).items():
        errors.choice("signal", name, planner.problem.criteria.named_signals)
        errors.finite(f"The signal {name!r}", value)
    memory = _working_copy(state, applied)
    tick = memory.tick + _TICKS if time is None else _tick(memory, time)
    if memory.sample < 0:
        memory.tick = tick - _TICKS
    failures: list[NumericalError] = []

    def attempt(job: Callable[..., None], *arguments: Any) -> bool:
        try:
            job(memory, *arguments)
        except NumericalError as error:
            failures.append(error)
            return False
        return True

    last_sample = memory.sample
    # A sample that was missed is one without a reading, at which the input was held.
    for _ in range(_nearest_sample(tick - memory.tick) - 1):
        attempt(_predict, _observe_next_sample(memory, memory.tick + _TICKS, np.nan * y, {}))
    _prepare(memory)
    adapter = memory.adapter
    estimate = planner.estimator.from_reading(memory.estimate, y) if adapter is None else None
    if estimate is None:
        estimated = attempt(_estimate, _observe_next_sample(memory, tick, y, signals or {}), failures.append)
    else:
        # Neither the estimator nor any modifiers need to know what drove the model during the period.
        _next_sample(memory, tick, signals or {})
        memory.estimate = estimate
        estimated = True
    if adapter is not None and adapter.due_after(last_sample) <= memory.sample and not attempt(_adapt):
        assert memory.adaptation is not None
        _set_adaptation(memory, adapter.missed(memory.adaptation, memory.sample))
    if not _has_ended(planner, tick) and not (estimated and attempt(_control)):
        driver = _SteppedDriver(memory)
        due = driver.fall_back(memory.sample, failed=True).due
        memory.law = driver.law
        memory.u = driver.law.fallback(memory.u, due).u
    message = explain(failures[0]) if failures else _remark(memory)
    memory.background = None
    return ControllerState("failed" if failures else "ok", message, memory)


def _remark(memory: _Memory) -> str:
    """What there is to say about a step that has succeeded."""
    plan = memory.law.plan
    if plan is not None:
        for result in plan.results:
            if result.relaxed or result.remark:
                return plan.note
    return memory.background or ""


def _tick(memory: _Memory, time: float) -> int:
    """A sample's time, checked. A step model has values at whole periods only, so it takes the nearest."""
    planner = memory.planner
    periods = errors.non_negative("time", time) / planner.period
    if memory.sample >= 0:
        limits.STEPS.check(periods - memory.tick / _TICKS, f"The gap before time={time:g} has")
    is_whole = planner.model.period is not None or math.isclose(periods, round(periods), rel_tol=1e-14, abs_tol=1e-9)
    tick = round(periods) * _TICKS if is_whole else round(periods * _TICKS)
    if tick <= memory.tick and memory.sample >= 0:
        raise InputError(f"time={time:g} gives no later sample than the last, at {_time(memory, memory.tick):g}.")
    return tick


def _time(memory: _Memory, tick: int) -> float:
    return tick / _TICKS * memory.planner.period


def _nearest_sample(ticks: int) -> int:
    return (ticks + _TICKS // 2) // _TICKS


def _has_ended(planner: Planner, tick: int) -> bool:
    return planner.has_ended(_nearest_sample(tick))


def _next_sample(memory: _Memory, tick: int, signals: Mapping[str, Any]) -> None:
    """Move on to the sample at ``tick``, from which the user's ``signals`` hold."""
    planner = memory.planner
    given = {**memory.signals, **signals}
    # Before the first sample, a signal has its first value.
    earlier = (*memory.earlier, _Period(memory.tick, memory.u, memory.signals if memory.sample >= 0 else given))
    dead_time = max(dead for _, dead in planner.model.delays.values()) if planner.model.delays else 0.0
    oldest = tick - (dead_time / planner.period + 1) * _TICKS
    within_reach = len(earlier) - bisect_right(earlier, oldest, key=_START)
    memory.earlier = earlier[-max(within_reach + 1, planner.problem.earlier_moves.depth) :]
    memory.sample += 1
    memory.tick = tick
    memory.signals = given


def _observe_next_sample(memory: _Memory, tick: int, y: Array, signals: Mapping[str, Any]) -> Observation:
    """Move on to a sample with the reading ``y``, and return the period that it ends, for the estimator."""
    stretches = _interval(memory, tick, tick)
    _next_sample(memory, tick, signals)
    period = Observation(stretches, y, memory.u, memory.history.parameters(_record(memory, tick), tick, memory.u))
    if memory.adapter is not None and stretches:
        memory.unused = (*memory.unused, period)
    return period


def _predict(memory: _Memory, period: Observation) -> None:
    memory.estimate = memory.planner.estimator.predict(memory.estimate, period.stretches)


def _estimate(memory: _Memory, period: Observation, on_failure: Callable[[NumericalError], None]) -> None:
    memory.estimate = memory.planner.estimator.filter_or_predict(memory.estimate, *period, on_failure)


def _adapt(memory: _Memory) -> None:
    """Update the modifiers from the periods that they have not seen yet."""
    adapter = memory.adapter
    adaptation = memory.adaptation
    assert adapter is not None and adaptation is not None
    time = _time(memory, memory.tick)
    signals = _record(memory, memory.tick).signals(time, time)
    periods = [[each] for each in memory.unused]
    anchor = memory.law.anchor(memory.u)
    _set_adaptation(memory, adapter.update(adaptation, periods, memory.sample, signals, anchor, memory.estimate))
    memory.unused = ()


def _set_adaptation(memory: _Memory, adaptation: Adaptation) -> None:
    memory.adaptation = adaptation
    memory.law = memory.law._replace(modifiers=adaptation.modifiers)


def _control(memory: _Memory) -> None:
    """Choose the input for the latest sample."""
    driver = _SteppedDriver(memory)
    if not driver.needs_solve():
        memory.u = memory.law.fallback(memory.u, memory.sample).u
        return
    try:
        solution = driver.solve()
    except NoPreparedPlan:
        # With no latency to respect, a step that has no plan to update solves the whole problem.
        solution = Plain()._solve(driver)._replace(probe=driver.law.probe)
    memory.u = driver.adopt(solution).u
    memory.law = driver.law


def _reading(what: str, value: Any) -> float:
    return np.nan if pd.isna(value) else errors.finite(what, value)


def _unmasked(outputs: Mapping[str, Any]) -> dict[str, Any]:
    """A masked value, as the NetCDF library gives for a gap, is missing. NumPy would turn it into a number."""
    return {
        name: np.ma.filled(value.astype(float), np.nan) if isinstance(value, np.ma.MaskedArray) else value
        for name, value in outputs.items()
    }


def _overridden(planner: Planner, given: Mapping[str, Any], values: Array) -> Array:
    """Overwrite, in place, the signals in the last axis of ``values`` with those that the user has ``given``."""
    for name, value in given.items():
        values[..., planner.signals.names.index(name)] = value
    return values


def _record(memory: _Memory, now: int) -> InputLog:
    """What the controller knows at the tick ``now``. The latest values hold on, and the oldest have always held."""
    planner = memory.planner
    periods = (*memory.earlier, _Period(memory.tick, memory.u, memory.signals))

    def during(tick: float) -> _Period:
        return periods[max(bisect_right(periods, tick, key=_START) - 1, 0)]

    def changes(start: int, end: int) -> list[int]:
        return [*samples_between(start, end, _TICKS), *(tick for tick, _, _ in periods if start < tick < end)]

    def signals(time: float, now: float) -> Array:
        # A time that falls short of a sample only by round-off belongs to that sample.
        given = during((time / planner.period * (1 + 1e-15) + 1e-9) * _TICKS).signals
        return _overridden(planner, given, planner.signals.known(time, now))

    constant = None if memory.signals else planner.signals.always_known
    return InputLog(lambda tick: during(tick).u, changes, signals, now, constant)


def _interval(memory: _Memory, end: int, now: int) -> list[Stretch]:
    """What drives the model from the latest sample until the tick ``end``, as it is known at the tick ``now``."""
    if memory.sample < 0:
        return []
    return memory.history.stretches(_record(memory, now), memory.tick, end)


def _earlier_moves(memory: _Memory, tick: int) -> Array | None:
    """The moves before a horizon that starts at ``tick``, which is that of the latest sample or of the next."""
    register = memory.planner.problem.earlier_moves
    if register.depth <= 1:
        return None
    sent = [period.u for period in memory.earlier]
    if tick > memory.tick:
        sent.append(memory.u)
    return np.array([sent[max(len(sent) - age, 0)][i] for i, age in register.slots])


def _situation(memory: _Memory, estimate: Estimate, tick: int, now: int) -> Situation:
    """The situation for a horizon that starts at ``tick``, with the signals as they are known at the tick ``now``."""
    planner = memory.planner
    law = memory.law
    register = known = None
    if planner.model.delays:
        record = _record(memory, now)
        register = memory.history.register(record, tick)
        known = record.signals
    situation = planner.situation(
        estimate,
        _time(memory, tick),
        _time(memory, now),
        memory.u,
        law.modifiers,
        law.anchor(memory.u),
        register,
        known,
        _earlier_moves(memory, tick),
    )
    if not memory.signals:
        return situation
    return situation._replace(signals=_overridden(planner, memory.signals, situation.signals.copy()))
