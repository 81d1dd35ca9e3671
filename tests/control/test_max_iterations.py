"""``MPC(max_iterations=k)`` and ``job_iterations``, against Newton's method by hand and the solvers' own counts."""

from dataclasses import replace

import numpy as np
import pytest

import cosim
from cosim.math import exp

SOLVERS = ["sqp", "ipopt", "gekko"]


def store(**limits):
    inputs = {"u": cosim.Var(0.0, scale=1, **limits)}
    return cosim.Model(states={"x": cosim.Var(0.0, scale=1)}, inputs=inputs, step=lambda v: {"x": v.u}, period=1)


def controller(model=None, **options):
    """The cost's minimum is at u = ln 2."""
    return cosim.MPC(model or store(), lambda v: exp(v.u) - 2 * v.u, **{"horizon": 1, "solver": "sqp"} | options)


def newton(steps):
    u = 0.0
    for _ in range(steps):
        u -= 1 - 2 * np.exp(-u)
    return u


def iterations(run, process="nlp"):
    return run.job_iterations.values[run.job_task.values == process].tolist()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("k", [1, 2])
def test_each_sample_goes_on_from_the_last_newton_iterate(solver, k):
    mpc = controller(solver=solver, max_iterations=k)
    samples = 3 if k == 1 else 1
    expected = [newton(k * (i + 1)) for i in range(samples)]
    run = cosim.simulate(mpc.model, mpc, until=max(samples - 1, 1))
    assert run.u.values[:samples, 0] == pytest.approx(expected, abs=1e-7)
    assert set(run.u_source.values[:samples]) == {"truncated"}
    assert set(run.job_status.values) == {"ok"}
    assert iterations(run)[:samples] == [k] * samples
    state = mpc.step(mpc.start(), {"x": 0})
    assert state.status == "ok" and "max_iterations" in state.message
    assert state.inputs["u"] == pytest.approx(expected[0], abs=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solve_that_needs_exactly_k_iterations_is_an_ordinary_one(solver):
    mpc = controller(store(min=-2, max=0.5), solver=solver, horizon=2)
    free = cosim.simulate(mpc.model, mpc, until=1)
    needed = max(iterations(free))
    capped = cosim.simulate(mpc.model, replace(mpc, max_iterations=needed), until=1)
    assert set(capped.u_source.values) == {"solve"}
    assert (capped.u == free.u).all() and iterations(capped) == iterations(free)


def test_an_iterate_that_violates_a_hard_constraint_is_sent_and_kept():
    """Minimise u² subject to exp(-u) <= 1/2."""
    mpc = cosim.MPC(
        store(), lambda v: v.u**2, constraints=lambda v: [exp(-v.u) <= 0.5], horizon=1, solver="sqp", max_iterations=1
    )
    state = mpc.step(mpc.start(), {"x": 0})
    # The linearised constraint 1 - u <= 1/2 is active, and the iterate violates the true one by far.
    assert state.status == "ok" and state.inputs["u"] == pytest.approx(0.5)
    assert np.abs(state._memory.law.plan.horizon.iterate.mu).max() > 0
    assert mpc.step(state, {"x": 0.5}).inputs["u"] == pytest.approx(1.5 - 0.5 * np.exp(0.5))


@pytest.mark.parametrize("solver", SOLVERS)
def test_with_a_tree_soft_constraints_and_a_target(solver):
    model = cosim.Model(
        states={"x": 0.2},
        inputs={"u": cosim.Var(0.1, min=0, max=1)},
        parameters={"a": 1.0},
        ode=lambda v: {"x": v.u - v.a * v.x**3},
    )
    options = {
        "constraints": lambda v: [cosim.Soft(v.x <= 0.8, 10)],
        "uncertain": {"a": [1, 1.2]},
        "terminal": "target",
    }
    mpc = cosim.MPC(model, lambda v: (v.x - 0.7) ** 2, period=1, horizon=3, solver=solver, max_iterations=2, **options)
    run = cosim.simulate(model, mpc, until=1)
    assert run.u_source.values[0] == "truncated" and iterations(run)[0] == 2
    assert set(run.job_status.values) == {"ok"} and ((run.u >= 0) & (run.u <= 1)).all()
    assert run.x_target.values[0, 0] == pytest.approx(0.7, abs=1e-5)


@pytest.mark.parametrize(
    ("scheme", "steps"), [(cosim.Compensated(), 1), (cosim.AdvancedStep(), 2), (cosim.RealTimeIteration(), 2)]
)
def test_under_the_other_schemes(scheme, steps):
    """An update is one more Newton step."""
    mpc = controller(scheme=scheme, max_iterations=1)
    run = cosim.simulate(mpc.model, mpc, until=1)
    assert run.u_source.values[0] == "truncated" and run.u.values[0, 0] == pytest.approx(newton(steps))
    assert mpc.step(mpc.start(), {"x": 0}).inputs["u"] == pytest.approx(newton(steps))


def test_an_update_counts_its_qps_and_a_shift_counts_nothing():
    run = cosim.simulate(store(), controller(scheme=cosim.AdvancedStep(cosim.PathFollowing(steps=3))), until=2)
    assert iterations(run, "update") == [3, 3, 3]
    run = cosim.simulate(store(), controller(scheme=cosim.RealTimeIteration(), terminal="target"), until=2)
    assert iterations(run, "update") == [1, 1, 1] and iterations(run) == [0, 0]


def test_a_failed_solve_counts_only_the_horizon_problem():
    impossible = controller(store(min=0, max=1), constraints=lambda v: [v.x**2 >= 4], solver="ipopt")
    counts = [iterations(cosim.simulate(impossible.model, impossible, until=1)) for _ in range(2)]
    assert counts[0] == counts[1] and min(counts[0]) > 0
    run = cosim.simulate(impossible.model, replace(impossible, terminal="target"), until=1)
    assert iterations(run) == [0, 0] and "failed" in run.job_status.values


@pytest.mark.parametrize(("infeasible", "source"), [("fallback", "held"), ("relax", "truncated")])
def test_the_limit_covers_the_search_for_the_least_violation(infeasible, source):
    options = {"constraints": lambda v: [v.x >= 2], "solver": "ipopt", "infeasible": infeasible}
    mpc = controller(store(min=0, max=1), **options)
    failed = iterations(cosim.simulate(mpc.model, replace(mpc, infeasible="fallback"), until=1))[0]
    run = cosim.simulate(mpc.model, replace(mpc, max_iterations=failed - 1), until=1)
    assert run.u_source.values[0] == source and iterations(run)[0] == failed - 1


@pytest.mark.parametrize(
    "options",
    [
        {"max_iterations": 0},
        {"max_iterations": 1.5},
        {"max_iterations": 2, "model": store(min=0, max=2, integer=True)},
        {"max_iterations": 2, "scheme": cosim.AdvancedStep(cosim.PathFollowing("linear"))},
    ],
)
def test_what_is_refused(options):
    with pytest.raises(cosim.InputError, match="max_iterations"):
        controller(**options)
