"""Starts the controllers' processes, and says who feeds whom."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from ..control.adaptation import Adapter
from ..control.formulation import Formulation
from ..control.law import ControlLaw
from ..control.periodic.base import Surroundings
from ..control.periodic.fresh import FreshStart
from ..control.planner import Planner
from ..control.schemes import Compensated
from ..control.structure import ControlStructure
from .actuator import Actuator, ControllerMemory
from .clock import Phase, priority
from .controller import ControlParts
from .estimates import Estimates
from .feedback import Feedback
from .inputs import InputHistory, ModelInputs
from .jobs import Scheduler
from .messages import Due, Estimated, Mailbox
from .network import Names, Network
from .plans import PlanRecord
from .processes.estimator import EstimatorProcess
from .processes.modifiers import ModifierProcess
from .processes.nlp import SolveAtSample, SolveInBackground
from .processes.plant import PlantProcess
from .processes.task import Slot, TaskProcess
from .processes.update import UpdateProcess
from .sampler import Sampler
from .sensors import SensorBank


class Ports(NamedTuple):
    """Where the controllers meet the plant."""

    plant: PlantProcess
    sensors: SensorBank
    network: Network
    names: Names
    seed: int


def start_mpc(scheduler: Scheduler, formulation: Formulation, ports: Ports, plans: bool) -> None:
    """readings → estimator → sampler → modifiers, and nlp or update → actuator; update → nlp in the background."""
    clock, settings, network = scheduler.clock, formulation.settings, ports.network
    planner, labels = Planner(formulation, ports.seed, network.signals), settings.model.inputs.labels
    shared, delays = scheduler.recorder.keeps("time_written"), network.delays[: len(labels)]
    sent = InputHistory(network.inputs.latest[: len(labels)].copy(), delays) if shared else network.inputs
    method, estimator_period = settings.modifiers, clock.ticks(settings.estimator_period)
    inputs = ModelInputs(clock, planner, sent)
    estimates = Estimates(planner.initial, planner.predictor, inputs)
    memory = ControllerMemory(ControlLaw(clock.ticks(planner.period), settings.rate_limit))
    actuator = Actuator(scheduler, memory, sent, max(delays), network if shared else None, labels)
    feedback = Feedback(clock, planner, memory, estimates, inputs, max(delays))
    record = PlanRecord(scheduler.recorder, clock, formulation) if plans else None
    parts = ControlParts(feedback, planner, memory, actuator, record)
    estimated, to_modifiers, to_control = Mailbox[Estimated](clock), Mailbox[Due](clock), Mailbox[Due](clock)

    readings, delay = ports.sensors.subscribe(estimator_period, len(settings.model.outputs))
    estimator = EstimatorProcess(scheduler, planner, estimates, inputs, estimator_period, delay, readings, estimated)
    if method is not None:
        plant_gain = ports.plant.gain if method.reads_plant else None
        adapter = Adapter(method, settings.criteria, planner.predictor, plant_gain, settings.estimator)
        memory.law = memory.law._replace(modifiers=adapter.initial.modifiers)
        ModifierProcess(scheduler, adapter, memory, estimates, inputs, delay, to_modifiers)
    if settings.works_ahead:
        to_background = Mailbox[Due](clock)
        SolveInBackground(scheduler, parts, to_background)
        UpdateProcess(scheduler, parts, to_control, to_background)
    else:
        SolveAtSample(scheduler, parts, to_control, compensate=isinstance(settings.mpc.scheme, Compensated))
    Sampler(scheduler, memory, estimates, estimator, estimated, [to_modifiers, to_control] if method else [to_control])


def start_tasks(
    scheduler: Scheduler, structure: ControlStructure, ports: Ports, sample_period: int, fresh: FreshStart
) -> None:
    """readings → network → each periodic controller → network."""
    if not structure.periodic:
        return
    ports.sensors.subscribe()[0].serve(ports.network.receive)
    loops = {pid.setpoint: pid.output for pid in structure.pids if isinstance(pid.setpoint, str)}
    scheduler.clock.call(0, priority(Phase.ARRIVE), lambda: ports.network.track(loops, ports.plant.y))
    surroundings = Surroundings(ports.names.inputs, ports.plant.model.time_units, ports.seed, loops, fresh)
    for task in scheduler.order:
        if task not in structure.periodic:
            continue
        controller = structure.periodic[task]
        if controller._read is None:
            extra = ports.sensors.subscribe_extra(scheduler.clock.ticks(controller.period))
            extra.serve(partial(ports.network.receive_extra, task))
        slot = Slot(sample_period, leads=structure.settings is None and task in ports.names.drivers)
        TaskProcess(scheduler, task, controller, ports.network, surroundings, slot)
