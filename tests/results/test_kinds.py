import pandas as pd
import pytest
import xarray as xr
from toys import lag
from typer.testing import CliRunner

import cosim
from cosim import InputError, Kalman, Var
from cosim.cli.app import app


def step(latency: float = 0.0):
    controller = cosim.Schedule({"u": 1.0}, period=1)
    return cosim.Scenario(lag(), controller, until=1, actuator_delay=latency, cost=lambda v: v.u)


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    summary = cosim.sweep(step, {"latency": [0, 0.25]}, out=folder, scheduler="synchronous")
    return summary, cosim.open_study(folder), cosim.load(folder / summary.file.values[0, 0])


@pytest.mark.parametrize(
    "function", [cosim.summary, cosim.plot, cosim.plot_sweep, cosim.metrics, lambda s: cosim.delay_margin(s, 1)]
)
def test_a_study_is_not_taken_for_a_run_or_a_summary(swept, function):
    for given in (swept[1], swept[1].sel(latency=0.25, seed=0)):
        with pytest.raises(InputError, match="comes from open_study"):
            function(given)


def test_one_seed_of_a_summary_is_a_summary(swept):
    one = swept[0].sel(seed=0)
    assert cosim.plot_sweep(one).axes[0].lines[0].get_ydata() == pytest.approx([1, 0.75])
    assert "2 (1 seed × 2 latency): 0 failed" in cosim.summary(one)
    with pytest.warns(RuntimeWarning, match="only a lower limit"):
        assert cosim.delay_margin(one, 0, latency="latency") == 0.25
    with pytest.raises(InputError, match="with its seeds"):
        cosim.plot_sweep(swept[0].mean("seed"))


def test_what_is_not_a_whole_run_is_refused(swept):
    run = swept[2]
    for given in (run[["y", "y_plant"]], [run, run], "run.nc", None, xr.Dataset()):
        for function in (cosim.summary, cosim.plot):
            with pytest.raises(InputError, match="Only"):
                function(given)


def test_estimates_are_shown_and_drawn(tmp_path):
    """A tank fills at 1 − 0.25. Its gauge gives no number while the feed is negative."""
    model = lag(
        states={"level": Var(0.0, units="m")},
        ode=lambda v: {"level": 1 - v.load},
        outputs={"level": lambda v: v.level, "$gauge$": lambda v: v.level + cosim.math.sqrt(v.u)},
    )
    levels = [0, 0.75, 1.5, 2.25]
    data = pd.DataFrame({"time": range(4), "u": [0, 0, -1, 0], "level": levels, "$gauge$": levels})
    with pytest.warns(RuntimeWarning, match="passed over"):
        found = cosim.estimate(model, Kalman(Q=0, R=1e-9, parameters={"load": 0}, Pp0=1), data)
    cosim.save(found, file := tmp_path / "found.nc")
    shown = CliRunner().invoke(app, ["show", str(file)], catch_exceptions=False).stdout
    for text in ("4 times from 0 to 3 min", "8 readings", "level = 2.25 m", "load = 0.25", "first at 2 min"):
        assert text in shown
    axes = cosim.plot(cosim.load(file)).axes
    assert [ax.get_ylabel() for ax in axes] == ["level (m)", r"\$gauge\$", "load"]
    estimate, readings, unused = axes[0].lines
    assert estimate.get_ydata() == pytest.approx(levels) and readings.get_ydata().tolist() == levels
    assert unused.get_xydata().tolist() == [[2, 1.5]]
    biased = cosim.estimate(lag(), cosim.OutputDisturbance(), {"time": [0, 1], "u": [0, 0], "x": [0, 0.3]})
    assert "disturbances  x = 0.3" in cosim.summary(biased)
    (ax,) = cosim.plot({"parameter": found, "bias": biased}, "disturbance of x").axes
    assert ax.lines[0].get_ydata() == pytest.approx([0, 0.3])
