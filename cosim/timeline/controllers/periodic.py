"""A PID, a schedule or a task in a run: one process that reads the latest values and writes its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import NumericalError, listing
from ...control.periodic.base import Periodic, Surroundings
from ..network.network import Wiring
from ..network.sensors import Reader
from ..record import Decision
from ..scheduling.clock import Phase, Steps, priority
from ..scheduling.jobs import Job, Process
from ..scheduling.order import ControllerStep, Precedence
from ..scheduling.timing import ProcessSpec, Role, Scheduler
from .base import Controller, RunContext


class PeriodicController(Controller):
    def __init__(self, law: Periodic, name: str) -> None:
        self.law = law
        self.name = name
        self.title = f"the controller {name!r}"
        self.period = law.period
        self.writes = law._written
        self.reads = law._read
        self.signals = law._signals
        self.is_user_code = law._is_user_code
        self.setpoints = law._setpoints
        self.initial = law._initial
        self.limits = law._limits
        self.writes_scalars = bool(self.setpoints)
        self.processes = [
            ProcessSpec(name, name, Role.PERIODIC, law.period, name, law.period, law.priority, bool(self.writes))
        ]

    def reader(self, wiring: Wiring) -> Reader:
        return Reader(self.name, self.period, None if self.reads is None else self._read(wiring), bool(self.writes))

    def steps(self, scheduler: Scheduler, wiring: Wiring) -> list[ControllerStep]:
        precedence = Precedence.PREFERRED if self.is_user_code else Precedence.STRICT
        writes = [label for name in self.writes for label in wiring.labels(name)]
        is_instant = scheduler.timings[self.name].is_instant
        return [ControllerStep(self.title, [self.name], self._read(wiring), precedence, writes if is_instant else ())]

    def start(self, run: RunContext) -> None:
        PeriodicProcess(run, self.name, self.law)

    def _read(self, wiring: Wiring) -> list[str]:
        return [label for name in self.reads or () for label in wiring.labels(name)]


class _Output(NamedTuple):
    """The law's next ``state``, and the ``values`` to write. They answer the readings of the tick ``seen``."""

    state: Any
    values: dict[str, float]
    seen: int


class PeriodicProcess(Process):
    """Runs one step of a control ``law`` in each job."""

    def __init__(self, run: RunContext, name: str, law: Periodic) -> None:
        super().__init__(run.scheduler, name, run.record.jobs)
        wiring = run.wiring
        self._law = law
        self._network = run.network
        self._decisions = run.record.decisions
        time_units = run.plant.model.time_units
        self._state = law._start(Surroundings(wiring.inputs, time_units, run.conditions.seed, wiring.loops, run.fresh))
        # It may return a vector whole, or by its entries.
        self._labels = {written: wiring.labels(written) for written in law._written}
        self._labels |= {label: [label] for labels in self._labels.values() for label in labels}
        self._visible = law._read
        if not law._is_user_code:
            # A bumpless start needs the present value of what it writes, or of the output whose set-point that is.
            starts = [wiring.loops.get(label, label) for label in self._labels]
            self._visible = [*(law._read or ()), *starts]
        if self.timing.released_by is None:
            self.clock.environment.process(self._periodic_releases())
        else:
            self._network.on_arrival(self.timing.released_by, name, self._on_arrival)

    def _periodic_releases(self) -> Steps:
        for tick in range(self.timing.offset, self.until + 1, self.period):
            yield self.clock.at(tick, priority(Phase.RELEASE))
            self.release(tick // self.period)

    def _on_arrival(self) -> None:
        now = self.clock.now
        if now <= self.until:
            self.clock.call(now, self.release_priority, lambda: self.release(now // self.period))

    def read(self, job: Job) -> dict[str, Any]:
        return self._network.values(self.name, self._visible)

    def compute(self, job: Job) -> _Output:
        # A job that has waited works on the newest sample.
        newest = self.last_released or job
        state, returned = self._law._step(self._state, self.clock.time(newest.release), job.inputs)
        return _Output(state, self._by_label(returned), newest.sample * self.period)

    def finished(self, job: Job, result: _Output) -> None:
        self._state = result.state

    def publish(self, job: Job, result: _Output) -> None:
        decision = Decision(self.name, job.sample * self.period, result.values, "task", result.seen)
        self._decisions.append(decision)
        self._network.write(result.values, decision.acts)
        self._network.hold(label for label in self._labels if label not in result.values)

    def missed(self, job: Job) -> None:
        self._decisions.append(Decision(self.name, job.sample * self.period, {}, "held"))
        self._network.hold(self._labels)

    def _by_label(self, returned: Any) -> dict[str, float]:
        """What the law returned, checked, with one finite number for each scalar."""
        if not isinstance(returned, Mapping):
            raise NumericalError(f"it returned {type(returned).__name__}, where a dict by name is needed")
        values: dict[str, float] = {}
        for name, value in returned.items():
            if name not in self._labels:
                raise NumericalError(
                    f"it returned {name!r}, but writes only {listing(self._law._written) or 'nothing'}"
                )
            labels = self._labels[name]
            try:
                numbers = np.broadcast_to(np.ravel(np.array(value)).astype(float, casting="same_kind"), len(labels))
            except (TypeError, ValueError):
                raise NumericalError(
                    f"it returned {value!r:.60} for {name!r}, which takes {len(labels)} number(s)"
                ) from None
            if not np.isfinite(numbers).all():
                raise NumericalError(f"it returned {'NaN' if np.isnan(numbers).any() else 'infinity'} for {name!r}")
            values.update(zip(labels, numbers.tolist()))
        return values
