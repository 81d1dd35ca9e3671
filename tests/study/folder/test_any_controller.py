import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import cosim
from cosim import MPC, PID, Scenario, Schedule, Signal, Task, Tracking, Var
from cosim.cli.app import app
from cosim.study.cases import Case
from cosim.study.catalog import ScenarioFactory
from cosim.study.folder.folder import StudyFolder

PLANT = cosim.Model(
    states={"F": Var(0.0), "T": Var(0.0)},
    inputs={"valve": Var(0.0, min=-5, max=5)},
    ode=lambda v: {"F": (v.valve - v.F) / 0.3, "T": (v.F - v.T) / 2},
)
MODEL = cosim.Model(states={"T": Var(0.0)}, inputs={"F_sp": Var(0.0)}, ode=lambda v: {"T": (v.F_sp - v.T) / 2})
INNER = PID("F", "valve", setpoint="F_sp", gain=1, integral_time=0.3, period=0.25, name="flow")
OUTER = PID("T", "F_sp", setpoint=1.0, gain=1, integral_time=2, period=0.5, name="$outer$")


def predictive(horizon=4):
    return MPC(MODEL, Tracking({"T": 1.0}, input_weights=0.1), period=1, horizon=horizon, solver="sqp")


def cascade(structure: str = "pi", flow_latency: float | str = 0.0):
    outer = predictive() if structure == "mpc" else OUTER
    return Scenario(PLANT, [outer, INNER], until=4, latency={"flow": flow_latency})


def test_timing_and_solver_act_on_the_mpc_alone():
    given = cascade("mpc", 0.1)
    timed = given.with_timing("compensated", 0.5)
    assert isinstance(timed.controller[0].scheme, cosim.Compensated) and timed.controller[1] is INNER
    assert timed.options["latency"] == {"flow": 0.1, "nlp": 0.5, "update": 0.0}
    assert timed.run(solver="ipopt").attrs["solver"] == "ipopt"
    assert cascade("pi", 0.1).with_timing("ideal").run(solver="sqp").job_latency.max() == 0
    with pytest.raises(cosim.InputError, match="solver"):
        cascade().run(solver="spq")


class Table:
    def __init__(self, rows):
        self.rows = np.array(rows)

    def __call__(self, time, values):
        return {"valve": self.rows[0]}


def task(function):
    return Task(function, period=1, writes=["valve"])


def closure(gain):
    return task(lambda time, values: {"valve": gain})


def pid(gain=1.0, setpoint=1.0):
    return PID("F", "valve", setpoint=setpoint, gain=gain, period=1)


EDITS = {
    "gain": lambda k: pid(gain=k),
    "setpoint": lambda k: pid(setpoint=Signal([0, 2], [0, k])),
    "values": lambda k: Schedule({"valve": Signal([0, k], [0, 1])}, period=1),
    "code": lambda k: task((lambda t, v: {"valve": t + 1}) if k == 1 else (lambda t, v: {"valve": t - 1})),
    "data": closure,
    "rows": lambda k: task(Table([1, k])),
    "function's rows": lambda k: task(Table([1, k]).__call__),
}


def claim(path, build, values=("a",)):
    def scenario(which: str = "a"):
        return Scenario(PLANT, build(which), until=4)

    folder = StudyFolder(path, ScenarioFactory(scenario), None)
    folder.register(Case({"which": "a"}, 0), scenario(), {"which": list(values)}, [0])
    for value in values:
        folder.record_run(Case({"which": value}, 0), is_new=True)
    (path / "runs").mkdir(exist_ok=True)
    (path / "runs" / "done.nc").touch()


@pytest.mark.parametrize("part", EDITS)
def test_a_sweep_notices_an_edited_controller(tmp_path, part):
    for _ in range(2):
        claim(tmp_path, lambda _: EDITS[part](1))
    with pytest.raises(cosim.InputError, match=f"a change in .*{part}"):
        claim(tmp_path, lambda _: EDITS[part](2))


