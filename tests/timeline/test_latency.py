from types import SimpleNamespace

import casadi
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from toys import jobs, lag, lag_response, regulator, signals_of

import cosim
from cosim import InputError
from cosim.dynamics.runge_kutta import ExplicitRungeKutta

SCHEMES = [cosim.Plain(), cosim.Compensated(), cosim.AdvancedStep(), cosim.RealTimeIteration()]
TASKS = ["estimator", "modifiers", "nlp", "update"]


def latencies(given, until=5, **options):
    return jobs(
        cosim.simulate(lag(), regulator(horizon=2), until=until, latency={"nlp": given}, **options), "nlp"
    ).job_latency.values


def test_a_trace_is_used_in_turn():
    assert latencies([0.1, 0.5, 0.2]).tolist() == [0.1, 0.5, 0.2] * 2


@pytest.mark.parametrize(
    ("given", "distribution"),
    [
        ("uniform:0.1:0.3", scipy.stats.uniform(0.1, 0.2)),
        ("lognormal:0.05:0.5", scipy.stats.lognorm(0.5, scale=0.05)),
        ("exponential:0.05", scipy.stats.expon(scale=0.05)),
        (scipy.stats.gamma(2, scale=0.03), scipy.stats.gamma(2, scale=0.03)),
    ],
)
def test_distributions_are_seeded_and_have_their_shape(given, distribution):
    drawn = latencies(given, until=200)
    assert scipy.stats.kstest(drawn, distribution.cdf).pvalue > 0.001
    assert latencies(given).tolist() == drawn[:6].tolist() != latencies(given, seed=1).tolist()


