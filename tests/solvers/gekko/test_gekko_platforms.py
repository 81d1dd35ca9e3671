import os
import platform
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import gekko
import numpy as np
import pytest
from toys import jobs, lag, regulator

import cosim
from cosim import Var
from cosim.models import williams_otto
from cosim.solvers.gekko import process as gekko_process

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not gekko_process.ships_with_ipopt(), reason="other platforms are simulated on Linux"
)
LINUX_EXECUTABLE = Path(gekko.__file__).parent / "bin" / "apm"
NO_LIBRARY = ["/bin/sh", "-c", "echo 'error while loading shared libraries: libgfortran.so.5' >&2; exit 127"]


def one_step(**changes):
    """The best move of (x - 1)² + u² with x⁺ = u is 0.5."""
    model = cosim.Model(states={"x": Var()}, inputs={"u": Var()}, step=lambda v: {"x": v.u}, period=1)
    return model, regulator(model, cost=lambda v: (v.x - 1) ** 2 + v.u**2, horizon=3, solver="gekko", **changes)


def solvers_and_warnings(until=1):
    with warnings.catch_warnings(record=True, action="always") as told:
        run = cosim.simulate(*one_step(), until=until)
    assert run.u.values == pytest.approx(0.5, abs=1e-6)
    assert (run.job_status == "ok").all()
    return jobs(run, "nlp").job_solver.values.tolist(), [str(warning.message) for warning in told]


def uname(monkeypatch, **changes):
    real = os.uname()
    fields = [
        changes.get(name, getattr(real, name)) for name in ("sysname", "nodename", "release", "version", "machine")
    ]
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(fields))


def launch(monkeypatch, replace):
    """Start ``replace(command, options)`` in place of each process."""

    class Replaced(subprocess.Popen):
        def __init__(self, command, **options):
            super().__init__(replace(command, options), **options)

    monkeypatch.setattr(subprocess, "Popen", Replaced)


