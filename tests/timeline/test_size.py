"""A run that would be too large is refused before it begins."""

import pytest
from toys import lag, regulator

import cosim
from cosim import InputError

RESTLESS = cosim.Signal.uniform(0, 1, period=1e-8)


@pytest.mark.parametrize(
    "controller", [cosim.PID("x", "u", setpoint=RESTLESS, gain=1, period=1), cosim.Schedule({"u": RESTLESS}, period=1)]
)
def test_the_jumps_of_any_controllers_signal_count_as_steps(controller):
    with pytest.raises(InputError, match="2,000,000"):
        cosim.simulate(lag(), controller, until=2)


@pytest.mark.parametrize("delay", [{"actuator_delay": 1e7}, {"latency": {"nlp": 1e7}}])
def test_a_delay_too_long_to_compensate_is_refused(delay):
    with pytest.raises(InputError, match="The limit is 10,000"):
        cosim.simulate(lag(), regulator(scheme=cosim.Compensated()), until=2, **delay)


@pytest.mark.parametrize("scheme", [cosim.AdvancedStep(), cosim.RealTimeIteration()])
def test_a_background_job_that_never_ends_leaves_the_first_plan_in_use(scheme):
    run = cosim.simulate(lag(), regulator(scheme=scheme), until=3, latency={"nlp": 1e9})
    assert run.u_source.values.tolist() == ["update", *["multi-step"] * 3]


@pytest.mark.parametrize("timing", [{}, {"processors": 1}])
def test_the_size_that_is_refused_is_close_to_the_true_one(timing):
    plant = cosim.Model(states={"x": [0.0] * 40}, inputs={"u": [0.0] * 40}, ode=lambda v: {"x": v.u - v.x})
    loops = [cosim.PID(f"x[{i}]", f"u[{i}]", setpoint=1, gain=0.5, period=1, name=f"loop {i}") for i in range(40)]
    timing = timing | {"latency": {loop.name: 0.01 for loop in loops}}
    true = sum(variable.size for variable in cosim.simulate(plant, loops, until=10, **timing).variables.values())
    with pytest.raises(InputError, match="would record about") as refusal:
        cosim.simulate(plant, loops, until=1_000_000, **timing)
    reckoned = float(str(refusal.value).split("about ")[1].split()[0].replace(",", ""))
    assert reckoned / 100_000 == pytest.approx(true, rel=0.25)
