"""Detects a run that reached its end although its controller mostly did not work, so that the user is warned."""

from __future__ import annotations

import xarray as xr

from .controllers import mpc_processes, variable_prefixes

# What the warning calls the jobs of each of the MPC's processes.
_WORK = {"nlp": "solves", "update": "updates", "estimator": "estimator jobs", "modifiers": "modifier jobs"}
# The values of ``modifier_note`` for an update that waits for readings, and for one that has given up.
WAITING = "waiting for a measurement"
NO_MEASUREMENT = "no complete measurement"


def mostly_failed(run: xr.Dataset) -> str:
    """Return a warning if most of a process's jobs failed or most modifier updates lacked readings, else ""."""
    tasks = run.job_task.values
    has_run = run.job_status.values != "skipped"
    has_failed = run.job_status.values == "failed"
    of_mpcs = mpc_processes(run)
    # The first warning is the only one, so the solves go first.
    works = {
        task: work + _of(mpc) for key, work in _WORK.items() for task, (mpc, bare) in of_mpcs.items() if bare == key
    }
    for task in tasks.tolist():
        works.setdefault(task, f"jobs of {task!r}")
    for task, work in works.items():
        finished = (tasks == task) & has_run
        failed = finished & has_failed
        if 2 * failed.sum() > finished.sum():
            return (
                f"Most {work} failed ({failed.sum()} of {finished.sum()}), so the run does not show what the "
                f"controller would do. The first: {run.job_message.values[failed][0]}"
            )
    warnings = (_mostly_unmeasured(run, mpc, prefix) for mpc, prefix in variable_prefixes(run).items())
    return next(filter(None, warnings), "")


def _of(mpc: str) -> str:
    """Return the words that name an MPC in a warning, if it has a name."""
    return f" of {mpc!r}" if mpc else ""


def _mostly_unmeasured(run: xr.Dataset, mpc: str, prefix: str) -> str:
    """Return a warning if most modifier updates of the MPC whose variables have this prefix had no measurement.

    Waiting is normal with a slow or late analyser, so it counts only if no update was ever made.
    """
    if f"{prefix}modifier_note" not in run:
        return ""
    notes = [NO_MEASUREMENT, "no measurement"]
    if not run[f"{prefix}modifier_accepted"].any():
        notes.append(WAITING)
    lacking = run[f"{prefix}modifier_note"].isin(notes).values
    if 2 * lacking.sum() <= lacking.size:
        return ""
    return (
        f"Most updates of the modifiers{_of(mpc)} had no measurement to use ({lacking.sum()} of {lacking.size}). "
        "Check the sensors' periods, delays and outages."
    )
