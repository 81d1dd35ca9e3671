"""Refuses a run that would be too long or too large, before it begins."""

from __future__ import annotations

from ..base.limits import PREDICTED_PERIODS, RECORDED_VALUES, STEPS
from ..control.schemes import Compensated
from ..control.structure import ControlStructure
from ..modeling.equations import Equations
from ..results.schema import TABLES
from ..signals.signal import Signals
from .conditions import Conditions
from .jobs import Scheduler
from .network import Names
from .processes.plant import POINTS_PER_PERIOD
from .sensors import SensorBank


def check_size(
    plant: Equations,
    structure: ControlStructure,
    names: Names,
    conditions: Conditions,
    scheduler: Scheduler,
    sensors: SensorBank,
    period: float,
) -> None:
    """``period`` is that of the run's samples."""
    until = conditions.until
    clock = scheduler.clock
    settings = structure.settings
    job_periods = {name: item.period for name, item in structure.periodic.items()}
    writers = {name: item.period for name, item in structure.periodic.items() if item._written}
    if settings is not None:
        feedback = "update" if settings.works_ahead else "nlp"
        job_periods |= {"estimator": settings.estimator_period, "nlp": period, feedback: period}
        writers[feedback] = period
        if isinstance(settings.mpc.scheme, Compensated):
            delay = conditions.actuator_delay + clock.time(scheduler.latency["nlp"].fixed or 0)
            PREDICTED_PERIODS.check(delay / period, "Compensated would have to predict across a delay of")

    followed = [plant.signals, structure.signals, *(item._signals for item in structure.periodic.values())]
    jumps = min(Signals(signals, plant.time_units).shortest_period() for signals in followed)
    reading = clock.time(min(sensors.periods))
    shortest = min(period, jumps, reading, plant.period or period, *job_periods.values())
    STEPS.check(until / shortest, f"until={until:g}, with a shortest period of {shortest:g}, makes")

    # Jobs write at the same instants only if they have the same period and a latency that nothing can change.
    schedules = set()
    for name, own in writers.items():
        fixed = scheduler.latency[name].fixed
        is_predictable = fixed == 0 or (fixed is not None and scheduler.cores is None)
        schedules.add((own, fixed if is_predictable else name))
    writes = sum(until / own for own, _ in schedules)
    plant_rows = max(POINTS_PER_PERIOD * until / period, until / shortest) + writes
    inputs = len(names.inputs)
    outputs = len(names.outputs)
    plant_values = 3 + len(plant.states) + len(plant.algebraics) + inputs + outputs + sum(map(len, followed))
    sample_values = 3 + 2 * (inputs + outputs)
    if settings is not None:
        states = len(settings.model.states)
        sample_values += 3 * states
        if conditions.plans:
            sample_values += (settings.mpc.horizon + 1) * (1 + states + inputs + outputs)
    values = (
        until / period * sample_values
        + plant_rows * plant_values
        + until / reading * (1 + outputs)
        + sum(until / own for own in job_periods.values()) * len(TABLES["job"])
        + (writes * (1 + len(names.writers)) if structure.periodic else 0)
    )
    RECORDED_VALUES.check(values, f"until={until:g} would record about")
