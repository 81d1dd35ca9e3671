"""An MPC in a run: what it declares, how its processes are joined, and what it records.

    readings → estimator → each sample → modifiers, every M samples
                                       → feedback → network
                                             ↓ ↑
                                          background

A sample that coincides with a release of the estimator waits for the next estimate. Any other predicts from the
latest one, and does not wait.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...base import errors
from ...base.arrays import Array, column
from ...base.errors import InputError, NumericalError
from ...control.adaptation import Adapter
from ...control.mpc import MPC
from ...control.schemes.base import FeedbackResult
from ...estimation.estimator import Estimate
from ...modeling.equations import Equations
from ...modeling.model import equations
from ...modeling.parameters import entries
from ...results.recorder import DatasetBuilder
from ...signals.signal import Signal
from ..network.network import Wiring
from ..network.sensors import Reader
from ..record import SampleRecord, add_samples
from ..scheduling.clock import Phase, Steps, priority
from ..scheduling.jobs import Job
from ..scheduling.order import ControllerStep, Precedence
from ..scheduling.timing import ProcessSpec, Role, Scheduler
from ..scoring.limits import Limits, zone_limits
from ..scoring.objective import Objective
from .base import Controller, RunContext
from .control import BackgroundProcess, FeedbackProcess, SimulatedDriver
from .estimator import EstimatorProcess, Readings
from .modifiers import ModifierProcess
from .plans import PlanReader, PlanRecord


class PredictiveController(Controller):
    sends_plans = True

    def __init__(self, mpc: MPC, name: str) -> None:
        self.name = name
        self.title = f"the MPC {name!r}" if name else "the MPC"
        self.prefix = f"{name}." if name else ""
        self._describe(mpc)

    def _describe(self, mpc: MPC) -> None:
        self.mpc = mpc
        problem = self.problem = mpc._problem
        model = problem.model
        self.model = model
        self.input_variables = mpc.model.inputs
        self.period = problem.period
        self.plans = list((mpc.shares or {}).values())
        self.writes = [*model.inputs.slices, *self.plans]
        self.signals = problem.criteria.named_signals
        self.writable = [*self.signals, *(mpc.model.parameters or ()), *(mpc.parameters or ())]
        self.estimates = [
            *(f"{name} estimate" for name in (*model.states.slices, *model.states.labels, *problem.estimated)),
            *(f"{name} disturbance" for name in (*model.outputs.slices, *model.outputs.labels)),
        ]
        self.about = {
            "scheme": type(mpc.scheme).__name__,
            "solver": mpc.solver,
            "period": float(self.period),
            "inputs": list(model.inputs.labels),
            "outputs": list(model.outputs.labels),
            "states": [*model.states.labels, *model.algebraics.labels],
            "signals": list(self.signals),
            "plans": self.plans,
        }
        self.problem_size = self.problem.variables
        periods = {"estimator": problem.estimator_period, mpc.scheme.feedback_process: self.period}
        if mpc.scheme.background_process is not None:
            periods[mpc.scheme.background_process] = self.period
        if problem.modifiers is not None:
            periods["modifiers"] = problem.modifiers.every * self.period
        self.processes = [
            ProcessSpec(
                name=self.prefix + key,
                key=key,
                role=Role[key.upper()],
                period=periods.get(key),
                controller=self.name,
                controller_period=self.period,
                priority=mpc.priority,
                writes=key == mpc.scheme.feedback_process,
            )
            for key in ("estimator", "modifiers", "nlp", "update")
        ]

    def join(self, written: Collection[str]) -> None:
        """Those of its constants that another controller writes become signals."""

        def as_signals(parameters: Mapping[str, Any] | None) -> dict[str, Signal]:
            return {
                name: Signal([0], [errors.finite(f"The parameter {name!r}, which a controller writes,", value)])
                for name, value in (parameters or {}).items()
                if name in written and not isinstance(value, Signal)
            }

        mpc = self.mpc
        in_model = as_signals(mpc.model.parameters)
        own = as_signals(mpc.parameters)
        if in_model or own:
            parameters = {**(mpc.parameters or {}), **own}
            self._describe(replace(mpc, model=mpc.model.with_parameters(**in_model), parameters=parameters))

    def reader(self, wiring: Wiring) -> Reader:
        return Reader(self.name, self.problem.estimator_period, self.problem.model.outputs.labels, is_estimator=True)

    def steps(self, scheduler: Scheduler, wiring: Wiring) -> list[ControllerStep]:
        estimator = self.prefix + "estimator"
        feedback = self.prefix + self.mpc.scheme.feedback_process
        is_instant = scheduler.timings[estimator].is_instant and scheduler.timings[feedback].is_instant
        # A shared plan orders nothing, since no job of the same instant sees it.
        reads = [name for name in self.signals if name in wiring.followed and name not in wiring.plans]
        writes = self.problem.model.inputs.labels if is_instant else ()
        offers = [name for name, (controller, _) in wiring.estimates.items() if controller == self.name]
        return [
            ControllerStep(self.title, [estimator], reads, Precedence.WEAK, offers=offers),
            ControllerStep(self.title, [self.prefix + "modifiers", feedback], reads, Precedence.STRICT, writes),
        ]

    def background(self) -> list[str]:
        key = self.mpc.scheme.background_process
        return [] if key is None else [self.prefix + key]

    def objective(self, written: Mapping[str, Signal]) -> Objective:
        # The parameters are taken as the user gave them, since the estimated or uncertain are not signals of the run.
        mpc = self.mpc
        model = self.problem.model
        given = equations(mpc.model)
        parameters = given.constants | given.signals | self.problem.parameters | dict(mpc.parameters or {})
        parameters |= {name: signal for name, signal in written.items() if name in (*parameters, *model.inputs.labels)}
        return Objective(self.problem.cost, False, mpc.constraints, parameters, [model], mpc.solver)

    def recorded_values(self, plans: bool) -> int:
        model = self.problem.model
        width = 1 + len(model.states) + len(model.inputs) + len(model.outputs)
        return 3 * len(model.states) + ((self.mpc.horizon + 1) * width if plans else 0)

    def start(self, run: RunContext) -> None:
        self._check(run)
        self._running = _RunningMPC(self, run)

    def _check(self, run: RunContext) -> None:
        model = self.problem.model
        scheme = self.mpc.scheme
        clock = run.scheduler.clock
        for label, sensor in zip(run.wiring.outputs.labels, run.sensors):
            if sensor.period and label in model.outputs.labels:
                model.check_multiple("A sensor's period", sensor.period)
        for spec in self.processes:
            timing = run.scheduler.timings[spec.name]
            if spec.period is not None and timing.offset >= timing.period:
                raise InputError(
                    f"The release offset of {spec.name!r} must be shorter than its period, {spec.period:g}."
                )
            if timing.released_by is None or spec.key == scheme.feedback_process:
                continue
            if spec.key != "estimator":
                raise InputError(
                    f"{spec.name!r} cannot be released by an arrival. Of this MPC, only the estimator and "
                    f"{self.prefix + scheme.feedback_process!r} can."
                )
            if not set(run.wiring.labels(timing.released_by)) <= set(model.outputs.labels):
                unknown = errors.unknown("output", timing.released_by, model.outputs.labels)
                raise InputError(f"Only one of its own readings can release {spec.name!r}. {unknown}")
        if self.problem.modifiers is not None and self.problem.modifiers.reads_plant:
            if run.plant.is_external:
                raise InputError("ExactGradients needs the plant's equations, which this plant does not show.")
            if not set(model.inputs.labels) <= set(run.plant.model.inputs.labels):
                raise InputError(
                    "ExactGradients reads the plant's gains, so the MPC's inputs must be those of the plant."
                )
        links = [run.network.links[label].fixed_delay for label in model.inputs.labels if label in run.network.links]
        delay = run.scheduler.timings[self.prefix + scheme.feedback_process].expected() + max(links, default=0)
        scheme._check_delay((clock.time(delay) + run.conditions.actuator_delay) / self.period)

    def add_to(self, builder: DatasetBuilder, signals: Array, cost: Mapping[str, Array], shares_samples: bool) -> None:
        if shares_samples:
            self._running.add_to(builder, signals)
            return
        own = DatasetBuilder(builder.time_units)
        self._running.add_own_samples(own)
        self._running.add_to(own, signals)
        own.add(**cost)
        builder.include(own, f"{self.name}_")


class _SampleEstimateRecord(NamedTuple):
    sample: int
    x_hat: Array
    d_hat: Array
    d_state: Array
    p_hat: Array


class _EstimatorRecord(NamedTuple):
    time_estimator: float
    x_estimator: Array
    d_estimator: Array
    p_estimator: Array


class _TargetRecord(NamedTuple):
    sample: int
    u_target: Array
    x_target: Array


class _RunningMPC:
    """The processes of one MPC, the samples that set them going, and its own records."""

    def __init__(self, controller: PredictiveController, run: RunContext) -> None:
        self._controller = controller
        self._run = run
        self._clock = run.scheduler.clock
        mpc = controller.mpc
        prefix = controller.prefix
        problem = self._problem = controller.problem
        planner = mpc._planner(run.conditions.seed, run.network.signals | run.network.previews)
        driver = self._driver = SimulatedDriver(run, prefix, mpc.scheme, planner, mpc._trigger)
        self._plan_reader = PlanReader(self._clock, planner)
        self._offered = {name: own for name, (maker, own) in run.wiring.estimates.items() if maker == controller.name}
        self._sample_estimates: list[_SampleEstimateRecord] = []
        self._estimator_records: list[_EstimatorRecord] = []
        self._targets: list[_TargetRecord] = []
        self._plans: list[PlanRecord] = []
        # The sample that waits for its estimate, and the release of the last estimator job that no sample waited for.
        self._waiting: int | None = None
        self._answered = -1

        outputs = [run.wiring.outputs.labels.index(label) for label in problem.model.outputs.labels]
        readings = Readings(outputs, run.network.reading_routes(outputs))
        self._readings = readings
        self._estimator = EstimatorProcess(
            run,
            prefix + "estimator",
            planner,
            driver.inputs,
            readings,
            driver.estimates,
            self._on_estimate,
            self._on_end,
        )
        self._modifiers = None
        if problem.modifiers is not None:
            plant_gain = None
            if problem.modifiers.reads_plant:
                plant_gain = partial(run.plant.gain, problem.model.inputs.labels, problem.model.outputs.labels)
            adapter = Adapter(problem.modifiers, problem.criteria, planner.predictor, plant_gain, problem.estimator)
            self._modifiers = ModifierProcess(run, prefix + "modifiers", adapter, driver, readings)
        background = next((BackgroundProcess(run, name, driver) for name in controller.background()), None)
        self._feedback = FeedbackProcess(run, prefix + mpc.scheme.feedback_process, driver, background, self._on_plan)
        self._clock.environment.process(self._samples())

    def _samples(self) -> Steps:
        for sample, tick in enumerate(range(0, self._run.scheduler.until + 1, self._driver.period)):
            yield self._clock.at(tick, self._estimator.after_start)
            self._driver.sample = sample
            if self._waiting is not None:
                self._serve(self._waiting, is_estimated=False)
            self._waiting = sample
            if tick % self._estimator.period or self._answered == tick:
                self._serve(sample, is_estimated=True)

    def _on_end(self, job: Job) -> None:
        # An estimate that ends just as the next sample is taken still serves the sample that waits for it.
        if self._waiting is None:
            self._answered = job.release
        else:
            self._serve(self._waiting, is_estimated=True)

    def _serve(self, sample: int, is_estimated: bool) -> None:
        self._waiting = None
        try:
            estimate = self._driver.estimates.at(sample * self._driver.period)
        except NumericalError:
            pass  # The sample's estimate is recorded as missing.
        else:
            record = _SampleEstimateRecord(sample, estimate.x, estimate.d, estimate.state_offset, estimate.parameters)
            self._sample_estimates.append(record)
        if self._modifiers is not None and is_estimated:
            self._modifiers.on_sample(sample)
        self._feedback.on_sample(sample, is_estimated)

    def _on_estimate(self, tick: int, estimate: Estimate, is_for_new_instant: bool) -> None:
        problem = self._problem
        if is_for_new_instant and problem.estimator_period != problem.period:
            time = self._clock.time(tick)
            self._estimator_records.append(_EstimatorRecord(time, estimate.x, estimate.d, estimate.parameters))
        if not self._offered:
            return
        states = problem.model.states
        outputs = problem.model.outputs
        estimated = states.named(estimate.x) | dict(zip(states.labels, estimate.x.tolist()))
        estimated |= dict(zip(problem.estimated, estimate.parameters.tolist()))
        disturbances = outputs.named(estimate.d) | dict(zip(outputs.labels, estimate.d.tolist()))
        values = {f"{name} estimate": value for name, value in estimated.items()}
        values |= {f"{name} disturbance": value for name, value in disturbances.items()}
        self._run.network.offer_estimates({name: values[own] for name, own in self._offered.items()})

    def _on_plan(self, job: Job, solution: FeedbackResult) -> None:
        target = solution.plan.target
        if target is not None:
            self._targets.append(_TargetRecord(job.sample, target["u"][0], target["x"][0]))
        if self._run.conditions.plans:
            self._plans.append(self._plan_reader.record(job.sample, solution))
        shares = self._controller.mpc.shares
        if not shares:
            return
        plans = {name: self._plan_reader.trajectory(solution, label) for label, name in shares.items()}
        if job.start == self._clock.now:
            # Controllers that are due together do not see each other's plans of that instant.
            self._clock.call(self._clock.now, priority(Phase.END), partial(self._run.network.write, plans))
        else:
            self._run.network.write(plans)

    def add_own_samples(self, builder: DatasetBuilder) -> None:
        """Its own table ``time``, with its own inputs and outputs."""
        run = self._run
        model = self._problem.model
        period = self._driver.period
        builder.label("input", model.inputs.labels, model.inputs.units)
        builder.label("output", model.outputs.labels, model.outputs.units)
        columns = [run.network.columns[label] for label in model.inputs.labels]
        taken = dict(run.record.readings)
        nothing = np.full(len(run.wiring.outputs), np.nan)
        samples = []
        for tick in range(0, self._driver.sample * period + 1, period):
            time = self._clock.time(tick)
            y = taken.get(time, nothing)[self._readings.outputs]
            samples.append(SampleRecord(time, y, run.network.inputs.at(tick)[columns]))
        name = self._controller.name
        decisions = [decision for decision in run.record.decisions if decision.controller == name]
        add_samples(builder, self._clock, period, samples, model.inputs.labels, decisions, [name])

    def add_to(self, builder: DatasetBuilder, signals: Array) -> None:
        """Its estimates, targets, plans, modifiers and zone."""
        problem = self._problem
        builder.label("state", problem.model.states.labels, problem.model.states.units)
        builder.label("parameter", problem.estimated, [self._controller.signals[p].units for p in problem.estimated])
        if self._run.conditions.plans:
            builder.number("stage", self._plan_reader.stages)
        omit = [] if problem.offsets.state else ["d_state"]
        records: Sequence[Any]
        for records in (self._sample_estimates, self._targets, self._plans):
            builder.fill(records, [record.sample for record in records], omit)
        updates = [] if self._modifiers is None else self._modifiers.records
        builder.table("time_modifier", len(updates))
        builder.fill(updates)
        if problem.estimator_period != problem.period:
            builder.table("time_estimator", len(self._estimator_records))
            builder.fill(self._estimator_records)
        zone = Limits(self._run.plant.model, {}, zone_limits(self._controller.mpc.zone), column([]))
        low, high = zone.table(signals).values()
        builder.label("zoned", zone.fixed)
        builder.add(zone_min=low, zone_max=high)
        builder.add(p_plant=_true_values(self._run.plant.model, problem.estimated, signals))


def _true_values(plant: Equations, labels: Sequence[str], signals: Array) -> Array:
    """The plant's parameters of these names over time, or NaN. ``signals`` begin with the plant's own."""
    values = np.full((len(signals), len(labels)), np.nan)
    for i, label in enumerate(labels):
        if label in plant.signals:
            values[:, i] = signals[:, list(plant.signals).index(label)]
        else:
            with contextlib.suppress(InputError):
                values[:, i] = entries(plant.constants, label).get(label, np.nan)
    return values
