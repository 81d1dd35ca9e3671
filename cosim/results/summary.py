"""A run in a few lines of text."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

from ..modeling.errors import listing


def summary(run: xr.Dataset) -> str:
    """The cost, the final inputs, and what went wrong, as `cosim show` prints them."""
    attrs, unit = run.attrs, run.time.attrs.get("units", "")
    settings = " ".join(f"{name}={value}" for name, value in json.loads(attrs["settings"]).items())
    lines = {
        "scenario": f"{attrs['scenario']} {settings}".strip(),
        "run": f"{attrs['status']} at {float(run.time_plant[-1]):g} {unit}, {run.sizes['time']} samples, "
        f"{attrs['scheme']} on {attrs['solver']}, seed {attrs['seed']}",
        "message": attrs["message"],
        "cost": f"{float(run.accumulated_cost[-1]):.6g} accumulated, {float(run.stage_cost[-1]):.6g} at the end",
    }
    if run.sizes["time"]:
        lines["final inputs"] = _inputs(run.u[-1])
    if "violation" in run and float(run.violation.max()) > 1e-6:
        worst = run.violation.max("time_plant")
        lines["violation"] = f"{float(worst.max()):.3g} at most, of {worst.idxmax().item()}"
    status = run.job_status.values
    counts = ", ".join(f"{(status == kind).sum()} {kind}" for kind in ("late", "failed", "skipped"))
    lines["jobs"] = f"{len(status)}: {counts}; {np.isin(run.u_source, ('fallback', 'held')).sum()} fallback inputs"
    if (status == "failed").any():
        job = run.isel(job=int((status == "failed").argmax()))
        lines["first failure"] = f"{job.job_task.item()} at {float(job.job_start):g} {unit}: {job.job_message.item()}"
    return table(lines)


def _inputs(values: xr.DataArray) -> str:
    entries = zip(values.input.values, values.values, values.input_units.values)
    return listing([f"{name} = {value:.6g} {units}".strip() for name, value, units in entries], 8)


def table(lines: dict[str, str]) -> str:
    return "\n".join(f"{name:<14}{text}" for name, text in lines.items() if text)
