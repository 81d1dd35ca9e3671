"""The distribution works away from its source tree."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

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
