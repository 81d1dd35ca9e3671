import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import cosim
from cosim.cli.app import app
from cosim.study.cluster import workers

HERE = {"scheduler": "synchronous"}
GAIN = {"gain": cosim.Range(0.1, 1.9)}


def level(gain: float = 1.0, divisor: int = 1, mode: str = "on", noise: float = 0.0):
    """Without noise, the level after one period is 1 − gain / divisor, and the inflow is −gain / divisor."""
    if gain > 2:
        raise ValueError("too much gain")
    tank = cosim.Model(states={"h": 1.0}, inputs={"q": 0.0}, step=lambda v: {"h": v.h + v.q}, period=1)
    share = gain / divisor if mode == "on" else 0
    law = cosim.Task(lambda time, values: {"q": -share * values["h"]}, period=1, writes=["q"])
    metrics = {"miss": lambda run: run.x_plant.values[-1, 0] ** 2, "effort": lambda run: -run.u.values[0, 0]}
    return cosim.Scenario(tank, law, until=1, noise=noise, metrics=metrics)


@pytest.fixture
def made(monkeypatch):
    """The cases that have been simulated in this process."""
    cases = []
    run_case = workers.run_case

    def counted(packed, case, solver):
        result = run_case(packed, case, solver)
        cases.append((*case.settings.values(), case.seed))
        return result

    monkeypatch.setattr(workers, "run_case", counted)
    return cases


def test_the_best_setting_keeps_the_limit_and_failed_trials_do_not_end_the_search():
    tuned = cosim.tune(level, {"gain": cosim.Range(0.1, 3)}, metric="miss", limits={"effort": 0.6}, trials=32, **HERE)
    assert 0.5 < tuned.best_gain <= 0.6
    np.testing.assert_allclose(tuned.score, ((1 - tuned.gain) ** 2).where(tuned.gain <= 2), atol=1e-12)
    assert (tuned.feasible == (tuned.gain <= 0.6)).all()
    assert "too much gain" in tuned.failure[(tuned.gain > 2).argmax("trial")].item()


def test_a_profit_is_maximised_over_whole_numbers_and_choices_and_no_case_is_run_twice(made):
    def profit(run):
        return -(run.x_plant.values[-1, 0] ** 2)

    space = {"divisor": cosim.Range(0.5, 3.5), "mode": ["off", "on"]}
    tuned = cosim.tune(level, space, metric=profit, higher_is_better=True, settings={"gain": 2}, trials=16, **HERE)
    assert (tuned.best_divisor.item(), tuned.best_mode.item()) == (2, "on")
    assert tuned.divisor.dtype.kind == "i"
    assert len(made) == len(set(made)) <= 7


def test_all_trials_share_their_seeds_and_the_best_is_scored_on_others():
    tuned = cosim.tune(level, GAIN, metric="miss", settings={"noise": 0.2}, seeds=[5, 2], trials=3, **HERE)
    by_hand = {seed: level(tuned.best_gain.item(), noise=0.2).run(seed=seed).metric_miss for seed in (2, 5, 6, 7)}
    assert tuned.tuned_score.item() == pytest.approx(float(by_hand[2] + by_hand[5]) / 2)
    assert tuned.fresh_score.item() == pytest.approx(float(by_hand[6] + by_hand[7]) / 2)


@pytest.mark.parametrize(
    ("options", "outcome", "words"),
    [
        ({"metric": "miss", "limits": {"effort": 0.01}}, "infeasible", "No trial meets the limits.*above its limit"),
        ({"metric": lambda run: np.nan}, "failed", "Every trial failed.*not a finite number"),
    ],
)
def test_without_a_feasible_trial_there_is_no_best_setting(options, outcome, words, tmp_path):
    with pytest.warns(RuntimeWarning, match=words):
        tuned = cosim.tune(level, GAIN | {"mode": ["on"]}, trials=2, out=tmp_path, **options, **HERE)
    assert (tuned.outcome, tuned.best_mode.item()) == (outcome, "")
    assert tuned.best_gain.isnull()
    assert "no best setting" in cosim.summary(cosim.load(tmp_path))
    plt.close(cosim.plot(tuned))


