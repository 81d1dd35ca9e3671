"""The controllers of a run, and how their names join them to the plant and to each other.

`ControlStructure` wraps each of the user's descriptions as a `Controller`. From then on it works with their
declarations alone: it finds the writer of every name, refuses names that lead nowhere, and orders the processes.
"""

from __future__ import annotations

import difflib
import itertools
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ...base import errors
from ...base.errors import InputError
from ...control.mpc import MPC
from ...control.periodic.base import Periodic
from ...dynamics.external import Interface
from ...dynamics.fmi.fmu import FMU
from ...modeling.equations import Equations
from ...modeling.variables import Layout, Var
from ...results.schema import MPC_PROCESSES, SETPOINT, check_prefixes
from ..network.network import Wiring
from ..scheduling.order import order_within_instant
from ..scheduling.timing import Scheduler
from .base import Controller
from .mpc import PredictiveController
from .periodic import PeriodicController

Description = MPC | Periodic


def descriptions(given: Any) -> list[Description]:
    """The argument ``controller`` of `simulate`, as a checked list."""
    found = list(given) if isinstance(given, list | tuple) else [given]
    if not found:
        raise InputError("There is no controller. For an open loop, give a cosim.Schedule.")
    for controller in found:
        if not isinstance(controller, MPC | Periodic):
            raise InputError(
                f"The controller must be a cosim.MPC, PID, Schedule or Task, or a list of them, not {controller!r}."
            )
    names = [item.name for item in found if isinstance(item, MPC)]
    if len(names) > 1 and None in names:
        raise InputError("A run has at most one cosim.MPC without a name. With several, give each a name=.")
    return found


def controller_names(found: Sequence[Description]) -> list[str]:
    """The name of each controller in a run. An MPC without one has the empty name, and any other a numbered default."""
    given = Counter(item.name for item in found if item.name is not None)
    reserved = {*MPC_PROCESSES, *(f"{m.name}.{key}" for m in found if isinstance(m, MPC) for key in MPC_PROCESSES)}
    for name, count in given.items():
        if name in reserved:
            raise InputError(f"The name {name!r} is that of one of the MPC's processes.")
        if count > 1:
            raise InputError(f"The name {name!r} is given to two controllers.")
    names = []
    taken = set(given)
    for item in found:
        if isinstance(item, MPC) or item.name is not None:
            names.append(item.name or "")
            continue
        numbered = (f"{item._default_name}_{i}" for i in itertools.count(2))
        names.append(next(name for name in itertools.chain([item._default_name], numbered) if name not in taken))
        taken.add(names[-1])
    return names


def _wrapped(description: Description, name: str) -> Controller:
    if isinstance(description, MPC):
        return PredictiveController(description, name)
    return PeriodicController(description, name)


