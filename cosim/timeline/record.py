"""What happens in a run, as lists of typed records. The run only adds to them, and the dataset is made from them.

A record whose fields have the names of the dataset's variables goes into the dataset as it is.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..results.recorder import DatasetBuilder
from .network.links import LinkRoute, Packet
from .scheduling.clock import Clock
from .scheduling.jobs import Job
from .scheduling.timing import Scheduler


class SampleRecord(NamedTuple):
    """The readings at a sample, and the inputs that were in force."""

    time: float
    y: Array
    u: Array


class ReadingRecord(NamedTuple):
    time_sensor: float
    y_sensor: Array


@dataclass(eq=False, slots=True)
class Decision:
    """The ``values`` that a ``controller`` sent for its sample at the tick ``sample``, and what decided them.

    Its feedback ``delay`` counts from the tick ``seen``. It stays None for a fallback, and if no input ever acts.
    """

    controller: str
    sample: int
    values: Mapping[str, float]
    source: str
    seen: int = 0
    delay: int | None = None

    def acts(self, tick: int) -> None:
        """Some of the inputs act from this tick on."""
        self.delay = max(self.delay or 0, tick - self.seen)


@dataclass
class RunRecord:
    """The records that belong to the whole run. An MPC keeps those of its estimates and plans itself."""

    samples: list[SampleRecord] = field(default_factory=list)
    readings: list[ReadingRecord] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    writes: list[tuple[int, Mapping[str, Any]]] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)
    packets: list[Packet] = field(default_factory=list)


def add_samples(
    builder: DatasetBuilder,
    clock: Clock,
    period: int,
    samples: Sequence[SampleRecord],
    inputs: Sequence[str],
    decisions: Sequence[Decision],
    leaders: Collection[str],
) -> None:
    """The table ``time``. The decisions that fall on a sample give its ``u``.

    Those of the ``leaders`` give its source and its longest feedback delay too. A miss of any of them shows.
    """
    columns = {label: i for i, label in enumerate(inputs)}
    u = np.reshape([sample.u for sample in samples], (len(samples), len(inputs)))
    sources: dict[int, str] = {}
    delays: list[int | None] = [None] * len(samples)
    for decision in decisions:
        row, between_samples = divmod(decision.sample, period)
        if between_samples or row >= len(samples):
            continue
        for label, value in decision.values.items():
            if label in columns:
                u[row, columns[label]] = value
        if decision.controller not in leaders:
            continue
        if row not in sources or decision.source in ("held", "fallback"):
            sources[row] = decision.source
        if decision.delay is not None:
            delays[row] = max(delays[row] or 0, decision.delay)
    builder.table("time", len(samples))
    builder.fill(samples, omit=["u"])
    builder.add(u=u, u_source=[sources.get(row, "held") for row in range(len(samples))])
    builder.add(feedback_delay=clock.times(delays))


def add_writes(builder: DatasetBuilder, clock: Clock, record: RunRecord, units: Mapping[str, str]) -> None:
    """The table ``time_written``, with a column for each name in ``units``."""
    columns = {label: i for i, label in enumerate(units)}
    # Late in a long run, neighbouring ticks round to one time.
    rows = {time: row for row, time in enumerate(dict.fromkeys(clock.time(tick) for tick, _ in record.writes))}
    written = np.full((len(rows), len(columns)), np.nan)
    for tick, values in record.writes:
        for label, value in values.items():
            written[rows[clock.time(tick)], columns[label]] = float(value)
    builder.label("written_name", list(units), list(units.values()))
    builder.table("time_written", len(rows))
    builder.add(time_written=np.array(list(rows), float), written=written)


def add_jobs(builder: DatasetBuilder, scheduler: Scheduler, jobs: Sequence[Job], with_processors: bool) -> None:
    """The table ``job``, and if it is wanted the table ``processor``."""
    clock = scheduler.clock
    builder.number("job", len(jobs))
    builder.add(
        job_task=[job.process for job in jobs],
        job_release=clock.times([job.release for job in jobs]),
        job_start=clock.times([job.start for job in jobs]),
        job_end=clock.times([job.end for job in jobs]),
        job_latency=clock.times([job.latency for job in jobs]),
        job_wall_seconds=[job.wall_seconds for job in jobs],
        job_status=[job.status for job in jobs],
        job_solver=[job.solver for job in jobs],
        job_iterations=np.array([job.iterations for job in jobs], np.int64),
        job_residual=[job.residual for job in jobs],
        job_message=[job.message for job in jobs],
    )
    if any(timing.at_deadline for timing in scheduler.timings.values()):
        builder.add(job_published=clock.times([job.published for job in jobs]))
    if with_processors and scheduler.cores:
        numbers = {name: timing.cores.number for name, timing in scheduler.timings.items() if timing.cores}
        builder.number("processor", len(scheduler.cores))
        builder.add(
            job_processor=np.array([numbers.get(job.process, np.nan) for job in jobs], float),
            processor_cores=[cores.processor.cores for cores in scheduler.cores],
            processor_speed=[float(cores.processor.speed) for cores in scheduler.cores],
            processor_policy=[cores.processor.policy for cores in scheduler.cores],
            processor_busy=clock.times([cores.busy_ticks() for cores in scheduler.cores]),
        )


def add_packets(builder: DatasetBuilder, clock: Clock, links: Sequence[LinkRoute], packets: Sequence[Packet]) -> None:
    """The tables ``packet``, ``link`` and ``bus``."""
    buses = list(dict.fromkeys(route.bus for route in links if route.bus is not None))
    builder.label("link", [route.name for route in links])
    builder.number("packet", len(packets))
    builder.add(
        packet_link=[packet.link for packet in packets],
        packet_sent=clock.times([packet.sent for packet in packets]),
        packet_start=clock.times([packet.start for packet in packets]),
        packet_arrival=clock.times([None if packet.lost else packet.end for packet in packets]),
        packet_lost=np.array([packet.lost for packet in packets], bool),
    )
    if buses:
        builder.number("bus", len(buses))
        builder.add(
            link_bus=np.array([np.nan if route.bus is None else buses.index(route.bus) for route in links], float),
            bus_frame_time=clock.times([bus.frame_time for bus in buses]),
        )
