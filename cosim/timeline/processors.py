"""Shared processors: which of the ready jobs run."""

from __future__ import annotations

from bisect import insort
from operator import itemgetter
from typing import Any

import simpy

from .clock import Clock


class Cores:
    """Identical cores that run the most urgent of the ready jobs. A job is known by the SimPy process that serves it.

    A process that loses its core is interrupted, and then waits for its next `turn`.
    """

    def __init__(self, clock: Clock, count: int) -> None:
        self._environment = clock.environment
        self._count = count
        self._ready: list[tuple[Any, simpy.Process]] = []
        self._running: list[simpy.Process] = []
        self._turns: dict[simpy.Process, simpy.Event] = {}

    def add(self, process: simpy.Process, urgency: Any) -> None:
        """A job has become ready. The smallest ``urgency`` runs first."""
        insort(self._ready, (urgency, process), key=itemgetter(0))
        self._assign()

    def remove(self, process: simpy.Process) -> None:
        """A job has ended, or has been aborted."""
        self._ready.pop(next(i for i, (_, ready) in enumerate(self._ready) if ready is process))
        self._turns.pop(process, None)
        if process in self._running:
            self._running.remove(process)
        self._assign()

    def turn(self, process: simpy.Process) -> simpy.Event:
        """The event that the process has a core."""
        event = self._environment.event()
        if process in self._running:
            return event.succeed()
        self._turns[process] = event
        return event

    def _assign(self) -> None:
        chosen = [process for _, process in self._ready[: self._count]]
        for process in self._running:
            if process not in chosen:
                process.interrupt()
        for process in chosen:
            if process in self._turns:
                self._turns.pop(process).succeed()
        self._running = chosen
