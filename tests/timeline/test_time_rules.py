import numpy as np
import pytest
import xarray as xr
from toys import jobs, lag, lag_response, regulator, signals_of

import cosim
from cosim import InputError, Var
from cosim.timeline.scheduling.clock import Clock

SCHEMES = [cosim.Plain(), cosim.Compensated(), cosim.AdvancedStep(), cosim.RealTimeIteration()]


def switch_times(run):
    return run.time_plant.values[1:][np.diff(run.u_plant.values.ravel()) != 0]


def test_ticks_add_exactly():
    clock = Clock([0.7, 1 / 3])
    assert clock.ticks(0.1) + clock.ticks(0.2) == clock.ticks(0.3) == clock.ticks(0.1 + 0.2)
    assert 3_000_000 * clock.ticks(1 / 3) == clock.ticks(1e6)


@pytest.mark.parametrize("period", [1e-7, 0.1, 86400.0])
def test_samples_do_not_drift_and_the_last_is_recorded(period):
    run = cosim.simulate(lag(), regulator(period=period, horizon=2), until=30 * period)
    assert run.time.values == pytest.approx(period * np.arange(31), rel=1e-15)
    assert (run.u_source == "solve").all()


@pytest.mark.parametrize("solver", ["gekko", "sqp"])
def test_under_plain_the_old_input_stays_for_exactly_the_latency(solver):
    run = cosim.simulate(lag(), regulator(solver=solver), until=4, latency={"nlp": 0.3})
    assert switch_times(run).tolist() == [0.3, 1.3, 2.3, 3.3]
    expected = lag_response(run.time_plant, zip(run.time.values + 0.3, run.u.values.ravel()))
    assert run.x_plant.values.ravel() == pytest.approx(expected, abs=1e-8)
    assert run.feedback_delay.values.tolist() == [0.3] * 5


def test_under_the_advanced_step_the_input_waits_for_the_update_alone():
    plant = lag().with_parameters(load=0.3)
    run = cosim.simulate(plant, regulator(scheme=cosim.AdvancedStep()), until=3, latency={"nlp": 0.8, "update": 0.01})
    assert switch_times(run).tolist() == [0.01, 1.01, 2.01]
    assert jobs(run, "nlp").job_end.values.tolist() == [0.81, 1.81, 2.81]


def test_an_advanced_step_with_an_instant_update_is_ideal_on_a_linear_plant():
    plant, options = lag().with_parameters(load=0.3), {"until": 6, "noise": 0.1}
    advanced = cosim.simulate(plant, regulator(scheme=cosim.AdvancedStep()), latency={"nlp": 0.9}, **options)
    xr.testing.assert_allclose(advanced.u, cosim.simulate(plant, regulator(), **options).u, atol=1e-7)


def test_the_order_within_an_instant():
    modifiers = cosim.Broyden(every=2, steps={"u": 0.5})
    controller = regulator(estimator=cosim.OutputDisturbance(), modifiers=modifiers, scheme=cosim.AdvancedStep())
    run = cosim.simulate(lag(), controller, until=5)
    assert run.job_task.values[run.job_release.values == 2].tolist() == ["estimator", "modifiers", "update", "nlp"]
    assert run.u_source.values.tolist() == ["update", "update", "probe", "probe", "update", "update"]
    assert run.time_modifier.values.tolist() == [2, 4]


def test_a_job_that_ends_at_a_sample_publishes_first_and_is_not_late():
    plant = lag(outputs={"x": lambda v: v.x, "echo": lambda v: v.u})
    run = cosim.simulate(plant, regulator(plant), until=3, latency={"nlp": 1.0})
    assert (run.job_status == "ok").all()
    assert run.y.sel(output="echo").values[1:].tolist() == run.u.values[:-1, 0].tolist()


def test_latencies_add_up_along_the_chain():
    run = cosim.simulate(lag(), regulator(), until=2, latency={"estimator": 0.1, "nlp": 0.2})
    assert switch_times(run).tolist() == [0.3, 1.3]


def test_a_slow_modifier_job_is_invisible_until_it_ends():
    controller = regulator(estimator=cosim.OutputDisturbance(), modifiers=cosim.Broyden(every=3, steps={"u": 0.5}))
    run = cosim.simulate(lag(), controller, until=6, latency={"modifiers": 1.5})
    assert run.u_source.values.tolist().index("probe") == 5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_changing_later_measurements_changes_nothing_earlier(scheme):
    def run(bias):
        fault = cosim.Signal([0, 6], [0, bias], known="hidden")
        plant = lag(parameters={"gain": 0.8, "load": 0, "fault": fault}, outputs={"x": lambda v: v.x + v.fault})
        controller = regulator(estimator=cosim.OutputDisturbance(), modifiers=cosim.Broyden(every=2), scheme=scheme)
        return cosim.simulate(plant, controller, until=9, latency={"nlp": 0.4, "update": 0.1}, noise=0.01)

    clean, faulty = run(0.0), run(0.5)
    early = {name: slice(5.999) for name in ("time", "time_plant", "time_modifier")}
    xr.testing.assert_equal(*(r.drop_dims("job").sel(early) for r in (clean, faulty)))
    assert np.abs(clean.u - faulty.u).sel(time=6) > 0.01


