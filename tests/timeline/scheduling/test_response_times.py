"""Processors and buses against scheduling theory, on random task sets.

The analysis is that of Joseph and Pandya (1986) with pre-emption, and of Davis, Burns, Bril and Lukkien (2007) without.
Both examine every job of the busy period, since the first need not be the worst. Times are whole numbers.
"""

import math
from typing import NamedTuple

import numpy as np
import pytest
from timeline.linear_loops import assert_close, counter, integrator
from toys import jobs

import cosim
from cosim import Bus, Link, Processor

HYPERPERIOD = 120
PERIODS = [8, 10, 12, 15, 20, 24, 30, 40]
# A blocking job starts this long before the critical instant.
HEAD_START = 0.001


class Demand(NamedTuple):
    period: int
    work: int


def task_set(seed, work=None, loads=(0.75, 0.99)):
    """Three to five tasks, the most urgent first. Their priorities have nothing to do with their periods."""
    random = np.random.default_rng(seed)
    while True:
        periods = random.choice(PERIODS, random.integers(3, 6)).tolist()
        demands = [Demand(period, work or int(random.integers(1, period // 2 + 1))) for period in periods]
        if loads[0] <= sum(demand.work / demand.period for demand in demands) <= loads[1]:
            return demands


def time_to_serve(own_work, others):
    """The least t > 0 by which this work is done, and all that the others release before t."""
    time = 1e-6
    while (needed := own_work + sum(math.ceil(time / period) * work for period, work in others)) > time:
        time = needed
    return time


def worst_response(demands, level, preemptive, blocking=0.0):
    period, work = demands[level]
    higher = demands[:level]
    responses = []
    for job in range(math.ceil(time_to_serve(blocking, demands[: level + 1]) / period)):
        if preemptive:
            end = time_to_serve((job + 1) * work, higher)
        else:
            # Once it has done a sliver of its work, nothing interrupts it.
            sliver = HEAD_START / 2
            end = time_to_serve(blocking + job * work + sliver, higher) - sliver + work
        responses.append(end - job * period)
    return max(responses)


def tasks_of(demands):
    names = ["u", *(f"t{i}" for i in range(1, len(demands)))]
    return [counter(name, demands[i].period, name=name, priority=-i) for i, name in enumerate(names)]


def on_processor(demands, processor, **options):
    """The release and the end of each task's jobs."""
    tasks = tasks_of(demands)
    latency = {task.name: demand.work for task, demand in zip(tasks, demands)}
    options = {"latency": latency, "overrun": "queue", "processors": processor} | options
    run = cosim.simulate(integrator(), tasks[::-1], until=HYPERPERIOD, **options)
    return [(own.job_release.values, own.job_end.values) for own in (jobs(run, task.name) for task in tasks)]


def critical_instant(demands, level):
    """The blocking of a task, and the offsets that cause it: the longest less urgent job starts just before."""
    blocker = max(range(level + 1, len(demands)), key=lambda i: demands[i].work, default=None)
    offsets = {task.name: HEAD_START * (i != blocker) for i, task in enumerate(tasks_of(demands))}
    return 0.0 if blocker is None else demands[blocker].work - HEAD_START, offsets


@pytest.mark.parametrize("seed", range(12))
def test_worst_response_times_with_preemption(seed):
    demands = task_set(seed)
    found = [np.nanmax(end - release) for release, end in on_processor(demands, Processor())]
    assert_close(found, [worst_response(demands, level, preemptive=True) for level in range(len(demands))])


@pytest.mark.parametrize("seed", range(8))
def test_worst_response_times_without_preemption(seed):
    demands = task_set(100 + seed)
    for level in range(len(demands)):
        blocking, offsets = critical_instant(demands, level)
        release, end = on_processor(demands, Processor(preemptive=False), release=offsets)[level]
        assert_close(np.nanmax(end - release), worst_response(demands, level, False, blocking))


@pytest.mark.parametrize("seed", range(8))
def test_worst_response_times_on_a_bus(seed):
    demands = task_set(200 + seed, work=4)
    tasks = tasks_of(demands)
    bus = Bus(4)
    links = {task.name: Link(bus=bus, priority=task.priority) for task in tasks}
    for level, task in enumerate(tasks):
        blocking, offsets = critical_instant(demands, level)
        run = cosim.simulate(integrator(), tasks[::-1], until=HYPERPERIOD, links=links, release=offsets)
        responses = (run.packet_arrival - run.packet_sent).values[run.packet_link.values == task.name]
        assert_close(responses.max(), worst_response(demands, level, False, blocking))


def slot_by_slot(demands, processor):
    """The ends of each task's jobs, from a scheduler that decides anew in every unit of time."""
    ends = [[] for _ in demands]
    done = [0] * len(demands)

    def urgency(i):
        release = len(ends[i]) * demands[i].period
        may_wait = processor.preemptive or not done[i]
        return (may_wait, release + demands[i].period, release, i) if processor.policy == "edf" else (may_wait, i)

    for time in range(HYPERPERIOD):
        ready = [i for i, demand in enumerate(demands) if len(ends[i]) * demand.period <= time]
        for i in sorted(ready, key=urgency)[: processor.cores]:
            done[i] += 1
            if done[i] == demands[i].work:
                done[i] = 0
                ends[i].append(time + 1)
    return ends


@pytest.mark.parametrize("policy", ["priority", "edf"])
@pytest.mark.parametrize("preemptive", [True, False])
@pytest.mark.parametrize("cores", [1, 2])
def test_every_job_ends_as_under_a_slotted_scheduler_even_in_overload(policy, preemptive, cores):
    processor = Processor(policy=policy, preemptive=preemptive, cores=cores)
    for seed in range(300, 304):
        demands = task_set(seed, loads=(0.85 * cores, 1.15 * cores))
        found = [end[end <= HYPERPERIOD].tolist() for _, end in on_processor(demands, processor)]
        assert found == slot_by_slot(demands, processor), demands


@pytest.mark.parametrize("seed", range(4))
def test_earliest_deadline_first_misses_nothing_at_full_load(seed):
    demands = task_set(400 + seed, loads=(0.97, 1))
    for demand, (release, end) in zip(demands, on_processor(demands, Processor(policy="edf"))):
        assert (end - release <= demand.period).all()
