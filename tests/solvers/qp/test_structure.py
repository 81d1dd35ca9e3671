"""The stage-wise linear algebra, and the two methods built on it."""

import numpy as np
import pytest
from toys import first_plan, jobs, lag, moved, planner, regulator

import cosim
from cosim import Var
from cosim.models import williams_otto
from cosim.solvers.ipopt import Ipopt


def unstable(start, solver):
    """Its free response grows by 1e30 over the horizon."""
    model = cosim.Model(
        states={"a": Var(start, scale=1), "b": Var(0.0, min=-0.8)},
        inputs={"u": Var(0.0, min=-3, max=3)},
        step=lambda v: {"a": 2 * v.a + v.b, "b": 1.3 * v.b + v.u},
        period=1,
    )
    return cosim.MPC(model, lambda v: v.a**2 + v.b**2 + v.u**2, horizon=100, solver=solver)


def test_the_update_stays_accurate_on_an_unstable_plant_with_a_horizon_of_100():
    plan_maker, situation = planner(unstable(0.05, "sqp"))
    prepared = plan_maker.prepare(plan_maker.solve(situation, None, 0))
    updated = plan_maker.update(prepared, moved(situation, x=np.array([0.38, 0.0])))
    assert (updated.horizon.iterate.w[:, -1] < -0.8 + 1e-9).sum() >= 2
    assert updated.moves == pytest.approx(first_plan(unstable(0.38, "ipopt")).moves, abs=1e-7)
    assert updated.residual() < 1e-10


def test_feedback_factorises_nothing(monkeypatch):
    plan_maker, situation = planner(regulator(lag(inputs={"u": Var(0.0, max=1.2)}), terminal="target"))
    prepared = plan_maker.prepare(plan_maker.solve(situation, None, 0))
    monkeypatch.setattr("cosim.solvers.qp.riccati.factorise_into", None)
    monkeypatch.setattr("cosim.solvers.qp.linearization.Elimination", None)
    assert plan_maker.update(prepared, moved(situation, x=np.array([2.0]))).moves[0] < 1


def test_sqp_needs_no_ipopt_once_it_is_warm():
    run = williams_otto.scenario(scheme="ideal", until=120).run(solver="sqp")
    assert set(jobs(run, "nlp").job_solver.values[1:]) == {"sqp"}
    assert jobs(run, "nlp").job_residual.max() <= 1e-8


def test_ipopt_takes_over_where_full_steps_diverge():
    # Newton's method on sqrt(1 + u²) diverges from |u| > 1.
    model = lag(inputs={"u": Var(3.0)})
    plan = first_plan(regulator(model, cost=lambda v: cosim.math.sqrt(1 + v.u**2)))
    assert plan.solver == "ipopt"
    assert plan.moves == pytest.approx(0, abs=1e-7)


def test_the_real_time_iteration_solves_one_nlp_and_converges_to_ideal_mpc(monkeypatch):
    model = lag(2.0, ode=lambda v: {"x": v.u - v.x**3 + v.load})
    plant, solves, solve = model.with_parameters(load=0.4), [], Ipopt.solve
    ideal = cosim.simulate(plant, regulator(model), until=10)
    monkeypatch.setattr(Ipopt, "solve", lambda *arguments: solves.append(1) or solve(*arguments))
    run = cosim.simulate(plant, regulator(model, scheme=cosim.RealTimeIteration(), solver="ipopt"), until=10)
    assert len(solves) == 1
    assert set(jobs(run, "nlp").job_solver.values) == {"linearisation"}
    assert np.abs(run.u - ideal.u).max() < 0.05


def test_every_update_records_its_kkt_residual():
    model = lag(ode=lambda v: {"x": v.u - v.x**3})

    def residuals(update):
        run = cosim.simulate(model, regulator(model, scheme=cosim.AdvancedStep(update)), until=5, noise=0.1)
        return jobs(run, "update").job_residual.values

    assert (residuals(cosim.PathFollowing(tolerance=1e-9)) <= 1e-9).all()
    assert (residuals(cosim.PathFollowing()) > 1e-9).all()


def test_gershgorin_weights_by_hand():
    # At the optimum x = u = 1 the multiplier is zero, so H is the cost's own: [[2, 3], [3, -6]] in (x, u).
    def cost(v):
        return (v.x - 1) ** 2 + 3 * (v.x - 1) * (v.u - 1) - 3 * (v.u - 1) ** 2

    result = cosim.gershgorin(lag(), cost, margin=0.5)
    assert result.center == pytest.approx({"x": 1, "u": 1}, abs=1e-7)
    assert result.weights == pytest.approx({"x": 3 - 2 + 0.5, "u": 3 + 6 + 0.5}, abs=1e-6)


def test_a_regularization_acts_on_the_input_and_the_end_state():
    # min (u − 1)² + 3(x⁺ − 5)² with x⁺ = u
    model = cosim.Model(states={"x": Var()}, inputs={"u": Var()}, step=lambda v: {"x": v.u}, period=1)
    extra = cosim.Regularization({"u": 1, "x": 5}, {"u": 1, "x": 3})
    assert first_plan(cosim.MPC(model, lambda v: 0, horizon=1, regularization=extra)).moves[0] == pytest.approx(4)