@pytest.mark.parametrize("solver", ["gekko", "ipopt"])
def test_one_seed_gives_one_run(solver):
    controller = regulator(scheme=cosim.AdvancedStep(), solver=solver)
    first, again, other = (cosim.simulate(lag(), controller, until=3, noise={"x": 0.1}, seed=s) for s in (5, 5, 6))
    xr.testing.assert_identical(signals_of(first), signals_of(again))
    assert not np.allclose(first.y, other.y)


def test_two_controllers_meet_the_same_noise():
    def noise(controller, **options):
        run = cosim.simulate(lag(), controller, until=200, noise={"x": 0.1}, **options)
        return (run.y - run.y_plant.sel(time_plant=run.time)).values

    plain = noise(regulator())
    assert plain == pytest.approx(
        noise(regulator(scheme=cosim.AdvancedStep()), latency={"nlp": "uniform:0:1"}), abs=1e-12
    )
    assert plain.std() == pytest.approx(0.1, rel=0.15)


def test_the_accumulated_cost_is_the_integral_on_the_plant():
    run = cosim.simulate(lag(1.0), regulator(cost=lambda v: v.u**2), until=2.5, cost=lambda v: v.x**2)
    assert run.time_plant[-1] == 2.5
    assert run.accumulated_cost.values == pytest.approx((1 - np.exp(-2 * run.time_plant.values)) / 2, abs=1e-8)


def test_a_step_plant_gets_the_mean_input_of_each_step():
    model = cosim.Model(states={"x": Var()}, inputs={"u": Var()}, step=lambda v: {"x": v.x + v.u}, period=1)
    run = cosim.simulate(model, regulator(model), until=2, latency={"nlp": 0.25})
    u = run.u.values.ravel()
    assert run.y.values.ravel() == pytest.approx([0, 0.75 * u[0], u[0] + 0.75 * u[1]])
    assert run.accumulated_cost.sel(time_plant=1) == pytest.approx(1 + 0.1 * (0.75 * u[0]) ** 2)


def test_plant_and_model_are_matched_by_name_not_by_order():
    def model(inputs, outputs, **extra):
        states = {name: Var() for name in outputs} | extra
        ode = lambda v: {"x": v.a - v.x, "y": v.b - v.y} | dict.fromkeys(extra, 1.0)  # noqa: E731
        return cosim.Model(states=states, inputs={name: Var() for name in inputs}, ode=ode)

    controller = regulator(model("ab", "xy"), cost=lambda v: (v.x - 1) ** 2 + (v.y + 2) ** 2, move_penalty=0.01)
    run = cosim.simulate(model("ba", "yx", age=Var()), controller, until=12)
    assert run.u_plant[-1].sel(input=["a", "b"]).values == pytest.approx([1, -2], abs=1e-4)
    assert run.plant_state.values.tolist() == ["y", "x", "age"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"until": 0}, "until must be positive"),
        ({"latency": {"npl": 1}}, "Unknown process 'npl'. Did you mean 'nlp'"),
        ({"latency": {"nlp": -1}}, "must not be negative"),
        ({"latency": 0.3}, "must be a dict"),
        ({"noise": {"y": 1}}, "Unknown output 'y'"),
        ({"attrs": {"a/b": 1}}, "needs another name"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"plant": lag(outputs={"z": lambda v: v.x})}, "plant lacks an output of the model. Unknown output 'x'"),
        ({"plant": lag(inputs={"u": Var(), "w": Var()})}, "model lacks the plant's input 'w'"),
        ({"plant": lag(time_units="h")}, "plant's time is in 'h'"),
    ],
)
def test_mistakes_are_refused_before_the_run(changes, message):
    with pytest.raises(InputError, match=message):
        cosim.simulate(**{"plant": lag(), "controller": regulator(), "until": 1} | changes)


def test_numpy_numbers_are_numbers():
    controller = regulator(horizon=np.int64(3), period=np.float32(0.5))
    run = cosim.simulate(lag(), controller, until=np.int64(2), seed=np.int64(3), latency={"nlp": np.float64(0.1)})
    assert (run.seed, run.sizes["time"]) == (3, 5)


def test_a_cost_that_the_plant_cannot_show_is_nan_with_a_warning():
    model = lag(states={"x": Var(), "h": Var()}, ode=lambda v: {"x": v.u - v.x, "h": v.x - v.h}, outputs=["x"])
    controller = regulator(model, cost=lambda v: (v.h - 1) ** 2, estimator=cosim.OutputDisturbance())
    with pytest.warns(RuntimeWarning, match="recorded as NaN.*Unknown name 'h'"):
        assert np.isnan(cosim.simulate(lag(), controller, until=2).accumulated_cost).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_estimate_that_takes_a_whole_sample_counts_in_the_feedback_delay(scheme):
    run = cosim.simulate(lag(), regulator(scheme=scheme), until=3, latency={"estimator": 1})
    assert run.feedback_delay.values.tolist() == [1] * 4


def test_a_very_stiff_plant_is_integrated():
    plant = lag(ode=lambda v: {"x": 1e9 * (v.u - v.x)})
    run = cosim.simulate(plant, regulator(), until=3, latency={"nlp": 0.5})
    assert run.y.values[1:] == pytest.approx(run.u.values[:-1], abs=1e-8)
