"""The results of a study's cases: read from its folder, or else run and stored there."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from ..base.errors import InputError
from ..results import files
from ..results.metrics import Metrics
from ..results.schema import NO_MPC
from .case import Case
from .folder import Folder
from .table import case_row


def collect(
    folder: Folder,
    cases: list[Case],
    run: Callable[[list[Case], Callable[[Case, xr.Dataset | str], None]], None],
    extra: Metrics,
    show: Callable[[float], None],
) -> list[dict[str, Any]]:
    """A row of the summary for each case: from its stored run, or else from a new one."""
    rows: dict[Path, dict[str, Any]] = {}

    def note(case: Case, result: xr.Dataset | str) -> None:
        file, stored = folder.file(case), not isinstance(result, str)
        rows[file] = case_row(result, extra) | {"file": f"runs/{file.name}" * stored}
        show(len(rows))

    def finished(case: Case, result: xr.Dataset | str) -> None:
        if not isinstance(result, str):
            folder.note(case, is_new=True)
            files.save(result, folder.file(case))
        note(case, result)

    missing = []
    for case in cases:
        try:
            stored = files.load(folder.file(case))
        except InputError:
            missing.append(case)
        else:
            if case.plans and "u_plan" not in stored and stored.attrs["scheme"] != NO_MPC:
                missing.append(case)
            else:
                folder.note(case, is_new=False)
                note(case, stored)
    if missing:
        run(missing, finished)
    return [rows[folder.file(case)] for case in cases]