def test_a_sweep_notices_an_edited_mpc_beside_its_baseline(tmp_path):
    def structures(horizon):
        return lambda which: pid() if which == "a" else MPC(PLANT, Tracking({"T": 1.0}), period=1, horizon=horizon)

    for _ in range(2):
        claim(tmp_path, structures(3), "ab")
    with pytest.raises(cosim.InputError, match="which=b"):
        claim(tmp_path, structures(4), "ab")


@pytest.mark.slow
def test_a_sweep_over_structures_and_a_loops_latency(tmp_path):
    grid = {"structure": ["pi", "mpc"], "flow_latency": [0.0, 0.01, 2.0]}
    found = cosim.sweep(cascade, grid, out=tmp_path, workers=1)
    assert (found.status == "complete").all() and found.attrs["solver"] == "sqp"
    for structure in grid["structure"]:
        alone = cosim.metrics(cascade(structure).run()).iae
        swept = found.iae.sel(structure=structure, flow_latency=0, seed=0, output=alone.output)
        np.testing.assert_allclose(swept, alone)
    with pytest.warns(RuntimeWarning, match="only a lower limit"):
        assert (cosim.delay_margin(found, 0.05, latency="flow_latency") == 0.01).all()
    again = cosim.sweep(cascade, grid | {"structure": ["mpc", "pi"]}, out=tmp_path, workers=1)
    xr.testing.assert_equal(again.accumulated_cost.sel(structure=["pi", "mpc"]), found.accumulated_cost)


def test_the_command_line_replays_a_run_without_an_mpc(tmp_path):
    first, second, third = (str(tmp_path / f"{name}.nc") for name in "abc")
    start = ["run", "quadruple-tank", "--set", "until=20"]
    for arguments in (
        [*start, "--set", "structure=pi", "--set", "pi_latency=measured*100", "--out", first],
        [*start, "--replay", first, "--out", second],
        [*start, "--replay", first, "--set", "structure=mpc", "--solver", "sqp", "--out", third],
    ):
        result = CliRunner().invoke(app, arguments)
        assert result.exit_code == 0, result.output
    xr.testing.assert_equal(cosim.load(first).u_plant, cosim.load(second).u_plant)
    assert json.loads(cosim.load(third).attrs["latency"])["nlp"] == "4.0"


def lanes(runs, names=()):
    figure = cosim.plot(runs, names)
    figure.canvas.draw()
    plt.close(figure)
    return [label.get_text() for label in figure.axes[-1].get_yticklabels()]


def test_each_controller_has_a_lane():
    runs = {structure: cascade(structure).run() for structure in ("pi", "mpc")}
    assert lanes(runs["pi"], ["F_sp"]) == [r"\$outer\$", "flow"]
    assert lanes(runs) == [r"\$outer\$", "flow", "estimator", "modifiers", "nlp", "update"]


def test_a_run_without_a_cost_is_drawn_and_summarised():
    run = cosim.simulate(PLANT, Schedule({"valve": 1}, period=1), until=2)
    assert lanes(run) == ["schedule"]
    text = cosim.summary(run)
    assert "under schedule" in text and "nan" not in text and "none" not in text


def test_a_task_that_mostly_fails_is_reported():
    with pytest.warns(RuntimeWarning, match=r"Most jobs of 'task' failed \(3 of 3\).*ZeroDivisionError"):
        cosim.simulate(PLANT, task(lambda time, values: 1 / 0), until=2)


@pytest.mark.parametrize("factor", [1e-3, 1.0, 1e6])
def test_the_loss_is_undefined_only_where_the_optimal_cost_is_zero(factor):
    def loss(floor):
        def cost(v):
            return factor * ((v.T - 0.7) ** 2 + floor)

        return cosim.simulate(PLANT, Schedule({"valve": 1}, period=1), until=1, cost=cost, optimum=True).loss

    assert loss(0.0).isnull().all()
    np.testing.assert_allclose(loss(1e-3), 0.3**2 / 1e-3, rtol=1e-3)
