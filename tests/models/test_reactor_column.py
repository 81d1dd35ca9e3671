"""The expected inputs, weights and costs are those of an independent prototype on CasADi and IPOPT."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from toys import first_plan, jobs, lag, regulator

import cosim
from cosim.models import reactor_column as case

FIRST_INPUT = [1.27512, 2.05102, 1.20295, 0.80439, 0.20314]


def test_size_steady_states_and_weights():
    assert case.scenario().controller._problem.variables == 10_314
    start = case.steady_state(0.29)
    target = case.steady_state(0.3)
    assert list(start.inputs.values()) == pytest.approx([1.18120, 1.91795, 1.02675, 0.73675, 0.29], abs=6e-6)
    assert list(target.inputs.values()) == pytest.approx([1.31009, 2.15470, 1.14461, 0.84461, 0.3], abs=6e-6)
    assert target.cost == pytest.approx(-0.256906, abs=6e-7)
    weights = [case.regularization().weights[name] for name in case.model.inputs]
    assert weights == pytest.approx([2.50014, 2.71944, 2.64082, 2.50021, 3.16209], abs=6e-6)


@pytest.mark.parametrize("solver", ["sqp", "ipopt", pytest.param("gekko", marks=pytest.mark.slow)])
def test_the_first_input(solver):
    plan = first_plan(replace(case.scenario().controller, solver=solver))
    assert plan.solver.startswith(solver)
    assert plan.moves[0] == pytest.approx(FIRST_INPUT, abs=6e-6)


def test_noise_is_on_the_holdups_alone():
    run = case.scenario(until=3).run(solver="sqp")
    error = (run.y - run.y_plant.sel(time_plant=run.time)).values
    assert not error[:, :42].any()
    assert (error[:, 42:] / case.steady_state(0.3).states["M"]).std() == pytest.approx(0.01, rel=0.2)


def mean_errors(until):
    """The one-norm between an update and the full solve for the same measurement.

    The plan is prepared for a prediction from the true state, and for one from the last noisy measurement.
    """
    fast, full = (replace(case.scenario(scheme=s).controller, solver="sqp") for s in ("advanced-step", "ideal"))
    run = case.scenario(until=until).run(solver="sqp")
    errors = []
    assert (run.job_status == "ok").all()
    clean = fast.start()
    noisy = fast.start()
    solved = full.start()
    applied = None
    for y, truth, u in zip(run.y.values, run.y_plant.sel(time_plant=run.time.values).values, run.u.values):
        measured = dict(zip(run.output.values, y))
        prepared = fast.prepare(clean, applied=applied)
        noisy = fast.step(noisy, measured, applied=applied)
        solved = full.step(solved, measured, applied=applied)
        updates = (fast.step(prepared, measured), noisy)
        errors.append([np.abs(update.plan - solved.plan).sum().to_dataarray().sum() for update in updates])
        clean = fast.step(prepared, dict(zip(run.output.values, truth)))
        applied = dict(zip(run.input.values, u))
    return run, *np.mean(errors, axis=0)


def test_one_step_is_close_to_the_full_solve():
    assert 0 < mean_errors(2)[1] <= 1.3e-2


def test_on_gekko_the_column_says_before_its_first_solve_how_long_it_takes(monkeypatch, caplog):
    monkeypatch.setattr("cosim.timeline.run.Run.execute", lambda run, watch: None)
    case.scenario().run()
    assert "10,314 variables on GEKKO, this run will take roughly 31 minutes. --solver sqp" in caplog.text


def test_a_long_run_says_early_how_long_it_takes(monkeypatch, caplog):
    clock = iter(range(0, 10**6, 30))
    monkeypatch.setattr("cosim.results.progress.monotonic", lambda: next(clock))
    with caplog.at_level(logging.WARNING, "cosim"):
        cosim.simulate(lag(), regulator(solver="ipopt"), until=19)
    assert len(caplog.messages) == 1
    assert "about 10 minutes" in caplog.messages[0]
    assert "--solver sqp" in caplog.messages[0]


@pytest.mark.slow
def test_the_accumulated_cost_without_noise():
    run = case.scenario(noise=0, scheme="ideal").run(solver="sqp")
    assert run.accumulated_cost[-1].item() == pytest.approx(-37.668, abs=1e-3)


@pytest.mark.slow
def test_with_noise_one_step_tracks_the_full_solve_and_earns_what_ideal_mpc_does():
    run, error, error_after_noisy_prediction = mean_errors(150)
    ideal = case.scenario(scheme="ideal").run(solver="sqp")
    assert error <= 1.3e-2
    # This is the figure in the documentation. It is above 1.3e-2, since two draws of noise are corrected at once.
    assert error_after_noisy_prediction == pytest.approx(1.46e-2, rel=0.02)
    assert run.accumulated_cost[-1].item() == pytest.approx(ideal.accumulated_cost[-1].item(), abs=0.01)
    assert np.isfinite(jobs(run, "update").job_residual).all()
