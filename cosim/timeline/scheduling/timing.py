"""The timing rules of each process, from the options of `simulate`.

Each controller declares its processes as `ProcessSpec`s. The options ``latency=``, ``overrun=``, ``processors=``,
``release=`` and ``publish=`` name those processes, and `Scheduler` turns them into one `Timing` for each.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Any, NamedTuple

from ...base import errors
from ...base.errors import InputError
from ...base.streams import stream
from ...results.schema import MPC_PROCESSES
from .clock import Clock
from .latency import Latency, latency
from .processors import Cores, Processor

OVERRUN_POLICIES = ("skip", "queue", "abort")


class Role(IntEnum):
    """What a process does. Among processes of equal priority and period, the earlier role pre-empts the later."""

    UPDATE = auto()
    ESTIMATOR = auto()
    PERIODIC = auto()
    MODIFIERS = auto()
    NLP = auto()


class ProcessSpec(NamedTuple):
    """A process, as its ``controller`` declares it.

    An option may name it by its ``name``, or by its ``key``, which it shares with the like processes of other
    controllers. Its jobs are released every ``period``, which is None if it has no jobs in this run. The controller's
    own period and ``priority`` decide how urgent they are. ``writes`` says that they send values to the network.
    """

    name: str
    key: str
    role: Role
    period: float | None
    controller: str = ""
    controller_period: float = 0.0
    priority: int = 0
    writes: bool = False


class TimingOptions(NamedTuple):
    """The arguments of `simulate` of the same names."""

    latency: Mapping[str, Any] | None
    overrun: Mapping[str, str] | str
    processors: int | Processor | Sequence[Processor] | None
    release: Mapping[str, str | float] | None
    publish: Mapping[str, str] | None


@dataclass(eq=False)
class Timing:
    """The rules of one process. Durations are ticks.

    A job is released on the arrival of the value ``released_by``, or else ``offset`` after it is due. It runs on the
    shared ``cores``, if any, where the smallest ``urgency`` goes first. With ``at_deadline``, its result takes effect a
    whole number of periods after its release. ``durations`` holds how long the last jobs took from start to end, and
    ``wait`` how long after its release the latest one started.
    """

    spec: ProcessSpec
    period: int
    latency: Latency
    overrun: str
    cores: Cores | None
    urgency: int
    released_by: str | None
    offset: int
    at_deadline: bool
    durations: deque[int] = field(default_factory=lambda: deque(maxlen=5))
    wait: int = 0

    @property
    def is_instant(self) -> bool:
        """Whether every job takes effect at the instant at which it starts."""
        return self.latency.fixed == 0 and not self.at_deadline

    def computing_time(self, latency: int) -> int:
        """How long a job of this latency needs its processor."""
        if self.cores is None or self.cores.processor.speed == 1:
            return latency
        return round(latency / self.cores.processor.speed)

    def publishing_time(self, release: int, end: int) -> int:
        """When the result of a job takes effect."""
        if not self.at_deadline:
            return end
        return release + max(-(-(end - release) // self.period), 1) * self.period

    def expected(self) -> int:
        """How long a job will probably take from its start until it takes effect.

        It is expected to compute for the median of the last five durations, or at first for its fixed latency.
        """
        durations = sorted(self.durations) or [self.computing_time(self.latency.fixed or 0)]
        duration = durations[len(durations) // 2]
        return self.publishing_time(0, self.wait + duration) - self.wait


class Scheduler:
    """The `Timing` of every process of one run, by name. ``until`` is the run's last tick.

    ``order`` is the rank of each process within an instant, which is set once it has been computed from the timings.
    """

    def __init__(
        self, clock: Clock, until: int, specs: Sequence[ProcessSpec], options: TimingOptions, time_units: str, seed: int
    ) -> None:
        self.clock = clock
        self.until = until
        self.order: dict[str, int] = {}
        # A scenario may give latencies for an MPC, and still be run without one.
        keys = {spec.key for spec in specs}
        absent = [ProcessSpec(key, key, Role[key.upper()], None) for key in MPC_PROCESSES if key not in keys]
        self._specs = sorted([*absent, *specs], key=lambda spec: spec.role == Role.PERIODIC)
        self.cores = [Cores(processor, i, clock, until) for i, processor in enumerate(_processors(options.processors))]

        latencies = self._by_process("latency", options.latency, 0.0)
        if isinstance(options.overrun, str):
            overruns = self._by_process("overrun", {}, options.overrun)
        else:
            overruns = self._by_process("overrun", options.overrun, "skip")
        releases = self._by_process("release", options.release, 0.0)
        publishing = self._by_process("publish", options.publish, "end")
        placement = self._placement()
        by_urgency = sorted(self._specs, key=lambda spec: (-spec.priority, spec.controller_period, spec.role))
        urgency = {spec.name: rank for rank, spec in enumerate(by_urgency)}
        self.timings: dict[str, Timing] = {}
        for spec in self._specs:
            name = spec.name
            errors.choice("overrun policy", overruns[name], OVERRUN_POLICIES)
            errors.choice("time to publish", publishing[name], ("end", "deadline"))
            own = latency(f"The latency of {name!r}", latencies[name], clock, time_units, stream(seed, "latency", name))
            if own.effort == "iterations" and spec.role not in (Role.NLP, Role.UPDATE):
                raise InputError(f"The latency of {name!r} cannot follow iterations: only nlp and update count them.")
            on_arrival = isinstance(releases[name], str)
            offset = 0.0 if on_arrival else errors.non_negative(f"The release offset of {name!r}", releases[name])
            self.timings[name] = Timing(
                spec=spec,
                period=clock.ticks(spec.period or 1.0),
                latency=own,
                overrun=overruns[name],
                cores=None if own.fixed == 0 else placement[name],
                urgency=urgency[name],
                released_by=releases[name] if on_arrival else None,
                offset=clock.ticks(offset),
                at_deadline=publishing[name] == "deadline",
            )
        self.publishing_order = {name: rank for rank, name in enumerate(self.timings)}

    def _by_process(self, option: str, given: Mapping[str, Any] | None, default: Any) -> dict[str, Any]:
        given = errors.mapping(option, given)
        known = dict.fromkeys([*MPC_PROCESSES, *(spec.name for spec in self._specs)])
        for name in given:
            if name not in known:
                raise InputError(f"In {option}: {errors.unknown('process', name, known)}")
        return {spec.name: given.get(spec.name, given.get(spec.key, default)) for spec in self._specs}

    def _placement(self) -> dict[str, Cores | None]:
        """The processor of each process. Its own name counts first, then its key, then its controller's name."""
        known = dict.fromkeys(name for spec in self._specs for name in (spec.name, spec.key, spec.controller) if name)
        claims: dict[str | None, Cores] = {}
        for cores in self.cores:
            names: Sequence[str | None] = cores.processor.runs or (None,)
            for name in dict.fromkeys(names):
                if name is not None and name not in known:
                    raise InputError(f"In processors: {errors.unknown('process or controller', name, known)}")
                if name in claims:
                    subject = "all other processes" if name is None else repr(name)
                    raise InputError(f"Two processors run {subject}. For one with several cores, give cores=.")
                claims[name] = cores
        return {
            spec.name: next(
                (claims[key] for key in (spec.name, spec.key, spec.controller, None) if key in claims), None
            )
            for spec in self._specs
        }


def _processors(given: Any) -> list[Processor]:
    if given is None:
        return []
    if isinstance(given, Processor):
        return [given]
    if isinstance(given, list | tuple):
        return [errors.instance("Each of processors", item, Processor, "a cosim.Processor(...)") for item in given]
    return [Processor(cores=errors.count("processors", given))]
