"""The co-simulation of a plant and a controller."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from ..base import errors
from ..base.errors import InputError
from ..control.structure import Controller, ControlStructure
from ..dynamics.external import opened
from ..modeling.model import Model
from ..results.autosave import Autosave
from ..results.failures import mostly_failed
from ..results.files import check_attribute
from ..results.metrics import Metrics, check_metrics
from ..results.progress import run_progress
from ..results.recorder import storable
from ..results.schema import NO_MPC
from ..solvers.gekko.process import is_usable, one_notice
from .conditions import Conditions
from .execution import execute
from .run import Run
from .sensors import Sensor
from .steady_loss import SteadyStateLoss
from .threads import one_blas_thread


def simulate(
    plant: Any,
    controller: Controller | Sequence[Controller],
    *,
    until: float,
    latency: Mapping[str, Any] | None = None,
    overrun: Mapping[str, str] | str = "skip",
    processors: int | None = None,
    noise: Mapping[str, Any] | float | None = None,
    sensors: Mapping[str, Sensor] | None = None,
    actuator_delay: float = 0.0,
    cost: Callable[[Any], Any] | None = None,
    optimum: bool = False,
    plans: bool = False,
    metrics: Metrics | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    attrs: Mapping[str, str | float] | None = None,
) -> xr.Dataset:
    """Run a closed loop, and return every signal and job.

    If the plant diverges, the result holds the run up to then, with ``status="failed"`` and a ``message``
    among its attributes, and a `RuntimeWarning` repeats the message. There is also a warning if most solves fail.

    Parameters
    ----------
    plant
        A `Model`, an `FMU`, or any object with ``advance(duration, inputs)`` and ``outputs()``.
    controller
        An `MPC`, a `PID`, a `Schedule` or a `Task`; or a list of them, with at most one `MPC`. They are joined to
        the plant and to each other by the names that they read and write.
    until
        The end of the run, in the model's time unit. The sample at this time is recorded.
    latency
        How long the jobs of ``"estimator"``, ``"modifiers"``, ``"nlp"``, ``"update"`` and any other
        controller, by its name, take; zero by default.
        Each is a number, a sequence that is used in turn, a SciPy distribution, or one of the texts
        ``"measured"``, ``"measured*20"``, ``"uniform:LOW:HIGH"``, ``"lognormal:MEDIAN:SIGMA"`` and
        ``"exponential:MEAN"``. ``"cpu"`` and ``"cpu*20"`` measure processor time in place of the wall clock.
    overrun
        What happens to a job that is released while the last has not ended: ``"skip"``, ``"queue"``, or
        ``"abort"`` the old one. One policy for all, or a dict by process.
    processors
        The number of processors that the jobs share, with pre-emption. By default, each process has its own.
    noise
        The standard deviation of each output's measurement noise.
    sensors
        A `Sensor` for each output that has its own period, delay or dropouts.
    actuator_delay
        The time from sending an input until it acts.
    cost
        What to record as the plant's cost, if not the controller's cost.
    optimum
        Also record the plant's true steady-state optimum, and the ``loss`` against it at each sample.
    plans
        Also record the MPC's plan at each sample: ``u_plan``, ``x_plan`` and ``y_plan`` over ``time`` and ``stage``,
        at the times ``plan_time``. Stage 0 is where the plan starts, so stage 1 is its first prediction.
    metrics
        For each name, a function of the finished run. Its value is stored as ``metric_NAME``.
    seed
        Seeds noise, dropouts, random signals and latencies, each in a stream of its own.
    out
        A NetCDF file that is saved as the run goes, and however it ends.
    progress
        Whether to show a progress bar. By default, on a terminal.
    attrs
        More attributes for the dataset.

    Examples
    --------
    Each solve takes 0.2 s, so each input acts that long after its sample.

    >>> model = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> controller = cosim.MPC(model, cosim.Tracking({"x": 1.0}), period=1, horizon=3, solver="sqp")
    >>> run = cosim.simulate(model, controller, until=10, latency={"nlp": 0.2}, plans=True)
    >>> round(run.y[-1].item(), 3), run.feedback_delay[0].item()
    (1.0, 0.2)
    >>> run.x_plan.dims
    ('time', 'stage', 'state')
    """
    structure, metrics = ControlStructure(controller), check_metrics(metrics)
    if isinstance(plant, Model) and not plant.inputs:
        raise InputError("There is nothing to control: the plant needs at least one input.")
    conditions = Conditions(
        until, seed, latency, overrun, processors, noise, sensors, actuator_delay, cost, optimum, plans
    )
    with contextlib.ExitStack() as stack:
        # The matrices are small, so more BLAS threads only get in each other's way.
        stack.enter_context(one_blas_thread())
        stack.enter_context(one_notice())
        saver = Autosave(out)
        run = Run(stack.enter_context(opened(plant, lambda: structure.interface(plant), seed)), structure, conditions)
        annotate = SteadyStateLoss(run.plant.model, run.objective, seed).annotate if optimum else lambda run: run
        about = _attributes(run, structure, conditions, attrs)
        variables = 0 if structure.formulation is None else structure.formulation.variables
        show = stack.enter_context(run_progress(until, run.period, about["solver"], variables, progress, _gekko_works))
        result = execute(run, about, saver, show, annotate, metrics)
    if trouble := f"{result.attrs['message']} {mostly_failed(result)}".strip():
        warnings.warn(trouble, RuntimeWarning, stacklevel=2)
    return result


def _gekko_works() -> bool:
    """Otherwise IPOPT takes over, at a pace of its own."""
    return is_usable()


def _attributes(
    run: Run, structure: ControlStructure, conditions: Conditions, attrs: Mapping[str, Any] | None
) -> dict[str, Any]:
    mpc = None if structure.settings is None else structure.settings.mpc
    about = {
        "scheme": NO_MPC if mpc is None else type(mpc.scheme).__name__,
        "solver": NO_MPC if mpc is None else mpc.solver,
        "period": float(run.period),
        "until": float(conditions.until),
        "seed": int(conditions.seed),
        "latency": {task: model.text for task, model in run.scheduler.latency.items()},
    }
    taken = (*about, "format_version", "status", "message", "plant_period")
    for name, value in storable(errors.mapping("attrs", attrs)).items():
        if not isinstance(name, str) or not name.isidentifier() or name[0] == "_" or name in taken:
            raise InputError(f"The attribute {name!r} needs another name, such as site or test_id.")
        # Each run of a sweep has these two, and the check takes a trip to the disk.
        if name not in ("scenario", "settings") or not str(value).isprintable():
            check_attribute(name, value)
    return about | dict(attrs or {})
