"""The layout of a study's folder.

The manifest, ``study.json``, says which study the folder holds. Each run is a file in ``runs/``. A sweep writes its
result to ``summary.nc``, a search for a delay margin to ``margin.nc``, and a tuning to ``tuning.nc``.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...results.recorder import to_json
from ...results.schema import FORMAT_VERSION

MANIFEST = "study.json"
SUMMARY = "summary.nc"
MARGIN = "margin.nc"
TUNING = "tuning.nc"
# The revision of the results. When a version changes what a scenario computes, raise it and say here which runs differ.
REVISION = 2
CHANGED_IN = {
    2: (
        "runs with several controllers and noisy or lost readings; "
        "with a Kalman filter or moving horizon whose input changes within a period; "
        "with jobs on shared processors; "
        "with late jobs, or a fallback under Compensated; "
        "with modifiers and a dead time, a latency, or late, slow or lost readings; "
        "with RobustModifiers that predicted no saving beyond round-off; "
        "with an update that had to be relaxed; "
        "with constraints on differences of moves, or dead times in a cost or constraint; "
        "with integer inputs, or a solve that reached time_limit; "
        "with a badly scaled sampled linear model, or fitted dead times; "
        "with a scenario function that takes a seed; "
        "or with a latency that with_timing now keeps"
    ),
}


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """Return the contents of the folder's ``study.json``, or None if it is damaged or from a newer cosim."""
    try:
        study = json.loads((folder / MANIFEST).read_text(encoding="utf-8-sig"))
        complete = {"scenario", "settings", "solver", "grid", "seeds"} <= set(study)
        if study["format_version"] <= FORMAT_VERSION and complete and ("identity" in study or "fingerprint" in study):
            return study
    except (ValueError, KeyError, TypeError):
        pass
    return None


def run_file(swept: Mapping[str, Any], seed: int) -> str:
    """Return the path of a case's run within the folder, from the values of its swept settings and its seed.

    The values are hashed, so that no text of the user's becomes a path.
    """
    key = to_json([canonical(swept[name]) for name in sorted(swept)])
    return f"runs/{hashlib.sha256(key.encode()).hexdigest()[:16]}-seed{seed}.nc"


def canonical(value: Any) -> Any:
    """Convert any number to a float, so that 1 and 1.0 are the same value of a setting."""
    return float(value) if isinstance(value, int | float | np.number) and not isinstance(value, bool) else value
