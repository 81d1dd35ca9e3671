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
from ..base.threads import one_blas_thread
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
from .controllers.structure import ControlStructure, Description
from .execution import execute
from .network.links import Link
from .network.sensors import Sensor
from .run import Run
from .scheduling.processors import Processor
from .scheduling.timing import TimingOptions
from .scoring.steady_loss import SteadyStateLoss


def simulate(
    plant: Any,
    controller: Description | Sequence[Description],
    *,
    until: float,
    latency: Mapping[str, Any] | None = None,
    overrun: Mapping[str, str] | str = "skip",
    processors: int | Processor | Sequence[Processor] | None = None,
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
    links: Mapping[Any, Link] | None = None,
    release: Mapping[str, str | float] | None = None,
    publish: Mapping[str, str] | None = None,
    constraints: Callable[[Any], Any] | None = None,
    warm_up: float = 0.0,
) -> xr.Dataset:
    """Run a closed loop, and return every signal and job.

    If the plant diverges, the result holds the run up to then, with ``status="failed"`` and a ``message``
    among its attributes, and a `RuntimeWarning` repeats the message. There is also a warning if most solves fail.

    Parameters
    ----------
    plant : Model, FMU or object
        The true process. Any object with ``advance(duration, inputs)`` and ``outputs()`` will do.
    controller : MPC, PID, Schedule, Task, or a list of them
        They are joined to the plant and to each other by the names that they read and write. If there are several
        MPCs, each needs a name.
    until : float
        The end of the run, in the model's time unit. The sample at this time is recorded.
    latency : dict, optional
        How long the jobs of each process take; zero by default. An MPC has the processes ``"estimator"``,
        ``"modifiers"``, ``"nlp"`` and ``"update"``, or with a name ``"boiler.nlp"`` and so on. Any other controller is
        a process under its own name. A latency is a number, a sequence that is used in turn, a SciPy distribution, or
        one of the texts ``"measured"``, ``"measured*20"``, ``"cpu"``, ``"cpu*20"``, ``"iterations:EACH:FIXED"``,
        ``"uniform:LOW:HIGH"``, ``"lognormal:MEDIAN:SIGMA"`` and ``"exponential:MEAN"``.
    overrun : str or dict
        What happens to a job that is released while the last has not ended: ``"skip"``, ``"queue"``, or
        ``"abort"`` the old one. One policy for all, or a dict by process.
    processors : int, Processor or list of Processor, optional
        The processors that the jobs share. A number means one with that many cores. By default, each process has
        its own.
    noise : float or dict, optional
        The standard deviation of each output's measurement noise.
    sensors : dict, optional
        A `Sensor` for each output that has its own period, delay or dropouts.
    actuator_delay : float
        The time from the arrival of a plant input until it acts.
    cost : callable, optional
        What to record as the plant's cost, if not the sum of the MPCs' costs.
    optimum : bool
        Also record the plant's true steady-state optimum, and the ``loss`` against it at each sample.
    plans : bool
        Also record each MPC's plan at each sample: ``u_plan``, ``x_plan`` and ``y_plan`` over ``time`` and ``stage``,
        at the times ``plan_time``. Stage 0 is where the plan starts, so stage 1 is its first prediction.
    metrics : dict, optional
        For each name, a function of the finished run. Its value is stored as ``metric_NAME``.
    seed : int
        Seeds noise, dropouts, losses, random signals, latencies and delays, each in a stream of its own.
    out : path, optional
        A NetCDF file that is saved as the run goes, and however it ends.
    progress : bool, optional
        Whether to show a progress bar. By default, on a terminal and in a notebook.
    attrs : dict, optional
        More attributes for the dataset.
    links : dict, optional
        A `Link` for each reading, plant input or written name that crosses a network. A tuple of names travels in
        one packet.
    release : dict, optional
        By process, a name whose arrival releases its jobs, or the offset of its periodic releases.
    publish : dict, optional
        ``"deadline"`` for each process whose results take effect a whole number of periods after their release.
    constraints : callable, optional
        The plant's true specification, written as an MPC's constraints are. Like ``cost``, it only scores the run. It
        takes the place of the controllers' own bounds and constraints in ``violation``, its metrics and the plots.
    warm_up : float
        The metrics of cost, error and violation count from this time on. The stored signals are whole.

    Returns
    -------
    xarray.Dataset
        The signals over their time coordinates, and a table of the jobs and of any packets.

    Raises
    ------
    InputError
        If the plant, the controllers and the options do not fit together, or the run would be too large.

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
    structure = ControlStructure(controller)
    metrics = check_metrics(metrics)
    if isinstance(plant, Model) and not plant.inputs:
        raise InputError("There is nothing to control: the plant needs at least one input.")
    timing = TimingOptions(latency, overrun, processors, release, publish)
    conditions = Conditions(
        until, seed, timing, noise, sensors, links, actuator_delay, cost, constraints, warm_up, optimum, plans
    )
    with contextlib.ExitStack() as stack:
        # The matrices are small, so more BLAS threads only get in each other's way.
        stack.enter_context(one_blas_thread())
        stack.enter_context(one_notice())
        saver = Autosave(out)
        run = Run(stack.enter_context(opened(plant, lambda: structure.interface(plant), seed)), structure, conditions)
        annotate = SteadyStateLoss(run.plant.model, run.objective, seed).annotate if optimum else lambda run: run
        about = _with_own_attributes(run.attributes(), attrs)
        show = stack.enter_context(run_progress(until, *_slowest_solves(structure, run.period), progress, is_usable))
        result = execute(run, about, saver, show, annotate, metrics)
    trouble = f"{result.attrs['message']} {mostly_failed(result)}".strip()
    if trouble:
        warnings.warn(trouble, RuntimeWarning, stacklevel=2)
    return result


def _slowest_solves(structure: ControlStructure, period: float) -> tuple[float, str, int]:
    """The period, solver and problem size of the MPC that will take longest. Without one, the run's ``period``."""
    if not structure.modelled:
        return period, NO_MPC, 0
    slowest_first = ("gekko", "ipopt", "sqp")
    mpc = min(structure.modelled, key=lambda mpc: (slowest_first.index(mpc.about["solver"]), -mpc.problem_size))
    return mpc.period, mpc.about["solver"], mpc.problem_size


def _with_own_attributes(about: dict[str, Any], attrs: Mapping[str, Any] | None) -> dict[str, Any]:
    """The run's attributes and the user's, which must be such that a file can hold them."""
    taken = (*about, "format_version", "status", "message", "plant_period")
    for name, value in storable(errors.mapping("attrs", attrs)).items():
        if not isinstance(name, str) or not name.isidentifier() or name[0] == "_" or name in taken:
            raise InputError(f"The attribute {name!r} needs another name, such as site or test_id.")
        # Each run of a sweep has these two, and the check takes a trip to the disk.
        if name not in ("scenario", "settings") or not str(value).isprintable():
            check_attribute(name, value)
    return about | dict(attrs or {})
