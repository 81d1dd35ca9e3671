from dataclasses import replace

import control
import numpy as np
import pytest
from scipy.special import gammainc
from toys import regulator

import cosim
from cosim import InputError, Signal
from cosim.dynamics.evaluation import Evaluator
from cosim.modeling.model import equations


def step_response(plant, until=12):
    """The plant under u = 1 from time zero."""
    hold = cosim.state_space([[0.5]], [[1]], inputs=["u"], outputs=["y"], period=1, discrete=True)
    return cosim.simulate(plant, regulator(hold, cost=lambda v: (v.u - 1) ** 2, horizon=1), until=until)


def first_order(time, gain, lag, dead_time):
    return gain * (1 - np.exp(-np.maximum(time - dead_time, 0) / lag))


def matrices(model):
    e = equations(model)
    return Evaluator(e).linearise(e.states.initial, np.zeros(0), e.inputs.initial, e.nominal)


@pytest.mark.parametrize("dead_time", [0, 3, 2.5, 0.2])
@pytest.mark.parametrize("period", [None, 1])
def test_step_responses_match_the_closed_form(dead_time, period):
    load = Signal([0, 4], [0, 0.5], known="hidden")
    channels = {"y": {"u": ([12.8], [16.7, 1], dead_time), "load": ([3.8], [14.9, 1], dead_time + 1)}}
    run = step_response(cosim.transfer_functions(channels, disturbances={"load": load}, period=period))
    time = run.time_plant.values
    expected = first_order(time, 12.8, 16.7, dead_time) + first_order(time, 0.5 * 3.8, 14.9, 5 + dead_time)
    assert run.y_plant.values.ravel() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("period", [None, 1])
def test_second_order_with_a_zero_and_feedthrough_matches_python_control(period):
    system = control.tf([2, -1, 3], [4, 1.2, 1])
    run = step_response(cosim.transfer_functions({"y": {"u": (system, 2)}}, period=period))
    expected = control.step_response(system, np.arange(11.0)).outputs
    assert run.y.values.ravel() == pytest.approx([0, 0, *expected], abs=1e-7)


@pytest.mark.parametrize(
    "system",
    [
        control.tf([[[1], [2, 1]], [[3], [-1]]], [[[2, 1], [1, 3, 1]], [[1, 1], [5, 1]]]),
        control.ss([[-1, 2], [0, -3]], np.eye(2), [[1, 1]], 0),
    ],
)
def test_python_control_systems_keep_their_frequency_response(system):
    a, b, c, d = matrices(cosim.state_space(system))
    assert c @ np.linalg.solve(0.7j * np.eye(len(a)) - a, b) + d == pytest.approx(system(0.7j, squeeze=False))


def test_a_sampled_python_control_system_brings_its_period():
    model = cosim.state_space(control.c2d(control.ss([[-1]], [[1]], [[1]], 0), 0.5), inputs=["valve"])
    assert (model.period, list(model.inputs), matrices(model)[0]) == (0.5, ["valve"], pytest.approx(np.exp(-0.5)))


def test_a_controller_with_the_dead_time_in_its_model_tracks_exactly():
    channels = {"y": {"u": ([2], [3, 1], 2.5)}}
    model = cosim.transfer_functions(channels, period=1)
    controller = cosim.MPC(
        model,
        cosim.Tracking({"y": 1.0}, input_weights=0.1),
        horizon=12,
        estimator=cosim.OutputDisturbance(),
        solver="sqp",
    )
    run = cosim.simulate(cosim.transfer_functions(channels), controller, until=30)
    assert np.abs(run.d_hat).max() < 1e-7
    assert run.y[-1] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cosim.state_space([[1, 2]], [[1]]), "shapes do not fit"),
        (lambda: cosim.state_space([[1]], [[1]], inputs=["a", "b"]), "need 1 distinct names of inputs"),
        (lambda: cosim.state_space([[1]], [[1]], discrete=True), "period must be"),
        (lambda: cosim.transfer_functions({"y": {"u": ([1, 1, 1], [1, 1])}}), "from 'u' to 'y' is improper"),
        (lambda: cosim.transfer_functions({"y": {"u": ([1], [1, 1], -1)}}), "dead time of 'u' must not be negative"),
        (lambda: cosim.transfer_functions({"y": {"u": 3}}), r"must be \(numerator"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("lag", [1e-5, 1.0, 3600.0, 1e7])
@pytest.mark.parametrize(("order", "dead_time"), [(3, 0.0), (6, 0.8), (10, 0.0)])
def test_a_chain_of_lags_is_sampled_exactly_in_any_unit_of_time(lag, order, dead_time):
    channel = ([1.0], (np.poly1d([lag, 1.0]) ** order).c, dead_time * lag)
    chain = cosim.transfer_functions({"y": {"u": channel}}, period=lag / 2)
    run = cosim.simulate(chain, cosim.Schedule({"u": 1.0}, period=lag / 2), until=20 * lag)
    expected = gammainc(order, np.maximum(run.time.values / lag - dead_time, 0))
    np.testing.assert_allclose(run.y.values[:, 0], expected, atol=1e-10)


def test_matrices_are_sampled_exactly_in_any_units_of_the_states():
    a = np.array([[-1.0, 2.0, 0.0], [-2.0, -1.0, 1.0], [0.5, 0.0, -3.0]])
    units = np.array([1e-14, 1.0, 1e15])
    model = cosim.state_space(a * units[:, None] / units, units, period=0.7)
    run = cosim.simulate(model, cosim.Schedule({"u0": 1.0}, period=0.7), until=7)
    expected = control.step_response(control.ss(a, np.ones((3, 1)), np.eye(3), 0), run.time.values).outputs[:, 0]
    np.testing.assert_allclose(run.y.values / units, expected.T, atol=1e-12)


def test_a_changed_dead_time_stays_when_the_model_takes_another_realisation():
    tank = cosim.transfer_functions({"h": {"a": ([1], [1, 0], 0.5), "b": ([-1], [1, 0], 1.0)}})
    slower = replace(tank, delays={name: (source, 2.0) for name, (source, _) in tank.delays.items()})
    controller = cosim.MPC(slower, cosim.Tracking({"h": 1.0}), period=0.5, horizon=8, solver="sqp")
    assert len(controller.model.states) == 1
    assert sorted(controller.model.delays.values()) == [("a", 2.0), ("b", 2.0)]
