import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are
from toys import lag, regulator

import cosim
from cosim import InputError, Kalman, Sensor, Var
from cosim.dynamics.prediction import Predictor, Stretch
from cosim.modeling.model import equations

NONE = np.zeros(0)


def tanks(start=(0.0, 0.0), **changes):
    arguments = {
        "states": {"x": Var(start[0], scale=1), "h": Var(start[1], scale=1)},
        "ode": lambda v: {"x": v.u - 0.1 * v.x + v.load, "h": v.x - 0.5 * v.h},
    }
    return lag(**arguments | changes)


def test_the_covariance_settles_at_the_solution_of_the_riccati_equation():
    predictor, kalman = Predictor(equations(tanks(outputs=["h"])), 1.0), Kalman(Q={"x": 0.2, "h": 0.1}, R=0.3)
    estimate, u = kalman.init(predictor, "sqp", 1.0), np.zeros(1)
    for _ in range(60):
        estimate = kalman.predict(predictor, kalman.correct(predictor, estimate, u, u, NONE), [Stretch(1.0, u, NONE)])
    a = expm(np.array([[-0.1, 0], [1, -0.5]]))
    assert estimate.memory.covariance == pytest.approx(
        solve_discrete_are(a.T, [[0], [1]], np.diag([0.2, 0.1]), [[0.3]])
    )


def test_the_extended_filter_finds_an_unmeasured_state_of_a_nonlinear_plant():
    def model(start):
        return tanks(
            start, ode=lambda v: {"x": v.u - 0.1 * v.x**2, "h": v.x - 0.5 * v.h}, outputs={"y": lambda v: v.h**2}
        )

    controller = regulator(model((1.0, 1.0)), period=0.25, estimator=Kalman(Q=1e-6, R=1e-4, P0=1.0))
    run = cosim.simulate(model((2.0, 1.5)), controller, until=8)
    assert run.x_hat.values[-1] == pytest.approx(run.x_plant.values[-1], abs=1e-3)


@pytest.mark.parametrize("where", [{}, {"Bd": [[1], [0]], "Cd": 0}])
def test_disturbances_remove_the_offset(where):
    model = tanks(outputs=["h"])
    controller = regulator(
        model, cost=lambda v: (v.h - 1) ** 2, move_penalty=1, estimator=Kalman(Q=1e-4, R=1e-4, Qd=1, **where)
    )
    run = cosim.simulate(model.with_parameters(load=0.2), controller, until=150)
    assert run.y[-1] == pytest.approx(1.0, abs=1e-4)


def test_while_one_sensor_gives_nan_the_other_still_corrects_the_estimate():
    kick = cosim.Signal([0, 5, 6], [0, 2, 0], known="hidden")

    def error(*out):
        sensors = {name: Sensor(outages=[(3, 20)]) for name in out}
        controller = regulator(tanks(), estimator=Kalman(Q={"x": 1, "h": 1e-6}, R=1e-6))
        run = cosim.simulate(tanks().with_parameters(load=kick), controller, until=12, sensors=sensors)
        assert np.isnan(run.y.sel(output="x", time=slice(3, None))).all()
        return np.abs(run.x_hat.values[-1] - run.x_plant.values[-1]).max()

    assert error("x") < 1e-3 < 1 < error("x", "h")


@pytest.mark.parametrize("estimator", [cosim.OutputDisturbance(), Kalman(Q=1, R=1, Qd=1)])
def test_an_output_disturbance_on_an_integrator_is_not_observable(estimator):
    with pytest.raises(
        InputError, match=r"augmented model is not observable: a lasting change of 'x', the disturbance of 'x'"
    ):
        regulator(lag(ode=lambda v: {"x": v.u}), estimator=estimator)


def test_an_unseen_state_is_refused_only_if_it_does_not_decay():
    regulator(tanks(outputs=["x"]), estimator=Kalman(Q=1, R=1))
    with pytest.raises(InputError, match="not observable: a lasting change of 'h' does"):
        regulator(tanks(outputs=["x"], ode=lambda v: {"x": v.u - v.x, "h": v.x + v.h}), estimator=Kalman(Q=1, R=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q": 1, "R": {"x": 1}}, "R must be a covariance.*a variance for every output"),
        ({"Q": [[1, 2], [2, 1]], "R": 1}, "Q must be a covariance"),
        ({"Q": {"y": 1}, "R": 1}, "Unknown state 'y'"),
        ({"Q": [1, 2, 3], "R": 1}, r"shape \(2, 2\)"),
    ],
)
def test_bad_covariances(arguments, message):
    with pytest.raises(InputError, match=message):
        regulator(tanks(), estimator=Kalman(**arguments))
