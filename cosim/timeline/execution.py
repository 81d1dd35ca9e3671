"""Takes a run to its end, and keeps what it has recorded however that comes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from ..base.errors import InputError
from ..base.interrupts import interruptible
from ..results.autosave import Autosave
from ..results.metrics import Metrics, add_metrics
from .run import Run
from .scheduling.clock import RunFailure


def execute(
    run: Run,
    attributes: Mapping[str, Any],
    saver: Autosave,
    show: Callable[[float], None],
    annotate: Callable[[xr.Dataset], xr.Dataset],
    metrics: Metrics,
) -> xr.Dataset:
    """``show`` is told the time reached, and ``annotate`` adds to a complete run."""

    def snapshot(status: str, message: str = "") -> xr.Dataset:
        return run.dataset({**attributes, "status": status, "message": message})

    with interruptible() as interrupts:

        def watch(time: float) -> None:
            if interrupts:
                raise interrupts[0]
            show(time)
            saver.checkpoint(lambda: snapshot("interrupted", f"Saved at time {time:g}, while running."))

        try:
            run.execute(watch)
            result = annotate(snapshot("complete"))
        except BaseException as raised:
            # Compiled code may have turned an interrupt into an error of its own.
            error = interrupts[0] if interrupts else raised
            if not isinstance(error, RunFailure):
                status = "failed" if isinstance(error, Exception) else "interrupted"
                reason = f"{type(error).__name__} at time {run.clock.time(run.clock.now):g}. {error}".strip()
                saver.rescue(snapshot(status, reason), error)
                raise error from error.__cause__
            result = snapshot("failed", str(error))
        _add_metrics(result, metrics, saver)
        saver.finish(result)
    return result


def _add_metrics(result: xr.Dataset, metrics: Metrics, saver: Autosave) -> None:
    try:
        if result.attrs["status"] == "complete":
            add_metrics(result, metrics)
    except InputError as error:
        saver.rescue(result, error)
        raise
