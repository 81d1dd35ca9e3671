"""One cost, one specification and one warm-up for every controller."""

import numpy as np
import pytest
from toys import lag, regulator

import cosim
from cosim import InputError, Signal, Soft, Var

STEP = cosim.Schedule({"u": 1.0}, period=0.5)


def test_the_specification_replaces_a_controllers_own_limits_and_changes_no_move():
    model = lag(states={"x": Var(0.0, max=0.6)})
    plant = lag().with_parameters(load=0.1)
    mpc = regulator(model, constraints=lambda v: {"backed off": Soft(v.x <= 0.5, 100)})
    own = cosim.simulate(plant, mpc, until=8)
    judged = cosim.simulate(plant, mpc, until=8, constraints=lambda v: {"specification": v.x <= 0.8})
    assert cosim.metrics(own).time_in_violation > 0.5
    assert judged.constraint.values.tolist() == ["specification"]
    assert judged.bound_max.sel(bounded="x") == 0.8
    assert cosim.metrics(judged).time_in_violation == 0
    assert judged.u.equals(own.u)


def test_a_specification_that_does_not_fit_the_plant_is_refused():
    with pytest.raises(InputError, match="Unknown name 'level'"):
        cosim.simulate(lag(), STEP, until=1, constraints=lambda v: [v.level <= 1])


def test_the_optimum_is_that_of_the_specification():
    run = cosim.simulate(lag(), regulator(), until=2, constraints=lambda v: [v.x <= 0.5], optimum=True)
    assert run.u_optimum.values == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("warm_up", [0, 0.3, 1, 2.2])
def test_the_time_in_violation_of_a_step_response_in_any_unit(unit, warm_up):
    """x = 1 − exp(−t) is below 0.3 until ln(1/0.7), and above 0.8 from ln 5."""
    step = cosim.Schedule({"u": unit}, period=0.5)
    plant = lag(inputs={"u": Var(0.0, scale=unit)}, states={"x": Var(0.0, scale=unit)})
    band = lambda v: [v.x >= 0.3 * unit, v.x <= 0.8 * unit]  # noqa: E731
    run = cosim.simulate(plant, step, until=4, constraints=band, warm_up=warm_up)
    exact = (max(np.log(1 / 0.7) - warm_up, 0) + 4 - max(np.log(5), warm_up)) / (4 - warm_up)
    assert cosim.metrics(run).time_in_violation == pytest.approx(exact, abs=0.004)


def test_a_held_input_violates_its_limit_from_one_move_to_the_next():
    pulses = cosim.Schedule({"u": Signal([0, 1, 2, 3], [0, 2, 3, 0])}, period=1)
    run = cosim.simulate(lag(), pulses, until=5, latency={"schedule": 0.3}, constraints=lambda v: [v.u <= 1])
    assert cosim.metrics(run).time_in_violation == pytest.approx(2 / 5)


def test_riding_a_limit_within_a_solvers_tolerance_is_no_violation():
    store = cosim.Model(states={"T": 350.0}, inputs={"u": 0.0}, step=lambda v: {"T": v.T + v.u}, period=1)
    mpc = cosim.MPC(
        store, lambda v: -v.T, constraints=lambda v: [v.T <= 360], horizon=2, move_penalty=0.01, solver="ipopt"
    )
    run = cosim.simulate(store, mpc, until=6)
    assert run.y[-1] == pytest.approx(360)
    assert cosim.metrics(run).time_in_violation == 0


@pytest.mark.parametrize("warm_up", [1.0, 1.03])
def test_the_metrics_count_from_the_warm_up_and_the_signals_stay_whole(warm_up, tmp_path):
    options = {"until": 4, "cost": lambda v: v.x, "constraints": lambda v: [v.x >= 1]}
    whole = cosim.simulate(lag(), STEP, **options)
    cosim.simulate(lag(), STEP, warm_up=warm_up, out=tmp_path / "run.nc", **options)
    run = cosim.load(tmp_path / "run.nc")
    found = cosim.metrics(run)
    shortfall = np.exp(-warm_up) - np.exp(-4)
    assert found.accumulated_cost == pytest.approx(4 - warm_up - shortfall, abs=1e-5)
    assert found.max_violation == pytest.approx(np.exp(-warm_up), rel=2e-3)
    assert found.integrated_violation == pytest.approx(shortfall, rel=2e-3)
    assert run.y.values == pytest.approx(whole.y.values, abs=1e-9)
    assert run.accumulated_cost[-1] == pytest.approx(whole.accumulated_cost[-1].item())


def test_a_warm_up_between_two_points_of_the_grid_neither_invents_nor_hides_a_violation():
    fast = lag(ode=lambda v: {"x": 20 * (v.u - v.x)})
    run = cosim.simulate(
        fast, cosim.Schedule({"u": 1}, period=1), until=3, constraints=lambda v: [v.x >= 0.9], warm_up=0.15
    )
    assert cosim.metrics(run).max_violation == 0
    pulse = cosim.Schedule({"u": Signal([0, 2], [1, 0])}, period=1)
    run = cosim.simulate(lag(), pulse, until=3, constraints=lambda v: [v.u <= 0.5], warm_up=1.9)
    assert cosim.metrics(run).max_violation == pytest.approx(0.5)


def test_the_tracking_errors_count_from_the_warm_up():
    """Each move halves the error, which is 8, 4, 2, 1 and 0.5 at the samples."""
    tank = cosim.Model(states={"h": 0.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q})
    run = cosim.simulate(tank, cosim.PID("h", "q", setpoint=8, gain=0.5, period=1), until=4, warm_up=2)
    assert cosim.metrics(run).iae.item() == pytest.approx(3.5)


def test_a_warm_up_must_leave_some_of_the_run():
    with pytest.raises(InputError, match="leaves nothing"):
        cosim.simulate(lag(), STEP, until=2, warm_up=2)


def test_a_plant_with_a_level_is_told_why_it_has_no_loss():
    tank = cosim.Model(states={"h": 1.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q})
    with pytest.warns(RuntimeWarning, match="integrating state"):
        cosim.simulate(tank, cosim.Schedule({"q": 1}, period=1), until=3, cost=lambda v: 1 + v.h**2, optimum=True)
