"""What a job reads, when it counts as late, and when its substitute is sent, where several delays meet."""

import numpy as np
import pytest
from toys import jobs, lag, regulator

import cosim

STORE = cosim.Model(states={"x": 1.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u})


def watcher(**options):
    return cosim.Task(lambda time, values: {"seen": values["u"]}, writes=["seen"], name="watcher", **options)


def written(run, name):
    return run.written.sel(written_name=name).dropna("time_written")


@pytest.mark.parametrize(
    ("scheme", "latency", "start"),
    [
        (cosim.Plain(), {"nlp": 0.4}, 0.4),
        (cosim.Compensated(), {"nlp": 0.3, "estimator": 0.1}, 0.4),
        (cosim.AdvancedStep(), {"update": 0.1, "nlp": 0.2}, 0.3),
    ],
)
def test_a_less_urgent_job_reads_only_when_it_keeps_the_processor(scheme, latency, start):
    controllers = [regulator(scheme=scheme), watcher(period=2, priority=-1)]
    run = cosim.simulate(lag(), controllers, until=4, latency=latency | {"watcher": 0.1}, processors=1)
    assert jobs(run, "watcher").job_start.values[:2] == pytest.approx([start, 2 + start])
    assert written(run, "seen").values.tolist() == run.u.values[::2, 0].tolist()


def test_a_job_that_keeps_the_processor_reads_in_its_own_turn():
    """The slower task goes before the MPC, so it sees the move of the sample before."""
    run = cosim.simulate(lag(), [regulator(), watcher(period=2)], until=4, latency={"watcher": 0.1}, processors=1)
    assert written(run, "seen").values.tolist() == [0.0, *run.u.values[1::2, 0]]


def test_a_task_that_never_got_the_processor_is_never_called():
    calls = []
    starved = cosim.Task(lambda time, values: calls.append(time) or {}, period=2, writes=[], priority=-1)
    latency = {"nlp": 1.0, "task": 0.1}
    cosim.simulate(lag(), [regulator(), starved], until=5, latency=latency, processors=1, overrun="abort")
    assert calls == [4]


@pytest.mark.parametrize("overrun", ["skip", "queue", "abort"])
@pytest.mark.parametrize(("scheme", "process"), [(cosim.Plain(), "nlp"), (cosim.AdvancedStep(), "update")])
def test_a_job_is_late_only_if_the_next_release_finds_it_unfinished(scheme, process, overrun):
    latency = {"estimator": [0.1, 0.4, 0.3], process: [1.2, 0.95, 0.5, 0.2]}
    own = jobs(cosim.simulate(lag(), regulator(scheme=scheme), until=9, latency=latency, overrun=overrun), process)
    assert own.job_status.values[0] == "ok" and own.job_status.values[1] == "late"
    needed = (own.job_start + own.job_latency).values[:-1]
    assert ((own.job_status == "late").values[:-1] == (needed > own.job_release.values[1:] + 1e-9)).all()


@pytest.mark.parametrize("wait", ["estimator", "processor"])
def test_a_compensated_fallback_waits_as_long_as_the_solve_would_have(wait):
    """The delay is 1.2 in all. An exact predictor empties the store between 1.2 and 2.2, and then stops."""
    mpc = cosim.MPC(STORE, cosim.Tracking({"x": 0.0}), period=1, horizon=4, scheme=cosim.Compensated(), solver="sqp")
    if wait == "estimator":
        run = cosim.simulate(STORE, mpc, until=6, latency={"estimator": 0.1, "nlp": 1.1})
    else:
        busy = cosim.Task(lambda time, values: {}, period=2, writes=[], priority=1)
        run = cosim.simulate(STORE, [mpc, busy], until=6, latency={"task": 0.1, "nlp": 1.1}, processors=1)
    assert "fallback" in run.u_source.values
    assert run.x_plant.values[:, 0] == pytest.approx(np.clip(2.2 - run.time_plant.values, 0, 1), abs=1e-6)
