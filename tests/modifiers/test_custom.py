"""A user's own modifier estimator. The manual's page finds the optimum of a reactor with one."""

import numpy as np
import pytest

import cosim


def tank(slope):
    inputs = {"feed": cosim.Var(1.0, min=0, max=3)}
    return cosim.Model(states={"y": 1.0}, inputs=inputs, ode=lambda v: {"y": 4 * (slope * v.feed - v.y)})


def controller(update, every=4):
    method = type("Mine", (cosim.CustomModifiers,), {"every": every, "update": update})()
    return cosim.MPC(
        tank(1),
        lambda v: v.feed**2 / 2 - v.y,
        period=1,
        horizon=3,
        terminal="target",
        solver="sqp",
        estimator=cosim.OutputDisturbance(),
        modifiers=method,
    )


def one_step(self, model, state, point):
    """Probes once, beyond the bound, and works in place."""
    if "base" not in state:
        return state | {"base": point, "probe": model.u_max + 1}
    if "done" not in state:
        state["modifier"] += (point.y - state["base"].y) / (point.u - state["base"].u) - model.gain(point.u)
    point.u[:] = model.u_min[:] = np.nan
    return state | {"done": True}


def test_it_goes_back_to_before_a_probe_whose_readings_were_lost():
    sensors = {"y": cosim.Sensor(delay=1, outages=[(5, 18)])}
    run = cosim.simulate(tank(2), controller(one_step), until=44, sensors=sensors)
    assert run.time.values[run.u_source == "probe"].tolist() == [*range(4, 12), *range(20, 24)]
    assert run.u.max() == 3
    assert run.modifier_accepted.sum() == 1
    assert run.modifier[-1].item() == pytest.approx(1, abs=1e-3)
    assert run.u[-1].item() == pytest.approx(2, abs=1e-3)


def test_failing_updates_end_a_probe_in_a_run_and_in_a_loop_of_ones_own():
    def update(self, model, state, point):
        if "started" in state:
            state["modifier"] += np.nan
        return state | {"started": True, "probe": [2.5]}

    mpc = controller(update)
    with pytest.warns(RuntimeWarning, match="Most modifier jobs failed.*'modifier' from Mine.update is not finite"):
        run = cosim.simulate(tank(2), mpc, until=15)
    assert run.time.values[run.u_source == "probe"].tolist() == list(range(4, 12))
    state = mpc.start()
    for y, u in zip(run.y.values[:, 0], run.u.values[:, 0]):
        state = mpc.step(state, {"y": y})
        assert state.inputs["feed"] == pytest.approx(u, abs=1e-6)


@pytest.mark.parametrize(
    "result, every, message",
    [
        ({}, 4, "needs Λ, as 'modifier'"),
        ({"modifier": [1.0]}, 4, r"shape \(1, 1\)"),
        ({"modifier": [[1.0]], "probe": 2.0}, 4, r"'probe' from Mine.update must be a real array of shape \(1,\)"),
        ({}, None, "Mine.every must be a whole number"),
    ],
)
def test_a_mistake_in_the_code_is_named(result, every, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.simulate(tank(2), controller(lambda *_: result, every), until=5)
