"""Which processor runs a job and how fast, when the job is released, and when its result takes effect."""

import numpy as np
import pytest
from timeline.linear_loops import Loop, acting, assert_close, clock_plant, counter, integrator, states, watcher
from toys import jobs, lag, regulator, signals_of

import cosim
from cosim import InputError, Link, Processor, Sensor

LOOP = Loop()


def first_ends(run):
    return {name: jobs(run, name).job_end.values[0] for name in set(run.job_task.values)}


def test_each_processor_runs_what_it_names_at_its_own_speed():
    tasks = [counter(name, 10, name=name, priority=-i) for i, name in enumerate("uabc")]
    processors = [Processor(["u", "b"], speed=4), Processor(speed=0.5)]
    run = cosim.simulate(integrator(), tasks, until=9, latency=dict(zip("uabc", [2, 1, 3, 2])), processors=processors)
    assert first_ends(run) == {"u": 0.5, "b": 1.25, "a": 2, "c": 6}
    assert jobs(run, "b").job_latency.item() == 3
    assert [jobs(run, name).job_processor.item() for name in "uabc"] == [0, 1, 0, 1]
    assert run.processor_busy.values.tolist() == [1.25, 6]


def test_a_process_that_no_processor_names_has_its_own():
    tasks = [counter(name, 10, name=name) for name in "uab"]
    run = cosim.simulate(integrator(), tasks, until=9, latency=dict.fromkeys("uab", 2), processors=Processor(["a"]))
    assert first_ends(run) == dict.fromkeys("uab", 2)
    assert np.isnan(jobs(run, "u").job_processor.item())


def test_a_count_of_processors_is_one_processor_with_that_many_cores():
    tasks = [counter(name, period, name=name) for name, period in zip("uab", [2, 3, 5])]
    options = {"until": 15, "latency": {"u": 1.5, "a": 1, "b": 3}}
    counted = cosim.simulate(integrator(), tasks, processors=2, **options)
    described = cosim.simulate(integrator(), tasks, processors=Processor(cores=2), **options)
    assert counted.job_end.equals(described.job_end)
    assert "processor" not in counted.dims


@pytest.mark.parametrize(
    ("processors", "expected"),
    [
        (Processor(), {"a": 0.8, "b": 0.4}),
        ([Processor(["a"], speed=2), Processor(["b"])], {"a": 0.2, "b": 0.4}),
        ([Processor(["nlp"], speed=3), Processor(["estimator"])], {"a": 0.3, "b": 0.2}),
        ([Processor(["a.nlp"], speed=3), Processor(["a", "b"])], {"a": 0.6, "b": 0.4}),
    ],
)
def test_a_processor_takes_whole_mpcs_or_their_processes(processors, expected):
    plant = cosim.Model(
        states={"x1": 1.0, "x2": 1.0}, inputs={"u1": 0.0, "u2": 0.0}, ode=lambda v: {"x1": v.u1, "x2": v.u2}
    )
    pair = [LOOP.mpc("1", name="a"), LOOP.mpc("2", name="b", priority=1)]
    ends = first_ends(
        cosim.simulate(plant, pair, until=0.9, latency={"estimator": 0.1, "nlp": 0.3}, processors=processors)
    )
    assert {name: ends[f"{name}.nlp"] for name in "ab"} == pytest.approx(expected)


@pytest.mark.parametrize("processor", [Processor(speed=1.7), Processor(policy="edf", preemptive=False, speed=0.8)])
def test_replay_repeats_a_run_with_processors_and_links(processor):
    controllers = [regulator(name="main", scheme=cosim.Compensated()), counter("note", 0.4, name="logger")]
    links = {"x": Link(delay="uniform:0:1.5", loss=0.2), "u": Link(delay="exponential:0.3", loss=0.2, missing="plan")}
    options = {"until": 12, "processors": processor, "links": links, "noise": 0.05, "overrun": "abort", "seed": 3}
    latency = {"nlp": "iterations:0.1:1.1", "estimator": "uniform:0:0.2", "logger": "exponential:0.15"}
    first = cosim.simulate(lag(), controllers, latency=latency, **options)
    again = cosim.simulate(lag(), controllers, latency=cosim.replay(first), **options)
    assert (first.job_status != "ok").any()
    for name in ("u_plant", "job_end", "packet_arrival"):
        assert_close(again[name], first[name], 1e-9)


def test_a_latency_that_follows_the_iterations_repeats_exactly():
    model = lag(ode=lambda v: {"x": v.u - v.x**3})
    first, again = (
        cosim.simulate(model, regulator(model), until=5, latency={"nlp": "iterations:0.03:0.1"}) for _ in range(2)
    )
    solves = jobs(first, "nlp")
    assert len(set(solves.job_iterations.values)) > 1
    assert_close(solves.job_end - solves.job_start, 0.1 + 0.03 * solves.job_iterations)
    assert signals_of(first).equals(signals_of(again))


def test_an_offset_delays_a_tasks_releases_but_not_its_readings():
    task, seen = watcher("x", period=2)
    cosim.simulate(clock_plant(), [counter(period=2), task], until=6, release={"watcher": 0.7})
    assert_close(seen, [(0.7, 0), (2.7, 2), (4.7, 4)])


def test_a_task_is_released_by_each_reading_that_arrives():
    task, seen = watcher("x")
    links = {"x": Link(delay=[0.2, 0.6, 0.3], loss=[False, False, False, True])}
    cosim.simulate(clock_plant(), [counter(), task], until=5, links=links, release={"watcher": "x"})
    assert_close(seen, [(0.2, 0), (1.6, 1), (2.3, 2), (4.6, 4)])


