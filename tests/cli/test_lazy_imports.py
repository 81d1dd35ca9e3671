import pickle
import subprocess
import sys

import pytest

import cosim


def modules_after(code):
    script = f"import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr))\n{code}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(done.stderr.split())


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"]])
def test_help_loads_no_numerical_library(arguments):
    loaded = modules_after(f"from cosim.cli.app import app; app({arguments})")
    assert "typer" in loaded
    assert not loaded & {"numpy", "casadi", "scipy", "pandas", "xarray", "numba", "matplotlib"}


def test_a_simulation_needs_neither_gekko_nor_plotting_nor_dask_to_be_loaded():
    loaded = modules_after("import cosim; cosim.MPC, cosim.simulate, cosim.math.exp, cosim.models")
    assert "casadi" in loaded
    assert not loaded & {"gekko", "matplotlib", "distributed", "scipy.stats"}


def test_public_names_are_listed_importable_and_picklable():
    names = {}
    exec("from cosim import *", names)
    assert set(cosim.__all__) <= set(names) & set(dir(cosim))
    assert pickle.loads(pickle.dumps(cosim.Model)) is cosim.Model
    with pytest.raises(AttributeError, match="Modle"):
        _ = cosim.Modle
