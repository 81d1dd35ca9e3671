"""Compares the cases of a sweep with one of them, seed by seed.

A seed gives every case the same noise and disturbances. Most of the spread between seeds therefore cancels in the
difference of two cases, and a paired interval resolves effects that are far smaller than that spread.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..base import errors
from ..base.errors import InputError
from ..base.readable import stored_text
from .kinds import sweep_summary
from .metrics import metric_names
from .schema import FORMAT_VERSION

CONFIDENCE = 0.95
_MEANINGS = {
    "change": "mean difference from the reference case",
    "low": "lower end of its 95 % confidence interval",
    "high": "upper end of its 95 % confidence interval",
    "pairs": "seeds on which both cases have a value",
    "failed": "runs of this case that failed",
    "missing": "runs of this case that have not been made",
    "undefined": "complete runs of this case whose metric is not finite",
    "left_out": "the seeds of these runs",
}


def compare(
    summary: xr.Dataset, metric: str = "accumulated_cost", *, against: Mapping[str, Any], relative: bool = True
) -> xr.Dataset:
    """Compute how much a metric differs from that of a reference case, with a confidence interval.

    The differences are paired by seed, and the interval is Student's, at 95 %. A seed on which either case has no
    value is left out of that pair of cases, with a `RuntimeWarning` that names the runs.

    Parameters
    ----------
    summary : xarray.Dataset
        A result of `sweep`.
    metric : str
        The metric to compare.
    against : dict
        The reference case, such as ``{"scheme": "plain"}``. In the swept settings that are not named here, each case is
        compared with the reference that has the same values.
    relative : bool
        Whether to divide by the size of the reference's mean over the same seeds. The sign is kept, and the divisor is
        treated as exact. Where it is zero, the result is NaN, with a warning.

    Returns
    -------
    xarray.Dataset
        Over the swept settings: the mean difference ``change``, its interval from ``low`` to ``high``, and the number
        of ``pairs``. The interval is NaN for one pair. ``failed``, ``missing`` and ``undefined`` count each case's own
        runs that failed, were not made, or have no finite metric, and ``left_out`` names their seeds. `summary` prints
        the result, and `plot_sweep` draws it.

    Raises
    ------
    InputError
        If the metric, a setting or its value is not in the summary.

    Examples
    --------
    ``summary`` is what `sweep` returns. Here one is made by hand.

    >>> import xarray as xr
    >>> cost = xr.DataArray([[10.0, 50.0, 90.0], [8.0, 47.0, 86.0]], {"law": ["pi", "mpc"], "seed": [0, 1, 2]})
    >>> found = cosim.compare(xr.Dataset({"accumulated_cost": cost}), against={"law": "pi"}, relative=False)
    >>> [round(found[name].sel(law="mpc").item(), 2) for name in ("change", "low", "high")]
    [-3.0, -5.48, -0.52]
    """
    summary = sweep_summary(summary)
    errors.choice("metric", metric, metric_names(summary))
    values = summary[metric]
    if "seed" not in values.dims:
        raise InputError(f"{metric} does not have a value for each seed, so it cannot be compared.")
    status = summary["status"] if "status" in summary else xr.full_like(values, "complete", object)
    place = _reference_place(status, against)
    values = values.where((status == "complete") & np.isfinite(values))
    reference = values.isel(place, drop=True)
    differences = values - reference
    change, half_width = mean_and_half_width(differences)
    doubts = []
    if relative:
        size = abs(reference.where(differences.notnull()).mean("seed"))
        if (size == 0).any():
            doubts.append(f"The reference's {metric} is zero, so a relative change is NaN. Pass relative=False.")
        change = change / size.where(size > 0)
        half_width = half_width / size.where(size > 0)
    variables = {
        "change": change,
        "low": change - half_width,
        "high": change + half_width,
        "pairs": differences.count("seed"),
        **_unusable_runs(values, status),
    }
    # A swept setting may be called "low" or "high" too.
    renamed = {name: f"setting_{name}" for name in _MEANINGS if name in values.coords}
    result = xr.Dataset({name: variable.rename(renamed) for name, variable in variables.items()})
    result = result.transpose(*(renamed.get(str(dim), dim) for dim in values.dims if dim != "seed"))
    for name, meaning in _MEANINGS.items():
        result[name].attrs = {"long_name": meaning}
    result.attrs = {name: summary.attrs[name] for name in ("scenario", "settings") if name in summary.attrs}
    result.attrs |= {
        "format_version": FORMAT_VERSION,
        "metric": metric,
        "against": json.dumps({renamed.get(name, name): summary[name].values.tolist()[i] for name, i in place.items()}),
        "relative": int(bool(relative)),
        "seeds": summary.sizes["seed"],
    }
    left_out = left_out_runs(result)
    if left_out:
        doubts.append(
            f"Runs were left out of the comparison, which may flatter their cases: {errors.listing(left_out, 8)}."
        )
    if doubts:
        warnings.warn(" ".join(doubts), RuntimeWarning, stacklevel=2)
    return result


def mean_and_half_width(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the mean over the seeds that have a value, and half the width of its Student interval."""
    from scipy.special import stdtrit

    count = values.count("seed")
    mean = values.mean("seed")
    freedom = (count - 1).where(count > 1)
    variance = ((values - mean) ** 2).sum("seed") / freedom
    return mean, stdtrit(freedom, (1 + CONFIDENCE) / 2) * (variance / count) ** 0.5