def test_an_interrupted_or_extended_tuning_ends_as_a_straight_one_and_runs_nothing_twice(made, tmp_path):
    calls = []

    def miss(run):
        calls.append(None)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return run.metric_miss

    options = {"metric": miss, "settings": {"noise": 0.1}, **HERE}
    with pytest.raises(KeyboardInterrupt):
        cosim.tune(level, GAIN, trials=13, out=tmp_path / "a", **options)
    assert cosim.load(tmp_path / "a").outcome == "unfinished"
    cosim.tune(level, GAIN, trials=13, out=tmp_path / "a", **options)
    resumed = cosim.tune(level, GAIN, trials=17, out=tmp_path / "a", **options)
    assert len(made) == len(set(made))
    xr.testing.assert_identical(resumed, cosim.tune(level, GAIN, trials=17, out=tmp_path / "b", **options))
    with xr.open_dataset(tmp_path / "a" / "tuning.nc") as stored:
        xr.testing.assert_equal(stored, resumed)


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_workers():
    options = {"metric": "miss", "settings": {"noise": 0.1}, "trials": 18, "seeds": 2}
    alone = cosim.tune(level, GAIN, **options, **HERE)
    xr.testing.assert_identical(cosim.tune(level, GAIN, workers=2, **options), alone)


def test_a_folder_holds_one_study(tmp_path):
    options = {"metric": "miss", "trials": 1, **HERE}
    cosim.tune(level, GAIN, out=tmp_path / "tuning", **options)
    cosim.sweep(level, {"gain": [1]}, out=tmp_path / "sweep", **HERE)
    with pytest.raises(cosim.InputError, match="it is a tuning"):
        cosim.sweep(level, {"gain": [1]}, out=tmp_path / "tuning", **HERE)
    with pytest.raises(cosim.InputError, match="it is not a tuning"):
        cosim.tune(level, GAIN, out=tmp_path / "sweep", **options)
    with pytest.raises(cosim.InputError, match="its noise is"):
        cosim.tune(level, GAIN, out=tmp_path / "tuning", settings={"noise": 1}, **options)
    with pytest.raises(cosim.InputError, match="holds a tuning"):
        cosim.open_study(tmp_path / "tuning")

    def edited(gain: float = 1.0, divisor: int = 1, mode: str = "on", noise: float = 0.0):
        return level(gain / 2, divisor, mode, noise)

    edited.__name__ = edited.__qualname__ = "level"
    with pytest.raises(cosim.InputError, match="there is a change in"):
        cosim.tune(edited, GAIN, out=tmp_path / "tuning", **options)


@pytest.mark.parametrize(
    ("space", "options", "words"),
    [
        ({}, {}, "at least one setting"),
        ({"gain": (0.1, 1)}, {}, "needs a cosim.Range"),
        ({"gian": [1]}, {}, "gain"),
        ({"mode": cosim.Range(0, 1)}, {}, "mode takes text"),
        ({"divisor": cosim.Range(1.2, 2.2)}, {}, "fewer than two"),
        (GAIN, {"settings": {"gain": 1}}, "both set and"),
        (GAIN, {"trials": 0}, "trials must be"),
        (GAIN, {"trials": 10**6}, "The limit is"),
        (GAIN, {"metric": "mis"}, "miss"),
        (GAIN, {"metric": "miss", "limits": {"efort": 1}}, "effort"),
        (GAIN, {"limits": {"effort": "low"}}, "limit of effort"),
        (GAIN, {}, "no cost"),
    ],
)
def test_bad_input_is_named(space, options, words):
    with pytest.raises(cosim.InputError, match=words):
        cosim.tune(level, space, **{"trials": 1} | options, **HERE)


