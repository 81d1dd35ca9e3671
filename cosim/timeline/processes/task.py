"""The process of a periodic controller: a task, a PID or a schedule."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import NumericalError, listing
from ...control.periodic.base import Periodic, Surroundings
from ...control.structure import scalars
from ..clock import Phase, Steps, priority
from ..jobs import Job, Process, Scheduler
from ..network import Network


class Slot(NamedTuple):
    """A controller's place in the run.

    The jobs that fall on a sample, every ``sample_period``, enter their inputs in its
    row. If it ``leads``, they also give the sample its source and feedback delay.
    """

    sample_period: int
    leads: bool


class _Result(NamedTuple):
    state: Any
    values: dict[str, float]
    tick: int


class TaskProcess(Process):
    def __init__(
        self,
        scheduler: Scheduler,
        name: str,
        controller: Periodic,
        network: Network,
        surroundings: Surroundings,
        slot: Slot,
    ) -> None:
        super().__init__(scheduler, name, scheduler.clock.ticks(controller.period))
        self._controller, self._network, self._slot = controller, network, slot
        self._state = controller._start(surroundings)
        self._labels = {name: scalars(name, surroundings.inputs) for name in controller._written}
        self._labels |= {label: [label] for labels in self._labels.values() for label in labels}
        self.clock.environment.process(self._releases())

    def _releases(self) -> Steps:
        for sample, tick in enumerate(range(0, self.until + 1, self.period)):
            yield self.clock.at(tick, priority(Phase.RELEASE))
            self.release(sample)

    def read(self, job: Job) -> dict[str, Any]:
        return self._network.values(self.name)

    def compute(self, job: Job) -> _Result:
        # A job that has waited works on the newest sample.
        tick = min(self.clock.now, self.until) // self.period * self.period
        state, returned = self._controller._step(self._state, self.clock.time(tick), job.inputs)
        return _Result(state, self._by_label(returned), tick)

    def _by_label(self, returned: Any) -> dict[str, float]:
        if not isinstance(returned, Mapping):
            raise NumericalError(f"it returned {type(returned).__name__}, where a dict by name is needed")
        values: dict[str, float] = {}
        for name, value in returned.items():
            if name not in self._labels:
                raise NumericalError(
                    f"it returned {name!r}, but writes only {listing(self._controller._written) or 'nothing'}"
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

    def publish(self, job: Job, result: _Result) -> None:
        self._state = result.state
        self._network.write(result.values)
        self._network.hold(label for label in self._labels if label not in result.values)
        if (row := self._row(job)) is None:
            return
        inputs = self._network.columns(result.values)
        row["u"][list(inputs)] = list(inputs.values())
        if self._slot.leads:
            row.setdefault("u_source", "task")
            if inputs:
                delay = self.clock.now + max(self._network.delays[i] for i in inputs) - result.tick
                row["feedback_delay"] = max(row.get("feedback_delay", 0.0), self.clock.time(delay))

    def missed(self, job: Job) -> None:
        self._network.hold(self._labels)
        if self._slot.leads and (row := self._row(job)) is not None:
            row["u_source"] = "held"

    def _row(self, job: Job) -> dict[str, Any] | None:
        sample, between = divmod(job.sample * self.period, self._slot.sample_period)
        return None if between else self.recorder.row("time", sample)
