from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import signal

import cosim
from cosim import InputError, Signal, Var
from cosim.modeling.linear.channels import for_control
from cosim.modeling.model import equations

LEVEL = {"L": {"fin": ([0.5], [1, 0]), "fout": ([-0.4], [1, 0])}}


def response(model, inputs, steps=12):
    """The outputs of a sampled model under constant inputs, one row per period."""
    e, rows = equations(model), []
    x = e.states.initial
    for _ in range(steps):
        rows.append(e.output(x, [], inputs, e.nominal).full().ravel())
        x = e.rhs(x, [], inputs, e.nominal)
    return np.array(rows)


def step(top, bottom, delay=0.0):
    """By SciPy, at whole times, for a dead time of whole halves."""
    fine = signal.step((top, bottom), T=np.arange(24) / 2)[1]
    return np.pad(fine, (round(2 * delay), 0))[:24:2]


def poles(model):
    return sum("back" not in name for name in model.states)


def assert_steps(model, channels):
    for unit, source in zip(np.eye(len(model.inputs)), model.inputs):
        for found, row in zip(response(model, unit).T, channels.values()):
            if source in row:
                expected = step(*row[source])
                assert found == pytest.approx(expected, abs=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("channels", "default", "least"),
    [
        (LEVEL, 1, 1),
        ({"y": {"u": ([1], [5, 1, 0], 1.5), "v": ([-2], [3, 1, 0], 4)}}, 3, 3),
        ({"y": {"u": ([1], [1, 0, 0]), "v": ([1, 1], [2, 0, 0]), "w": ([1], [1, 0])}}, 2, 2),
        ({"y": {"u": ([1], [1, 0, 4]), "v": ([1, 0], [1, 0, 4])}}, 2, 2),
        ({"y": {"u": ([1e-9], [1e4, 1, 0]), "v": ([1e9], [1e-3, 1, 0])}}, 3, 3),
        ({"y": {"u": ([2, 0], [5, 1, 0])}}, 1, 1),
        ({"y": {"u": ([1, -0.3], [1, 0.7, -0.3])}}, 1, 1),
        ({"y": {"u": ([1], [5, -1])}, "z": {"u": ([3], [5, -1])}}, 1, 1),
        ({"y": {"u": ([1], [5, -1], 1)}, "z": {"u": ([3], [5, -1], 2.5)}}, 1, 1),
        ({"y": {"u": ([1], [1, 0]), "v": ([-1], [1, 0])}, "z": {"v": ([1], [1, 0], 2), "w": ([-1], [1, 0])}}, 2, 2),
        ({"y": {"u": ([1], [1, 0])}, "z": {"u": ([3], [1, 0], 2)}}, 2, 1),
        ({"y": {"u": ([2], [5, 1]), "v": ([-1], [5, 1], 1)}}, 2, 1),
        ({"y": {"u": ([2], [27, 27, 9, 1]), "v": ([-1], [9, 6, 1])}}, 5, 3),
        ({"y": {"u": ([2], [5, 1]), "v": ([-1], [5.0001, 1])}}, 2, 2),
    ],
)
def test_fewer_states_give_the_same_step_responses(channels, default, least):
    for minimal, count in ((None, default), (True, least)):
        model = cosim.transfer_functions(channels, period=1, minimal=minimal)
        assert poles(model) == count
        assert_steps(model, channels)


def random_system(rng):
    """Its order, and its channels in units that differ widely."""
    a = np.diag([0, *-np.sort(rng.choice([0.02, 0.1, 0.3, 1, 4, 20], rng.integers(1, 4), replace=False))])
    b, c = rng.normal(size=(len(a), 2)) * 10 ** rng.uniform(-6, 6, 2), rng.normal(size=(2, len(a)))
    c *= 10 ** rng.uniform(-6, 6, (2, 1))
    others = np.array([np.poly(np.delete(np.diag(a), k)) for k in range(len(a))])
    rows = [{f"u{j}": ((c[i] * b[:, j]) @ others, np.poly(a)) for j in range(2)} for i in range(2)]
    return len(a), dict(zip("yz", rows))


@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize("seed", range(10))
def test_a_systems_order_is_recovered_from_its_channels(seed):
    order, channels = random_system(np.random.default_rng(seed))
    model = cosim.transfer_functions(channels, period=1)
    assert len(model.states) == order
    assert_steps(model, channels)


def test_a_python_control_matrix_is_reduced_too():
    system = control.tf([[[1], [-2]]], [[[1, 0], [3, 1, 0]]])
    model = cosim.state_space(system, period=1)
    assert len(model.states) == 2
    assert response(model, [0, 1]).ravel() == pytest.approx(
        control.step_response(system[0, 1], np.arange(12.0)).outputs
    )


@pytest.mark.parametrize("period", [None, 1])
def test_a_level_with_two_flows_is_controlled_from_its_operating_point(period):
    options = {"inputs": {"fin": Var(4.0), "fout": Var(3.0)}, "operating_point": {"L": 2}}
    model = cosim.transfer_functions(LEVEL, period=period, **options)
    cost, kalman = cosim.Tracking({"L": 3.0}, input_weights=1), cosim.Kalman(Q=1e-2, R=1e-2)
    controller = cosim.MPC(model, cost, period=1, horizon=8, estimator=kalman, solver="sqp")
    run = cosim.simulate(cosim.transfer_functions(LEVEL, **options), controller, until=30)
    assert run.y.values[[0, -1], 0] == pytest.approx([2, 3], abs=1e-4)


