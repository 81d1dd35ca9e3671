"""Runs of the release of commit 1053e3e, computed again and compared variable by variable."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from release.runs import RUNS

STORED = json.loads(gzip.decompress((Path(__file__).parent / "1053e3e" / "runs.json.gz").read_bytes()))
# These depend on the machine, or on the iteration at which a solver stops.
UNREPEATABLE = ("job_wall_seconds", "job_residual")
# A message may be reworded, but must not come or go.
MESSAGES = ("job_message", "modifier_note")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", STORED)
def test_a_released_run_is_computed_alike(name):
    released = STORED[name]
    run = RUNS[name]()
    for attribute in ("status", "scheme", "solver", "period", "until", "seed"):
        assert run.attrs.get(attribute) == released["attrs"].get(attribute)
    for variable, stored in (released["coords"] | released["data_vars"]).items():
        now = run[variable]
        expected = np.array(stored["data"])
        assert list(now.dims) == stored["dims"], variable
        if variable in UNREPEATABLE or now.size == expected.size == 0:
            continue
        if variable in MESSAGES:
            np.testing.assert_array_equal(now.values != "", expected != "", err_msg=variable)
        elif expected.dtype.kind == "f":
            np.testing.assert_allclose(now.values, expected, rtol=1e-5, atol=1e-6, err_msg=variable)
        else:
            assert now.values.tolist() == stored["data"], variable
