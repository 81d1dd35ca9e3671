"""Tells which kind of result a dataset is: a run, estimates, a sweep's summary, a comparison, a margin or a study.

All are plain xarray datasets, so they are recognised by their variables. A function that is given the wrong kind can
then tell the user what to do.
"""

from __future__ import annotations

from typing import Any

import xarray as xr

from ..base.errors import InputError

# A selection that lacks these cannot be summarised or drawn.
_RUN_VARIABLES = ("time", "time_plant", "y", "u", "y_plant", "u_plant", "stage_cost", "job_status")


def is_run(result: Any) -> bool:
    """Return whether it is a result of `simulate`, with all that is needed to summarise or draw it."""
    return _has(result, *_RUN_VARIABLES) and {"time", "time_plant"} <= set(result.dims) and "latency" in result.attrs


def is_estimates(result: Any) -> bool:
    """Return whether it is a result of `estimate`, whose ``message`` is a variable and not an attribute."""
    return _has(result, "y", "x_hat", "d_hat", "message") and result["message"].dims == ("time",)


def is_sweep(result: Any) -> bool:
    """Return whether it is the summary of a sweep or of a margin search. One seed may have been selected."""
    return _has(result, "status") and _has_seeds(result) and not _is_study(result)


def is_margin(result: xr.Dataset) -> bool:
    """Return whether it is a result of `find_delay_margin`, with all its seeds."""
    return "outcome" in result.attrs and "seed_margin" in result and "seed" in result.dims


def is_tuning(result: Any) -> bool:
    """Return whether it is a result of `tune`, with all its variables. It is the summary of a sweep too."""
    has_scores = _has(result, "score", "feasible", "failure", "chosen_trial", "tuned_score", "fresh_score")
    return has_scores and "space" in result.attrs and {"trial", "seed"} <= set(result.dims)


def is_comparison(result: Any) -> bool:
    """Return whether it is a result of `compare`, or a selection of its cases."""
    return _has(result, "change", "low", "high", "pairs", "left_out") and "against" in result.attrs


def sweep_summary(result: Any) -> xr.Dataset:
    """Return a sweep's summary with ``seed`` as a dimension, even if one was selected. Refuse anything else."""
    refuse_study(result)
    if _has_seeds(result):
        return result if "seed" in result.dims else result.expand_dims("seed")
    if is_run(result):
        raise InputError("This needs the summary of a sweep, not a single run.")
    raise InputError("This needs the summary of a sweep with its seeds. The mean over them is taken here.")


def refuse_study(result: Any) -> None:
    """Raise `InputError` for a result of `open_study`.

    Its runs are padded and resampled onto a common grid, so their metrics would differ from those of the stored runs.
    """
    if _is_study(result):
        raise InputError(
            "This comes from open_study. For one run of it, cosim.load the file that its variable 'file' names in the "
            "study's folder. For the metrics of all runs, load summary.nc or margin.nc there."
        )


def _is_study(result: Any) -> bool:
    return _has(result, "status", "file", "job_status")


def _has_seeds(result: Any) -> bool:
    return isinstance(result, xr.Dataset) and ("seed" in result.dims or "seed" in result.coords)


def _has(result: Any, *names: str) -> bool:
    return isinstance(result, xr.Dataset) and all(name in result.variables for name in names)
