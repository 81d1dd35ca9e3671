"""Shared processors: how a user describes one, and which of its ready jobs run."""

from __future__ import annotations

from bisect import insort
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Literal

import numpy as np
import simpy

from ...base import errors
from ...base.errors import InputError
from ...base.readable import Readable
from .clock import Clock


@dataclass(frozen=True)
class Processor(Readable):
    """A computer that several processes share, for ``simulate(processors=)``.

    Parameters
    ----------
    runs : list of str, optional
        The processes, or the whole controllers, that it runs. By default, all that no other processor names.
        A process that is on no processor has one of its own.
    cores : int
        How many jobs run at once. A job may move between the cores.
    policy : {"priority", "edf"}
        Which ready job runs. ``"priority"`` takes the highest ``priority``, and among equals the shortest period.
        ``"edf"`` takes the earliest deadline, which is a job's release plus its controller's period.
    preemptive : bool
        Whether a more urgent job interrupts one that has started.
    speed : float
        A job takes its latency divided by this.

    Raises
    ------
    InputError
        If a setting is impossible.

    Examples
    --------
    Two loops share a processor that is twice as fast as the one that their latencies were measured on.

    >>> pair = cosim.Model(states={"x": [0.0, 0.0]}, inputs={"u": [0.0, 0.0]}, ode=lambda v: {"x": v.u - v.x})
    >>> loops = [cosim.PID(f"x[{i}]", f"u[{i}]", setpoint=1, gain=1, period=1, name=f"loop {i}") for i in (0, 1)]
    >>> latency = {"loop 0": 0.4, "loop 1": 0.6}
    >>> run = cosim.simulate(pair, loops, until=1, latency=latency, processors=cosim.Processor(speed=2))
    >>> run.job_end.values.tolist()
    [0.2, 0.5, 1.2, 1.5]
    """

    runs: Sequence[str] | None = None
    cores: int = 1
    policy: Literal["priority", "edf"] = "priority"
    preemptive: bool = True
    speed: float = 1.0

    def __post_init__(self) -> None:
        if self.runs is not None:
            if not isinstance(self.runs, list | tuple) or not self.runs:
                raise InputError(f"runs must be a non-empty list of names, such as ['nlp'], not {self.runs!r}.")
            object.__setattr__(self, "runs", tuple(errors.label("a process", name) for name in self.runs))
        errors.count("cores", self.cores)
        errors.choice("scheduling policy", self.policy, ("priority", "edf"))
        if not isinstance(self.preemptive, bool | np.bool_):
            raise InputError(f"preemptive must be True or False, not {self.preemptive!r}.")
        errors.positive("speed", self.speed)


class Cores:
    """A processor during a run. It knows each job by the SimPy process that serves it.

    A process that loses its core is interrupted, and then waits for its next `turn`. ``number`` is the processor's
    place in the dataset.
    """

    def __init__(self, processor: Processor, number: int, clock: Clock, until: int) -> None:
        self.processor = processor
        self.number = number
        self._clock = clock
        self._until = until
        self._ready: list[tuple[Any, simpy.Process]] = []
        self._running: list[simpy.Process] = []
        self._turns: dict[simpy.Process, simpy.Event] = {}
        self._busy = 0
        self._counted_until = 0

    def add(self, process: simpy.Process, urgency: int, release: int, deadline: int) -> None:
        """A job has become ready. Under fixed priorities, the smallest ``urgency`` runs first."""
        key = (deadline, release, urgency) if self.processor.policy == "edf" else (urgency,)
        insort(self._ready, (key, process), key=itemgetter(0))
        self._assign()

    def started(self, process: simpy.Process) -> None:
        """A job has begun to compute. Without pre-emption, it now goes before every other."""
        if not self.processor.preemptive:
            self._take_out(process)
            self._ready.insert(0, ((), process))

    def remove(self, process: simpy.Process) -> None:
        """A job has ended, or has been aborted."""
        self._count_busy_time()
        self._take_out(process)
        self._turns.pop(process, None)
        if process in self._running:
            self._running.remove(process)
        self._assign()

    def turn(self, process: simpy.Process) -> simpy.Event:
        """The event that the process has a core."""
        event = self._clock.environment.event()
        if process in self._running:
            return event.succeed()
        self._turns[process] = event
        return event

    def busy_ticks(self) -> int:
        """The time for which the cores have computed within the run, summed over the cores."""
        self._count_busy_time()
        return self._busy

    def _take_out(self, process: simpy.Process) -> None:
        self._ready.pop(next(i for i, (_, ready) in enumerate(self._ready) if ready is process))

    def _count_busy_time(self) -> None:
        now = min(self._clock.now, self._until)
        self._busy += len(self._running) * (now - self._counted_until)
        self._counted_until = now

    def _assign(self) -> None:
        self._count_busy_time()
        chosen = [process for _, process in self._ready[: self.processor.cores]]
        for process in self._running:
            if process not in chosen:
                process.interrupt()
        for process in chosen:
            if process in self._turns:
                self._turns.pop(process).succeed()
        self._running = chosen