class ControlStructure:
    """``controllers`` are in the order of the user's list, and ``modelled`` are those that have a model.

    ``is_single_loop`` says that one controller with a model is all there is.
    """

    def __init__(self, given: Any) -> None:
        found = descriptions(given)
        self.controllers = [_wrapped(item, name) for item, name in zip(found, controller_names(found))]
        self.modelled = [controller for controller in self.controllers if controller.model is not None]
        self.is_single_loop = len(self.controllers) == 1 and bool(self.modelled)
        self._by_name = {controller.name: controller for controller in self.controllers}
        self._models_first = sorted(self.controllers, key=lambda controller: controller.model is None)
        self._written = list(dict.fromkeys(name for controller in self._models_first for name in controller.writes))
        written = set(self._written)
        for controller in self.controllers:
            controller.join(written)
        self._models = [controller.model for controller in self.modelled if controller.model is not None]
        if len(self.modelled) > 1:
            check_prefixes([controller.name for controller in self.modelled])

    def interface(self, plant: Any) -> Interface:
        """For a plant without equations. Where no model gives an input's start and bounds, ``plant.inputs`` may."""
        listed = None if self.is_single_loop else getattr(plant, "inputs", None)
        known = dict(listed) if isinstance(listed, Mapping) else {}
        if isinstance(plant, FMU) and not self.is_single_loop:
            names = [name for name in self._written if name in known]
        else:
            # What no controller is known to read must be meant for the plant.
            read = {
                name for controller in self.controllers for name in (*controller.writable, *(controller.reads or ()))
            }
            names = list(known) or [name for name in self._written if name not in read]
        for controller in self.modelled:
            known |= controller.input_variables
        inputs = {name: known.get(name, 0.0) for name in names}
        inputs = {name: value if isinstance(value, Var) else Var(value) for name, value in inputs.items()}
        units = {name: variable.units for name, variable in inputs.items() if variable.units}
        for model in self._models:
            for layout in (model.states, model.algebraics, model.outputs, model.inputs):
                units |= {name: layout.units[place.start] for name, place in layout.slices.items()}
        return Interface(inputs, units, self._models[0].time_units if self._models else None)

    def wire(self, plant: Equations) -> Wiring:
        """Join the controllers to a plant and to each other, or say which name does not fit."""
        for model in self._models:
            _check_model(plant, model)
        first, *others = [*self._models, plant]
        # Joining makes a copy, whose initial values can be changed.
        inputs = first.inputs.joined(*(other.inputs for other in others))
        outputs = first.outputs.joined(*(other.outputs for other in others), only_units=self.is_single_loop)
        on_plant = [inputs.labels.index(label) for label in plant.inputs.labels]
        inputs.initial[on_plant] = plant.inputs.initial
        writers = self._writers(inputs, outputs)
        estimates = self._estimates({*writers, *outputs.labels, *outputs.slices})
        self._check_ends(writers, plant.inputs.labels, inputs, outputs, estimates)

        signals = {name: signal for item in self.modelled for name, signal in item.signals.items() if name in writers}
        initial = dict.fromkeys(writers, np.nan)
        for controller in self.controllers:
            initial |= controller.initial
        initial |= {name: signal.nominal for name, signal in signals.items()}
        initial |= dict(zip(inputs.labels, inputs.initial.tolist()))
        units = dict.fromkeys(writers, "") | {name: signal.units for name, signal in signals.items()}
        units |= dict(zip(inputs.labels, inputs.units))
        followed = [name for name in writers if name not in plant.inputs.labels]
        plans = [name for controller in self.controllers for name in controller.plans]
        setpoints = [item for controller in self.controllers for item in controller.setpoints.items()]
        loops = {setpoint: output for output, setpoint in setpoints if isinstance(setpoint, str)}
        return Wiring(inputs, outputs, on_plant, writers, initial, units, followed, plans, estimates, loops)

    def drivers(self, wiring: Wiring) -> list[Controller]:
        """The controllers that write inputs of the plant itself."""
        names = dict.fromkeys(wiring.writers[wiring.inputs.labels[i]] for i in wiring.on_plant)
        return [self._by_name[name] for name in names]

    def leaders(self, wiring: Wiring) -> list[Controller]:
        """The controllers that set the run's samples: the only one with a model, or else the plant's drivers."""
        return self.modelled if len(self.modelled) == 1 else self.drivers(wiring)

    def process_order(self, scheduler: Scheduler, wiring: Wiring, delayed: Collection[str]) -> list[str]:
        """The order in which the processes start within an instant. A link makes the names in ``delayed`` late.

        Where their names leave a choice, the longer period goes first, and then those that do not drive the plant.
        """
        drivers = self.drivers(wiring)
        steps = []
        for place, controller in enumerate(self.controllers):
            rank = (-controller.period, controller in drivers, place)
            for step in controller.steps(scheduler, wiring):
                steps.append(step._replace(rank=rank, writes=[name for name in step.writes if name not in delayed]))
        background = [name for controller in self.controllers for name in controller.background()]
        return [*order_within_instant(steps), *background]

    def check_releases(self, scheduler: Scheduler, wiring: Wiring) -> None:
        """Refuse a release on the arrival of a name that never arrives."""
        timings = scheduler.timings
        writing = {spec.controller: spec.name for item in self.controllers for spec in item.processes if spec.writes}
        known = dict.fromkeys([*wiring.outputs.slices, *wiring.outputs.labels, *self._written, *wiring.writers])
        for process, timing in timings.items():
            if timing.released_by is not None and timing.released_by not in known:
                unknown = errors.unknown("output or written name", timing.released_by, known)
                raise InputError(f"In the release of {process!r}: {unknown}")
        for process in timings:
            chain = [process]
            while (name := timings[chain[-1]].released_by) is not None and wiring.labels(name)[0] in wiring.writers:
                chain.append(writing[wiring.writers[wiring.labels(name)[0]]])
                if chain[-1] in chain[:-1]:
                    loop = " ← ".join(map(repr, chain))
                    raise InputError(f"These processes wait for each other, so none is ever released: {loop}.")

    def _writers(self, inputs: Layout, outputs: Layout) -> dict[str, str]:
        """The controller that writes each scalar."""
        writers: dict[str, str] = {}
        for controller in self._models_first:
            subject = _capitalised(controller.title)
            for name in controller.writes:
                is_own_input = controller.model is not None and name in controller.model.inputs.slices
                if not is_own_input and (name in outputs.slices or name in outputs.labels):
                    raise InputError(
                        f"{subject} writes {name!r}, which is an output. Its set-point is {name + SETPOINT!r}."
                    )
                if name in controller.plans and (name in inputs.slices or name in inputs.labels):
                    raise InputError(f"{subject} shares a plan as {name!r}, which is an input. Give it another name.")
                if name in inputs.vectors and controller.writes_scalars:
                    raise InputError(f"{subject} writes one number, so name an entry of {name!r}, such as '{name}[0]'.")
                layout = controller.model.inputs if controller.model is not None and is_own_input else inputs
                for label in layout.labels[layout.slices[name]] if name in layout.slices else [name]:
                    if label in writers:
                        first = self._by_name[writers[label]].title
                        raise InputError(f"{label!r} has two writers: {first} and {controller.title}.")
                    writers[label] = controller.name
        return writers

    def _estimates(self, other_names: Collection[str]) -> dict[str, tuple[str, str]]:
        """For each estimate that a task reads: the controller that makes it, and its own name for it."""
        estimates = {}
        for reader in self.controllers:
            for name in (reader.reads or ()) if reader.is_user_code else ():
                if name in other_names:
                    continue
                makers = [
                    (maker.name, own)
                    for maker in self.modelled
                    for own in {name, name.removeprefix(f"{maker.name}.")}
                    if own in maker.estimates
                ]
                if len(makers) > 1:
                    example = f"{makers[0][0]}.{name}"
                    raise InputError(f"Several MPCs have {name!r}. Say whose {reader.title} reads, as in {example!r}.")
                if makers:
                    estimates[name] = makers[0]
        return estimates

    def _check_ends(
        self,
        writers: Mapping[str, str],
        plant_inputs: Sequence[str],
        inputs: Layout,
        outputs: Layout,
        estimates: Collection[str],
    ) -> None:
        """Refuse a name that is read but never written, or written but never read."""
        useful = dict.fromkeys([*plant_inputs, *(name for item in self.modelled for name in item.signals)])
        scalars = dict.fromkeys([*outputs.labels, *writers])
        for controller in self.controllers:
            for name in controller.reads or ():
                is_vector = name in outputs.vectors or name in inputs.vectors
                if name in writers:
                    useful[name] = None
                elif name not in scalars and not (controller.is_user_code and (is_vector or name in estimates)):
                    offered = [f"{item.name}.{own}".lstrip(".") for item in self.modelled for own in item.estimates]
                    valid = [*scalars, *(offered if controller.is_user_code else ())]
                    hint = errors.unknown("output or written name", name, valid)
                    raise InputError(f"{_capitalised(controller.title)} reads {name!r}, which has no writer. {hint}")
        unread = {name: self._by_name[writer] for name, writer in writers.items() if name not in useful}
        # A task may read anything, and may write a name only to have it recorded.
        if unread and not any(controller.is_user_code for controller in self.controllers):
            name, writer = next(iter(unread.items()))
            cause = f"{_capitalised(writer.title)} writes what nothing reads."
            if writer.model is not None and name not in writer.plans:
                cause = "The plant lacks an input of the model."
            kind = "parameter" if name in writer.plans else "input"
            writable = [own for item in self.modelled for own in item.writable]
            raise InputError(f"{cause} {errors.unknown(kind, name, writable if name in writer.plans else useful)}")
        for name in plant_inputs:
            if name not in writers:
                subject = "The model lacks" if self.is_single_loop else "No controller writes"
                raise InputError(f"{subject} the plant's input {name!r}. If nothing sets it, make it a parameter.")
        free = [name for controller in self.controllers for name in controller.writable if name not in writers]
        for name, writer in unread.items():
            for close in difflib.get_close_matches(name, free, 1, 0.75):
                message = f"{_capitalised(writer.title)} writes {name!r}, which the MPC does not read."
                warnings.warn(f"{message} Did you mean {close!r}?", RuntimeWarning, stacklevel=5)


def _check_model(plant: Equations, model: Equations) -> None:
    if plant.time_units != model.time_units:
        raise InputError(f"The plant's time is in {plant.time_units!r}, but the model's in {model.time_units!r}.")
    for name in model.outputs.labels:
        if name not in plant.outputs.labels:
            unknown = errors.unknown("output", name, plant.outputs.labels)
            raise InputError(f"The plant lacks an output of the model. {unknown}")


def _capitalised(title: str) -> str:
    return title[0].upper() + title[1:]
