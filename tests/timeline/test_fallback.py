import gekko
import numpy as np
import pytest
from toys import SOLVERS, first_plan, jobs, lag, regulator

import cosim
from cosim import Var


@pytest.mark.parametrize("scheme", [cosim.Plain(), cosim.Compensated(), cosim.AdvancedStep()])
@pytest.mark.parametrize("solver", SOLVERS)
def test_an_infeasible_sample_gets_the_next_move_and_the_run_recovers(solver, scheme):
    # At t = 2 the sensor reads 100, from where no input brings x under its bound within a period.
    spike = cosim.Signal([0, 2, 2.5], [0, 100, 0], known="hidden")
    plant = lag(parameters={"gain": 1, "load": 0, "spike": spike}, outputs={"x": lambda v: v.x + v.spike})
    controller = regulator(lag(states={"x": Var(max=2)}), move_penalty=1.0, solver=solver, scheme=scheme)
    run = cosim.simulate(plant, controller, until=6)
    clean = cosim.simulate(lag(), controller, until=6)
    assert run.u_source.values[2] == "fallback"
    assert set(run.job_release.values[run.job_status.values == "failed"]) == {2.0}
    assert run.u.values == pytest.approx(clean.u.values, abs=2e-3)
    assert "1 fallback inputs" in cosim.summary(run)


def test_after_crashes_the_plan_is_played_out_and_then_the_input_is_held(monkeypatch):
    controller = regulator(horizon=3, move_penalty=1.0, solver="gekko")
    moves, solve, calls = first_plan(controller).moves.ravel(), gekko.GEKKO.solve, []

    def crash(self, **options):
        calls.append(self)
        if len(calls) > 1:
            raise Exception("segmentation fault")
        solve(self, **options)

    monkeypatch.setattr(gekko.GEKKO, "solve", crash)
    run = cosim.simulate(lag(), controller, until=4)
    assert run.u.values.ravel() == pytest.approx([*moves, moves[-1], moves[-1]])
    assert run.u_source.values.tolist() == ["solve", "fallback", "fallback", "held", "held"]
    assert jobs(run, "nlp").job_status.values.tolist() == ["ok"] + ["failed"] * 4
    assert "segmentation fault" in jobs(run, "nlp").job_message.values[1]
    assert run.status == "complete"


@pytest.mark.parametrize("scheme", [cosim.Plain(), cosim.AdvancedStep(), cosim.RealTimeIteration()])
def test_with_no_good_plan_the_initial_input_is_held(scheme):
    model = lag(states={"x": Var(min=20)}, inputs={"u": Var(0.5, min=-1, max=1)})
    run = cosim.simulate(model, regulator(model, scheme=scheme), until=2)
    assert (run.u_plant == 0.5).all()
    assert (run.u_source == "held").all()
    assert np.isnan(run.feedback_delay).all()
    assert "infeasible" in cosim.summary(run)
