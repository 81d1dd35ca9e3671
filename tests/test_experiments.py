import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = sorted(
    set((Path(__file__).parents[1] / "experiments").glob("*.py"))
    - {Path(__file__).parents[1] / "experiments" / "common.py"}
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", [script for script in SCRIPTS if script.stem != "figures"], ids=lambda script: script.stem
)
def test_an_experiment_runs_and_draws(script, tmp_path):
    result = subprocess.run(
        [sys.executable, script, "--quick", "--solver", "sqp", "--out", tmp_path], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert list(tmp_path.rglob("*.png"))
