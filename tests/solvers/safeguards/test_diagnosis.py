import subprocess
import sys
import tempfile

import numpy as np
import pytest
from toys import SOLVERS, jobs, lag, regulator

import cosim
from cosim import Signal, Var
from cosim.models import williams_otto


def failure(controller, plant=None):
    run = cosim.simulate(plant or lag(), controller, until=0.5)
    assert jobs(run, "nlp").job_status[0] == "failed"
    return jobs(run, "nlp").job_message[0].item()


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_infeasible_problem_names_the_constraint_the_stage_and_the_size(solver):
    # The level can rise by 100 a step, and has to be 450 after the third.
    model = cosim.Model(
        states={"x": Var(scale=100)},
        inputs={"u": Var(min=-100, max=100)},
        step=lambda v: {"x": v.x + v.u},
        period=1,
        time_units="min",
    )
    order = {"order": Signal([0, 3, 4], [0, 450, 0], known="ahead")}
    message = failure(
        regulator(model, parameters=order, constraints=lambda v: {"delivery": v.x >= v.order}, solver=solver)
    )
    assert "infeasible: at best, the constraint 'delivery' is violated by 150 in stage 3 of 6" in message


def test_an_infeasible_target_names_the_bound():
    message = failure(regulator(lag(states={"x": Var(min=7)}), terminal="target"))
    assert "in the target problem" in message
    assert "the bound of 'x' is violated by 2." in message


def test_an_unreachable_terminal_equality_is_named():
    controller = cosim.MPC(
        williams_otto.model,
        williams_otto.cost,
        period=2,
        horizon=3,
        terminal="equality",
        estimator=cosim.OutputDisturbance(),
        solver="ipopt",
    )
    assert "the terminal equality of 'c_" in failure(controller, williams_otto.plant)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_nan_in_the_model_names_the_equation_and_the_time(solver):
    message = failure(regulator(lag(ode=lambda v: {"x": v.u - cosim.math.log(v.x - 1)}), solver=solver))
    assert message.startswith("At time 0, ")
    assert "The equation of 'x' is NaN in stage 1 of 6" in message


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (
            lag(states={"x": Var(), "h": Var(1.5)}, ode=lambda v: {"x": cosim.math.sqrt(v.h), "h": -1}),
            r"time 1.5 min: the equation of 'x' gives NaN",
        ),
        (
            lag(1.5, ode=None, step=lambda v: {"x": cosim.math.log(v.x)}, period=1),
            r"time 2 min: the equation of 'x' gives NaN",
        ),
        (lag(0.4, ode=lambda v: {"x": v.x**2}), r"time 2.5 min: .*the state 'x'"),
        (
            lag(algebraics={"z": Var(1.0)}, residuals=lambda v: {"z": v.z**2 - 1.5 + v.x}, ode=lambda v: {"x": 1}),
            r"time 1.5 min: the residual of 'z'",
        ),
        (
            lag().with_parameters(load=Signal.from_function(lambda t: 0 if t < 2 else 1 / 0)),
            r"time 2 min: A signal's function failed",
        ),
    ],
)
def test_a_plant_that_breaks_names_the_equation_and_the_time_and_leaves_its_file(plant, message, tmp_path, capfd):
    with pytest.warns(RuntimeWarning, match=message):
        cosim.simulate(plant, regulator(), until=5, out=tmp_path / "run.nc")
    run = cosim.load(tmp_path / "run.nc")
    assert (run.status, np.isfinite(run.y[:2]).all()) == ("failed", True)
    assert capfd.readouterr() == ("", "")


def test_an_estimator_that_keeps_failing_ends_the_run():
    model = lag(1.0, ode=lambda v: {"x": v.x**2 + 0 * v.u})
    with pytest.warns(RuntimeWarning) as caught:
        run = cosim.simulate(lag(), regulator(model, estimator=cosim.OutputDisturbance()), until=50)
    assert "The estimator failed 10 times in a row" in str(caught[-1].message)
    assert run.time[-1] < 20


@pytest.mark.parametrize("solver", ["ipopt", "sqp"])
def test_the_time_limit_ends_a_solve(solver):
    assert "the time limit of 1e-09 s has passed" in failure(regulator(solver=solver, time_limit=1e-9))


@pytest.mark.parametrize("interrupt", [False, True])
def test_a_hung_gekko_process_is_ended(interrupt, monkeypatch, tmp_path):
    started = []

    class Hung(subprocess.Popen):
        def __init__(self, command, **options):
            super().__init__([sys.executable, "-c", "import time; time.sleep(600)"], **options | {"env": None})
            started.append(self)

        def communicate(self, timeout=None):
            if interrupt and timeout:
                raise KeyboardInterrupt
            return super().communicate(timeout=timeout)

    monkeypatch.setattr(subprocess, "Popen", Hung)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    if interrupt:
        with pytest.raises(KeyboardInterrupt):
            failure(regulator(solver="gekko"))
    else:
        assert "the time limit of 0.2 s has passed" in failure(regulator(solver="gekko", time_limit=0.2))
    assert [process.poll() is None for process in started] == [False]
    assert not list(tmp_path.iterdir())


def test_a_failure_with_a_scale_that_is_far_off_points_it_out(monkeypatch):
    monkeypatch.setattr("gekko.GEKKO.solve", lambda self, **options: 1 / 0)
    model = lag(states={"x": Var(1.0, scale=1e-7)})
    assert "1.0e+07 times its scale: give its Var a scale=" in failure(regulator(model, solver="gekko"), model)