@pytest.mark.parametrize("arguments", [(1, 1), (2, 1), (0, np.inf), ("0", 1), (0, 1, True)])
def test_a_bad_range_is_refused(arguments):
    with pytest.raises(cosim.InputError, match="Range"):
        cosim.Range(*arguments)


def test_a_missing_extra_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    with pytest.raises(cosim.InputError, match=r"pip install .*optuna"):
        cosim.tune(level, GAIN)


def test_the_command_line(tmp_path, monkeypatch):
    def command(text):
        return CliRunner().invoke(app, text.split(), catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(Path(__file__).read_text("utf-8"), "utf-8")
    tune = "tune own.py:level --metric miss --trials 4 --scheduler synchronous --out study --choices divisor=1,2"
    result = command(f"{tune} --range gain=0.1:1.9:log --limit effort=1")
    tuned = cosim.load("study")
    assert result.exit_code == 0
    assert json.loads(tuned.space) == {"gain": {"low": 0.1, "high": 1.9, "log": True}, "divisor": [1, 2]}
    for output in (result.output, command("show study").output):
        assert f"gain={tuned.best_gain.item()} divisor={tuned.best_divisor.item()}" in output
    assert command("plot study/tuning.nc --out tuning.png").exit_code == 0
    plt.close("all")
    assert command(f"{tune} --range gain=0.1:1.9:log --limit effort=0").exit_code == 1
    assert command(f"{tune} --range gain=0.1").exit_code == 2


def delayed_pi(gain: float = 1.0, integral_time: float = 5.0):
    load = cosim.Signal.normal(0, 0.3, period=1, correlation_time=20)
    plant = cosim.Model(
        states={"x": 0.0},
        inputs={"u": 0.0},
        parameters={"d": load},
        step=lambda v: {"x": 0.8 * v.x + 0.2 * (v.u + v.d)},
        period=1,
    )
    setpoint = cosim.Signal([0, 5, 50], [0, 1, 0])
    controller = cosim.PID("x", "u", setpoint=setpoint, gain=gain, integral_time=integral_time, period=1)
    return cosim.Scenario(plant, controller, until=100, noise=0.02, actuator_delay=2)


@pytest.mark.slow
def test_sixty_trials_come_within_five_percent_of_a_fine_grid_on_unseen_seeds():
    unseen = [100, 101, 102]

    def cost(gain, integral_time):
        scenario = delayed_pi(gain, integral_time)
        return np.mean([scenario.run(seed=seed).accumulated_cost[-1] for seed in unseen])

    space = {"gain": cosim.Range(0.1, 10, log=True), "integral_time": cosim.Range(1, 100, log=True)}
    tuned = cosim.tune(delayed_pi, space, trials=60, seeds=3, **HERE)
    # The grid's points are 13 % and 20 % apart. It covers the optimum, as its best point is an inner one.
    grid = np.array([[cost(gain, time) for time in np.geomspace(3, 18, 11)] for gain in np.geomspace(0.75, 2.5, 11)])
    assert grid[1:-1, 1:-1].min() == grid.min()
    found = cost(tuned.best_gain.item(), tuned.best_integral_time.item())
    print(f"tuned {found:.5g}, grid {grid.min():.5g}")
    assert found <= 1.05 * grid.min()


def test_every_choice_of_a_list_is_tried(tmp_path):
    def loop(gain: float = 1.0):
        tank = cosim.Model(states={"h": 0.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q})
        return cosim.Scenario(tank, cosim.PID("h", "q", setpoint=1, gain=gain, period=1), until=3)

    gains = [0.1, 0.2, 0.3, 0.5, 1.9, 1.0]
    tuned = cosim.tune(loop, {"gain": gains}, metric="iae", trials=6, seeds=1, out=tmp_path, scheduler="synchronous")
    assert sorted(tuned.gain.values) == sorted(gains)
    assert tuned.best_gain == 1.0
