import json
import subprocess
import sys

import pytest
import xarray as xr
from toys import lag, regulator

import cosim
from cosim.models import williams_otto

CONTRACT = {
    "y": ("time", "output"),
    "x_hat": ("time", "state"),
    "d_hat": ("time", "output"),
    "u": ("time", "input"),
    "u_target": ("time", "input"),
    "x_target": ("time", "state"),
    "feedback_delay": ("time",),
    "x_plant": ("time_plant", "plant_state"),
    "y_plant": ("time_plant", "output"),
    "u_plant": ("time_plant", "input"),
    "stage_cost": ("time_plant",),
    "accumulated_cost": ("time_plant",),
    "modifier": ("time_modifier", "output", "input"),
    "modifier_accepted": ("time_modifier",),
} | {f"job_{name}": ("job",) for name in ("task", "release", "start", "end", "wall_seconds", "status", "solver")}


@pytest.fixture(scope="module")
def run():
    return williams_otto.scenario(until=100).run(solver="sqp", seed=3)


def test_the_variables_of_the_contract(run):
    assert {name: run[name].dims for name in CONTRACT} == CONTRACT
    assert run.input_units.sel(input="T_r") == "°C"
    assert (run.format_version, run.status, run.seed) == (1, "complete", 3)
    assert "gekko" in json.loads(run.versions)


def test_the_file_reads_back_identically(run, tmp_path):
    cosim.save(run, tmp_path / "run.nc")
    xr.testing.assert_identical(cosim.load(tmp_path / "run.nc"), run)
    assert [file.name for file in tmp_path.iterdir()] == ["run.nc"]


def test_a_run_without_modifiers_reads_back_too(tmp_path):
    run = cosim.simulate(lag(), regulator(), until=2)
    run.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "run.nc"), run)


def test_plain_xarray_opens_it_without_warnings_and_keeps_time_a_number(run, tmp_path):
    run.to_netcdf(tmp_path / "run.nc")
    script = (
        "import sys, warnings, netCDF4, xarray; warnings.simplefilter('error');"
        "d = xarray.open_dataset('run.nc').load();"
        "print(d.time.dtype, d.job_end.dtype, d.time.units, 'cosim' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("float64 float64 min False\n", "")


def test_the_plot_has_inputs_outputs_cost_and_a_lane_for_each_process(run):
    figure = cosim.plot(run)
    labels = [ax.get_ylabel() for ax in figure.axes]
    assert labels[:5] == ["Q_B (dm3/min)", "T_r (°C)", "c_P (kmol/m3)", "c_E (kmol/m3)", "stage cost"]
    assert figure.axes[0].lines[0].get_ydata().tolist() == run.u_plant.values[:, 0].tolist()
    timeline = figure.axes[-2]
    assert [label.get_text() for label in timeline.get_yticklabels()] == ["estimator", "modifiers", "nlp", "update"]
    assert sum(len(bars.get_paths()) for bars in timeline.collections) == run.sizes["job"]