def reference_name(comparison: xr.Dataset) -> str:
    """Name the reference case of a comparison, as in "scheme=plain"."""
    return case_name(json.loads(comparison.attrs["against"]))


def case_name(case: Mapping[Any, Any]) -> str:
    """Name a case by its settings' values."""
    return " ".join(f"{name}={value}" for name, value in case.items())


def comparison_rows(comparison: xr.Dataset) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Return the settings and the variables of each case of a comparison, or of a selection from one."""
    arrays = {name: comparison[name].transpose(*comparison["change"].dims).values for name in _MEANINGS}
    labels = {str(name): values.values.tolist() for name, values in comparison.coords.items()}
    rows = []
    for index in np.ndindex(comparison["change"].shape):
        along = {str(dim): labels[str(dim)][i] for dim, i in zip(comparison["change"].dims, index)}
        selected = {name: labels[name] for name in labels if not comparison[name].ndim}
        rows.append((along | selected, {name: values[index] for name, values in arrays.items()}))
    return rows


def is_reference(comparison: xr.Dataset, case: Mapping[str, Any]) -> bool:
    """Return whether a case of `comparison_rows` is a reference, and so is compared with itself."""
    return all(case.get(name) == value for name, value in json.loads(comparison.attrs["against"]).items())


def left_out_runs(comparison: xr.Dataset) -> list[str]:
    """Name each case that has runs without a value, with their seeds."""
    return [f"{case_name(case)} ({row['left_out']})" for case, row in comparison_rows(comparison) if row["left_out"]]


def _reference_place(status: xr.DataArray, against: Mapping[str, Any]) -> dict[str, int]:
    """Return the index of the reference case along each setting that ``against`` names."""
    if not errors.mapping("against", against):
        raise InputError("against must name the reference case, such as {'scheme': 'plain'}.")
    place = {}
    for name, wanted in against.items():
        errors.choice("swept setting", name, [str(dim) for dim in status.dims if dim != "seed"])
        labels = status[name].values.tolist()
        # A setting whose values are not all numbers has them as text.
        key = stored_text(wanted) if isinstance(labels[0], str) else wanted
        if not isinstance(key, (str, Real, np.bool_)) or key not in labels:
            raise InputError(f"{name}={wanted!r} was not swept. Its values are {errors.listing([*map(str, labels)])}.")
        place[name] = labels.index(key)
    return place


def _unusable_runs(values: xr.DataArray, status: xr.DataArray) -> dict[str, xr.DataArray]:
    """Count each case's runs that have no value, by cause, and name their seeds."""
    status = status.broadcast_like(values).transpose(*values.dims)
    causes = {
        "failed": (status != "complete") & (status != "missing"),
        "missing": status == "missing",
        "undefined": (status == "complete") & values.isnull(),
    }
    counts = {cause: runs.sum("seed") for cause, runs in causes.items()}
    seeds = values["seed"].values.astype(str)
    masks = {cause: runs.transpose(..., "seed").values for cause, runs in causes.items()}
    names = np.full(counts["failed"].shape, "", object)
    for index in np.ndindex(names.shape):
        found = {cause: seeds[mask[index]].tolist() for cause, mask in masks.items()}
        names[index] = "; ".join(f"{cause}: seed {', '.join(some)}" for cause, some in found.items() if some)
    return counts | {"left_out": counts["failed"].copy(data=names)}
