import socket
import tempfile
from dataclasses import replace

import gekko
import numpy as np
import pytest
from toys import SOLVERS, first_plan, jobs, lag, moved, planner, regulator

import cosim
from cosim import Var
from cosim.models import williams_otto


@pytest.mark.parametrize("solver", ["gekko", "sqp"])
def test_back_ends_agree_on_the_target_and_the_horizon_cold_and_warm(solver):
    def plans(solver):
        plan_maker, situation = planner(replace(williams_otto.scenario().controller, solver=solver))
        cold = plan_maker.solve(situation, None, 0)
        later = moved(situation, output_offset=np.array([0.05, -0.1]))._replace(modifier=np.full((2, 2), 1e-3))
        return cold, plan_maker.solve(later, cold, 1)

    for ours, reference in zip(plans(solver), plans("ipopt")):
        assert ours.target["u"] == pytest.approx(reference.target["u"], abs=1e-5)
        assert ours.target["x"] == pytest.approx(reference.target["x"], abs=1e-5)
        assert ours.moves == pytest.approx(reference.moves, abs=1e-5)


def test_multipliers_recovered_for_gekko_are_those_of_ipopt():
    controller = regulator(lag(states={"x": Var(0.0, max=0.6)}, inputs={"u": Var(0.0, max=0.8)}))
    ours, reference = (first_plan(replace(controller, solver=s)).horizon.iterate for s in ("gekko", "ipopt"))
    assert np.abs(reference.mu).max() > 0.1
    assert ours.mu == pytest.approx(reference.mu, abs=1e-5)
    assert ours.lam == pytest.approx(reference.lam, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_first_state_outside_its_bounds_is_taken_as_it_is(solver):
    model = cosim.Model(states={"x": Var(3.0, max=1)}, inputs={"u": Var()}, step=lambda v: {"x": v.x + v.u}, period=1)
    plan = first_plan(cosim.MPC(model, lambda v: v.u**2 + 0 * v.x, horizon=1, solver=solver))
    assert plan.moves[0] == pytest.approx(-2.0, abs=1e-6)


def test_a_warm_start_saves_ipopt_iterations():
    plan_maker, situation = planner(replace(williams_otto.scenario().controller, solver="ipopt"))
    cold = plan_maker.solve(situation, None, 0)
    warm = plan_maker.solve(moved(situation, x=situation.estimate.x * 1.001), cold, 0)
    assert 0 < warm.horizon.iterations <= cold.horizon.iterations / 2


def test_gekko_starts_from_the_guess():
    # Two equal minima, at u = ±1: only a warm start stays in the one it is given.
    plan_maker, situation = planner(regulator(cost=lambda v: (v.u**2 - 1) ** 2, solver="gekko"))
    for side in (-1.0, 1.0):
        near = plan_maker.solve(situation._replace(last_input=np.array([0.9 * side])), None, 0)
        assert plan_maker.solve(situation, near, 1).moves == pytest.approx(side, abs=1e-6)


def test_gekko_is_the_default_stays_local_and_leaves_no_folder(tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("a socket was opened")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(socket, "socket", refuse)
    run = cosim.simulate(lag(), cosim.MPC(lag(), lambda v: (v.x - 1) ** 2, period=1, horizon=3), until=2)
    assert [solver.split()[0] for solver in jobs(run, "nlp").job_solver.values] == ["gekko"] * 3
    assert (run.job_status == "ok").all()
    assert list(tmp_path.iterdir()) == []


def test_no_folder_is_left_after_an_interrupt(tmp_path, monkeypatch):
    def interrupt(self, **options):
        assert len(list(tmp_path.iterdir())) == 1
        raise KeyboardInterrupt

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(gekko.GEKKO, "solve", interrupt)
    with pytest.raises(KeyboardInterrupt):
        cosim.simulate(lag(), regulator(solver="gekko"), until=2)
    assert list(tmp_path.iterdir()) == []


def test_an_answer_that_is_no_solution_is_refused(monkeypatch):
    monkeypatch.setattr(gekko.GEKKO, "solve", lambda self, **options: None)
    run = cosim.simulate(lag(), regulator(solver="gekko"), until=1)
    assert all("KKT residual" in message for message in jobs(run, "nlp").job_message.values)
    assert (run.u == 0).all()


def test_long_and_shared_expressions_fit_gekkos_equations():
    def ode(v):
        shared = v.x
        for _ in range(30):
            shared = 0.5 * cosim.math.sin(shared) + 0.4 * shared
        return {"x": v.u - shared - sum(1e-4 * cosim.math.cos(v.x * (1 + i / 700)) for i in range(700))}

    ours, reference = (
        first_plan(regulator(lag(ode=ode), horizon=2, discretization=cosim.Euler(), solver=solver)).moves
        for solver in ("gekko", "ipopt")
    )
    assert ours == pytest.approx(reference, abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_rounding_under_a_huge_weight_does_not_fail_a_solve(solver):
    heavy = first_plan(regulator(terminal="target", terminal_weight=1e10, solver=solver))
    assert heavy.moves == pytest.approx(first_plan(regulator(terminal="equality")).moves, abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_total_that_grows_from_zero_to_a_billion_needs_no_scale(solver):
    model = cosim.Model(
        states={"P": Var(1e5), "energy": Var(0.0)},
        inputs={"u": Var(1e-4, min=0, max=1e-3)},
        ode=lambda v: {"P": (1e9 * v.u - v.P) / 100, "energy": 10 * v.P},
    )
    run = cosim.simulate(
        model, cosim.MPC(model, lambda v: (v.P - 3e5) ** 2, period=30, horizon=10, solver=solver), until=600
    )
    assert (run.job_status == "ok").all()
    assert run.y.values[-1] == pytest.approx([3e5, 1.8e9], rel=0.05)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_options_file_in_the_working_folder_is_not_read(solver, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("halt_on_ampl_error yes\nmax_iter 0\n")
    model = cosim.Model(states={"x": 0.0}, inputs={"u": Var(0.1, min=0, max=1)}, step=lambda v: {"x": v.u}, period=1)
    # The cost is concave, so that "sqp" needs IPOPT too.
    plan = first_plan(cosim.MPC(model, lambda v: -((v.u + 1) ** 2), horizon=2, solver=solver))
    assert plan.moves == pytest.approx(1.0, abs=1e-6)
