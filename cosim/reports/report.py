"""The function `report`: it reads its source, picks the page for that kind of result, and writes the file."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from ..base.errors import InputError
from ..fitting.result import Fit
from ..results import files
from ..results.kinds import is_comparison, is_margin, is_run, is_sweep, is_tuning, refuse_study
from ..study.folder.manifest import MARGIN
from ..study.reading.load import load
from .decisions import comparison_page, tuning_page
from .fits import fit_page
from .page import Page, plotly_source, to_html
from .runs import runs_page
from .studies import margin_page, sweep_page

Source = xr.Dataset | Fit | files.PathLike


def report(
    source: Source | Sequence[Source] | Mapping[Any, Source], path: files.PathLike, names: Sequence[str] = ()
) -> Path:
    """Write a result as one HTML file, which opens offline and can be sent to someone who has no Python.

    It opens with the result in a few sentences and a table. Zoomable charts follow, and then the settings and the
    versions. If writing fails, an earlier file of that name is left as it was. This needs the extra ``report``.

    Parameters
    ----------
    source : xarray.Dataset, Fit, str, Path, list or dict
        A result of `simulate`, `sweep`, `compare`, `find_delay_margin`, `tune` or `fit`, or the file or folder that
        holds one. Several runs can be given as a list, or as a dict by their labels.
    path : str or Path
        The file to write. Missing folders are made.
    names : list of str, optional
        The variables to draw, as for `plot`. For a study, they are the metrics to show.

    Returns
    -------
    Path
        The file that was written.

    Raises
    ------
    InputError
        If the source is none of these, a name is unknown, the path cannot be written or is that of a NetCDF file, or
        Plotly is not installed.
    OSError
        If writing fails, as on a full disk.

    Examples
    --------
    >>> model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> run = cosim.simulate(model, cosim.Schedule({"u": 1.0}, period=1), until=2)
    >>> "The run reached its end at 2 s." in cosim.report(run, "step.html").read_text("utf-8")
    True
    """
    plotly = plotly_source()
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A report needs the path of the file to write, not {type(path).__name__}.")
    if Path(path).suffix.lower() == ".nc":
        raise InputError(f"A report is HTML, and must not take the place of the result {path}. Name it *.html.")
    results = {label: _dataset(item) for label, item in _labelled(source).items()}
    page = _page(results, [names] if isinstance(names, str) else list(names))
    content = to_html(page, plotly).encode("utf-8", "replace")
    target = files.check_writable(path)
    files.write_atomically(target, lambda file: file.write_bytes(content))
    return target


def _labelled(source: Any) -> dict[str, Any]:
    """Return the sources by their labels. In a list, a file is labelled by its name and any other by its position."""
    # A dataset is a mapping too.
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        labels = [str(label) for label in source]
        source = list(source.values())
    elif isinstance(source, list | tuple):
        paths = [
            Path(item) if isinstance(item, str | os.PathLike) else Path(f"run {i}") for i, item in enumerate(source, 1)
        ]
        stems = [path.stem for path in paths]
        labels = [path.stem if stems.count(path.stem) == 1 else str(path) for path in paths]
    else:
        return {"": source}
    if not labels:
        raise InputError("There is nothing to report: no result was given.")
    if len(set(labels)) < len(labels):
        raise InputError(f"Two of the results have the label {max(labels, key=labels.count)!r}.")
    return dict(zip(labels, source))


def _dataset(source: Any) -> xr.Dataset:
    """Return the dataset of one source. The folder of a finished search stands for the search's result."""
    if isinstance(source, str | os.PathLike):
        found = Path(source).expanduser() / MARGIN
        return load(found if found.is_file() else source)
    if isinstance(source, Fit):
        return source.dataset
    if not isinstance(source, xr.Dataset):
        raise InputError(f"A report is made from a result or its path, not from {type(source).__name__}.")
    refuse_study(source)
    return source


def _page(results: Mapping[str, xr.Dataset], names: Sequence[str]) -> Page:
    if all(map(is_run, results.values())):
        return runs_page(results, names)
    if len(results) > 1:
        raise InputError("Only whole runs can share a report. Any other result needs one of its own.")
    (result,) = results.values()
    if "y_fit" in result and "standard_error" in result:
        return fit_page(result, names)
    if names and (is_comparison(result) or is_tuning(result)):
        raise InputError("A comparison or a tuning has one metric, so there are no names to choose from.")
    if is_comparison(result):
        return comparison_page(result)
    if is_tuning(result):
        return tuning_page(result)
    if is_margin(result):
        return margin_page(result, names)
    if is_sweep(result):
        return sweep_page(result, names)
    raise InputError("Only a whole run, study, comparison, margin search, tuning or fit can be reported.")
