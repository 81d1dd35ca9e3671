"""The variables of a run's dataset."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import InputError

FORMAT_VERSION = 1
# An output's set-point is the signal of the output's name followed by this.
SETPOINT = " setpoint"
# The attributes ``scheme`` and ``solver`` of a run without an MPC.
NO_MPC = "none"
MPC_PROCESSES = ("estimator", "modifiers", "nlp", "update")
# In ``input_controller``. No other controller can have the name of one of the MPC's processes.
UNNAMED_MPC = "nlp"
# A run stores the metrics that its scenario defines under this prefix.
METRIC_PREFIX = "metric_"


class Variable(NamedTuple):
    """``dims`` follow the table's own dimension. ``missing`` fills a row that has no value.

    An ``optional`` variable is left out unless some row has a value.
    """

    meaning: str
    dims: tuple[str, ...] = ()
    missing: Any = np.nan
    is_time: bool = False
    optional: bool = False


def _time(meaning: str) -> Variable:
    return Variable(meaning, is_time=True)


TABLES: dict[str, dict[str, Variable]] = {
    "time": {
        "time": _time("time"),
        "y": Variable("measured output", ("output",)),
        "x_hat": Variable("state estimate", ("state",)),
        "d_hat": Variable("disturbance estimate", ("output",)),
        "p_hat": Variable("parameter estimate", ("parameter",)),
        "d_state": Variable("estimated disturbance of the state, per period", ("state",), optional=True),
        "u": Variable("input decided from the sample", ("input",)),
        "u_source": Variable("what decided the input", missing="held"),
        "u_target": Variable("target input", ("input",)),
        "x_target": Variable("target state", ("state",)),
        "feedback_delay": _time("time from the sample until its input acts"),
        "plan_time": Variable("time for which a stage was planned", ("stage",), is_time=True),
        "u_plan": Variable("planned input, held for one period", ("stage", "input")),
        "x_plan": Variable("predicted state of the model", ("stage", "state")),
        "y_plan": Variable("predicted output, with the controller's corrections", ("stage", "output")),
    },
    "time_plant": {
        "time_plant": _time("time"),
        "x_plant": Variable("plant state", ("plant_state",)),
        "z_plant": Variable("plant algebraic variable", ("plant_algebraic",)),
        "y_plant": Variable("plant output", ("output",)),
        "u_plant": Variable("input in force", ("input",)),
        "signals": Variable("true value of the signal", ("signal",)),
        "stage_cost": Variable("stage cost"),
        "accumulated_cost": Variable("accumulated cost"),
        "violation": Variable("constraint violation", ("constraint",)),
        "p_plant": Variable("true value of the estimated parameter", ("parameter",)),
        "moving_min": Variable("lower limit that moves with signals", ("moving_bounded",)),
        "moving_max": Variable("upper limit that moves with signals", ("moving_bounded",)),
    },
    "bounded": {
        "bound_min": Variable("lower bound"),
        "bound_max": Variable("upper bound"),
    },
    "zoned": {
        "zone_min": Variable("lower edge of the controller's zone"),
        "zone_max": Variable("upper edge of the controller's zone"),
    },
    "input": {
        "input_controller": Variable("controller that writes the input", missing=""),
    },
    "signal": {
        "signal_held": Variable("whether the signal is constant between its jumps"),
    },
    "time_modifier": {
        "time_modifier": _time("time"),
        "modifier": Variable("output modifier", ("output", "input")),
        "modifier_raw": Variable("modifier estimate before filtering", ("output", "input")),
        "modifier_accepted": Variable("whether the update was accepted", missing=False),
        "modifier_note": Variable("why the update was skipped or is unusual", missing=""),
    },
    "time_sensor": {
        "time_sensor": _time("time"),
        "y_sensor": Variable("reading, at the time it was taken", ("output",)),
    },
    "time_estimator": {
        "time_estimator": _time("time"),
        "x_estimator": Variable("state estimate", ("state",)),
        "d_estimator": Variable("disturbance estimate", ("output",)),
        "p_estimator": Variable("parameter estimate", ("parameter",)),
    },
    "time_written": {
        "time_written": _time("time"),
        "written": Variable("value that a controller wrote", ("written_name",)),
    },
    "job": {
        "job_task": Variable("process", missing=""),
        "job_release": _time("release"),
        "job_start": _time("start"),
        "job_end": _time("end"),
        "job_published": _time("time at which the result took effect"),
        "job_latency": _time("computing time"),
        "job_processor": Variable("shared processor that ran it"),
        "job_wall_seconds": Variable("wall-clock seconds"),
        # Only a run that was cut short leaves a job without an outcome.
        "job_status": Variable("status", missing="skipped"),
        "job_solver": Variable("solver that ran", missing=""),
        "job_iterations": Variable("iterations of the horizon problem, or QPs of an update"),
        "job_residual": Variable("scaled KKT residual"),
        "job_message": Variable("cause of a failure or a skip, or what was unusual", missing=""),
    },
    "processor": {
        "processor_cores": Variable("number of cores"),
        "processor_speed": Variable("speed"),
        "processor_policy": Variable("scheduling policy", missing=""),
        "processor_busy": _time("computing time within the run, summed over the cores"),
    },
    "packet": {
        "packet_link": Variable("link", missing=""),
        "packet_sent": _time("time at which it was sent"),
        "packet_start": _time("time at which it got the bus, or else was sent"),
        "packet_arrival": _time("arrival"),
        "packet_lost": Variable("whether it was lost", missing=False),
    },
    "link": {
        "link_bus": Variable("bus that the link crosses"),
    },
    "bus": {
        "bus_frame_time": _time("time for which a packet occupies the bus"),
    },
}
# The table and the description of each variable.
VARIABLES = {name: (table, variable) for table, entries in TABLES.items() for name, variable in entries.items()}
# With several MPCs, each has these dimensions and variables of its own, under its name and an underscore.
OWN_DIMENSIONS = ("time", "time_modifier", "time_estimator", "input", "output", "state", "parameter", "stage", "zoned")
OWN_NAMES = (
    *OWN_DIMENSIONS,
    *(f"{dimension}_units" for dimension in ("input", "output", "state", "parameter")),
    *(
        name
        for table in ("time", "time_modifier", "time_estimator", "zoned")
        for name in TABLES[table]
        if name != table
    ),
    *("p_plant", "stage_cost", "accumulated_cost"),
)


def check_prefixes(controllers: Sequence[str]) -> None:
    """Refuse the name of an MPC if one of its variables would be confused with another of the dataset."""
    dimensions = {dim for _, variable in VARIABLES.values() for dim in variable.dims}
    taken = {*VARIABLES, *TABLES, *dimensions, *(f"{dim}_units" for dim in dimensions)}
    for controller in controllers:
        for name in (f"{controller}_{own}" for own in OWN_NAMES):
            if name in taken or name.startswith(METRIC_PREFIX):
                raise InputError(f"The MPC {controller!r} needs another name, as the variable {name!r} is taken.")
            taken.add(name)