def test_a_chain_of_releases_adds_up_its_latencies():
    relay = cosim.Task(lambda _, v: {"u": v["order"]}, period=2, writes=["u"], reads=["order"], name="relay")
    timing = {"latency": {"source": 0.3, "relay": 0.1}, "release": {"source": 0.2, "relay": "order"}}
    controllers = [relay, counter("order", 2, name="source")]
    run = cosim.simulate(integrator(), controllers, until=4, links={"order": Link(delay=0.25)}, **timing)
    assert_close(acting(run, [0.84, 0.85, 2.84, 2.85]), [0, 1.2, 1.2, 3.2])


def test_a_result_waits_for_the_first_deadline_by_which_its_job_has_ended():
    timing = {"latency": {"task": [0, 0.4, 1, 1.2, 0.1]}, "publish": {"task": "deadline"}, "release": {"task": 0.5}}
    run = cosim.simulate(integrator(), counter(), until=7, **timing)
    assert_close(run.job_published[:6], [1.5, 2.5, 3.5, 5.5, np.nan, 6.5])
    assert_close(acting(run, np.arange(7) + 0.5), [0, 1.5, 2.5, 3.5, 3.5, 4.5, 6.5])
    assert_close(acting(run, np.arange(1, 7) + 0.49), [0, 1.5, 2.5, 3.5, 3.5, 4.5])


def test_a_pid_that_publishes_at_its_deadline_is_one_with_a_period_of_delay():
    pid = cosim.PID("x", "u", setpoint=1, gain=0.4, integral_time=3, period=1, name="pid")
    jittery = cosim.simulate(lag(), pid, until=8, latency={"pid": "uniform:0:1"}, publish={"pid": "deadline"})
    assert_close(jittery.y, cosim.simulate(lag(), pid, until=8, actuator_delay=1).y)


@pytest.mark.parametrize(
    "timing",
    [
        {"release": {"nlp": 0.35}},
        {"release": {"estimator": 0.35}},
        {"release": {"estimator": 0.1, "nlp": 0.2}, "latency": {"nlp": 0.15}},
        {"release": {"estimator": "x"}, "links": {"x": Link(delay=0.35)}},
        {"release": {"estimator": "x", "nlp": "x"}, "sensors": {"x": Sensor(delay=0.35)}},
    ],
)
def test_an_mpc_that_is_released_late_acts_late_on_the_reading_of_its_sample(timing):
    loop = Loop(a=1.0, b=1.0)
    run = cosim.simulate(integrator(loop.start), loop.mpc(), until=6, **timing)
    expected = [loop.start]
    last = 0.0
    for _ in range(6):
        move = loop.move(expected[-1])
        expected.append(expected[-1] + 0.35 * last + 0.65 * move)
        last = move
    assert_close(states(run), expected)
    assert_close(run.feedback_delay[:-1], 0.35)


@pytest.mark.parametrize("scheme", [cosim.Plain(), cosim.Compensated(), cosim.AdvancedStep()])
@pytest.mark.parametrize("process", ["estimator", "nlp"])
def test_an_mpcs_process_that_publishes_at_its_deadline_is_one_that_takes_a_period(scheme, process):
    options = {"plant": lag(0.5), "controller": regulator(scheme=scheme), "until": 6, "noise": 0.05}
    jittery = cosim.simulate(latency={process: "uniform:0:0.9"}, publish={process: "deadline"}, **options)
    assert_close(jittery.y, cosim.simulate(latency={process: 1}, **options).y)


def test_compensated_knows_its_deadline_however_long_it_has_waited_for_the_processor():
    controllers = [regulator(scheme=cosim.Compensated()), counter("note", name="other", priority=1)]
    timing = {"latency": {"nlp": 0.2, "other": [0.3, 0.6, 0.1]}, "publish": {"nlp": "deadline"}, "processors": 1}
    run = cosim.simulate(lag(), controllers, until=5, plans=True, **timing)
    assert_close(run.plan_time.sel(stage=0), run.time + 1)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"runs": "nlp"}, "list of names"),
        ({"runs": []}, "non-empty"),
        ({"cores": 0}, "cores"),
        ({"policy": "fifo"}, "policy.*edf"),
        ({"preemptive": "no"}, "preemptive"),
        ({"speed": 0}, "speed"),
    ],
)
def test_an_impossible_processor_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        Processor(**settings)


@pytest.mark.parametrize(
    ("timing", "cause"),
    [
        ({"processors": Processor(["loger"])}, "processors.*'loger'.*logger"),
        ({"processors": [Processor(["nlp"]), Processor(["nlp"])]}, "Two processors run 'nlp'"),
        ({"processors": [Processor(), Processor()]}, "Two processors run all other"),
        ({"processors": [2]}, "Processor"),
        ({"release": {"loger": 0.1}}, "release.*'loger'"),
        ({"release": {"logger": "y"}}, "release of 'logger'.*'y'"),
        ({"release": {"logger": -1}}, "offset of 'logger'"),
        ({"release": {"nlp": 1}}, "shorter than its period"),
        ({"release": {"estimator": "note"}}, "its own readings"),
        ({"release": {"modifiers": "x"}}, "cannot be released by an arrival"),
        ({"release": {"logger": "u", "nlp": "note"}}, "wait for each other"),
        ({"publish": {"loger": "deadline"}}, "publish.*'loger'"),
        ({"publish": {"logger": "later"}}, "'later'.*deadline"),
        ({"publish": "deadline"}, "publish"),
        ({"latency": {"logger": "iterations:1:0"}}, "only nlp and update"),
        ({"latency": {"nlp": "iterations:1"}}, "iterations:EACH:FIXED"),
    ],
)
def test_impossible_timing_is_refused(timing, cause):
    with pytest.raises(InputError, match=cause):
        cosim.simulate(lag(), [regulator(), counter("note", name="logger")], until=2, **timing)
