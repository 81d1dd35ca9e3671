"""The distribution works away from its source tree."""

import configparser
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from fmus import lag_fmu

ROOT = Path(__file__).parents[1]


def call(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def source(tmp_path):
    """A copy, so that building leaves nothing in the tree."""
    copy = tmp_path / "source"
    for folder in ("cosim", "models"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, copy)
    return copy


def test_a_wheel_holds_every_module_in_one_package_and_runs_elsewhere(source, tmp_path):
    site = tmp_path / "site"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "-t", site, source)
    expected = {file.relative_to(ROOT) for file in (ROOT / "cosim").rglob("*.py")}
    expected |= {"cosim" / file.relative_to(ROOT) for file in (ROOT / "models").rglob("*.py")}
    assert {file.relative_to(site) for file in site.rglob("*.py")} == expected
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in call(sys.executable, "-c", "import cosim.models as m; print(m.__file__)", **options)
    assert "complete" in call(sys.executable, "-m", "cosim", "run", "williams-otto", "--set", "until=4", **options)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_a_fresh_install_runs_the_main_job(source, tmp_path, route):
    call(sys.executable, "-m", "venv", tmp_path / "venv")
    scripts = tmp_path / "venv" / "bin"
    if route == "wheel":
        call(scripts / "pip", "wheel", "--no-deps", "-w", tmp_path, source)
        call(scripts / "pip", "install", *tmp_path.glob("*.whl"))
    else:
        call(scripts / "pip", "install", f"git+{ROOT.as_uri()}")
    assert "Q_B = 293." in call(scripts / "cosim", "run", "williams-otto", cwd=tmp_path)


USER = """
import sys
import cosim, openpyxl

book = openpyxl.Workbook()
for row in (["time", "load"], ["2024-03-01 00:00", 1.5], ["2024-03-01 00:02", 2.5]):
    book.active.append(row)
    with open("load.csv", "a") as file:
        print(*row, sep=",", file=file)
book.save("load.xlsx")
for name in ("load.csv", "load.xlsx"):
    assert cosim.Signal.from_csv(name, "load")([119, 120]).tolist() == [1.5, 2.5]

model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
for path, solver in zip(sys.argv[1:], ("ipopt", "sqp")):
    controller = cosim.MPC(model, lambda v: (v.x - 1) ** 2, period=1, horizon=3, solver=solver)
    assert abs(cosim.simulate(cosim.FMU(path), controller, until=3).y[-1] - 1) < 0.05
"""


# Between them, these use every dependency in each way that the library does.
SELECTION = """
base/test_program.py cli/test_commands.py control/test_integers.py control/test_scenario_tree.py
control/test_tracking.py dynamics/test_fmu.py estimation/test_kalman.py fitting/test_result.py
modeling/test_linear.py modeling/test_tables.py modeling/test_tracing.py modifiers/robust/test_robust.py
results/test_dataset.py results/plots/test_sweep_map.py sets/test_zone.py signals/tables/test_exports.py
solvers/test_backends.py solvers/qp/test_sparse_qp.py timeline/test_threads.py
"""


def find_python(version):
    """An interpreter of that version, from the path or from pyenv, whose commands on the path may not start."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    for python in (shutil.which(f"python{version}"), *pyenv.glob(f"versions/{version}.*/bin/python")):
        if python and subprocess.run([python, "--version"], capture_output=True).returncode == 0:
            return python
    pytest.skip(f"Python {version} is not installed.")


@pytest.mark.slow
@pytest.mark.parametrize(("version", "operator"), [("3.11", "=="), ("3.13", ">=")], ids=["oldest", "newest"])
def test_the_allowed_versions_work(source, tmp_path, version, operator):
    """Only what setup.cfg names is held down. What those packages need in turn is as new as pip finds it."""
    config = configparser.ConfigParser()
    config.read(source / "setup.cfg")
    extras = config["options.extras_require"]
    declared = (config["options"]["install_requires"] + extras["fmu"] + extras["benchmarks"]).split()
    assert all(">=" in requirement for requirement in declared)
    requirements = [requirement.replace(">=", operator) for requirement in declared]
    tools = ["control", "hypothesis", "pytest", "pytest-xdist"]
    shutil.copytree(ROOT / "tests", source / "tests", ignore=shutil.ignore_patterns("__pycache__"))
    call(find_python(version), "-m", "venv", tmp_path / "venv")
    scripts = tmp_path / "venv" / "bin"
    call(scripts / "pip", "install", "--quiet", "--no-compile", source, *requirements, *tools)

    # Old libraries call what their own newer dependencies have deprecated.
    tolerated = ["-W", "ignore::DeprecationWarning"] if operator == "==" else []
    call(scripts / "pytest", "-q", "--tb=short", *tolerated, *SELECTION.split(), cwd=source / "tests")

    def cosim(arguments):
        return call(scripts / "cosim", *arguments.split(), cwd=tmp_path)

    for command in ("", "run", "sweep"):
        assert "Usage" in cosim(f"{command} --help")
    assert "Missing argument" in subprocess.run([scripts / "cosim", "run"], capture_output=True, text=True).stderr
    assert "Q_B = 293." in cosim("run williams-otto --out run.nc")
    cosim("sweep unstable-cstr --set until=0.2 --grid nlp_latency=0,0.02 --solver sqp --workers 1 --out study")
    for file in ("run.nc", "study/summary.nc"):
        assert (tmp_path / cosim(f"plot {file}").strip()).read_bytes().startswith(b"\x89PNG")
    call(scripts / "python", "-c", USER, *(lag_fmu(tmp_path / f"{v}.fmu", v) for v in (2, 3)), cwd=tmp_path)
