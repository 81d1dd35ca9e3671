"""Detects a run that reached its end although its controller mostly did not work, so that the user is warned."""

from __future__ import annotations

import xarray as xr

from .schema import MPC_PROCESSES

# What the warning calls the jobs of each of the MPC's processes.
_WORK = {"nlp": "solves", "update": "updates", "estimator": "estimator jobs", "modifiers": "modifier jobs"}
# The values of ``modifier_note`` for an update that waits for readings, and for one that has given up.
WAITING = "waiting for a measurement"
NO_MEASUREMENT = "no complete measurement"


def mostly_failed(run: xr.Dataset) -> str:
    """Return a warning if most of a process's jobs failed or most modifier updates lacked readings, else ""."""
    status = run.job_status.values
    others = [task for task in dict.fromkeys(run.job_task.values.tolist()) if task not in MPC_PROCESSES]
    for task, work in (_WORK | {task: f"jobs of {task!r}" for task in others}).items():
        finished = (run.job_task.values == task) & (status != "skipped")
        failed = finished & (status == "failed")
        if 2 * failed.sum() > finished.sum():
            return (
                f"Most {work} failed ({failed.sum()} of {finished.sum()}), so the run does not show what the "
                f"controller would do. The first: {run.job_message.values[failed][0]}"
            )
    return _mostly_unmeasured(run)


def _mostly_unmeasured(run: xr.Dataset) -> str:
    """Return a warning if most updates of the modifiers had no measurement, else "".

    Waiting is normal with a slow or late analyser, so it counts only if no update was ever made.
    """
    if "modifier_note" not in run:
        return ""
    notes = [NO_MEASUREMENT, "no measurement"]
    if not run.modifier_accepted.any():
        notes.append(WAITING)
    lacking = run.modifier_note.isin(notes).values
    if 2 * lacking.sum() <= lacking.size:
        return ""
    return (
        f"Most updates of the modifiers had no measurement to use ({lacking.sum()} of {lacking.size}). "
        "Check the sensors' periods, delays and outages."
    )