def test_a_removed_state_can_still_be_given_a_start():
    model = cosim.transfer_functions(LEVEL, period=1).with_initial(**{"fin to L 1": 1.0})
    assert response(model.with_initial(**{"fout to L 1": 2.0}), [1, 0], 3).ravel() == pytest.approx([3, 3.5, 4])


@pytest.mark.parametrize("period", [None, 1])
def test_transfer_functions_start_at_rest(period):
    channels = {"y": {"u": ([1, 2], [5, 1], 1.5), "load": ([0.1], [1, 0], 2), "bias": ([1], [2, 1])}}
    disturbances = {"load": Signal([0, 3], [7, 8]), "bias": 4.0}
    inputs = {"u": Var(50.0)}
    plant = cosim.transfer_functions(
        channels, inputs=inputs, disturbances=disturbances, period=period, operating_point={"y": 70}
    )
    model = cosim.transfer_functions({"y": {"u": ([1], [1, 1])}}, inputs=inputs, period=1)
    hold = cosim.MPC(model, lambda v: (v.u - 50) ** 2, horizon=1, estimator=cosim.OutputDisturbance(), solver="sqp")
    run = cosim.simulate(plant, hold, until=8)
    assert run.y.values.ravel() == pytest.approx(70 + 0.1 * np.maximum(run.time.values - 5, 0), abs=1e-6)


def test_state_space_is_literal_unless_it_has_an_operating_point():
    def model(**options):
        return cosim.state_space([[-0.2]], [[0.16]], [[2]], period=1, dead_times={"u0": 1.5}, **options)

    rise = step([1.6], [5, 1], 1.5)
    assert response(model(inputs={"u0": Var(50.0)}), [50]).ravel() == pytest.approx(50 * step([1.6], [5, 1]))
    assert response(model(operating_point={"u0": 50, "x0": 3}), [51]).ravel() == pytest.approx(6 + rise)
    assert response(model(operating_point={"u0": 50, "x0": 3, "y0": 70}), [51]).ravel() == pytest.approx(70 + rise)


@pytest.mark.parametrize(("point", "message"), [({"l": 1}, "Did you mean 'L'"), ({"L": "high"}, "finite number")])
def test_a_wrong_operating_point_is_refused(point, message):
    with pytest.raises(InputError, match=message):
        cosim.transfer_functions(LEVEL, operating_point=point)


def test_a_level_with_dead_time_keeps_its_channels_as_a_plant_and_serves_a_controller():
    channels = {"L": {"fin": ([0.5], [1, 0], 1.5), "fout": ([-0.4], [1, 0])}}
    inputs = {"fin": Var(5, min=0, max=6), "fout": Var(5, min=4, max=6)}
    tank = cosim.transfer_functions(channels, inputs=inputs, operating_point={"L": 50})
    options = {"period": 1, "horizon": 5, "estimator": cosim.Kalman(Q=0.01, R=0.01), "solver": "sqp"}
    run = cosim.simulate(tank, cosim.MPC(tank, cosim.Tracking({"L": 60}), **options), until=3)
    time = run.time.values
    assert run.y.values[:, 0] == pytest.approx(50 + 0.4 * time + 0.5 * np.maximum(time - 1.5, 0), abs=1e-5)
    assert (len(tank.states), run.x_hat.shape[1]) == (2, 1)


def level(delay=1.5):
    return cosim.transfer_functions({"L": {"fin": ([0.5], [1, 0], delay), "fout": ([-0.4], [1, 0])}})


def rates_and_outputs(model):
    """With every state, input and delayed value at 1."""
    traced = equations(model)
    point = [np.ones(argument.numel()) for argument in traced.arguments]
    return traced.rhs(*point).full().ravel().tolist(), traced.output(*point).full().ravel().tolist()


def controlled(model):
    options = {"period": 1, "horizon": 3, "estimator": cosim.Kalman(Q=1, R=1), "solver": "sqp"}
    return cosim.MPC(model, lambda v: v.fin**2 + v.fout**2, **options).model


def test_a_controller_keeps_the_equations_that_replaced_those_of_transfer_functions():
    tank = level()
    leaking = replace(tank, ode=lambda v: {name: rate - v[name] for name, rate in tank.ode(v).items()})
    assert rates_and_outputs(controlled(leaking)) == (pytest.approx([-0.5, -1.4]), [2.0])
    doubled = replace(tank, outputs={"L": lambda v: 2 * tank.outputs["L"](v)})
    assert rates_and_outputs(for_control(doubled.with_initial(fin=1))) == (pytest.approx([0.5, -0.4]), [4.0])


def test_a_controller_takes_fewer_states_after_an_edit_only_if_they_can_hold_it():
    tank = level()
    smaller = controlled(replace(tank, time_units="min", delays=tank.delays | {"late": ("fout", 1)}))
    assert (len(smaller.states), smaller.time_units, smaller.delays["late"]) == (1, "min", ("fout", 1))
    bounded = for_control(replace(tank, states={name: Var(max=3) for name in tank.states}))
    assert [var.max for var in bounded.states.values()] == [3, 3]


def test_a_removed_state_does_not_come_back_at_the_cost_of_replaced_equations():
    edited = replace(level(delay=0), ode=lambda v: {"fin to L 1": v.fin})
    with pytest.raises(InputError, match="Unknown state or input 'fout to L 1'"):
        edited.with_initial(**{"fout to L 1": 1.0})