def test_measured_latency_is_wall_time_times_the_factor_in_the_models_unit():
    nlp = jobs(cosim.simulate(lag(), regulator(), until=3, latency={"nlp": "measured*20"}), "nlp").dropna(
        "job", subset=["job_end"]
    )
    assert (nlp.job_end - nlp.job_start).values == pytest.approx(20 * nlp.job_wall_seconds.values / 60, abs=1e-10)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_building_solvers_and_integrators_is_charged_to_no_job(scheme, monkeypatch):
    clock, built = [0.0], set()

    def slowed(name, build):
        def slow_build(*arguments):
            clock[0] += 1024
            built.add(name)
            return build(*arguments)

        return slow_build

    monkeypatch.setattr(casadi, "nlpsol", slowed("nlpsol", casadi.nlpsol))
    monkeypatch.setattr(ExplicitRungeKutta, "__init__", slowed("integrator", ExplicitRungeKutta.__init__))
    monkeypatch.setattr("cosim.base.stopwatch.time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr("cosim.base.stopwatch._stopped", 0.0)
    # Full Newton steps diverge on this cost, so IPOPT is first built in the middle of a solve.
    parts = {"cost": lambda v: cosim.math.sqrt(1 + (v.u - 3) ** 2), "estimator": cosim.OutputDisturbance()}
    controller = regulator(lag(inputs={"u": cosim.Var()}), scheme=scheme, **parts)
    run = cosim.simulate(lag(), controller, until=2, latency=dict.fromkeys(TASKS, "measured"))
    assert (built, run.job_latency.max()) == ({"nlpsol", "integrator"}, 0)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_measured_run_is_replayed_exactly_from_its_file(scheme, tmp_path):
    controller = regulator(scheme=scheme, estimator=cosim.OutputDisturbance(), modifiers=cosim.Broyden(every=3))
    options = {"until": 12, "noise": 0.05, "processors": 1}
    latency = {"estimator": 0.01, "modifiers": "measured*3000", "nlp": "measured*30000", "update": "measured*3000"}
    first = cosim.simulate(lag(), controller, latency=latency, out=tmp_path / "run.nc", **options)
    again = cosim.simulate(lag(), controller, latency=cosim.replay(cosim.load(tmp_path / "run.nc")), **options)
    xr.testing.assert_equal(signals_of(first), signals_of(again))


@pytest.mark.parametrize(
    "given", ["mesured", "measured*fast", "uniform:2:1", "lognormal:1", [], [0.1, -1], scipy.stats.norm(), None, "nan"]
)
def test_bad_latencies(given):
    with pytest.raises(InputError, match="latency of 'nlp'"):
        latencies(given)


def overrun(policy, scheme=SCHEMES[0], latency=1.5, until=5):
    return cosim.simulate(
        lag(), regulator(scheme=scheme, move_penalty=1.0), until=until, latency={"nlp": latency}, overrun=policy
    )


def test_skip_lets_the_late_job_finish():
    run = overrun("skip")
    assert jobs(run, "nlp").job_status.values.tolist() == ["late", "skipped"] * 3
    assert run.u_source.values.tolist() == ["solve", "held", "solve", "fallback", "solve", "fallback"]
    assert run.u_plant.sel(time_plant=slice(1.49)).max() == 0 < run.u_plant.sel(time_plant=1.5)


def test_queue_runs_jobs_back_to_back_and_each_reads_the_newest_estimate():
    run = overrun("queue")
    assert jobs(run, "nlp").job_start.values[:4].tolist() == [0, 1.5, 3, 4.5]
    assert run.feedback_delay.values[:4].tolist() == [1.5, 2, 1.5, 2]


def test_abort_discards_the_late_job_and_falls_back():
    run = overrun("abort", latency=[0.2, 1.5, 0.2])
    nlp = jobs(run, "nlp")
    assert (nlp.job_status.values[1], nlp.job_end.values[1]) == ("late", 2.0)
    assert run.u_source.values[:3].tolist() == ["solve", "fallback", "solve"]


@pytest.mark.parametrize("latency", [1.5, 2.5])
def test_the_advanced_step_gives_feedback_at_every_sample_while_an_nlp_takes_several(latency):
    plant, controller = lag().with_parameters(load=0.3), regulator(horizon=20, scheme=cosim.AdvancedStep())
    run = cosim.simulate(plant, controller, until=12, latency={"nlp": latency}, noise=0.1)
    ideal = cosim.simulate(plant, regulator(horizon=20), until=12, noise=0.1)
    assert set(run.u_source.values) == {"update", "multi-step"}
    assert (run.feedback_delay == 0).all()
    assert run.u.values == pytest.approx(ideal.u.values, abs=1e-6)


@pytest.mark.parametrize(("latency", "actuator"), [(0.4, 0.0), (0.4, 0.8), (1.5, 0.0), (2.5, 0.2)])
def test_compensated_applies_the_optimal_law_to_the_true_state_at_actuation(latency, actuator):
    controller = regulator(lag(3.0), horizon=20, scheme=cosim.Compensated(), period=1.0)
    run = cosim.simulate(lag(3.0), controller, until=9, latency={"nlp": latency}, actuator_delay=actuator)
    ideal = cosim.simulate(lag(3.0), regulator(lag(3.0), horizon=20), until=2)
    slope, intercept = np.polyfit(ideal.y.values.ravel(), ideal.u.values.ravel(), 1)
    acts = run.time.values + latency + actuator
    x = lag_response(acts, zip(acts, run.u.values.ravel()), start=3.0)
    assert run.u.values.ravel() == pytest.approx(slope * x + intercept, abs=2e-4)


def test_one_processor_is_shared_by_priority_with_pre_emption():
    latency = {"estimator": 0.1, "update": 0.2, "nlp": 1.0}
    shared, own = (
        jobs(
            cosim.simulate(lag(), regulator(scheme=cosim.AdvancedStep()), until=3, latency=latency, processors=n), "nlp"
        )
        for n in (1, None)
    )
    # The NLP starts at 0.3, and yields from 1.0 to 1.3 to the next sample's estimator and update.
    assert (own.job_end[0], shared.job_end[0], shared.job_latency[0]) == (1.3, 1.6, 1.0)


durations = st.sampled_from([0, 0.1, 0.25, 0.5, 1, 1.5, 2.7])


@given(
    scheme=st.sampled_from(SCHEMES),
    periods=st.tuples(*[st.sampled_from([1 / 3, 0.5, 0.7, 1, 2])] * 3),
    latency=st.fixed_dictionaries(dict.fromkeys(TASKS, durations | st.lists(durations, min_size=2, max_size=3))),
    policy=st.fixed_dictionaries(dict.fromkeys(TASKS, st.sampled_from(["skip", "queue", "abort"]))),
    processors=st.sampled_from([None, 1, 2]),
    delays=st.tuples(durations, durations),
)
def test_time_is_consistent_under_any_settings(scheme, periods, latency, policy, processors, delays):
    def simulate(fault):
        signal = cosim.Signal([0, 3], [0, fault], known="hidden")
        plant = lag(parameters={"gain": 0.8, "load": 0, "fault": signal}, outputs={"x": lambda v: v.x + v.fault})
        sensors = {"x": cosim.Sensor(period=periods[2], delay=delays[0])}
        options = {"latency": latency, "overrun": policy, "processors": processors, "actuator_delay": delays[1]}
        return cosim.simulate(plant, controller, until=8, sensors=sensors, **options)

    parts = {"estimator": cosim.OutputDisturbance(), "modifiers": cosim.Broyden(every=3), "scheme": scheme}
    controller = regulator(period=periods[0], estimator_period=periods[1], **parts)
    run, faulty = simulate(0.0), simulate(0.3)

    assert set(run.job_status.values) <= {"ok", "late", "skipped", "failed"}
    control = jobs(run, "nlp" if isinstance(scheme, cosim.Plain | cosim.Compensated) else "update")
    assert control.sizes["job"] == run.sizes["time"]
    assert jobs(run, "estimator").sizes["job"] == int(8 / periods[1] + 1e-9) + 1
    assert (np.isnan(run.job_start) == (run.job_status == "skipped")).all()
    assert (np.isnan(run.job_start) == np.isnan(run.job_end)).all()
    for name in ("time", "time_plant", "time_modifier"):
        assert (np.diff(run[name]) > 0).all()
    assert (np.diff(run.job_release) >= 0).all()
    for task in TASKS:
        done = jobs(run, task).dropna("job", subset=["job_start"])
        assert (done.job_release <= done.job_start).all()
        assert (done.job_start.values[1:] >= done.job_end.values[:-1]).all()
        whole = done.job_message != "aborted by the next release"
        assert ((done.job_end - done.job_start >= done.job_latency - 1e-9) | ~whole).all()

    # The fault can reach the plant only through a reading and whole jobs: estimator then control, or modifiers.
    def first_end(task_jobs, after):
        usable = task_jobs.job_start.values >= after - 1e-9
        return task_jobs.job_end.values[usable].min(initial=np.inf)

    arrival = 3 + delays[0]
    earliest = min(
        first_end(control, first_end(jobs(run, "estimator"), arrival)), first_end(jobs(run, "modifiers"), arrival)
    )
    earliest += delays[1]
    before = {"time_plant": slice(earliest - 1e-6)}
    xr.testing.assert_equal(run.u_plant.sel(before), faulty.u_plant.sel(before))