@pytest.fixture
def without_ipopt(monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")


def test_a_container_on_windows_keeps_gekko(monkeypatch):
    uname(monkeypatch, release="5.15.167.4-microsoft-standard-WSL2")
    assert solvers_and_warnings() == (["gekko (ipopt)"] * 2, [])


@pytest.mark.parametrize(
    "system, machine", [("darwin", "arm64"), ("darwin", "x86_64"), ("linux", "aarch64"), ("freebsd14", "amd64")]
)
def test_where_gekko_has_no_ipopt_the_run_goes_on_with_one_warning(system, machine, monkeypatch):
    before = {file: file.stat().st_mode for file in LINUX_EXECUTABLE.parent.iterdir()}
    monkeypatch.setattr(sys, "platform", system)
    uname(monkeypatch, machine=machine)
    solvers, (warning,) = solvers_and_warnings()
    assert solvers == ["ipopt"] * 2
    assert "no IPOPT on this platform" in warning
    assert {file: file.stat().st_mode for file in LINUX_EXECUTABLE.parent.iterdir()} == before


def test_an_executable_that_takes_apopt_instead_is_found_out(monkeypatch):
    def apopt(command, options):
        settings = Path(options["cwd"], "measurements.dbs")
        settings.write_text(settings.read_text() + "\nAPM.SOLVER = 1\n")
        return command

    launch(monkeypatch, apopt)
    solvers, (warning,) = solvers_and_warnings()
    assert solvers == ["ipopt"] * 2
    assert "no IPOPT" in warning


@pytest.mark.parametrize("machine", ["x86_64", "aarch64"])
@pytest.mark.parametrize("command, error", [(NO_LIBRARY, "libgfortran.so.5"), (["/missing/apm"], "No such file")])
def test_the_warning_gives_gekkos_own_error(command, error, machine, monkeypatch):
    started = []
    uname(monkeypatch, machine=machine)
    launch(monkeypatch, lambda *_: started.append(1) or command)
    solvers, (warning,) = solvers_and_warnings()
    assert (solvers, len(started)) == (["ipopt"] * 2, 1)
    assert error in warning


def test_a_crash_costs_gekko_one_solve(monkeypatch):
    crashes = iter([False, True, False])
    launch(monkeypatch, lambda command, _: ["/bin/sh", "-c", "exit 139"] if next(crashes) else command)
    solvers, (warning,) = solvers_and_warnings(until=2)
    assert solvers == ["gekko (ipopt)", "ipopt", "gekko (ipopt)"]
    assert "status 139" in warning


def test_an_executable_without_its_run_bit_is_used_and_left_alone(monkeypatch, tmp_path):
    package, scratch = tmp_path / "gekko", tmp_path / "scratch"
    (package / "bin").mkdir(parents=True)
    scratch.mkdir()
    executable = package / "bin" / "apm"
    executable.write_bytes(LINUX_EXECUTABLE.read_bytes())
    executable.chmod(0o644)
    monkeypatch.setattr(sys.modules["gekko.gekko"], "__file__", str(package / "gekko.py"))
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert solvers_and_warnings() == (["gekko (ipopt)"] * 2, [])
    assert executable.stat().st_mode & 0o777 == 0o644
    assert not list(scratch.iterdir())


def test_on_windows_no_shell_stands_between_a_time_limit_and_the_solver(monkeypatch):
    asked = []
    monkeypatch.setattr(sys, "platform", "win32")
    launch(monkeypatch, lambda command, options: asked.append((command[0], options["shell"])) or ["/bin/sleep", "600"])
    _, controller = one_step(time_limit=0.1)
    step = controller.step(controller.start(), {"x": 0.0})
    assert "the time limit of 0.1 s has passed" in step.message
    assert asked == [(f"{LINUX_EXECUTABLE}.exe", False)]
    assert sys.modules["gekko.gekko"].subprocess is subprocess


def every_problem():
    return regulator(
        solver="gekko", terminal="target", estimator=cosim.MovingHorizon(cosim.Kalman(Q=0.1, R=0.01), window=3)
    )


def own_loop():
    controller = every_problem()
    step = controller.step(controller.start(), {"x": 0.0})
    assert step.status == "ok"


def whole_run():
    run = cosim.simulate(lag(), every_problem(), until=2, optimum=True)
    assert run.u_optimum.values == pytest.approx(1 / 1.1, abs=1e-6)
    assert (run.job_status == "ok").all()
    assert "on ipopt in place of gekko" in cosim.summary(run)


def steady():
    found = cosim.steady_optimum(lag(), lambda v: (v.x - 1) ** 2 + v.u**2)
    assert found.inputs["u"] == pytest.approx(0.5, abs=1e-6)


def parametric():
    problem = cosim.ParametricNLP(variables={"x": Var()}, parameters={"p": 2.0}, cost=lambda v: (v.x - v.p) ** 2)
    assert [problem.solve().values["x"] for _ in range(2)] == pytest.approx([2, 2], abs=1e-6)


def regularised():
    weights = cosim.gershgorin(lag(), lambda v: (v.x - 1) ** 2 + v.u**2, margin=0.1)
    assert weights.center["u"] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("use", [own_loop, whole_run, steady, parametric, regularised])
def test_each_use_warns_once_however_many_problems_it_solves(use, without_ipopt):
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="GEKKO cannot be used") as told:
            use()
        assert len(told) == 1


@pytest.mark.parametrize("control_horizon", [None, 2])
@pytest.mark.parametrize("repeats", [1, 3])
def test_redundant_equalities_do_not_stop_gekko(control_horizon, repeats):
    model = cosim.Model(
        states={"c": Var(0.7)},
        inputs={"f": Var([0.5, 0.5], min=0, max=1)},
        ode=lambda v: {"c": v.f @ [0.2, 0.9] - v.c},
    )
    controller = cosim.MPC(
        model,
        lambda v: (v.c - 0.7) ** 2,
        constraints=lambda v: [k * v.f.sum() == k for k in range(1, repeats + 1)],
        period=1,
        horizon=6,
        control_horizon=control_horizon,
    )
    run = cosim.simulate(model, controller, until=1)
    assert jobs(run, "nlp").job_solver.values.tolist() == ["gekko (ipopt)"] * 2
    assert run.u.values == pytest.approx(np.tile([2 / 7, 5 / 7], (2, 1)), abs=1e-5)


def test_an_infeasible_problem_takes_one_process(monkeypatch):
    started = []
    launch(monkeypatch, lambda command, _: started.append(1) or command)
    model = lag(states={"x": Var(min=20)})
    with pytest.raises(cosim.NumericalError, match="infeasib"):
        cosim.steady_optimum(model, lambda v: v.u**2)
    assert len(started) == 1


def test_the_demo_takes_the_same_first_step_without_gekkos_ipopt(without_ipopt):
    scenario = williams_otto.scenario(until=2.0)
    with pytest.warns(RuntimeWarning, match="GEKKO cannot be used"):
        run = scenario.run()
    assert (run.job_status == "ok").all()
    assert run.u.values == pytest.approx(scenario.run(solver="sqp").u.values, rel=1e-4)
