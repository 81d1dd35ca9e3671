"""Reading a study's ``study.json``, and the names of its runs."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...results.recorder import to_json
from ...results.schema import FORMAT_VERSION

MANIFEST, SUMMARY, MARGIN = "study.json", "summary.nc", "margin.nc"
# The revision of the results. When a version changes what a scenario computes, raise it and say here which runs differ.
REVISION = 2
CHANGED_IN = {
    2: "runs with a Kalman filter or moving horizon whose input changes within a period; with several controllers and "
    "noise, dropouts or shared processors; with fallbacks or modifiers under late or lost jobs and readings; with "
    "integer inputs; with dead times in a cost or constraint; or with a solve that reached time_limit",
}


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """None if it is damaged, or from a newer cosim."""
    try:
        study = json.loads((folder / MANIFEST).read_text(encoding="utf-8-sig"))
        complete = {"scenario", "settings", "solver", "grid", "seeds"} <= set(study)
        if study["format_version"] <= FORMAT_VERSION and complete and ("identity" in study or "fingerprint" in study):
            return study
    except (ValueError, KeyError, TypeError):
        pass
    return None


def run_file(swept: Mapping[str, Any], seed: int) -> str:
    """A case's file within the folder. Values are hashed, so that no text of the user's becomes a path."""
    key = to_json([canonical(swept[name]) for name in sorted(swept)])
    return f"runs/{hashlib.sha256(key.encode()).hexdigest()[:16]}-seed{seed}.nc"


def canonical(value: Any) -> Any:
    """1 and 1.0 are one setting."""
    return float(value) if isinstance(value, int | float | np.number) and not isinstance(value, bool) else value
